//! The vocabulary that a host offers to rules.

use std::borrow::Cow;

/// The most columns that a relation can have, so that a set of them fits a `u32`.
pub(crate) const MAX_COLUMNS: usize = 32;

/// A value inside the engine. Its type is that of its column or variable.
pub(crate) type Cell = i128;

/// Flips the top bit, so that cells are ordered as their unsigned payloads are.
#[inline]
pub(crate) fn opaque_cell(payload: u128) -> Cell {
    payload.cast_signed() ^ Cell::MIN
}

pub(crate) fn opaque_payload(cell: Cell) -> u128 {
    (cell ^ Cell::MIN).cast_unsigned()
}

/// The type of a column.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Type {
    /// A signed integer of 128 bits.
    Int,
    /// Unicode text.
    Text,
    /// A type of the host's, which rules can compare and print but not compute with.
    Opaque(OpaqueId),
}

/// Identifies an opaque type within its schema.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct OpaqueId(pub(crate) usize);

/// A relation of a [`Schema`]. They are numbered from 0 in the order of their declaration.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RelationId(pub(crate) usize);

impl RelationId {
    /// The relation's number, for a host that keeps a table of its relations.
    pub fn index(self) -> usize {
        self.0
    }
}

/// A value that is passed into or out of the engine.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Value<'a> {
    /// An integer.
    Int(i128),
    /// Text.
    Text(Cow<'a, str>),
    /// The payload of whichever opaque type the column has.
    Opaque(u128),
}

impl Value<'_> {
    /// The integer, if this is one.
    pub fn as_int(&self) -> Option<i128> {
        match self {
            Self::Int(int) => Some(*int),
            _ => None,
        }
    }

    /// The text, if this is text.
    pub fn as_text(&self) -> Option<&str> {
        match self {
            Self::Text(text) => Some(text),
            _ => None,
        }
    }

    /// The payload, if this is opaque.
    pub fn as_opaque(&self) -> Option<u128> {
        match self {
            Self::Opaque(payload) => Some(*payload),
            _ => None,
        }
    }
}

macro_rules! value_from_int {
    ($($int:ty),*) => {$(
        impl From<$int> for Value<'_> {
            fn from(int: $int) -> Self {
                Self::Int(int.into())
            }
        }
    )*};
}
value_from_int!(bool, u8, u16, u32, u64, i32, i64, i128);

impl<'a> From<&'a str> for Value<'a> {
    fn from(text: &'a str) -> Self {
        Self::Text(text.into())
    }
}

impl From<String> for Value<'_> {
    fn from(text: String) -> Self {
        Self::Text(text.into())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Input,
    OnDemand { bound: usize },
    Output,
}

#[derive(Clone, Debug)]
pub(crate) struct Declaration {
    pub(crate) name: String,
    pub(crate) role: Role,
    pub(crate) columns: Vec<Type>,
}

/// The types, constants and relations that a host offers to rules.
///
/// # Panics
///
/// A schema is written by a programmer, so its methods panic on a name that is declared twice
/// and on a relation of more than 32 columns.
#[derive(Clone, Debug, Default)]
pub struct Schema {
    opaques: Vec<String>,
    pub(crate) constants: Vec<(String, Type, Cell)>,
    pub(crate) relations: Vec<Declaration>,
}

impl Schema {
    /// An empty schema.
    pub fn new() -> Self {
        Self::default()
    }

    /// Declares an opaque type.
    pub fn opaque(&mut self, name: &str) -> Type {
        let is_new = self.opaques.iter().all(|other| other != name);
        assert!(is_new, "type {name} is declared twice");
        self.opaques.push(name.to_owned());
        Type::Opaque(OpaqueId(self.opaques.len() - 1))
    }

    /// Names a value of an opaque type, or an integer.
    ///
    /// # Panics
    ///
    /// If `value` is text, or is not of type `ty`.
    pub fn constant(&mut self, name: &str, ty: Type, value: Value<'_>) {
        let is_new = self.constants.iter().all(|(other, ..)| other != name);
        assert!(is_new, "constant {name} is declared twice");
        let cell = match (ty, value) {
            (Type::Int, Value::Int(int)) => int,
            (Type::Opaque(_), Value::Opaque(payload)) => opaque_cell(payload),
            (ty, value) => panic!("{value:?} cannot be a constant of type {ty:?}"),
        };
        self.constants.push((name.to_owned(), ty, cell));
    }

    /// Declares a relation whose rows the host gives all at once, when a rule first needs them.
    pub fn input(&mut self, name: &str, columns: &[Type]) -> RelationId {
        self.declare(name, Role::Input, columns)
    }

    /// Declares a relation that the host looks up by its first `bound` columns.
    pub fn on_demand(&mut self, name: &str, bound: usize, columns: &[Type]) -> RelationId {
        let has_key = bound <= columns.len();
        assert!(has_key, "{name} has fewer than {bound} columns");
        self.declare(name, Role::OnDemand { bound }, columns)
    }

    /// Declares a relation that any source may have rules for, and that none can read.
    pub fn output(&mut self, name: &str, columns: &[Type]) -> RelationId {
        self.declare(name, Role::Output, columns)
    }

    /// What `ty` is called in messages.
    pub(crate) fn type_name(&self, ty: Type) -> &str {
        match ty {
            Type::Int => "int",
            Type::Text => "text",
            Type::Opaque(id) => self.opaques.get(id.0).map_or("opaque", String::as_str),
        }
    }

    fn declare(&mut self, name: &str, role: Role, columns: &[Type]) -> RelationId {
        assert!(columns.len() <= MAX_COLUMNS, "{name} has too many columns");
        let is_new = self.relations.iter().all(|other| other.name != name);
        assert!(is_new, "relation {name} is declared twice");
        self.relations.push(Declaration {
            name: name.to_owned(),
            role,
            columns: columns.to_vec(),
        });
        RelationId(self.relations.len() - 1)
    }
}
