//! A format whose members have their offsets. Expressions are still as written.

use crate::error::{Error, Span};
use crate::syntax::ast::Expr;

pub(crate) type StructId = usize;

#[derive(Default)]
pub(crate) struct Format {
    pub(crate) structs: Vec<Struct>,
    pub(crate) enums: Vec<Enum>,
    pub(crate) spaces: Vec<Space>,
    /// The macros whose values are constant numbers.
    pub(crate) constants: Vec<(String, i128)>,
}

pub(crate) struct Space {
    pub(crate) name: String,
    /// Bytes per address, if the space is linear.
    pub(crate) size: Option<Expr>,
    /// Values from this one upwards are markers, not addresses.
    pub(crate) markers: Option<Expr>,
}

pub(crate) struct Enum {
    pub(crate) name: String,
    pub(crate) values: Vec<(String, u64)>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Unit {
    #[default]
    Object,
    Container,
    Extent,
}

#[derive(Default)]
pub(crate) struct Struct {
    pub(crate) span: Span,
    pub(crate) name: String,
    /// The name by which the structures below this one refer to it.
    pub(crate) binding: Option<String>,
    pub(crate) unit: Unit,
    pub(crate) base: Option<(StructId, Expr)>,
    pub(crate) size: Option<Expr>,
    /// For the superblock, its byte offset.
    pub(crate) superblock_offset: Option<u64>,
    pub(crate) placement: Option<Expr>,
    /// How to write the type in C. A vector type exists only in annotations.
    pub(crate) c_name: Option<String>,
    /// The size of the C members, including those of the bases. `None` until it is known.
    pub(crate) fixed: Option<usize>,
    pub(crate) members: Vec<Member>,
    pub(crate) pointers: Vec<Pointer>,
    pub(crate) checks: Vec<Check>,
    pub(crate) checksums: Vec<Checksum>,
    pub(crate) extent: Option<ExtentLayout>,
}

/// The containers that make up an extent.
pub(crate) struct ExtentLayout {
    pub(crate) ty: StructId,
    pub(crate) count: Expr,
    pub(crate) stride: Option<Expr>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Int {
    pub(crate) width: usize,
    pub(crate) big_endian: bool,
    pub(crate) signed: bool,
    pub(crate) text: bool,
}

impl Int {
    pub(crate) fn named(name: &str) -> Option<Self> {
        let (width, big_endian) = match name {
            "__u8" | "char" => (1, false),
            "__le16" | "__sle16" => (2, false),
            "__le32" | "__sle32" => (4, false),
            "__le64" | "__sle64" => (8, false),
            "__be16" => (2, true),
            "__be32" => (4, true),
            "__be64" => (8, true),
            _ => return None,
        };
        Some(Self {
            width,
            big_endian,
            signed: name.starts_with("__s"),
            text: name == "char",
        })
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Element {
    Int(Int),
    Struct(StructId),
}

pub(crate) struct Member {
    pub(crate) span: Span,
    pub(crate) name: String,
    pub(crate) when: Option<Expr>,
    /// The offset and size, if the member is declared in C.
    pub(crate) fixed: Option<(usize, usize)>,
    pub(crate) kind: Kind,
}

impl Member {
    pub(crate) fn error(&self, problem: &str) -> Error {
        self.span.error(format!("`{}` {problem}", self.name))
    }

    /// The type of the structures that this member contains.
    pub(crate) fn element(&self) -> Option<StructId> {
        match self.kind {
            Kind::Object(ty, _) | Kind::Objects(ty, ..) => Some(ty),
            _ => None,
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Names {
    pub(crate) index: usize,
    pub(crate) are_flags: bool,
}

pub(crate) enum Kind {
    Int(Int, Option<Names>),
    /// Indices of two members of the same structure.
    Split {
        lo: usize,
        hi: usize,
    },
    Computed(Expr, Computed),
    Ints(Int, Region),
    Object(StructId, Region),
    Objects(StructId, Region, Box<VectorLayout>),
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Computed {
    Unsigned,
    Signed,
    Bool,
}

/// The location of an array or a nested structure.
pub(crate) struct Region {
    pub(crate) at: Expr,
    /// `at` counts from the start of the container, not of the structure.
    pub(crate) in_container: bool,
    pub(crate) count: Option<Expr>,
    pub(crate) size: Option<Expr>,
}

/// The index of a vector's first element, and the conditions that end the vector.
#[derive(Default)]
pub(crate) struct VectorLayout {
    pub(crate) first: Option<Expr>,
    pub(crate) sentinel: Option<Expr>,
    pub(crate) until: Option<Expr>,
}

pub(crate) struct Pointer {
    pub(crate) span: Span,
    pub(crate) name: String,
    pub(crate) source: Source,
    pub(crate) space: usize,
    pub(crate) target: StructId,
    pub(crate) when: Option<Expr>,
    pub(crate) size: Option<Expr>,
    pub(crate) count: Option<Expr>,
    pub(crate) first: Option<Expr>,
    pub(crate) stride: Option<Expr>,
}

pub(crate) enum Source {
    Member(usize),
    Implicit(Expr),
}

pub(crate) struct Check {
    pub(crate) expr: Expr,
    pub(crate) message: String,
}

pub(crate) struct Checksum {
    pub(crate) name: String,
    pub(crate) when: Option<Expr>,
    pub(crate) location: ChecksumLocation,
    pub(crate) expr: Expr,
}

/// Where a checksum is stored.
pub(crate) enum ChecksumLocation {
    /// An integer or split member.
    Member(StructId, usize),
    /// The first bytes of an array.
    Bytes {
        offset: usize,
        size: usize,
    },
    At(Expr, Int),
    Elsewhere(Expr),
}

impl Format {
    pub(crate) fn find(&self, name: &str) -> Option<StructId> {
        self.structs.iter().position(|s| s.name == name)
    }

    /// `id`, its base, and so on.
    pub(crate) fn lineage(&self, id: StructId) -> impl Iterator<Item = StructId> + '_ {
        std::iter::successors(Some(id), |id| self.base(*id))
    }

    pub(crate) fn base(&self, id: StructId) -> Option<StructId> {
        self.structs[id].base.as_ref().map(|(base, _)| *base)
    }

    pub(crate) fn variants(&self, id: StructId) -> impl Iterator<Item = StructId> + '_ {
        (0..self.structs.len()).filter(move |other| self.base(*other) == Some(id))
    }

    /// The members of `id` and its bases.
    pub(crate) fn members(&self, id: StructId) -> impl Iterator<Item = &Member> {
        self.lineage(id).flat_map(|s| &self.structs[s].members)
    }

    /// Finds the member `name` in `id` or a base, and returns its structure and its index there.
    pub(crate) fn member(&self, id: StructId, name: &str) -> Option<(StructId, usize)> {
        self.lineage(id).find_map(|owner| {
            let mut members = self.structs[owner].members.iter();
            Some((owner, members.position(|m| m.name == name)?))
        })
    }

    pub(crate) fn enum_value(&self, name: &str) -> Option<u64> {
        let mut values = self.enums.iter().flat_map(|e| &e.values);
        values.find_map(|(other, value)| (other == name).then_some(*value))
    }

    /// Whether some member's length is only known on disk.
    pub(crate) fn is_open_ended(&self, id: StructId) -> bool {
        self.members(id).any(|member| match &member.kind {
            Kind::Ints(_, region) | Kind::Object(_, region) | Kind::Objects(_, region, _) => {
                member.fixed.is_none() && !region.in_container
            }
            _ => false,
        })
    }
}
