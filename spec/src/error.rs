//! Errors in reading, checking and editing structures.

use std::fmt;

use crate::{Node, Place, Type};

/// The result of reading, checking or editing a structure.
pub type Result<T> = std::result::Result<T, Error>;

/// A structure that cannot be read, or breaks a constraint of its format.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct Error(Box<Inner>);

#[derive(Debug, thiserror::Error)]
struct Inner {
    ty: &'static Type,
    place: Place,
    cause: Cause,
    operands: Vec<(&'static str, i128)>,
}

impl fmt::Display for Inner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (ty, Place { id, index }) = (self.ty.name(), self.place);
        write!(f, "{ty} {index} at {id}: {}", self.cause)?;
        let values: Vec<_> = (self.operands.iter())
            .map(|(name, value)| format!("{name} is {value}"))
            .collect();
        match values.is_empty() {
            true => Ok(()),
            false => write!(f, " ({})", values.join(", ")),
        }
    }
}

/// What is wrong with a structure.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Cause {
    /// The structure's size is zero, or larger than the buffer.
    #[error("its size is {size} bytes, where there is room for {room}")]
    Size {
        /// The size that the structure claims.
        size: u64,
        /// The bytes available.
        room: usize,
    },
    /// A member is outside the structure or its container.
    #[error("`{0}` is out of bounds")]
    OutOfBounds(&'static str),
    /// The bytes are another variant of the same base.
    #[error("it is not a {0}")]
    OtherVariant(&'static str),
    /// The caller's path lacks a named structure that the type refers to.
    #[error("a structure that it refers to is not on its path")]
    IncompletePath,
    /// A `CHECK` failed.
    #[error("{0}")]
    Check(&'static str),
    /// The `CHECKSUM` of this name does not match the content.
    #[error("`{0}` does not match the content")]
    Checksum(&'static str),
    /// The structure's address violates its `location` constraint.
    #[error("it cannot be at that address: {0}")]
    Misplaced(&'static str),
    /// An edit named a field that does not exist, or cannot be written.
    #[error("it has no writable field `{0}`")]
    NoSuchField(String),
    /// An edit gave a value that does not fit the field.
    #[error("the value does not fit `{0}`")]
    DoesNotFit(&'static str),
}

impl Node<'_> {
    #[cold]
    pub(crate) fn error(&self, cause: Cause) -> Error {
        Error(Box::new(Inner {
            ty: self.ty(),
            place: self.place(),
            cause,
            operands: Vec::new(),
        }))
    }
}

impl Error {
    /// Records the values of the integers among `members`, for the message.
    #[cold]
    pub(crate) fn with_operands(mut self, node: &Node<'_>, members: &[&'static str]) -> Self {
        let value = |name: &&'static str| Some((*name, node.int(name)?));
        self.0.operands = members.iter().filter_map(value).collect();
        self
    }

    /// Where the invalid structure was found.
    pub fn place(&self) -> Place {
        self.0.place
    }

    /// The members that a failed `CHECK` read.
    pub fn operands(&self) -> impl Iterator<Item = &'static str> {
        self.0.operands.iter().map(|(name, _)| *name)
    }

    /// The type of the invalid structure.
    pub fn ty(&self) -> &'static Type {
        self.0.ty
    }

    /// What is wrong with the structure.
    pub fn cause(&self) -> &Cause {
        &self.0.cause
    }
}
