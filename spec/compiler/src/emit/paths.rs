//! Proves that every name a structure uses is bound on every path that leads to it.

use super::expression::References;
use crate::error::Result;
use crate::layout::model::{Format, Member, Struct, StructId};

fn named_structs(structs: &[Struct]) -> impl Iterator<Item = &Struct> {
    structs.iter().filter(|s| s.binding.is_some())
}

/// The bit for the `name=` binding of `id`, or zero if it has none.
pub(super) fn binding_bit(format: &Format, id: StructId) -> u64 {
    let earlier = named_structs(&format.structs[..id]).count();
    match format.structs[id].binding {
        Some(_) if earlier < 64 => 1 << earlier,
        _ => 0,
    }
}

/// The bindings of `id` and its bases.
pub(super) fn own_bindings(format: &Format, id: StructId) -> u64 {
    let bits = format.lineage(id).map(|s| binding_bit(format, s));
    bits.fold(0, |all, bit| all | bit)
}

/// The types that are parsed as parts of `id`: its members' types, its variants and its base.
fn parts(format: &Format, id: StructId) -> impl Iterator<Item = StructId> {
    let members = format.structs[id].members.iter();
    let elements = members.filter_map(Member::element);
    elements.chain(format.variants(id)).chain(format.base(id))
}

/// Checks the paths, and returns the bindings that each structure needs from its caller.
pub(super) fn check(format: &Format, references: &References) -> Result<Vec<u64>> {
    if let Some(extra) = named_structs(&format.structs).nth(64) {
        let cause = "a format can have at most 64 named structures";
        return Err(extra.span.error(cause));
    }
    let bound = guaranteed_bindings(format);
    let mut needs = vec![0; format.structs.len()];
    for (&(user, named), span) in &references.ancestors {
        if bound[user] & binding_bit(format, named) == 0 {
            let name = format.structs[named].binding.as_deref().unwrap_or_default();
            let user = &format.structs[user].name;
            let cause = format!("`{name}` is not on every path from the superblock to `{user}`");
            return Err(span.error(cause));
        }
        needs[user] |= binding_bit(format, named);
    }
    loop {
        let before = needs.clone();
        for (id, need) in needs.iter_mut().enumerate() {
            let inner = parts(format, id).fold(0, |all, part| all | before[part]);
            *need |= inner & !own_bindings(format, id);
        }
        if needs == before {
            return Ok(needs);
        }
    }
}

/// The bindings on every path to each structure. An unreachable structure has all of them.
fn guaranteed_bindings(format: &Format) -> Vec<u64> {
    let start = |s: &Struct| s.superblock_offset.map_or(u64::MAX, |_| 0);
    let mut bound: Vec<_> = format.structs.iter().map(start).collect();
    loop {
        let before = bound.clone();
        for (id, this) in format.structs.iter().enumerate() {
            let targets = this.pointers.iter().map(|pointer| pointer.target);
            let extent = this.extent.as_ref().map(|extent| extent.ty);
            for next in targets.chain(extent).chain(parts(format, id)) {
                bound[next] &= before[id] | own_bindings(format, id);
            }
        }
        if bound == before {
            return bound;
        }
    }
}
