//! All that a file system holds, in the same terms for every format, for whoever rebuilds it in
//! another.

use std::ops::Range;
use std::sync::Arc;

use blksight_spec::acl::AclList;
use blksight_spec::{Node, Path, Place, View};

use crate::formats::{Catalogue, Format, Summary};
use crate::model::HashMap;
use crate::model::bounds::Bounds;
use crate::model::device::Device;
use crate::model::error::{Error, Result};
use crate::model::file::{Entry, EntryRef, FileId, FilePath, Kind, Stat};
use crate::model::indexed::Indexed;
use crate::model::volume::{Reader, Span, Volume};

/// A whole file system but for the data in its blocks. Places are bytes of its volume.
#[derive(Debug)]
#[non_exhaustive]
pub struct Inventory {
    /// What its superblock says.
    pub summary: Summary,
    /// What concerns no one file.
    pub standing: Standing,
    /// Every file that has a name, the root first and each directory before what it holds.
    pub inodes: Vec<Inode>,
    /// All that it has allocated, for whatever use. The ranges are in no order, and may overlap.
    pub used: Vec<Range<u64>>,
}

/// The part of an [`Inventory`] that concerns no one file.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Standing {
    /// Where the superblock starts. Without its first sector, nothing mounts the file system.
    pub superblock: u64,
    /// The copies from which a checker would restore it.
    pub backups: Vec<Range<u64>>,
    /// What its files do not show.
    pub caveats: Vec<Caveat>,
}

impl Standing {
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

/// A time, from the start of 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Time {
    /// Whole seconds.
    pub seconds: i64,
    /// The rest.
    pub nanoseconds: u32,
}

/// A file of any kind.
#[derive(Debug)]
#[non_exhaustive]
pub struct Inode {
    /// Its first name.
    pub path: FilePath,
    /// The directory of that name, as an index of [`Inventory::inodes`]. The root is its own.
    pub parent: usize,
    /// Which of that directory's entries the name is.
    pub entry: usize,
    /// Its attributes. `links` counts as POSIX does, whatever the format stores for a directory.
    pub stat: Stat,
    /// The names in a directory, each with an index of [`Inventory::inodes`].
    pub entries: Vec<(Box<[u8]>, usize)>,
    /// The rest.
    pub details: Details,
}

/// What an [`Inode`] has beyond its [`Stat`].
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Details {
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
    pub stretches: Vec<Stretch>,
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
pub struct Stretch {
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

impl Inventory {
    /// Reads all the metadata of a volume. It fails at the first damage, but does not look for any.
    pub fn take(device: &dyn Device, volume: &Volume) -> Result<Self> {
        let reader = Reader::new(device, volume);
        let format = Format::identify(&reader)?;
        let (summary, state) = ((format.describe)(&reader)?, format.open(&reader)?);
        let catalogue = state.catalogue(&reader)?;
        let mut standing = catalogue.standing()?;
        let bounds = Bounds::new(&Arc::new(volume.clone()), summary.size);
        if bounds.raid_member_type(device)?.is_some() {
            standing.caveats.push(Caveat::RaidMember);
        }
        let unit = catalogue.allocation_unit();
        let used = Indexed::scan(state.clone(), &reader)?
            .map
            .claims(Span::new(0, reader.size()))
            .map(|claim| claim.span.start / unit * unit..claim.span.end().next_multiple_of(unit))
            .collect();
        Ok(Self {
            inodes: inodes(&*catalogue)?,
            summary,
            standing,
            used,
        })
    }
}

fn inodes(catalogue: &dyn Catalogue) -> Result<Vec<Inode>> {
    let root = catalogue.root();
    let mut inodes = vec![inode(catalogue, root, FilePath::default(), (0, 0))?];
    let mut known = HashMap::from_iter([(root, 0)]);
    let mut dirs = vec![(root, 0)];
    while let Some((dir, parent)) = dirs.pop() {
        let mut entries = Vec::<Entry>::new();
        catalogue.entries(dir, &mut |entry| entries.push(entry.into()))?;
        // In the order of their inodes, which is that of the disk.
        entries.sort_unstable();
        for (position, entry) in entries.into_iter().enumerate() {
            let EntryRef { file, name, .. } = entry.as_ref();
            let (name, index) = (name.into(), *known.entry(file).or_insert(inodes.len()));
            inodes[parent].entries.push((name, index));
            let path = inodes[parent].path.join(entry.name);
            if let Some(linked) = inodes.get_mut(index) {
                if linked.stat.kind == Kind::Dir {
                    return Err(Error::corrupt(format!("{path} has another name too")));
                }
                linked.stat.links = linked.stat.links.saturating_add(1);
                continue;
            }
            let inode = inode(catalogue, file, path, (parent, position))?;
            if inode.stat.kind == Kind::Dir {
                inodes[parent].stat.links = inodes[parent].stat.links.saturating_add(1);
                dirs.extend((!inode.details.is_snapshot).then_some((file, index)));
            }
            inodes.push(inode);
        }
    }
    Ok(inodes)
}

fn inode(
    catalogue: &dyn Catalogue,
    file: FileId,
    path: FilePath,
    (parent, entry): (usize, usize),
) -> Result<Inode> {
    let damaged = |what| Error::corrupt(format!("{path} {what}"));
    let stat = catalogue.stat(file)?;
    let mut stat = stat.ok_or_else(|| damaged("names an inode that is not in use"))?;
    stat.links = if stat.kind == Kind::Dir { 2 } else { 1 };
    let mut details = catalogue.details(file)?;
    details.inline.truncate(crate::model::to_usize(stat.size));
    details.stretches.sort_unstable_by_key(|it| it.offset);
    let mut end = details.inline.len() as u64;
    for stretch in &details.stretches {
        if stretch.offset < end {
            return Err(damaged("has extents that overlap"));
        }
        end = stretch.offset.saturating_add(stretch.len);
    }
    Ok(Inode {
        path,
        parent,
        entry,
        stat,
        entries: Vec::new(),
        details,
    })
}
