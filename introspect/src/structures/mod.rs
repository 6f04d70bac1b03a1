//! Every structure of a state, found by following its header's pointers from the superblock.
//!
//! A format says only how to read its address spaces.

mod corrupt;

use std::ops::ControlFlow;

use blksight_spec::{Container, Node, Path, Place, Pointer, Type, Value};
use smallvec::SmallVec;

pub use corrupt::{Corruption, Patch};
pub(crate) use corrupt::{Patches, corrupt};

use crate::records::id_of;
use crate::volume::{Bytes, Span};
use crate::{DiskOffset, Error, HashSet, Result, Volume};

/// No format's pointers lead this far, unless they are damaged.
const MAX_DEPTH: usize = 64;

/// A container, as it was read.
#[derive(Clone)]
pub(crate) struct Stored {
    pub(crate) bytes: Bytes,
    /// The byte of the volume at which each copy begins.
    pub(crate) copies: SmallVec<[u64; 2]>,
}

/// The address spaces of one state.
pub(crate) trait Spaces {
    fn superblock(&self) -> Result<(&'static Type, Place, Stored)>;

    /// False for a pointer to file data, and to whatever else is not metadata of this state.
    fn follows(&self, pointer: &Pointer) -> bool;

    /// Which of a pointer's containers hold anything, if most hold nothing.
    fn occupied(&self, _pointer: &Pointer) -> Result<Option<Vec<u64>>> {
        Ok(None)
    }

    /// `None` if this one container holds nothing.
    fn read(&self, pointer: &Pointer, container: Container) -> Result<Option<Stored>>;

    /// False for a slot that is free, whatever its bytes say.
    fn is_in_use(&self, _node: &Node<'_>) -> Result<bool> {
        Ok(true)
    }

    /// The [id](crate::Record::id) of a part of a container.
    fn id(&self, _container: &Node<'_>, part: &Node<'_>) -> u64 {
        id_of(part)
    }

    /// `patches` has changed `stored`. Mends the checksums over it that no header can describe.
    fn mend_around(&self, _stored: &Stored, _patches: &mut Patches) -> Result<()> {
        Ok(())
    }
}

/// A structure that is read in one piece, such as a block of inodes.
pub struct Structure<'a> {
    node: &'a Node<'a>,
    /// The type that its pointer declares, of which it may be a variant.
    declared: &'static Type,
    path: Path<'a>,
    stored: &'a Stored,
    /// The container that points to it, and the name there of the part that holds the pointer.
    parent: Option<(&'a Structure<'a>, &'a str)>,
    spaces: &'a dyn Spaces,
    volume: &'a Volume,
}

impl<'a> Structure<'a> {
    /// The container itself.
    pub fn node(&self) -> &Node<'a> {
        self.node
    }

    /// See [`Record::id`](crate::Record::id).
    pub fn id(&self) -> u64 {
        id_of(self.node)
    }

    /// Where it begins on the disk.
    pub fn offset(&self) -> Option<DiskOffset> {
        let first = Span::new(*self.stored.copies.first()?, 1);
        Some(self.volume.locate(first).next()?.disk)
    }

