//! A format-independent description of a whole file system, for rebuilding it in another format.

use std::ops::Range;
use std::sync::Arc;

use crate::formats;
use crate::model::HashMap;
use crate::model::bounds::Bounds;
use crate::model::contract::{Caveat, FsInfo, InodeDetails, InventorySource, Summary};
use crate::model::device::Device;
use crate::model::error::{Error, Result};
use crate::model::file::{EntryRef, FileId, FilePath, Kind, Stat};
use crate::model::indexed::IndexedState;
use crate::model::span::Span;
use crate::model::volume::{Reader, Volume};

/// A whole file system, except for the data in its blocks. Offsets are in bytes of its volume.
#[derive(Debug)]
#[non_exhaustive]
pub struct Inventory {
    /// The main properties, from the superblock.
    pub summary: Summary,
    /// The locations of the superblocks, and the caveats.
    pub standing: FsInfo,
    /// Every file that has a name: the root first, and each directory before its contents.
    pub inodes: Vec<Inode>,
    /// All allocated space, whatever its use. The ranges are in no order, and may overlap.
    pub used: Vec<Range<u64>>,
}

/// A file of any kind.
#[derive(Debug)]
#[non_exhaustive]
pub struct Inode {
    /// The inode, by which a [`FileReader`](crate::FileReader) reads its content.
    pub id: FileId,
    /// The first path that was found for the file.
    pub path: FilePath,
    /// The parent directory in that path, as an index of [`Inventory::inodes`]. The root is its own
    /// parent.
    pub parent: usize,
    /// The index of the file in the parent's `entries`.
    pub entry: usize,
    /// The attributes. `links` is counted as in POSIX, whatever the format stores for a directory.
    pub stat: Stat,
    /// The names in a directory, each with an index of [`Inventory::inodes`].
    pub entries: Vec<(Box<[u8]>, usize)>,
    /// The timestamps, extended attributes and content.
    pub details: InodeDetails,
}

impl Inventory {
    /// Reads all the metadata of a volume. It fails at the first damage, but does not look for any.
    pub fn take(device: &dyn Device, volume: &Volume) -> Result<Self> {
        let reader = Reader::new(device, volume);
        let format = formats::identify(&reader)?;
        let (summary, state) = ((format.describe)(&reader)?, format.open(&reader)?);
        let source = (state.offline_access())
            .map_or(Ok(None), |access| access.inventory_source(&reader))?
            .ok_or_else(|| Error::unsupported("taking an inventory of this format"))?;
        let mut standing = source.fs_info()?;
        let bounds = Bounds::new(&Arc::new(volume.clone()), summary.size);
        if bounds.raid_member_type(device)?.is_some() {
            standing.caveats.push(Caveat::RaidMember);
        }
        let unit = source.allocation_unit();
        let used = IndexedState::scan(state.clone(), &reader)?
            .map
            .claims(Span::new(0, reader.size()))
            .map(|claim| claim.span.start / unit * unit..claim.span.end().next_multiple_of(unit))
            .collect();
        Ok(Self {
            inodes: inodes(&*source)?,
            summary,
            standing,
            used,
        })
    }
}

fn inodes(source: &dyn InventorySource) -> Result<Vec<Inode>> {
    let root = source.root();
    let mut inodes = vec![inode(source, root, FilePath::default(), (0, 0))?];
    let mut known = HashMap::from_iter([(root, 0)]);
    let mut dirs = vec![(root, 0)];
    while let Some((dir, parent)) = dirs.pop() {
        // In the order of their inodes, which is that of the disk.
        for (position, entry) in source.sorted_entries(dir)?.into_iter().enumerate() {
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
            let inode = inode(source, file, path, (parent, position))?;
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
    source: &dyn InventorySource,
    file: FileId,
    path: FilePath,
    (parent, entry): (usize, usize),
) -> Result<Inode> {
    let damaged = |what| Error::corrupt(format!("{path} {what}"));
    let stat = source.stat(file)?;
    let mut stat = stat.ok_or_else(|| damaged("names an inode that is not in use"))?;
    stat.links = if stat.kind == Kind::Dir { 2 } else { 1 };
    let mut details = source.details(file)?;
    details.inline.truncate(crate::model::to_usize(stat.size));
    details.stretches.sort_unstable_by_key(|it| it.offset);
    let plain = (details.stretches.iter()).map(|it| Span::new(it.offset, it.len).range());
    let mut ranges: Vec<_> = plain.chain(details.compressed.iter().cloned()).collect();
    ranges.sort_unstable_by_key(|range| range.start);
    let mut end = details.inline.len() as u64;
    for range in ranges {
        if range.start < end {
            return Err(damaged("has extents that overlap"));
        }
        end = range.end;
    }
    Ok(Inode {
        id: file,
        path,
        parent,
        entry,
        stat,
        entries: Vec::new(),
        details,
    })
}
