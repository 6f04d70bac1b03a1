//! The static description of a format, as the compiler writes it.

use std::fmt;

use crate::int::Int;
use crate::{Node, Result};

/// A compiled expression.
pub(crate) type Amount = fn(&Node<'_>) -> u64;
pub(crate) type Test = fn(&Node<'_>) -> bool;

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
    /// The names that it answers to, one bit each.
    pub(crate) names: u64,
    /// The names that must be on its path.
    pub(crate) needs: u64,
    pub(crate) fixed_size: usize,
    pub(crate) size: Size,
    /// All elements of one vector have the same size.
    pub(crate) is_uniform: bool,
    pub(crate) members: &'static [Member],
    pub(crate) pointers: &'static [Link],
    pub(crate) variants: &'static [Variant],
    /// Runs through the `CHECK`s of its lineage.
    pub(crate) constraints: fn(&Node<'_>) -> Result<()>,
    /// Runs through the members of its lineage, `constraints`, the checksums and, if told to, the
    /// pointers. A scan does this millions of times, so the compiler writes the loops out.
    pub(crate) check: fn(&Node<'_>, bool) -> Result<()>,
    pub(crate) checksums: &'static [Checksum],
    pub(crate) placement: Option<Rule>,
    pub(crate) run: Option<Run>,
}

impl Type {
    /// Its name in the header.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// How it is read from disk.
    pub fn unit(&self) -> Unit {
        self.unit
    }

    /// Whether this is `other` or derives from it.
    #[inline]
    pub fn is_a(&self, other: &Type) -> bool {
        self == other || self.base.is_some_and(|base| base.is_a(other))
    }

    /// The root base first, and this type last.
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
    /// Whether a value has any number of names, and not just one.
    pub fn are_flags(&self) -> bool {
        self.are_flags
    }

    /// The name of `value`, or of each flag in it. What has no name is given in hexadecimal.
    pub fn describe(&self, value: u64) -> Vec<String> {
        let mut names = Vec::new();
        self.each(value, |name| names.push(name.into()));
        names
    }

    /// Visits what [`describe`](Self::describe) returns.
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
    Given(Amount),
    AllTheRoom,
}

pub(crate) struct Variant {
    pub(crate) ty: &'static Type,
    pub(crate) when: Option<Test>,
}

pub(crate) struct Member {
    pub(crate) name: &'static str,
    pub(crate) when: Option<Test>,
    /// The offset and size of a member that C knows.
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
    Objects(Walk),
}

pub(crate) struct Region {
    pub(crate) at: Amount,
    pub(crate) in_container: bool,
    pub(crate) count: Option<Amount>,
    pub(crate) size: Option<Amount>,
}

pub(crate) struct Walk {
    pub(crate) ty: &'static Type,
    pub(crate) region: Region,
    pub(crate) first: Option<Amount>,
    /// True of the last element.
    pub(crate) sentinel: Option<Test>,
    /// True of what follows the last element.
    pub(crate) until: Option<Test>,
}

/// What an extent is made of.
pub(crate) struct Run {
    pub(crate) ty: &'static Type,
    pub(crate) count: Amount,
    pub(crate) stride: Option<Amount>,
}

/// One `POINTER` annotation.
pub(crate) struct Link {
    pub(crate) name: &'static str,
    pub(crate) source: Source,
    pub(crate) space: &'static str,
    pub(crate) unit: Option<Amount>,
    pub(crate) markers: Option<Amount>,
    pub(crate) target: &'static Type,
    pub(crate) when: Option<Test>,
    pub(crate) size: Option<Amount>,
    pub(crate) count: Option<Amount>,
    pub(crate) first: Option<Amount>,
    pub(crate) stride: Option<Amount>,
}

pub(crate) enum Source {
    Member(&'static Member),
    Implicit(Amount),
}

pub(crate) struct Rule {
    pub(crate) message: &'static str,
    pub(crate) holds: Test,
    /// The structure's own members that it reads.
    pub(crate) operands: &'static [&'static str],
}

pub(crate) struct Checksum {
    pub(crate) name: &'static str,
    pub(crate) when: Option<Test>,
    pub(crate) site: Site,
    /// A number is given in little-endian order.
    pub(crate) value: fn(&Node<'_>) -> [u8; 32],
}

#[allow(
    dead_code,
    reason = "which parts of the language are used is up to the headers"
)]
pub(crate) enum Site {
    Member(&'static Member),
    Bytes { offset: usize, size: usize },
    At(Amount, Int),
    Elsewhere(Amount),
}
