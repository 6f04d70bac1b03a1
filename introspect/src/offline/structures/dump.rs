//! Every field of every structure in use, for a [`Printer`].

use std::ops::ControlFlow;

use blksight_spec::{Field, Ints, Names, Node, Unit, Value};

use super::Structure;
use super::walk::{Met, walk_files};
use crate::model::contract::{AddressSpaces, FieldUse};
use crate::model::device::DiskOffset;
use crate::model::error::{Error, Result};
use crate::model::file::FileId;
use crate::model::volume::Volume;

/// Which structures to dump. Each comes with all that is inside it.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Selection {
    /// Only those of these types and their variants, unless it is empty.
    pub types: Vec<String>,
    /// Only those that describe one of these inodes, unless it is empty.
    pub inodes: Vec<u64>,
    /// Whether to show the content of files that are kept inside a structure.
    pub with_contents: bool,
}

impl Selection {
    fn has(&self, file: FileId) -> bool {
        self.inodes.is_empty() || self.inodes.contains(&file.inode)
    }
}

/// Says which structure follows.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct StructureHeader {
    /// Its name in its format's header.
    pub ty: &'static str,
    /// As a [`Corruption`](crate::Corruption) takes it.
    pub id: u64,
    /// Where it begins on the disk.
    pub offset: Option<DiskOffset>,
    /// The file that it describes.
    pub file: Option<FileId>,
}

