//! Generates each structure's check functions, with one call for each entry of its tables.

use proc_macro2::TokenStream;
use quote::quote;

use super::Emitter;
use crate::layout::model::{Kind, Member, StructId};

/// Whether `member` can be out of bounds, or contains structures.
fn needs_check(member: &Member) -> bool {
    match member.kind {
        Kind::Object(..) | Kind::Objects(..) => true,
        Kind::Ints(..) => member.fixed.is_none(),
        Kind::Int(..) | Kind::Split { .. } | Kind::Computed(..) => false,
    }
}

impl Emitter<'_> {
    /// The fields `lineage`, `constraints` and `check` of a structure's table.
    pub(super) fn check_functions(&self, id: StructId) -> TokenStream {
        let mut lineage: Vec<_> = self.format.lineage(id).collect();
        lineage.reverse();
        let [mut members, mut rules, mut checksums, mut links] = [const { Vec::new() }; 4];
        for &owner in &lineage {
            let (this, table) = (&self.format.structs[owner], self.table_name(owner));
            let checks = self.static_name(owner, "CHECKS");
            let pointers = self.static_name(owner, "POINTERS");
            let checked = (0..this.members.len()).filter(|i| needs_check(&this.members[*i]));
            members.extend(checked.map(|i| self.member_entry(owner, i)));
            rules.extend((0..this.checks.len()).map(|i| quote!(&#checks[#i])));
            checksums.extend((0..this.checksums.len()).map(|i| quote!(&#table.checksums[#i])));
            links.extend((0..this.pointers.len()).map(|i| quote!(&#pointers[#i])));
        }
        let table = self.table_name(id);
        let lineage = lineage.iter().map(|owner| self.table_name(*owner));
        quote! {
            lineage: &[#(&#lineage),*],
            constraints: |n| {
                #(n.check_rule(#rules)?;)*
                Ok(())
            },
            check: |n, with_pointers| {
                #(n.check_member(#members, with_pointers)?;)*
                (#table.constraints)(n)?;
                #(n.check_checksum(#checksums)?;)*
                if with_pointers {
                    #(n.check_pointer_def(#links)?;)*
                }
                Ok(())
            },
        }
    }
}
