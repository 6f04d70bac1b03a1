//! The typed setters of each structure.

use proc_macro2::TokenStream;
use quote::{format_ident, quote};

use super::{Emitter, method_name, rust_int, type_name};
use crate::layout::model::{Kind, StructId};

impl Emitter<'_> {
    pub(super) fn editor(&self, id: StructId) -> TokenStream {
        let view = self.view_name(id);
        let setters = self.format.lineage(id).flat_map(|owner| {
            let count = self.format.structs[owner].members.len();
            (0..count).filter_map(move |index| self.setter(owner, index))
        });
        quote! {
            impl<'a> rt::Editor<'a, #view<'a>> { #(#setters)* }
        }
    }

    fn setter(&self, id: StructId, index: usize) -> Option<TokenStream> {
        let member = &self.format.structs[id].members[index];
        let entry = self.member_entry(id, index);
        let (ty, call) = match (&member.kind, member.fixed) {
            (Kind::Int(_, Some(names)), _) => {
                let ty = type_name(&self.format.enums[names.index].name);
                let raw = match names.are_flags {
                    true => quote!(value.bits()),
                    false => quote!(value.0),
                };
                (quote!(#ty), quote!(put_int(#entry, #raw.into())))
            }
            (Kind::Int(int, None), _) => {
                let ty = rust_int(*int);
                (quote!(#ty), quote!(put_int(#entry, value.into())))
            }
            (Kind::Split { .. }, _) => (quote!(u64), quote!(put_int(#entry, value.into()))),
            (Kind::Ints(int, _), _) if int.width == 1 => {
                (quote!(&[u8]), quote!(put_bytes(#entry, value)))
            }
            (Kind::Ints(..), _) => (quote!(&[u64]), quote!(put_ints(#entry, value))),
            (Kind::Object(ty, _), Some((offset, size))) => {
                let (name, view) = (method_name(&member.name), self.view_name(*ty));
                return Some(quote! {
                    pub fn #name(&mut self) -> rt::Editor<'_, #view<'_>> { self.part(#offset, #size) }
                });
            }
            _ => return None,
        };
        let name = format_ident!("set_{}", member.name);
        Some(quote! {
            pub fn #name(&mut self, value: #ty) -> rt::Result<&mut Self> { self.#call }
        })
    }
}
