//! Corrupts one field on purpose, to test what detects the damage.

use std::ops::ControlFlow;

use blksight_spec::{Editor, Node};

use super::{Structure, walk};
use crate::model::contract::{AddressSpaces, Patches};
use crate::model::device::DiskOffset;
use crate::model::error::{Error, Result};
use crate::model::records::Datum;
use crate::model::span::Span;
use crate::model::to_usize;
use crate::model::volume::Volume;

/// A field, and the value to give it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Corruption<'a> {
    ty: &'a str,
    id: u64,
    field: &'a str,
    value: Datum,
    /// Whether to recompute every checksum that covers the field, as a guest's kernel would.
    pub mends_checksums: bool,
}

impl<'a> Corruption<'a> {
    /// `ty`, `id` and `field` are as in a [`Record`](crate::Record). Checksums are recomputed by
    /// default.
    pub fn new(ty: &'a str, id: u64, field: &'a str, value: Datum) -> Self {
        Self {
            ty,
            id,
            field,
            value,
            mends_checksums: true,
        }
    }

    fn matches(&self, structure: &Structure<'_>, node: &Node<'_>) -> bool {
        node.ty().lineage().any(|ty| ty.name() == self.ty)
            && structure.spaces.id(structure.node, node) == self.id
    }
}

/// Bytes to write to a disk.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Patch {
    /// The offset on the disk.
    pub offset: DiskOffset,
    /// The new bytes.
    pub bytes: Vec<u8>,
}

pub(crate) fn on_disk(patches: &Patches, volume: &Volume) -> Vec<Patch> {
    let on_disk = patches.0.iter().flat_map(|(start, bytes)| {
        let parts = volume.locate(Span::new(*start, bytes.len() as u64));
        parts.map(move |part| Patch {
            offset: part.disk,
            bytes: bytes[to_usize(part.span.start - start)..][..to_usize(part.span.len)].to_vec(),
        })
    });
    on_disk.collect()
}

pub(crate) fn corrupt(
    spaces: &dyn AddressSpaces,
    volume: &Volume,
    corruption: &Corruption<'_>,
) -> Result<Vec<Patch>> {
    let Corruption { ty, id, .. } = *corruption;
    let mut found = Vec::new();
    let _ = walk(spaces, volume, &mut |structure| {
        let Ok(structure) = structure else {
            return ControlFlow::Continue(());
        };
        let visited = structure.parts(&mut |name, node| {
            if corruption.matches(structure, node) {
                found.push(change(structure, name, corruption));
            }
            match found.len() > 1 {
                true => ControlFlow::Break(()),
                false => ControlFlow::Continue(()),
            }
        });
        visited.unwrap_or(ControlFlow::Continue(()))
    })?;
    let patches = match (found.pop(), found.is_empty()) {
        (Some(patches), true) => patches?,
        (None, _) => return Err(Error::NotFound(format!("no {ty} with id {id} is in use"))),
        (_, false) => {
            return Err(Error::NotFound(format!(
                "several structures are {ty} {id}: name the one that contains it, and the field within that"
            )));
        }
    };
    Ok(on_disk(&patches, volume))
}

fn change(structure: &Structure<'_>, part: &str, corruption: &Corruption<'_>) -> Result<Patches> {
    let (mut patches, field) = (Patches::default(), format!("{part}{}", corruption.field));
    let set = |editor: &mut Editor<'_>| match &corruption.value {
        Datum::Int(value) => editor.set(&field, *value).map(drop),
        Datum::Bytes(value) => editor.set_bytes(&field, value).map(drop),
    };
    rewrite(structure, &set, corruption.mends_checksums, &mut patches)?;
    Ok(patches)
}

fn rewrite(
    structure: &Structure<'_>,
    set: &dyn Fn(&mut Editor<'_>) -> blksight_spec::Result<()>,
    fixes_checksums: bool,
    patches: &mut Patches,
) -> Result<()> {
    let (declared, path, stored) = (structure.declared, structure.path, structure.stored);
    let (place, mut bytes) = (structure.node.place(), stored.bytes.to_vec());
    let mut editor = declared.edit(&mut bytes, place, path);
    set(&mut editor).map_err(|error| Error::NotFound(error.to_string()))?;
    // If the structure's size field is corrupted, its checksum may be impossible to compute.
    let has_valid_checksum = fixes_checksums && editor.mend().is_ok();
    for start in &stored.copies {
        patches.write(*start, &stored.bytes, &bytes);
    }
    if fixes_checksums {
        structure.spaces.fix_outer_checksums(stored, patches)?;
    }
    let Some((parent, part)) = structure.parent.filter(|_| has_valid_checksum) else {
        return Ok(());
    };
    let node = declared.parse(&bytes, place, path)?;
    for (member, sum) in node.checksums_stored_elsewhere() {
        let set =
            |editor: &mut Editor<'_>| editor.set(&format!("{part}{member}"), sum.into()).map(drop);
        rewrite(parent, &set, true, patches)?;
    }
    Ok(())
}
