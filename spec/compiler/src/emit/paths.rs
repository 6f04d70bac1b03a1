//! Proves that every name a structure uses is bound on every path that leads to it.

use super::expression::Uses;
use crate::error::Result;
use crate::layout::model::{Format, Member, StructId};

/// The bit that stands for the name of `id` in a set of names.
pub(super) fn bit(format: &Format, id: StructId) -> u64 {
    let earlier = format.structs[..id]
        .iter()
        .filter(|s| s.binding.is_some())
        .count();
    match format.structs[id].binding {
        Some(_) if earlier < 64 => 1 << earlier,
        _ => 0,
    }
}

/// The names that `id` answers to, its bases' included.
pub(super) fn own_names(format: &Format, id: StructId) -> u64 {
    format
        .lineage(id)
        .fold(0, |names, s| names | bit(format, s))
}

/// What is parsed as a part of `id`: its members' types, its variants and its base.
fn parts(format: &Format, id: StructId) -> Vec<StructId> {
    let members = format.structs[id]
        .members
        .iter()
        .filter_map(Member::element);
    members
        .chain(format.variants(id))
        .chain(format.lineage(id).nth(1))
        .collect()
}

/// Returns, for each structure, the names that whoever parses it must supply.
pub(super) fn check(format: &Format, uses: &Uses) -> Result<Vec<u64>> {
    if let Some(extra) = format
        .structs
        .iter()
        .filter(|s| s.binding.is_some())
        .nth(64)
    {
        return Err(extra
            .span
            .error("a format can have at most 64 named structures"));
    }
    let bound = bound_names(format);
    let mut needs = vec![0; format.structs.len()];
    for (&(user, named), span) in &uses.ancestors {
        if bound[user] & bit(format, named) == 0 {
            let name = format.structs[named].binding.as_deref().unwrap_or_default();
            let user = &format.structs[user].name;
            let cause = format!("`{name}` is not on every path from the superblock to `{user}`");
            return Err(span.error(cause));
        }
        needs[user] |= bit(format, named);
    }
    loop {
        let before = needs.clone();
        for (id, need) in needs.iter_mut().enumerate() {
            let inner = parts(format, id)
                .iter()
                .fold(0, |all, part| all | before[*part]);
            *need |= inner & !own_names(format, id);
        }
        if needs == before {
            return Ok(needs);
        }
    }
}

/// The names above each structure on all of its paths. One that no path reaches has them all.
fn bound_names(format: &Format) -> Vec<u64> {
    let start = |root: Option<u64>| if root.is_some() { 0 } else { u64::MAX };
    let mut bound: Vec<_> = format.structs.iter().map(|s| start(s.root)).collect();
    loop {
        let before = bound.clone();
        for (id, this) in format.structs.iter().enumerate() {
            let targets = this.pointers.iter().map(|pointer| pointer.target);
            let below = targets
                .chain(this.run.as_ref().map(|run| run.ty))
                .chain(parts(format, id));
            for next in below {
                bound[next] &= before[id] | own_names(format, id);
            }
        }
        if bound == before {
            return bound;
        }
    }
}