    /// Visits the container and each structure in use inside it, outer ones first. Each comes with
    /// what its fields' names begin with, such as `items[3].`.
    pub fn parts<B>(
        &self,
        visit: &mut dyn FnMut(&str, &Node<'_>) -> ControlFlow<B>,
    ) -> Result<ControlFlow<B>> {
        let mut damage = Ok(());
        let flow = self.parts_of(self.node, &mut String::new(), visit, &mut damage);
        if flow.is_continue() {
            damage?;
        }
        Ok(flow)
    }

    fn parts_of<B>(
        &self,
        node: &Node<'_>,
        name: &mut String,
        visit: &mut dyn FnMut(&str, &Node<'_>) -> ControlFlow<B>,
        damage: &mut Result<()>,
    ) -> ControlFlow<B> {
        match self.spaces.is_in_use(node) {
            Ok(true) => visit(name, node)?,
            other => {
                *damage = other.map(drop).and(std::mem::replace(damage, Ok(())));
                return ControlFlow::Continue(());
            }
        }
        let length = name.len();
        for field in node.fields().filter(|field| !field.is_derived()) {
            let mut descend = |step: String, inner: blksight_spec::Result<Node<'_>>| {
                name.replace_range(length.., &step);
                match inner {
                    Ok(inner) => self.parts_of(&inner, name, visit, damage)?,
                    Err(error) => *damage = Err(error.into()),
                }
                ControlFlow::Continue(())
            };
            match field.value() {
                Ok(Value::Object(inner)) => descend(format!("{}.", field.name()), Ok(inner))?,
                Ok(Value::Objects(all)) => {
                    for (i, inner) in all.enumerate() {
                        descend(format!("{}[{i}].", field.name()), inner)?;
                    }
                }
                Ok(_) => {}
                Err(error) => descend(String::new(), Err(error))?,
            }
        }
        ControlFlow::Continue(())
    }
}

type Visit<'v, B> = &'v mut dyn FnMut(Result<&Structure<'_>>) -> ControlFlow<B>;

pub(crate) fn walk<B>(
    spaces: &dyn Spaces,
    volume: &Volume,
    visit: Visit<'_, B>,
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
    Ok(Walk {
        visit,
        seen: HashSet::default(),
    }
    .container(&root, 0))
}

struct Walk<'v, B> {
    visit: Visit<'v, B>,
    /// Snapshots share blocks, and damaged pointers may form a loop.
    seen: HashSet<(&'static str, u64, u64)>,
}

impl<B> Walk<'_, B> {
    fn container(&mut self, structure: &Structure<'_>, depth: usize) -> ControlFlow<B> {
        (self.visit)(Ok(structure))?;
        if depth == MAX_DEPTH {
            return (self.visit)(Err(Error::corrupt(format!(
                "pointers lead over {MAX_DEPTH} deep"
            ))));
        }
        let followed = structure.parts(&mut |name, part| {
            let mut pointers = part
                .pointers()
                .filter(|pointer| structure.spaces.follows(pointer));
            pointers.try_for_each(|pointer| {
                self.follow((structure, name), part.path(), &pointer, depth)
                    .unwrap_or_else(|error| (self.visit)(Err(error)))
            })
        });
        followed.unwrap_or_else(|error| (self.visit)(Err(error)))
    }

    fn follow(
        &mut self,
        parent: (&Structure<'_>, &str),
        path: Path<'_>,
        pointer: &Pointer,
        depth: usize,
    ) -> Result<ControlFlow<B>> {
        let Structure { spaces, volume, .. } = *parent.0;
        let occupied = spaces.occupied(pointer)?;
        let count = if occupied.is_some() { 0 } else { pointer.count };
        if count.saturating_mul(pointer.size.max(1)) > volume.size() {
            return Err(Error::corrupt(format!(
                "`{}` points to more than the volume holds",
                pointer.name
            )));
        }
        let numbers = (0..count).chain(occupied.into_iter().flatten());
        for container in numbers.map(|n| pointer.container(n)) {
            if !self
                .seen
                .insert((pointer.target.name(), container.place.id, container.offset))
            {
                continue;
            }
            let Some(stored) = spaces.read(pointer, container)? else {
                continue;
            };
            let declared = pointer.target;
            let flow = match declared.parse(&stored.bytes, container.place, path) {
                Ok(node) => {
                    let parent = Some(parent);
                    let structure = Structure {
                        node: &node,
                        declared,
                        path,
                        stored: &stored,
                        parent,
                        spaces,
                        volume,
                    };
                    self.container(&structure, depth + 1)
                }
                Err(error) => (self.visit)(Err(error.into())),
            };
            if flow.is_break() {
                return Ok(flow);
            }
        }
        Ok(ControlFlow::Continue(()))
    }
}
