//! Every field of every structure in use, for a [`Printer`].

use std::ops::ControlFlow;

use blksight_spec::{Field, Ints, Names, Node, Unit, Value};

use super::Structure;
use super::walk::{Found, walk_files};
use crate::model::contract::{AddressSpaces, FieldUse};
use crate::model::device::DiskOffset;
use crate::model::error::{Error, Result};
use crate::model::file::FileId;
use crate::model::volume::Volume;

/// Selects the structures to dump. Each is dumped with all the structures inside it.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Selection {
    /// If not empty, selects only these types and their variants.
    pub types: Vec<String>,
    /// If not empty, selects only the structures that describe one of these inodes.
    pub inodes: Vec<u64>,
    /// Whether to show file content that is stored inside a structure.
    pub with_contents: bool,
}

impl Selection {
    fn has(&self, file: FileId) -> bool {
        self.inodes.is_empty() || self.inodes.contains(&file.inode)
    }
}

/// Identifies a structure in a dump.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct StructureHeader {
    /// The structure's name in its format's header.
    pub ty: &'static str,
    /// The ID that a [`Corruption`](crate::Corruption) takes.
    pub id: u64,
    /// The offset of the structure on the disk.
    pub offset: Option<DiskOffset>,
    /// The file that the structure describes, if any.
    pub file: Option<FileId>,
}

/// A level of nesting in a dump, which contains further fields or structures.
#[derive(Clone, Copy, Debug)]
pub enum FieldGroup {
    /// A field that is one structure.
    Member {
        /// The field's name.
        name: &'static str,
        /// The structure's name in the header.
        ty: &'static str,
    },
    /// A field of this name that is a list of structures.
    List(&'static str),
    /// One structure of a list.
    Element {
        /// The structure's name in the header.
        ty: &'static str,
        /// The element's number, such as that of a slot or an inode.
        index: u64,
    },
}

/// The value of a field that is not a structure.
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
    /// An array of integers that are wider than a byte.
    Ints(Ints<'a>),
    /// The length of bytes that are left out, such as file content that was not requested.
    Withheld(usize),
}

/// Receives a dump. The calls nest as the structures do.
pub trait Printer {
    /// A selected structure begins.
    fn begin(&mut self, header: &StructureHeader);

    /// The selected structure ends.
    fn end(&mut self);

    /// One field of the innermost open structure.
    fn field(&mut self, name: &'static str, value: FieldValue<'_>);

    /// The following calls are inside `group`.
    fn open(&mut self, group: FieldGroup);

    /// The innermost `group` ends.
    fn close(&mut self, group: FieldGroup);

    /// A structure, or what it points to, is damaged or unreadable. No structure is open during this
    /// call.
    fn damage(&mut self, header: &StructureHeader, error: &Error);

    /// Whether the dump should stop, because the printer needs no more.
    fn has_stopped(&self) -> bool;
}

pub(crate) fn dump(
    spaces: &dyn AddressSpaces,
    volume: &Volume,
    selection: &Selection,
    printer: &mut impl Printer,
) -> Result<()> {
    let visit = &mut |found: Found<'_>| {
        match found {
            Found::Container(container) => {
                let mut dump = Dump {
                    container,
                    selection,
                    printer: &mut *printer,
                    damage: Vec::new(),
                };
                dump.search(container.node);
                for (header, error) in dump.damage {
                    printer.damage(&header, &error);
                }
            }
            Found::BrokenPointer(from, error) => printer.damage(&header(from, from.node), &error),
            // `search` has already reported this damage.
            Found::BrokenPart(_) => {}
        }
        match printer.has_stopped() {
            true => ControlFlow::Break(()),
            false => ControlFlow::Continue(()),
        }
    };
    walk_files(spaces, volume, &|file| selection.has(file), visit).map(drop)
}

fn header(container: &Structure<'_>, part: &Node<'_>) -> StructureHeader {
    StructureHeader {
        ty: part.ty().name(),
        id: container.spaces.id(container.node, part),
        offset: container.offset_of(part),
        file: container.spaces.file(container.node, part),
    }
}

/// Whether `node` is a block with nothing but a list of elements, such as a block of inodes.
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
    /// Records an error as damage to `node`.
    #[inline]
    fn ok_or_record<T, E: Into<Error>>(
        &mut self,
        node: &Node<'_>,
        result: std::result::Result<T, E>,
    ) -> Option<T> {
        result
            .map_err(|error| self.record_damage(node, error.into()))
            .ok()
    }

    #[cold]
    fn record_damage(&mut self, node: &Node<'_>, error: Error) {
        self.damage.push((header(self.container, node), error));
    }

    /// Returns whether `node` is in use, and if so checks it.
    fn check_if_in_use(&mut self, node: &Node<'_>) -> bool {
        let is_in_use =
            self.ok_or_record(node, self.container.spaces.is_in_use(node)) == Some(true);
        if is_in_use {
            let checked = node.check_constraints();
            self.ok_or_record(node, checked.and_then(|()| node.check_checksums()));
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
        if is_of_file == Some(false) || !self.check_if_in_use(node) {
            return;
        }
        let is_of_type = match types.is_empty() {
            true => !is_table(node),
            false => (node.ty().lineage()).any(|ty| types.iter().any(|name| name == ty.name())),
        };
        if is_of_type && is_of_file.is_some() {
            self.printer.begin(&header(self.container, node));
            self.fields(node);
            return self.printer.end();
        }
        for field in node.compound_fields() {
            match self.ok_or_record(node, field.value()) {
                Some(Value::Object(inner)) if self.is_shown(node, field) => self.search(&inner),
                Some(Value::Objects(all)) => {
                    for inner in all {
                        self.ok_or_record(node, inner)
                            .inspect(|inner| self.search(inner));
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
        let value = match field.value() {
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
                    if let Some(inner) = self.ok_or_record(node, inner) {
                        let (ty, index) = (inner.ty().name(), inner.place().index);
                        self.nested(FieldGroup::Element { ty, index }, &inner);
                    }
                }
                return self.printer.close(FieldGroup::List(name));
            }
            Ok(_) => {
                let error = Error::Internal(format!("`{name}` has no printed form"));
                return self.record_damage(node, error);
            }
            Err(error) => return self.record_damage(node, error.into()),
        };
        self.printer.field(name, value);
    }

    fn nested(&mut self, group: FieldGroup, node: &Node<'_>) {
        if self.check_if_in_use(node) {
            self.printer.open(group);
            self.fields(node);
            self.printer.close(group);
        }
    }
}
