//! Every structure of a state, found by following its header's pointers from the superblock.
//!
//! A format says only how to read its address spaces.

mod corrupt;
mod dump;
mod walk;

use std::fmt::Write;
use std::ops::{ControlFlow, Range};

use blksight_spec::{Container, Node, Path, Place, Pointer, Type, Value};
use smallvec::SmallVec;

pub use corrupt::{Corruption, Patch};
pub(crate) use corrupt::{Patches, corrupt};
pub(crate) use dump::dump;
pub use dump::{Heading, Nest, Printer, Selection, Shown};
pub(crate) use walk::walk;

use crate::model::device::DiskOffset;
use crate::model::error::Result;
use crate::model::file::FileId;
use crate::model::records::id_of;
use crate::model::volume::{Bytes, Span, Volume};

/// A container, as it was read.
#[derive(Clone)]
pub(crate) struct Stored {
    pub(crate) bytes: Bytes,
    /// The byte of the volume at which each copy begins.
    pub(crate) copies: SmallVec<[u64; 2]>,
}

/// What a field is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Holding {
    Metadata,
    /// What a user wrote to a file.
    Content,
    /// Room that other fields share out, and that otherwise has what was deleted.
    Leftovers,
}

/// The address spaces of one state.
pub(crate) trait Spaces {
    fn superblock(&self) -> Result<(&'static Type, Place, Stored)>;

    /// False for a pointer to file data, and to whatever else is not metadata of this state.
    fn follows(&self, pointer: &Pointer) -> bool;

    /// Which of a pointer's containers hold anything, if most hold nothing.
    fn occupied(&self, _pointer: &Pointer) -> Result<Option<Vec<Range<u64>>>> {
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

    /// The file that a part of a container describes, if any.
    fn file(&self, container: &Node<'_>, part: &Node<'_>) -> Option<FileId>;

    /// Asked of the fields that are bytes, text or one structure.
    fn holding(&self, part: &Node<'_>, field: &str) -> Holding;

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
        self.offset_of(self.node)
    }

    fn offset_of(&self, part: &Node<'_>) -> Option<DiskOffset> {
        let start = self
            .stored
            .copies
            .first()?
            .checked_add(part.offset() as u64)?;
        Some(self.volume.locate(Span::new(start, 1)).next()?.disk)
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
        for field in node.compound_fields() {
            let mut descend = |index: Option<usize>, inner: blksight_spec::Result<Node<'_>>| {
                name.truncate(length);
                name.push_str(field.name());
                if let Some(index) = index {
                    let _ = write!(name, "[{index}]");
                }
                name.push('.');
                match inner {
                    Ok(inner) => self.parts_of(&inner, name, visit, damage)?,
                    Err(error) => *damage = Err(error.into()),
                }
                ControlFlow::Continue(())
            };
            match field.value() {
                Ok(Value::Object(inner)) => descend(None, Ok(inner))?,
                Ok(Value::Objects(all)) => {
                    for (i, inner) in all.enumerate() {
                        descend(Some(i), inner)?;
                    }
                }
                Ok(_) => {}
                Err(error) => descend(None, Err(error))?,
            }
        }
        ControlFlow::Continue(())
    }
}
