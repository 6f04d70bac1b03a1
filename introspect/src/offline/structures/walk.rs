//! Follows pointers from the superblock, depth first.

use std::ops::ControlFlow;

use blksight_spec::{Container, Path, Pointer};

use super::Structure;
use crate::model::HashMap;
use crate::model::contract::AddressSpaces;
use crate::model::error::{Error, Result};
use crate::model::file::FileId;
use crate::model::volume::Volume;

/// No format's pointers lead this far, unless they are damaged.
const MAX_DEPTH: usize = 64;

/// What a walk finds.
pub(super) enum Found<'a> {
    Container(&'a Structure<'a>),
    /// A part of the container that was just visited cannot be read.
    BrokenPart(Error),
    /// The target of one of this container's pointers cannot be read.
    BrokenPointer(&'a Structure<'a>, Error),
}

/// Visits every container once, and what cannot be read as an error.
pub(crate) fn walk<B>(
    spaces: &dyn AddressSpaces,
    volume: &Volume,
    visit: &mut dyn FnMut(Result<&Structure<'_>>) -> ControlFlow<B>,
) -> Result<ControlFlow<B>> {
    walk_files(spaces, volume, &|_| true, &mut |found| match found {
        Found::Container(structure) => visit(Ok(structure)),
        Found::BrokenPart(error) | Found::BrokenPointer(_, error) => visit(Err(error)),
    })
}

/// Like [`walk`], but skips the pointers of files that `is_wanted` rejects.
pub(super) fn walk_files<B>(
    spaces: &dyn AddressSpaces,
    volume: &Volume,
    is_wanted: &dyn Fn(FileId) -> bool,
    visit: &mut dyn FnMut(Found<'_>) -> ControlFlow<B>,
) -> Result<ControlFlow<B>> {
    let (declared, place, stored) = spaces.superblock()?;
    let node = declared.parse(&stored.bytes, place, Path::ROOT)?;
    let root = Structure {
        node: &node,
        declared,
        path: Path::ROOT,
        stored: &stored,
        parent: None,
        spaces,
        volume,
    };
    let mut walk = Walk {
        visit,
        is_wanted,
        seen: Seen::default(),
    };
    Ok(walk.container(&root, 0))
}

/// A bit for each container that was reached. Snapshots share blocks, and damaged pointers may form
/// a loop.
#[derive(Default)]
struct Seen(HashMap<(&'static str, [u64; 3]), u128>);

impl Seen {
    /// Returns whether the container is new.
    fn insert(&mut self, pointer: &Pointer, container: Container) -> bool {
        let step = pointer.container(1).place.id - pointer.address;
        let (step, id) = (step.max(1), container.place.id);
        let (word, bit) = (id / step / 128, 1 << (id / step % 128));
        let key = (pointer.target.name(), [container.offset, id % step, word]);
        let bits = self.0.entry(key).or_default();
        std::mem::replace(bits, *bits | bit) & bit == 0
    }
}

struct Walk<'v, B> {
    visit: &'v mut dyn FnMut(Found<'_>) -> ControlFlow<B>,
    is_wanted: &'v dyn Fn(FileId) -> bool,
    seen: Seen,
}

impl<B> Walk<'_, B> {
    fn container(&mut self, structure: &Structure<'_>, depth: usize) -> ControlFlow<B> {
        (self.visit)(Found::Container(structure))?;
        if depth == MAX_DEPTH {
            let error = Error::corrupt(format!("pointers lead over {MAX_DEPTH} deep"));
            return (self.visit)(Found::BrokenPointer(structure, error));
        }
        let Structure { spaces, node, .. } = *structure;
        let followed = structure.parts(&mut |name, part| {
            for pointer in part.pointers().filter(|pointer| spaces.follows(pointer)) {
                if spaces.file(node, part).is_none_or(self.is_wanted) {
                    self.follow((structure, name), part.path(), &pointer, depth)?;
                }
            }
            ControlFlow::Continue(())
        });
        followed.unwrap_or_else(|error| (self.visit)(Found::BrokenPart(error)))
    }

    fn follow(
        &mut self,
        parent: (&Structure<'_>, &str),
        path: Path<'_>,
        pointer: &Pointer,
        depth: usize,
    ) -> ControlFlow<B> {
        let Structure { spaces, volume, .. } = *parent.0;
        let (all, occupied) = match spaces.occupied(pointer) {
            Ok(Some(occupied)) => (0..0, occupied),
            Ok(None) if pointer.count.saturating_mul(pointer.size.max(1)) <= volume.size() => {
                (0..pointer.count, Vec::new())
            }
            other => {
                let too_long = format!(
                    "`{}` points to more bytes than the volume has",
                    pointer.name
                );
                let error = other.err().unwrap_or(Error::corrupt(too_long));
                return (self.visit)(Found::BrokenPointer(parent.0, error));
            }
        };
        for number in all.chain(occupied.into_iter().flatten()) {
            let container = pointer.container(number);
            if self.seen.insert(pointer, container) {
                self.enter(parent, path, pointer, container, depth)
                    .unwrap_or_else(|error| (self.visit)(Found::BrokenPointer(parent.0, error)))?;
            }
        }
        ControlFlow::Continue(())
    }

    fn enter(
        &mut self,
        parent: (&Structure<'_>, &str),
        path: Path<'_>,
        pointer: &Pointer,
        container: Container,
        depth: usize,
    ) -> Result<ControlFlow<B>> {
        let Structure { spaces, volume, .. } = *parent.0;
        let Some(stored) = spaces.read(pointer, container)? else {
            return Ok(ControlFlow::Continue(()));
        };
        let structure = Structure {
            node: &pointer.target.parse(&stored.bytes, container.place, path)?,
            declared: pointer.target,
            path,
            stored: &stored,
            parent: Some(parent),
            spaces,
            volume,
        };
        Ok(self.container(&structure, depth + 1))
    }
}
