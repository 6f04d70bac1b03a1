//! The static description of each structure, which drives parsing, checks and reflection.

use proc_macro2::TokenStream;
use quote::{format_ident, quote};

use super::expression::Scope;
use super::{Emitter, option, paths, type_name};
use crate::error::Result;
use crate::layout::model::{
    Checksum, ChecksumLocation, Computed, Kind, Pointer, Region, Source, StructId,
};
use crate::syntax::ast::{Expr, ExprKind};

impl Emitter<'_> {
    pub(super) fn table(&mut self, id: StructId) -> Result<TokenStream> {
        let format = self.format;
        let this = &format.structs[id];
        let scope = Scope::from(id);
        let members = (0..this.members.len()).map(|index| self.member_table(id, index));
        let members = members.collect::<Result<Vec<_>>>()?;
        let pointers = this.pointers.iter().map(|it| self.pointer_table(id, it));
        let pointers = pointers.collect::<Result<Vec<_>>>()?;
        let checksums = (this.checksums.iter()).map(|it| self.checksum_table(scope, it));
        let checksums = checksums.collect::<Result<Vec<_>>>()?;
        let checks = (this.checks.iter()).map(|it| self.rule(scope, &it.expr, &it.message));
        let checks = checks.collect::<Result<Vec<_>>>()?;
        let placement = (this.placement.as_ref())
            .map(|expr| self.rule(scope, expr, &format!("`{expr}` is false")));
        let placement = option(placement.transpose()?);
        let mut variants = Vec::new();
        for variant in format.variants(id) {
            let table = self.table_name(variant);
            let when = format.structs[variant].base.as_ref().map(|(_, when)| when);
            let when = self.condition_fn(scope, when)?;
            variants.push(quote!(rt::Variant { ty: &#table, when: #when }));
        }
        let extent = match &this.extent {
            Some(extent) => {
                let ty = self.table_name(extent.ty);
                let count = self.number_fn(scope, &extent.count)?;
                let stride = self.optional_number_fn(scope, extent.stride.as_ref())?;
                quote!(Some(rt::ExtentLayout { ty: &#ty, count: #count, stride: #stride }))
            }
            None => quote!(None),
        };
        let (size, is_uniform) = self.size_table(id)?;

        let (name, c_name) = (&this.name, option(this.c_name.as_ref()));
        let unit = format_ident!("{}", format!("{:?}", this.unit));
        let base = format.base(id).map(|base| self.table_name(base));
        let base = option(base.map(|table| quote!(&#table)));
        let (fixed, bindings) = (this.fixed.unwrap_or(0), paths::own_bindings(format, id));
        let required_bindings = self.static_name(id, "REQUIRED_BINDINGS");
        let (members_name, member_count) = (self.static_name(id, "MEMBERS"), members.len());
        let (pointers_name, pointer_count) = (self.static_name(id, "POINTERS"), pointers.len());
        let (checks_name, check_count) = (self.static_name(id, "CHECKS"), checks.len());
        let (table, check_functions) = (self.table_name(id), self.check_functions(id));
        Ok(quote! {
            static #checks_name: [rt::Rule; #check_count] = [#(#checks),*];
            static #members_name: [rt::Member; #member_count] = [#(#members),*];
            static #pointers_name: [rt::PointerDef; #pointer_count] = [#(#pointers),*];
            static #table: rt::Type = rt::Type {
                name: #name, c_name: #c_name, unit: rt::Unit::#unit, base: #base, bindings: #bindings,
                fixed_size: #fixed, size: #size, is_uniform: #is_uniform,
                members: &#members_name, pointers: &#pointers_name, variants: &[#(#variants),*],
                checksums: &[#(#checksums),*], placement: #placement, extent: #extent,
                #check_functions required_bindings: #required_bindings
            };
        })
    }

    /// The table's `size` field, and whether all elements of a vector of this type have one size.
    fn size_table(&mut self, id: StructId) -> Result<(TokenStream, bool)> {
        let format = self.format;
        let sized = format
            .lineage(id)
            .find_map(|s| Some((s, format.structs[s].size.as_ref()?)));
        let is_below = |other: &StructId| format.lineage(*other).skip(1).any(|s| s == id);
        let mut variants = (0..format.structs.len()).filter(is_below);
        Ok(match sized {
            Some((owner, size)) => {
                let before = self.references.self_reads;
                let size = self.number_fn(owner.into(), size)?;
                let is_uniform = self.references.self_reads == before
                    && variants.all(|variant| format.structs[variant].size.is_none());
                (quote!(rt::Size::Given(#size)), is_uniform)
            }
            None if format.is_open_ended(id) => (quote!(rt::Size::WholeBuffer), false),
            None => (quote!(rt::Size::Fixed), variants.next().is_none()),
        })
    }

    fn member_table(&mut self, id: StructId, index: usize) -> Result<TokenStream> {
        let member = &self.format.structs[id].members[index];
        let scope = Scope {
            this: id,
            defines: Some((id, index)),
        };
        let kind = match &member.kind {
            Kind::Int(int, names) => {
                let names = names.map(|names| type_name(&self.format.enums[names.index].name));
                let names = option(names.map(|ty| quote!(&#ty::NAMES)));
                quote!(Int { int: #int, names: #names })
            }
            Kind::Split { lo, hi } => {
                let (lo, hi) = (self.member_entry(id, *lo), self.member_entry(id, *hi));
                quote!(Split { lo: #lo, hi: #hi })
            }
            Kind::Computed(expr, ty) => {
                let value = match ty {
                    Computed::Bool => self.bool(scope, expr)?,
                    _ => self.int(scope, expr)?,
                };
                quote!(Computed(|n| i128::from(#value)))
            }
            Kind::Ints(int, region) => {
                let (is_text, region) = (int.text, self.region(scope, region)?);
                quote!(Ints { int: #int, is_text: #is_text, region: #region })
            }
            Kind::Object(ty, region) => {
                let (ty, region) = (self.table_name(*ty), self.region(scope, region)?);
                quote!(Object { ty: &#ty, region: #region })
            }
            Kind::Objects(ty, region, layout) => {
                let region = self.region(scope, region)?;
                let first = self.optional_number_fn(scope, layout.first.as_ref())?;
                let sentinel = self.condition_fn((*ty).into(), layout.sentinel.as_ref())?;
                let until = self.condition_fn((*ty).into(), layout.until.as_ref())?;
                let ty = self.table_name(*ty);
                quote!(Objects(rt::VectorLayout {
                    ty: &#ty, region: #region, first: #first, sentinel: #sentinel, until: #until
                }))
            }
        };
        let name = &member.name;
        let when = self.condition_fn(scope, member.when.as_ref())?;
        let fixed = option(member.fixed.map(|(offset, size)| quote!((#offset, #size))));
        Ok(quote!(rt::Member { name: #name, when: #when, fixed: #fixed, kind: rt::Kind::#kind }))
    }

    fn region(&mut self, scope: Scope, region: &Region) -> Result<TokenStream> {
        let at = self.number_fn(scope, &region.at)?;
        let count = self.optional_number_fn(scope, region.count.as_ref())?;
        let size = self.optional_number_fn(scope, region.size.as_ref())?;
        let in_container = region.in_container;
        Ok(quote!(rt::Region { at: #at, in_container: #in_container, count: #count, size: #size }))
    }

    fn pointer_table(&mut self, id: StructId, pointer: &Pointer) -> Result<TokenStream> {
        let scope = Scope::from(id);
        let source = match &pointer.source {
            Source::Member(index) => {
                let member = self.member_entry(id, *index);
                quote!(Member(#member))
            }
            Source::Implicit(expr) => {
                let address = self.number_fn(scope, expr)?;
                quote!(Implicit(#address))
            }
        };
        let space = &self.format.spaces[pointer.space];
        let (name, space_name) = (&pointer.name, &space.name);
        let target = self.table_name(pointer.target);
        let when = self.condition_fn(scope, pointer.when.as_ref())?;
        let unit = self.optional_number_fn(scope, space.size.as_ref())?;
        let size = self.optional_number_fn(scope, pointer.size.as_ref())?;
        let count = self.optional_number_fn(scope, pointer.count.as_ref())?;
        let first = self.optional_number_fn(scope, pointer.first.as_ref())?;
        let stride = self.optional_number_fn(scope, pointer.stride.as_ref())?;
        let markers = self.optional_number_fn(scope, space.markers.as_ref())?;
        Ok(quote!(rt::PointerDef {
            name: #name, source: rt::Source::#source, space: #space_name, unit: #unit, markers: #markers,
            target: &#target, when: #when, size: #size, count: #count, first: #first, stride: #stride
        }))
    }

    fn checksum_table(&mut self, scope: Scope, checksum: &Checksum) -> Result<TokenStream> {
        let location = match &checksum.location {
            ChecksumLocation::Member(owner, index) => {
                let member = self.member_entry(*owner, *index);
                quote!(Member(#member))
            }
            ChecksumLocation::Bytes { offset, size } => {
                quote!(Bytes { offset: #offset, size: #size })
            }
            ChecksumLocation::At(at, int) => {
                let at = self.number_fn(scope, at)?;
                quote!(At(#at, #int))
            }
            ChecksumLocation::Elsewhere(stored) => {
                let stored = self.number_fn(scope, stored)?;
                quote!(Elsewhere(#stored))
            }
        };
        let name = &checksum.name;
        let when = self.condition_fn(scope, checksum.when.as_ref())?;
        let value = self.digest(scope, &checksum.expr)?;
        Ok(quote!(rt::Checksum {
            name: #name, when: #when, location: rt::ChecksumLocation::#location, value: |n| #value
        }))
    }

    fn rule(&mut self, scope: Scope, expr: &Expr, message: &str) -> Result<TokenStream> {
        let condition = self.bool(scope, expr)?;
        let mut operands = Vec::new();
        self.own_members(scope, expr, &mut operands);
        Ok(
            quote!(rt::Rule { message: #message, condition: |n| #condition, operands: &[#(#operands),*] }),
        )
    }

    /// Collects the structure's own members that `expr` reads, such as `header.eh_max`.
    fn own_members(&self, scope: Scope, expr: &Expr, found: &mut Vec<String>) {
        let parts = match &expr.kind {
            ExprKind::Member(..) => {
                let text = expr.to_string();
                let (owner, member) = text.split_once('.').unwrap_or_default();
                let is_named =
                    |id: StructId| self.format.structs[id].binding.as_deref() == Some(owner);
                let is_own = owner == "self" || self.format.lineage(scope.this).any(is_named);
                if is_own && !found.iter().any(|known| known == member) {
                    found.push(member.into());
                }
                return;
            }
            ExprKind::Call(_, arguments) => arguments.iter().collect(),
            ExprKind::Unary(_, a) => vec![&**a],
            ExprKind::Binary(_, a, b) | ExprKind::Index(a, b) => vec![&**a, b],
            ExprKind::Choice(test, a, b) => vec![&**test, a, b],
            ExprKind::Int(_) | ExprKind::Text(_) | ExprKind::Name(_) => return,
        };
        for part in parts {
            self.own_members(scope, part, found);
        }
    }

    fn number_fn(&mut self, scope: Scope, expr: &Expr) -> Result<TokenStream> {
        let value = self.int(scope, expr)?;
        Ok(quote!(|n| rt::to_u64(#value)))
    }

    fn optional_number_fn(&mut self, scope: Scope, expr: Option<&Expr>) -> Result<TokenStream> {
        let number = expr.map(|expr| self.number_fn(scope, expr)).transpose()?;
        Ok(option(number))
    }

    fn condition_fn(&mut self, scope: Scope, expr: Option<&Expr>) -> Result<TokenStream> {
        let condition = expr.map(|expr| self.bool(scope, expr)).transpose()?;
        Ok(option(condition.map(|condition| quote!(|n| #condition))))
    }
}
