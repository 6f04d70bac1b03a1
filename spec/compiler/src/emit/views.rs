//! The typed, zero-copy view of each structure.

use std::collections::BTreeSet;

use heck::ToSnakeCase;
use proc_macro2::TokenStream;
use quote::{format_ident, quote};

use super::expression::Scope;
use super::{Emitter, method_name, paths, rust_int, type_name};
use crate::error::Result;
use crate::layout::model::{Computed, Int, Kind, Member, Source, StructId};

impl Emitter<'_> {
    pub(super) fn view(&mut self, id: StructId) -> Result<TokenStream> {
        let this = &self.format.structs[id];
        let (name, table) = (self.view_name(id), self.table_name(id));
        let accessors = (0..this.members.len()).map(|index| self.accessor(id, index));
        let accessors = accessors.collect::<Result<Vec<_>>>()?;
        let pointers = self.pointer_accessors(id);
        let (size, location) = (this.fixed.unwrap_or(0), this.superblock_offset.iter());
        let variants = self.format.variants(id).map(|variant| {
            let method = format_ident!("as_{}", self.short_name(id, variant));
            let (view, table) = (self.view_name(variant), self.table_name(variant));
            quote! {
                #[inline]
                pub fn #method(&self) -> Option<#view<'a>> {
                    self.raw().ty().is_a(&#table).then_some(#view(*self))
                }
            }
        });
        // A variant wraps its base's view, so that `Deref` can return a reference to it.
        let base = self.format.base(id).map(|base| self.view_name(base));
        let (inner, node, wrap) = match &base {
            None => (quote!(rt::Node), quote!(&self.0), quote!(node)),
            Some(ty) => (quote!(#ty), quote!(self.0.raw()), quote!(#ty::wrap(node))),
        };
        let base = base.iter();
        let doc = format!(" A view of `{}`.", this.name);
        Ok(quote! {
            #[doc = #doc]
            #[derive(Clone, Copy, Debug)]
            pub struct #name<'a>(#inner<'a>);
            #(impl<'a> std::ops::Deref for #name<'a> {
                type Target = #base<'a>;
                fn deref(&self) -> &#base<'a> { &self.0 }
            })*
            impl<'a> rt::Wrap<'a> for #name<'a> {
                #[inline]
                fn from_node(node: rt::Node<'a>) -> Self { Self::wrap(node) }
            }
            impl<'a> rt::View<'a> for #name<'a> {
                const TYPE: &'static rt::Type = &#table;
                #[inline]
                fn node(&self) -> &rt::Node<'a> { self.raw() }
            }
            impl<'a> #name<'a> {
                /// The size of the members declared in C, including those of the bases.
                pub const FIXED_SIZE: usize = #size;
                #(
                    /// The superblock's byte offset in the volume.
                    pub const LOCATION: u64 = #location;
                )*
                #[inline]
                fn wrap(node: rt::Node<'a>) -> Self { Self(#wrap) }
                #[inline]
                fn raw(&self) -> &rt::Node<'a> { #node }
                #(#accessors)*
                #(#pointers)*
                #(#variants)*
            }
        })
    }

    /// The name of `other`, without the format prefix that it shares with `id`.
    fn short_name(&self, id: StructId, other: StructId) -> String {
        let [own, name] = [id, other].map(|id| &self.format.structs[id].name);
        let prefix = own.split_inclusive('_').next().unwrap_or_default();
        let rest = name.strip_prefix(prefix).filter(|rest| !rest.is_empty());
        rest.unwrap_or(name).to_snake_case()
    }

    fn accessor(&mut self, id: StructId, index: usize) -> Result<TokenStream> {
        let members = &self.format.structs[id].members;
        let member = &members[index];
        let scope = Scope {
            this: id,
            defines: Some((id, index)),
        };
        let entry = self.member_entry(id, index);
        let (offset, size) = member.fixed.unwrap_or_default();
        let when = member.when.as_ref().map(|when| self.bool(scope, when));
        let when = when.transpose()?;
        let or_default = |code: TokenStream| match &when {
            Some(when) => quote!((if #when { #code } else { Default::default() })),
            None => code,
        };
        // The children of a named structure borrow it for their path, so they cannot outlive it.
        let (lifetime, path) = match paths::own_bindings(self.format, id) {
            0 => (quote!('a), quote!(n.ancestors())),
            _ => (quote!('_), quote!(n.path())),
        };
        let mut name = method_name(&member.name);
        let (ty, body) = match &member.kind {
            Kind::Int(int, names) => {
                let ty = rust_int(*int);
                let raw = or_default(match int.big_endian {
                    true => quote!(#ty::from_be_bytes(n.array(#offset))),
                    false => quote!(#ty::from_le_bytes(n.array(#offset))),
                });
                match names.map(|it| (type_name(&self.format.enums[it.index].name), it.are_flags)) {
                    Some((ty, true)) => {
                        (quote!(#ty), quote!(#ty::from_bits_retain(u64::from(#raw))))
                    }
                    Some((ty, false)) => (quote!(#ty), quote!(#ty(u64::from(#raw)))),
                    None => (quote!(#ty), raw),
                }
            }
            Kind::Split { lo, hi } => {
                self.references.add_dependency((id, index), (id, *lo));
                self.references.add_dependency((id, index), (id, *hi));
                let bits = |half: &Member| half.fixed.map_or(0, |(_, size)| size * 8);
                let (lo, hi) = (&members[*lo], &members[*hi]);
                let ty = format_ident!("u{}", (bits(lo) + bits(hi)).next_power_of_two());
                let shift = bits(lo);
                let (lo, hi) = (method_name(&lo.name), method_name(&hi.name));
                let value = quote!(#ty::from(self.#lo()) | #ty::from(self.#hi()) << #shift);
                (quote!(#ty), value)
            }
            Kind::Computed(expr, Computed::Bool) => (quote!(bool), self.bool(scope, expr)?),
            Kind::Computed(expr, ty) => {
                let value = self.int(scope, expr)?;
                match ty {
                    Computed::Signed => (quote!(i64), quote!(rt::to_i64(#value))),
                    _ => (quote!(u64), quote!(rt::to_u64(#value))),
                }
            }
            Kind::Ints(int, _) if member.fixed.is_some() => {
                let bytes = or_default(quote!(n.range(#offset, #size)));
                match int.width {
                    1 => (quote!(&'a [u8]), bytes),
                    _ => (quote!(rt::Ints<'a>), quote!(rt::Ints::new(#bytes, #int))),
                }
            }
            Kind::Ints(Int { width: 1, .. }, _) => (
                quote!(rt::Result<&'a [u8]>),
                quote!(Ok(n.ints(#entry)?.bytes())),
            ),
            Kind::Ints(..) => (quote!(rt::Result<rt::Ints<'a>>), quote!(n.ints(#entry))),
            Kind::Object(ty, _) => {
                let (view, table) = (self.view_name(*ty), self.table_name(*ty));
                let same_name = members.iter().filter(|other| other.name == member.name);
                if same_name.count() > 1 {
                    name = format_ident!("{}_as_{}", member.name, self.short_name(id, *ty));
                }
                let object = quote!(n.object(#entry, #path).map(#view::wrap));
                match (member.fixed, &when) {
                    (Some(_), _) => (
                        quote!(#view<#lifetime>),
                        quote!(#view::wrap(n.part(&#table, #offset, #size, #path))),
                    ),
                    (None, Some(when)) => (
                        quote!(rt::Result<Option<#view<#lifetime>>>),
                        quote!(#when.then(|| #object).transpose()),
                    ),
                    (None, None) => (quote!(rt::Result<#view<#lifetime>>), object),
                }
            }
            Kind::Objects(ty, ..) => {
                let view = self.view_name(*ty);
                (
                    quote!(rt::Result<rt::Vector<#lifetime, #view<#lifetime>>>),
                    quote!(n.elements(#entry, #path).map(rt::Vector::new)),
                )
            }
        };
        // A table's entries are constant-folded only in this crate, so its readers are not inlined.
        let reads_table = match member.kind {
            Kind::Ints(..) | Kind::Object(..) => member.fixed.is_none(),
            Kind::Objects(..) => true,
            Kind::Int(..) | Kind::Split { .. } | Kind::Computed(..) => false,
        };
        let inline = (!reads_table).then(|| quote!(#[inline]));
        Ok(quote! {
            #inline
            pub fn #name(&self) -> #ty {
                let n = self.raw();
                #body
            }
        })
    }

    /// One accessor for each name: `x_pointer()`, or `x_pointers()` for an array.
    fn pointer_accessors(&self, id: StructId) -> Vec<TokenStream> {
        let this = &self.format.structs[id];
        let table = self.static_name(id, "POINTERS");
        let mut names = BTreeSet::new();
        let firsts = this.pointers.iter().filter(|it| names.insert(&it.name));
        let accessors = firsts.map(|pointer| {
            let name = &pointer.name;
            let all = quote!(self.raw().pointers_named(&#table, #name));
            if matches!(pointer.source, Source::Member(i) if matches!(this.members[i].kind, Kind::Ints(..))) {
                let method = format_ident!("{name}_pointers");
                quote!(pub fn #method(&self) -> impl Iterator<Item = rt::Pointer> + '_ { #all })
            } else {
                let method = format_ident!("{name}_pointer");
                quote!(pub fn #method(&self) -> Option<rt::Pointer> { #all.next() })
            }
        });
        accessors.collect()
    }
}
