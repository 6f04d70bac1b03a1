//! The static description of a format, as the compiler writes it.

use std::fmt;

use crate::int::Int;
use crate::{Node, Result};

/// A compiled expression that gives a size, a count or an address.
pub(crate) type NumberFn = fn(&Node<'_>) -> u64;
/// A compiled condition.
pub(crate) type ConditionFn = fn(&Node<'_>) -> bool;

/// The types of one header.
#[derive(Debug)]
pub struct Format {
    pub(crate) types: &'static [&'static Type],
}

impl Format {
    /// Every type, in the order of the header.
    pub fn types(&self) -> &'static [&'static Type] {
        self.types
    }
}

/// How a type is read from disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Unit {
    /// As a part of a container.
    Object,
    /// In one piece.
    Container,
    /// One container at a time.
    Extent,
}

/// A structure or vector type.
pub struct Type {
    pub(crate) name: &'static str,
    #[cfg_attr(
        not(test),
        expect(dead_code, reason = "for the test against a C compiler")
    )]
    pub(crate) c_name: Option<&'static str>,
    pub(crate) unit: Unit,
    pub(crate) base: Option<&'static Type>,
    pub(crate) lineage: &'static [&'static Type],
    /// The `name=` bindings of this type and its bases, one bit each.
    pub(crate) bindings: u64,
    /// The bindings that must be on the path of a structure of this type.
    pub(crate) required_bindings: u64,
    pub(crate) fixed_size: usize,
    pub(crate) size: Size,
    /// Whether all elements of one vector of this type have the same size.
    pub(crate) is_uniform: bool,
    pub(crate) members: &'static [Member],
    pub(crate) pointers: &'static [PointerDef],
    pub(crate) variants: &'static [Variant],
    /// Evaluates the `CHECK`s of the type and its bases.
    pub(crate) constraints: fn(&Node<'_>) -> Result<()>,
    /// Checks the members, constraints, checksums and, if the flag is set, pointers of the type and
    /// its bases. A scan does this millions of times, so the compiler unrolls the loops.
    pub(crate) check: fn(&Node<'_>, bool) -> Result<()>,
    pub(crate) checksums: &'static [Checksum],
    pub(crate) placement: Option<Rule>,
    pub(crate) extent: Option<ExtentLayout>,
}

impl Type {
    /// The type's name in the header.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// How the type is read from disk.
    pub fn unit(&self) -> Unit {
        self.unit
    }

    /// Whether this is `other` or derives from it.
    #[inline]
    pub fn is_a(&self, other: &Type) -> bool {
        self == other || self.base.is_some_and(|base| base.is_a(other))
    }

    /// The type's bases, starting at the root, and then the type itself.
    #[inline]
    pub fn lineage(&'static self) -> impl Iterator<Item = &'static Type> {
        self.lineage.iter().copied()
    }
}

impl PartialEq for Type {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl Eq for Type {}

impl fmt::Debug for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}

/// The names of the values of a `FLAGS` or `ENUM` field.
#[derive(Debug)]
pub struct Names {
    pub(crate) are_flags: bool,
    pub(crate) values: &'static [(&'static str, u64)],
}

impl Names {
    /// Whether a value is a set of flags, rather than one value of an enumeration.
    pub fn are_flags(&self) -> bool {
        self.are_flags
    }

    /// The name of `value`, or of each flag in it. Unnamed values are given in hexadecimal.
    pub fn describe(&self, value: u64) -> Vec<String> {
        let mut names = Vec::new();
        self.each(value, |name| names.push(name.into()));
        names
    }

    /// Calls `visit` on each name that [`describe`](Self::describe) would return.
    #[inline]
    pub fn each(&self, value: u64, mut visit: impl FnMut(&str)) {
        let mut rest = value;
        for &(name, bits) in self.values {
            if !self.are_flags && value == bits {
                return visit(name);
            }
            if self.are_flags && bits != 0 && value & bits == bits {
                visit(name);
                rest &= !bits;
            }
        }
        if rest != 0 || !self.are_flags {
            visit(&format!("{rest:#x}"));
        }
    }
}

pub(crate) enum Size {
    Fixed,
    Given(NumberFn),
    WholeBuffer,
}

pub(crate) struct Variant {
    pub(crate) ty: &'static Type,
    pub(crate) when: Option<ConditionFn>,
}

pub(crate) struct Member {
    pub(crate) name: &'static str,
    pub(crate) when: Option<ConditionFn>,
    /// The offset and size, if the member is declared in C.
    pub(crate) fixed: Option<(usize, usize)>,
    pub(crate) kind: Kind,
}

pub(crate) enum Kind {
    Int {
        int: Int,
        names: Option<&'static Names>,
    },
    Split {
        lo: &'static Member,
        hi: &'static Member,
    },
    Computed(fn(&Node<'_>) -> i128),
    Ints {
        int: Int,
        is_text: bool,
        region: Region,
    },
    Object {
        ty: &'static Type,
        region: Region,
    },
    Objects(VectorLayout),
}

pub(crate) struct Region {
    pub(crate) at: NumberFn,
    pub(crate) in_container: bool,
    pub(crate) count: Option<NumberFn>,
    pub(crate) size: Option<NumberFn>,
}

pub(crate) struct VectorLayout {
    pub(crate) ty: &'static Type,
    pub(crate) region: Region,
    pub(crate) first: Option<NumberFn>,
    /// True for the last element.
    pub(crate) sentinel: Option<ConditionFn>,
    /// True for the bytes after the last element.
    pub(crate) until: Option<ConditionFn>,
}

/// The containers that make up an extent.
pub(crate) struct ExtentLayout {
    pub(crate) ty: &'static Type,
    pub(crate) count: NumberFn,
    pub(crate) stride: Option<NumberFn>,
}

/// One `POINTER` annotation.
pub(crate) struct PointerDef {
    pub(crate) name: &'static str,
    pub(crate) source: Source,
    pub(crate) space: &'static str,
    pub(crate) unit: Option<NumberFn>,
    pub(crate) markers: Option<NumberFn>,
    pub(crate) target: &'static Type,
    pub(crate) when: Option<ConditionFn>,
    pub(crate) size: Option<NumberFn>,
    pub(crate) count: Option<NumberFn>,
    pub(crate) first: Option<NumberFn>,
    pub(crate) stride: Option<NumberFn>,
}

pub(crate) enum Source {
    Member(&'static Member),
    Implicit(NumberFn),
}

pub(crate) struct Rule {
    pub(crate) message: &'static str,
    pub(crate) condition: ConditionFn,
    /// The structure's own members that the condition reads.
    pub(crate) operands: &'static [&'static str],
}

pub(crate) struct Checksum {
    pub(crate) name: &'static str,
    pub(crate) when: Option<ConditionFn>,
    pub(crate) location: ChecksumLocation,
    /// Computes the checksum. An integer is returned in little-endian order.
    pub(crate) value: fn(&Node<'_>) -> [u8; 32],
}

#[allow(
    dead_code,
    reason = "which parts of the language are used is up to the headers"
)]
pub(crate) enum ChecksumLocation {
    Member(&'static Member),
    Bytes { offset: usize, size: usize },
    At(NumberFn, Int),
    Elsewhere(NumberFn),
}
