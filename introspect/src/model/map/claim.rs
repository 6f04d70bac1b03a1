//! What some bytes of a volume are, and whose.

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
    /// Nothing.
    Free,
}

impl Class {
    /// Its name in lower case.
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
/// What nothing claims.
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

    /// Its name, such as `inode_table`.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// Its broad use.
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

/// One use of some bytes. The same bytes may have several.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Claim {
    pub(crate) span: Span,
    pub(crate) ty: &'static BlockType,
    /// [`FileId::NONE`] for the file system's own structures.
    pub(crate) owner: FileId,
    /// The position of the first byte: in its owner, or in whatever the format counts this type
    /// in. It rises with the bytes, so that neighbours that continue each other are one claim.
    pub(crate) offset: u64,
}

impl Claim {
    /// A claim with no owner, whose offset is its place in the volume.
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
