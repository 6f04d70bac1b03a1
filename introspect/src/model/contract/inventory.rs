//! What a format provides so that its files can be rebuilt in another format.

use std::borrow::Cow;
use std::ops::Range;

use blksight_spec::acl::{AclList, AclTag, AclVersion};
use blksight_spec::{Node, Path, Place, View};

use super::{Metadata, Tree};
use crate::model::error::{Error, Result};
use crate::model::file::{FileId, Time};
use crate::model::span::Span;

const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";

/// What an [`Inventory`](crate::Inventory) needs beyond a [`Tree`].
pub(crate) trait InventorySource: Tree {
    fn fs_info(&self) -> Result<FsInfo>;

    /// Inline data may run past the end of the file, and extents may be in any order.
    fn details(&self, file: FileId) -> Result<InodeDetails>;
}

/// The part of an [`Inventory`](crate::Inventory) that describes the file system as a whole.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct FsInfo {
    /// The offset of the superblock. The file system cannot be mounted without the sector there.
    pub superblock: u64,
    /// The backups from which a checker would restore the superblock.
    pub backups: Vec<Range<u64>>,
    /// The properties that are not visible in the files.
    pub caveats: Vec<Caveat>,
}

impl FsInfo {
    /// Keeps the caveats that are paired with `true`.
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

/// A property of a file system that is not visible in its files.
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
    /// It is a seed device, on which other file systems may be based.
    Seed,
    /// It is a member of an md array.
    RaidMember,
    /// Its default subvolume is not the top-level one.
    DefaultSubvolume,
    /// It has checksums of file data.
    DataChecksums,
}

/// What an [`Inode`](crate::Inode) has beyond its [`Stat`](crate::Stat).
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct InodeDetails {
    /// The access time (atime).
    pub accessed: Time,
    /// The change time (ctime).
    pub changed: Time,
    /// The creation time, or zero.
    pub born: Time,
    /// The project ID, for quota.
    pub project: u32,
    /// The major and minor number of a device.
    pub device: (u32, u32),
    /// The extended attributes.
    pub attributes: Vec<Attribute>,
    /// The start of the content of a file or a symlink, if that is stored in the metadata.
    pub inline: Vec<u8>,
    /// The extents with the rest of the content, in order. Holes read as zeros.
    pub stretches: Vec<FileExtent>,
    /// Some of the content is compressed, and is in neither `inline` nor `stretches`.
    pub is_compressed: bool,
    /// The ranges of the file that are compressed, in order. A [`FileReader`](crate::FileReader) reads
    /// them.
    pub compressed: Vec<Range<u64>>,
    /// The inode is the root of a subvolume other than the top-level one.
    pub is_subvolume: bool,
    /// That subvolume is a snapshot. The inventory leaves out its files.
    pub is_snapshot: bool,
}

impl From<Metadata> for InodeDetails {
    fn from(metadata: Metadata) -> Self {
        Self {
            accessed: metadata.accessed,
            born: metadata.born,
            device: metadata.device,
            attributes: metadata.attributes,
            ..Self::default()
        }
    }
}

/// An extent of whole blocks. It may reach past the end of its file, and other files may share it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileExtent {
    /// The offset in the file.
    pub offset: u64,
    /// The length in bytes.
    pub len: u64,
    /// The offset in the volume.
    pub start: u64,
    /// The offset in the volume of a second copy.
    pub mirror: Option<u64>,
    /// The extent is allocated, but reads as zeros whatever its blocks contain.
    pub is_unwritten: bool,
}

/// An extended attribute.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Attribute {
    /// A name with its prefix, and a value that the file system does not interpret.
    Plain(Vec<u8>, Vec<u8>),
    /// The ACL that controls access to the file.
    AccessAcl(Vec<AclEntry>),
    /// The ACL that new files in a directory inherit.
    DefaultAcl(Vec<AclEntry>),
}

/// An entry of a POSIX access control list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AclEntry {
    /// The kind of entry, with the values of `acl_tag`.
    pub tag: u16,
    /// The read, write and execute bits.
    pub permissions: u16,
    /// The user or group ID if the tag has one, and otherwise zero.
    pub id: u32,
}

impl Attribute {
    /// The name with its prefix.
    pub fn name(&self) -> &[u8] {
        match self {
            Self::Plain(name, _) => name,
            Self::AccessAcl(_) => ACCESS_ACL,
            Self::DefaultAcl(_) => DEFAULT_ACL,
        }
    }

    /// The value as `getxattr` returns it.
    pub fn value(&self) -> Cow<'_, [u8]> {
        match self {
            Self::Plain(_, value) => value.into(),
            Self::AccessAcl(entries) | Self::DefaultAcl(entries) => acl_value(entries).into(),
        }
    }

    /// Parses the stored value.
    pub(crate) fn new(name: Vec<u8>, value: &[u8]) -> Result<Self> {
        Ok(match name.as_slice() {
            ACCESS_ACL => Self::AccessAcl(acl(value)?),
            DEFAULT_ACL => Self::DefaultAcl(acl(value)?),
            _ => Self::Plain(name, value.into()),
        })
    }
}

/// Encodes an ACL for the system calls, where an entry without an ID has -1.
fn acl_value(entries: &[AclEntry]) -> Vec<u8> {
    let mut value = AclVersion::FULL.0.to_le_bytes()[..AclList::FIXED_SIZE].to_vec();
    for entry in entries {
        let has_id = matches!(AclTag(entry.tag.into()), AclTag::USER | AclTag::GROUP);
        value.extend(entry.tag.to_le_bytes());
        value.extend(entry.permissions.to_le_bytes());
        value.extend(if has_id { entry.id } else { u32::MAX }.to_le_bytes());
    }
    value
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
