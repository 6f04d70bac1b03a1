//! What a format provides so that its files can be rebuilt in another format.

use std::ops::Range;

use blksight_spec::acl::AclList;
use blksight_spec::{Node, Path, Place, View};

use super::Tree;
use crate::model::error::{Error, Result};
use crate::model::file::{FileId, Time};
use crate::model::span::Span;

/// What an [`Inventory`](crate::Inventory) needs beyond a [`Tree`].
pub(crate) trait InventorySource: Tree {
    fn fs_info(&self) -> Result<FsInfo>;

    /// Inline data may run past the end of the file, and extents may be in any order.
    fn details(&self, file: FileId) -> Result<InodeDetails>;
}

/// The part of an [`Inventory`](crate::Inventory) that concerns no one file.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct FsInfo {
    /// Where the superblock starts. Without its first sector, nothing mounts the file system.
    pub superblock: u64,
    /// The copies from which a checker would restore it.
    pub backups: Vec<Range<u64>>,
    /// What its files do not show.
    pub caveats: Vec<Caveat>,
}

impl FsInfo {
    /// It takes the caveats that are paired with `true`.
    pub(crate) fn new(
        superblock: Span,
        backups: impl IntoIterator<Item = Span>,
        caveats: &[(Caveat, bool)],
    ) -> Self {
        Self {
            superblock: superblock.start,
            backups: backups.into_iter().map(|it| it.start..it.end()).collect(),
            caveats: caveats.iter().filter(|it| it.1).map(|it| it.0).collect(),
        }
    }
}

/// Something about a file system that its files do not show.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Caveat {
    /// It is mounted, or the next mount has something to recover.
    Dirty,
    /// Its driver has found errors.
    Errors,
    /// It keeps quota limits.
    Quota,
    /// It has a list of blocks that must not be used.
    BadBlocks,
    /// Other file systems may rest on it.
    Seed,
    /// It is one leg of an md array.
    RaidMember,
    /// A plain mount shows something other than its root.
    DefaultSubvolume,
    /// It has checksums of file data.
    DataChecksums,
}

/// What an [`Inode`](crate::Inode) has beyond its [`Stat`](crate::Stat).
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct InodeDetails {
    /// When it was last read.
    pub accessed: Time,
    /// When its attributes last changed.
    pub changed: Time,
    /// When it was made, or zero.
    pub born: Time,
    /// Its project, for quota.
    pub project: u32,
    /// The major and minor number of a device.
    pub device: (u32, u32),
    /// Its extended attributes.
    pub attributes: Vec<Attribute>,
    /// The start of a file or a symlink, if that is kept with the metadata.
    pub inline: Vec<u8>,
    /// The rest of it, in order. What neither covers reads as zeros.
    pub stretches: Vec<FileExtent>,
    /// Some of its content is compressed, and is in neither of the above.
    pub is_compressed: bool,
    /// It is the root of a subvolume other than the first.
    pub is_subvolume: bool,
    /// That subvolume began as a copy of another. What it holds is left out.
    pub is_snapshot: bool,
}

/// Whole blocks of a file. They may reach past its end, and other files may have them too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileExtent {
    /// Where in the file it starts.
    pub offset: u64,
    /// In bytes.
    pub len: u64,
    /// Where in the volume it starts.
    pub start: u64,
    /// The same for a second copy.
    pub mirror: Option<u64>,
    /// It is allocated, and reads as zeros whatever the volume has there.
    pub is_unwritten: bool,
}

/// An extended attribute.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Attribute {
    /// A name with its prefix, and a value that the file system does not interpret.
    Plain(Vec<u8>, Vec<u8>),
    /// Who may use the file.
    AccessAcl(Vec<AclEntry>),
    /// What a directory passes on to new files.
    DefaultAcl(Vec<AclEntry>),
}

/// A line of a POSIX access control list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AclEntry {
    /// Whom it is about, with the values of `acl_tag`.
    pub tag: u16,
    /// Read, write and execute.
    pub permissions: u16,
    /// The user or group, if the tag takes one, and else zero.
    pub id: u32,
}

impl Attribute {
    /// From the value as it is stored.
    pub(crate) fn new(name: Vec<u8>, value: &[u8]) -> Result<Self> {
        Ok(match name.as_slice() {
            b"system.posix_acl_access" => Self::AccessAcl(acl(value)?),
            b"system.posix_acl_default" => Self::DefaultAcl(acl(value)?),
            _ => Self::Plain(name, value.into()),
        })
    }
}

fn acl(value: &[u8]) -> Result<Vec<AclEntry>> {
    let list = AclList::parse(value, Place::default(), Path::ROOT)?;
    list.check()?;
    let entry = |node: &Node<'_>| {
        Some(AclEntry {
            tag: node.int("tag")?.try_into().ok()?,
            permissions: node.int("permissions")?.try_into().ok()?,
            id: node.int("id").unwrap_or(0).try_into().ok()?,
        })
    };
    let compact = list.compact()?.map(|it| it.map(|it| *it.node()));
    compact
        .chain(list.full()?.map(|it| it.map(|it| *it.node())))
        .map(|node| entry(&node?).ok_or_else(|| Error::corrupt("an ACL cannot be read")))
        .collect()
}
