//! Every structure of a state, found by following its header's pointers from the superblock.
//!
//! A format only provides the reading of its address spaces.

mod corrupt;
mod dump;
mod walk;

use std::fmt::Write;
use std::ops::ControlFlow;

use blksight_spec::{Node, Path, Type, Value};

pub use corrupt::{Corruption, Patch};
pub(crate) use corrupt::{corrupt, on_disk};
pub(crate) use dump::dump;
pub use dump::{FieldGroup, FieldValue, Printer, Selection, StructureHeader};
pub(crate) use walk::walk;

use crate::model::contract::{AddressSpaces, RawContainer};
use crate::model::device::DiskOffset;
use crate::model::error::Result;
use crate::model::records::id_of;
use crate::model::span::Span;
use crate::model::volume::Volume;

/// A structure that is read in one piece, such as a block of inodes.
pub struct Structure<'a> {
    node: &'a Node<'a>,
    /// The type that the pointer declares. The structure may be a variant of that type.
    declared: &'static Type,
    path: Path<'a>,
    stored: &'a RawContainer,
    /// The container that points to this one, and the name of its part that has the pointer.
    parent: Option<(&'a Structure<'a>, &'a str)>,
    spaces: &'a dyn AddressSpaces,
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

    /// The offset of the container on the disk.
    pub fn offset(&self) -> Option<DiskOffset> {
        self.offset_of(self.node)
    }

    fn offset_of(&self, part: &Node<'_>) -> Option<DiskOffset> {
        let container = self.stored.copies.first()?;
        let start = container.checked_add(part.offset() as u64)?;
        Some(self.volume.locate(Span::new(start, 1)).next()?.disk)
    }

    /// Visits the container and each structure in use inside it, outer ones first. Each comes with the
    /// prefix of its fields' names, such as `items[3].`.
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