/// What holds further fields or structures.
#[derive(Clone, Copy, Debug)]
pub enum FieldGroup {
    /// A field that is one structure.
    Member {
        /// The field's name.
        name: &'static str,
        /// The structure's.
        ty: &'static str,
    },
    /// A field of this name, which holds elements.
    List(&'static str),
    /// One structure of a list.
    Element {
        /// Its name in the header.
        ty: &'static str,
        /// Its number, such as a slot's or an inode's.
        index: u64,
    },
}

/// The value of a field that holds no structure.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum FieldValue<'a> {
    /// An integer.
    Int(i128),
    /// An integer whose values or bits have names.
    Named(u64, &'static Names),
    /// Characters in no known encoding, with any padding.
    Text(&'a [u8]),
    /// Bytes.
    Bytes(&'a [u8]),
    /// Wider integers.
    Ints(Ints<'a>),
    /// So many bytes of a file's content, which was not asked for.
    Withheld(usize),
}

/// Takes a dump. The calls nest as the structures do.
pub trait Printer {
    /// A selected structure begins.
    fn begin(&mut self, heading: &StructureHeader);

    /// It is complete.
    fn end(&mut self);

    /// One field of whatever is open.
    fn field(&mut self, name: &'static str, value: FieldValue<'_>);

    /// What follows is inside `nest`.
    fn open(&mut self, nest: FieldGroup);

    /// The latest `nest` is complete.
    fn close(&mut self, nest: FieldGroup);

    /// A structure, or what it points to, is damaged or cannot be read. Nothing is open.
    fn damage(&mut self, heading: &StructureHeader, error: &Error);

    /// Whether more would be of no use.
    fn has_stopped(&self) -> bool;
}

pub(crate) fn dump(
    spaces: &dyn AddressSpaces,
    volume: &Volume,
    selection: &Selection,
    printer: &mut impl Printer,
) -> Result<()> {
    let visit = &mut |met: Met<'_>| {
        match met {
            Met::Container(container) => {
                let mut dump = Dump {
                    container,
                    selection,
                    printer: &mut *printer,
                    damage: Vec::new(),
                };
                dump.search(container.node);
                for (heading, error) in dump.damage {
                    printer.damage(&heading, &error);
                }
            }
            Met::BrokenPointer(from, error) => printer.damage(&heading(from, from.node), &error),
            // The search has come upon it too.
            Met::BrokenPart(_) => {}
        }
        match printer.has_stopped() {
            true => ControlFlow::Break(()),
            false => ControlFlow::Continue(()),
        }
    };
    walk_files(spaces, volume, &|file| selection.has(file), visit).map(drop)
}

fn heading(container: &Structure<'_>, part: &Node<'_>) -> StructureHeader {
    StructureHeader {
        ty: part.ty().name(),
        id: container.spaces.id(container.node, part),
        offset: container.offset_of(part),
        file: container.spaces.file(container.node, part),
    }
}

/// Such a block, of inodes for example, has nothing to say beside its elements.
fn is_table(node: &Node<'_>) -> bool {
    let mut values = node.fields().map(|field| field.value());
    node.ty().unit() != Unit::Object
        && matches!(values.next(), Some(Ok(Value::Objects(_))))
        && values.next().is_none()
}

/// The dump of one container.
struct Dump<'a, P> {
    container: &'a Structure<'a>,
    selection: &'a Selection,
    printer: &'a mut P,
    damage: Vec<(StructureHeader, Error)>,
}

impl<P: Printer> Dump<'_, P> {
    /// Takes damage as a fault of `node`.
    #[inline]
    fn sound<T, E: Into<Error>>(
        &mut self,
        node: &Node<'_>,
        result: std::result::Result<T, E>,
    ) -> Option<T> {
        result.map_err(|error| self.note(node, error.into())).ok()
    }

    #[cold]
    fn note(&mut self, node: &Node<'_>, error: Error) {
        self.damage.push((heading(self.container, node), error));
    }

    /// Checks it if it is in use, and returns whether it is.
    fn admit(&mut self, node: &Node<'_>) -> bool {
        let is_in_use = self.sound(node, self.container.spaces.is_in_use(node)) == Some(true);
        if is_in_use {
            let checked = node.check_constraints();
            self.sound(node, checked.and_then(|()| node.check_checksums()));
        }
        is_in_use
    }

    /// Prints the outermost structures that are selected.
    fn search(&mut self, node: &Node<'_>) {
        let Selection { types, inodes, .. } = self.selection;
        let file = || self.container.spaces.file(self.container.node, node);
        let is_of_file = match inodes.is_empty() {
            true => Some(true),
            false => file().map(|file| self.selection.has(file)),
        };
        if is_of_file == Some(false) || !self.admit(node) {
            return;
        }
        let is_of_type = match types.is_empty() {
            true => !is_table(node),
            false => (node.ty().lineage()).any(|ty| types.iter().any(|name| name == ty.name())),
        };
        if is_of_type && is_of_file.is_some() {
            self.printer.begin(&heading(self.container, node));
            self.fields(node);
            return self.printer.end();
        }
        for field in node.compound_fields() {
            match self.sound(node, field.value()) {
                Some(Value::Object(inner)) if self.is_shown(node, field) => self.search(&inner),
                Some(Value::Objects(all)) => {
                    for inner in all {
                        self.sound(node, inner).inspect(|inner| self.search(inner));
                    }
                }
                _ => {}
            }
        }
    }

    fn is_shown(&self, node: &Node<'_>, field: Field<'_>) -> bool {
        match self.container.spaces.field_use(node, field.name()) {
            FieldUse::Metadata => true,
            FieldUse::Content => self.selection.with_contents,
            FieldUse::Leftovers => false,
        }
    }

    fn fields(&mut self, node: &Node<'_>) {
        node.fields().for_each(|field| self.field(node, field));
        for (name, sum) in node.checksums_between_members() {
            self.printer.field(name, FieldValue::Int(sum.into()));
        }
    }

    #[inline(always)]
    fn field(&mut self, node: &Node<'_>, field: Field<'_>) {
        let name = field.name();
        let shown = match field.value() {
            Ok(Value::Int(int)) => match field.names().zip(u64::try_from(int).ok()) {
                Some((names, value)) => FieldValue::Named(value, names),
                None => FieldValue::Int(int),
            },
            Ok(Value::Ints(ints)) => FieldValue::Ints(ints),
            Ok(Value::Text(_)) if !self.is_shown(node, field) => return,
            Ok(Value::Text(text)) => FieldValue::Text(text),
            Ok(Value::Bytes(bytes)) if self.is_shown(node, field) => FieldValue::Bytes(bytes),
            Ok(Value::Bytes(bytes)) => FieldValue::Withheld(bytes.len()),
            Ok(Value::Object(inner)) if self.is_shown(node, field) => {
                let ty = inner.ty().name();
                return self.nested(FieldGroup::Member { name, ty }, &inner);
            }
            Ok(Value::Object(inner)) => FieldValue::Withheld(inner.bytes().len()),
            Ok(Value::Objects(all)) => {
                self.printer.open(FieldGroup::List(name));
                for inner in all {
                    if let Some(inner) = self.sound(node, inner) {
                        let (ty, index) = (inner.ty().name(), inner.place().index);
                        self.nested(FieldGroup::Element { ty, index }, &inner);
                    }
                }
                return self.printer.close(FieldGroup::List(name));
            }
            Ok(_) => {
                let error = Error::Internal(format!("`{name}` has no printed form"));
                return self.note(node, error);
            }
            Err(error) => return self.note(node, error.into()),
        };
        self.printer.field(name, shown);
    }

    fn nested(&mut self, nest: FieldGroup, node: &Node<'_>) {
        if self.admit(node) {
            self.printer.open(nest);
            self.fields(node);
            self.printer.close(nest);
        }
    }
}
