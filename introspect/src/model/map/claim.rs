//! Block types, and claims: the use and the owner of a range of a volume.

use std::cmp::Ordering;

use crate::model::file::FileId;
use crate::model::span::Span;

/// The broad use of a block, the same in every format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Class {
    /// The content of a file.
    Data,
    /// What the file system keeps about files, and about itself.
    Metadata,
    /// A log that is read only after a crash.
    Journal,
    /// Unused space.
    Free,
}

impl Class {
    /// The name in lower case, such as `metadata`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Data => "data",
            Self::Metadata => "metadata",
            Self::Journal => "journal",
            Self::Free => "free",
        }
    }
}

/// The use of a block, in the terms of its format.
///
/// Each type is a `static`, and is equal only to itself. Two may share a name.
#[derive(Debug)]
pub struct BlockType {
    name: &'static str,
    class: Class,
    is_content: bool,
}

/// The content of a regular file or a symlink, in every format.
pub(crate) static DATA: BlockType = BlockType::content("data", Class::Data);
/// The type of the bytes that have no claim.
pub(crate) static FREE: BlockType = BlockType::new("free", Class::Free);

impl BlockType {
    pub(crate) const fn new(name: &'static str, class: Class) -> Self {
        Self {
            name,
            class,
            is_content: false,
        }
    }

    /// A type whose claims give an offset in their owner.
    pub(crate) const fn content(name: &'static str, class: Class) -> Self {
        Self {
            name,
            class,
            is_content: true,
        }
    }

    /// The name, such as `inode_table`.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// The broad use of blocks of this type.
    pub fn class(&self) -> Class {
        self.class
    }

    pub(crate) fn is_content(&self) -> bool {
        self.is_content
    }
}

impl PartialEq for BlockType {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl Eq for BlockType {}

impl PartialOrd for BlockType {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for BlockType {
    fn cmp(&self, other: &Self) -> Ordering {
        std::ptr::from_ref(self).cmp(&std::ptr::from_ref(other))
    }
}

/// One use of a range of a volume. A range may have several claims.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Claim {
    pub(crate) span: Span,
    pub(crate) ty: &'static BlockType,
    /// [`FileId::NONE`] for the file system's own structures.
    pub(crate) owner: FileId,
    /// The position of the first byte: in its owner, or in the format's address space for this type. It
    /// increases with the bytes, so that adjacent claims which continue each other can be merged.
    pub(crate) offset: u64,
}

impl Claim {
    /// A claim with no owner, whose offset is its start in the volume.
    pub(crate) fn new(ty: &'static BlockType, span: Span) -> Self {
        Self {
            span,
            ty,
            owner: FileId::NONE,
            offset: span.start,
        }
    }

    pub(crate) fn owned_by(self, owner: FileId) -> Self {
        Self { owner, ..self }
    }

    pub(crate) fn at(self, offset: u64) -> Self {
        Self { offset, ..self }
    }
}
