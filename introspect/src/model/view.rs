//! The committed state of a live volume, for a policy that acts on the blocks of files.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use crate::formats::{IsWanted, Tree};
use crate::model::bounds::Bounds;
use crate::model::budget::attempt;
use crate::model::device::{Device, DiskOffset};
use crate::model::error::Result;
use crate::model::facts::Side;
use crate::model::file::{Entry, FileId, FilePath, Stat, Stored};
use crate::model::indexed::Indexed;
use crate::model::map::{BlockMap, BlockType, Claim};
use crate::model::namespace::{Namespace, Walk};
use crate::model::proposal::{Proposal, examine};
use crate::model::volume::{Reader, Span, Volume};

/// Some bytes of the disk that have one use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Extent {
    /// The first of them.
    pub start: DiskOffset,
    /// How many there are.
    pub len: u64,
    /// What they are.
    pub ty: &'static BlockType,
    /// Whose they are. Data that files may share has no owner here: ask [`Files::holders`].
    pub file: Option<FileId>,
    /// Where in the file they lie, if they are its content.
    pub offset: u64,
}

impl Extent {
    /// Its place on the disk.
    pub fn bytes(&self) -> Range<u64> {
        self.start.0..self.start.0 + self.len
    }

    /// Its part of some bytes of the disk, if it has one.
    pub fn within(&self, bytes: Range<u64>) -> Option<Self> {
        let (start, end) = (
            bytes.start.max(self.start.0),
            bytes.end.min(self.bytes().end),
        );
        (start < end).then(|| Self {
            start: DiskOffset(start),
            len: end - start,
            offset: self.offset.wrapping_add(start - self.start.0),
            ..*self
        })
    }

    fn of(claim: Claim, volume: &Volume) -> impl Iterator<Item = Self> {
        volume.locate(claim.span).map(move |part| Self {
            start: part.disk,
            len: part.span.len,
            ty: claim.ty,
            file: (claim.owner != FileId::NONE).then_some(claim.owner),
            offset: claim
                .offset
                .wrapping_add(part.span.start - claim.span.start),
        })
    }
}

/// The net difference between two block maps. Bytes that changed their use are in both lists.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct MapChanges {
    /// The uses that only the earlier map has.
    pub lost: Vec<Extent>,
    /// The uses that only the later map has.
    pub gained: Vec<Extent>,
}

/// The block map of one committed state. It never changes and never reads the disk, so any thread
/// may keep one, and it shares its memory with the maps before and after it.
#[derive(Clone, Debug)]
pub struct DiskMap {
    volume: Arc<Volume>,
    map: BlockMap,
}

impl DiskMap {
    /// The uses of some bytes of the disk, each cut to them, in no order. Free bytes have none.
    pub fn extents(&self, offset: DiskOffset, len: u64) -> impl Iterator<Item = Extent> {
        let parts = self.volume.on_disk(offset, len);
        let claims = parts.flat_map(|part| self.map.claims(part.span));
        claims.flat_map(|claim| Extent::of(claim, &self.volume))
    }

    /// The short way to the usual answer of [`extents`](Self::extents), that all the bytes are one
    /// piece of file data. It may fail where they are.
    #[inline]
    pub fn sole_data(&self, offset: DiskOffset, len: u64) -> Option<Extent> {
        let part = self.volume.on_disk(offset, len).next()?;
        let claim = self.map.sole_data(part.span)?;
        (claim.span.len == len).then_some(Extent {
            start: offset,
            len,
            ty: claim.ty,
            file: (claim.owner != FileId::NONE).then_some(claim.owner),
            offset: claim.offset,
        })
    }

    /// What has changed since an earlier map of the volume, or since nothing. Between commits it
    /// costs in proportion to the change.
    pub fn changes_since(&self, earlier: Option<&Self>) -> MapChanges {
        let (nothing, mut changes) = (BlockMap::default(), MapChanges::default());
        let (volume, map) = earlier.map_or((&self.volume, &nothing), |it| (&it.volume, &it.map));
        map.differences(&self.map, &mut |side, claim| match side {
            Side::Old => changes.lost.extend(Extent::of(claim, volume)),
            Side::New => changes.gained.extend(Extent::of(claim, &self.volume)),
        });
        changes
    }
}

/// Where a state stands among the others of its volume.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Position<'a> {
    /// That of the file system.
    pub uuid: &'a str,
    /// The file system's own number for the last commit.
    pub txn: u64,
    /// Names the scan that the state stems from. States that share it are joined by commits that
    /// were all followed.
    pub scan: u64,
    /// How many commits of the volume have been followed.
    pub commits: u64,
    /// How many earlier commits recovery can fall back on, if the last cannot be read.
    pub fallbacks: u64,
    /// Whether the driver may write to a block for its next owner before the commit that frees it.
    /// The commit after that one then shows the new owner.
    pub reuses_early: bool,
    /// Whether it bears the mark of a clean unmount.
    pub is_clean: bool,
    /// Whether it refuses writes, since a commit was refused.
    pub is_fenced: bool,
    /// Whether the partition table or LVM has ceased to show the volume as it was. It is followed
    /// until those writes pause, though it may have a snapshot by now.
    pub is_in_doubt: bool,
}

/// How the content of a file is stored.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Content {
    /// The bytes of the disk that are allocated to it. Other files may share them.
    pub blocks: Vec<Range<u64>>,
    /// Whether some of it lies within metadata.
    pub is_inline: bool,
    /// Whether space is set aside for some of it that has not been written.
    pub is_unwritten: bool,
}

/// Where a file's inode and mapping point at their home locations, while a journal has newer ones.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct HomeBlocks<Place = Range<u64>> {
    /// What a reader that replays no journal may take for the file's.
    pub blocks: Vec<Place>,
    /// What that was read from. No other write changes it.
    pub read_from: Vec<Place>,
}

/// How a subvolume is related to others.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Lineage {
    /// Its own UUID.
    pub uuid: u128,
    /// That of its source, if it is a snapshot. The source may be gone.
    pub source: Option<u128>,
}

/// The state that is on the disk now. It does no work until it is asked.
pub struct View<'a> {
    pub(crate) device: &'a dyn Device,
    pub(crate) volume: &'a Arc<Volume>,
    pub(crate) indexed: &'a Indexed,
    pub(crate) position: Position<'a>,
}

pub(crate) fn on_disk(volume: &Volume, span: Span) -> impl Iterator<Item = Range<u64>> {
    let parts = volume.locate(span);
    parts.map(|part| part.disk.0..part.disk.0 + part.span.len)
}

impl View<'_> {
    /// Where it stands.
    pub fn position(&self) -> Position<'_> {
        self.position
    }

    /// False if the file system overwrites its metadata in place.
    pub fn has_commits(&self) -> bool {
        self.indexed.state.status().has_commits
    }

    /// Where the file system lies.
    pub fn bounds(&self) -> Bounds {
        Bounds::new(self.volume, self.indexed.state.status().size)
    }

    /// blkid's type, if `bounds` lie on a member of an md RAID or of DRBD. It waits for the writes
    /// that are in flight.
    pub fn raid_member_type(&self, bounds: &Bounds) -> Result<Option<&'static str>> {
        self.device.drain_writes();
        bounds.raid_member_type(self.device)
    }

    /// Gives `judge` the whole state, as if one commit had made it from nothing. Past `limit`, or
    /// the disk's limit on memory, this fails and the volume is still followed.
    pub fn examine<T>(&self, limit: Duration, judge: impl FnOnce(&Proposal<'_>) -> T) -> Result<T> {
        attempt(limit, || {
            let reader = Reader::new(self.device, self.volume);
            examine(&*self.indexed.state, &reader, self.volume, 1, judge)
        })
    }

    /// False only if recovery would find no fsync log.
    pub fn may_have_log(&self) -> Result<bool> {
        let reader = Reader::new(self.device, self.volume);
        self.indexed.state.may_have_log(&reader)
    }

    /// What is free of some bytes of the disk, and of the clusters that they lie in: nothing claims
    /// it, and the format's allocation maps agree.
    pub fn free(&self, bytes: impl IntoIterator<Item = Range<u64>>) -> Result<Vec<Range<u64>>> {
        let reader = Reader::new(self.device, self.volume);
        let (tree, mut free) = (self.indexed.state.tree(&reader)?, Vec::new());
        let unit = tree.allocation_unit();
        let parts = |it: Range<u64>| self.volume.on_disk(DiskOffset(it.start), it.end - it.start);
        for part in bytes.into_iter().flat_map(parts) {
            let start = part.span.start - part.span.start % unit;
            let span = Span::new(start, part.span.end().next_multiple_of(unit) - start);
            let Some(span) = span.within(Span::new(0, self.indexed.state.status().size)) else {
                continue;
            };
            let spans = tree.free(span)?.unwrap_or_else(|| vec![span]);
            for span in spans {
                let mut claimed: Vec<_> = self.indexed.map.claims(span).map(|it| it.span).collect();
                claimed.sort_unstable();
                let mut start = span.start;
                for claim in claimed.into_iter().chain([Span::new(span.end(), 0)]) {
                    let gap = Span::new(start, claim.start.saturating_sub(start));
                    free.extend(on_disk(self.volume, gap));
                    start = start.max(claim.end());
                }
            }
        }
        Ok(free)
    }

    /// Those of some files whose inodes or mappings have yet to be checkpointed from a journal. It
    /// costs in proportion to their extents.
    pub fn home_blocks(
        &self,
        files: impl IntoIterator<Item = FileId>,
    ) -> Result<Vec<(FileId, HomeBlocks)>> {
        let reader = Reader::new(self.device, self.volume);
        let (tree, mut found) = (self.indexed.state.tree(&reader)?, Vec::new());
        let locate = |spans: Vec<Span>| {
            let spans = spans.into_iter();
            spans.flat_map(|it| on_disk(self.volume, it)).collect()
        };
        for file in files {
            if let Some(home) = tree.home_blocks(file)? {
                let (blocks, read_from) = (locate(home.blocks), locate(home.read_from));
                found.push((file, HomeBlocks { blocks, read_from }));
            }
        }
        Ok(found)
    }

    /// Its block map.
    pub fn map(&self) -> DiskMap {
        DiskMap {
            volume: Arc::clone(self.volume),
            map: self.indexed.map.clone(),
        }
    }

    /// Lets `ask` look at its files, which reads the disk.
    pub fn files<T>(&self, ask: impl FnOnce(&mut Files<'_>) -> T) -> Result<T> {
        let reader = Reader::new(self.device, self.volume);
        let tree = self.indexed.state.tree(&reader)?;
        let names = Namespace::new(&*tree, &self.indexed.names);
        Ok(ask(&mut Files::new(self.volume, names)))
    }
}

/// The files of a [`View`].
pub struct Files<'a> {
    volume: &'a Volume,
    names: Namespace<'a>,
}

impl<'a> Files<'a> {
    pub(crate) fn new(volume: &'a Volume, names: Namespace<'a>) -> Self {
        Self { volume, names }
    }

    /// The directory whose path is `/`.
    pub fn root(&self) -> FileId {
        self.names.tree.root()
    }

    /// What a directory holds, with paths that continue its own `path`.
    pub fn entries(&self, dir: FileId, path: &FilePath) -> Result<Vec<(FileId, FilePath)>> {
        let mut entries = Vec::new();
        self.names.tree.entries(dir, &mut |entry| {
            let Entry { file, name, .. } = entry.into();
            entries.push((file, path.join(name)));
        })?;
        Ok(entries)
    }

    /// How a regular file or a symlink is stored. It costs in proportion to the file's extents.
    pub fn content(&self, file: FileId) -> Result<Content> {
        let (layout, stat) = (self.names.tree.layout(file)?, self.stat(file)?);
        let size = stat.map_or(0, |stat| stat.size);
        let pieces = || layout.pieces.iter().filter(|it| it.span.start < size);
        let blocks = layout.blocks.iter();
        Ok(Content {
            blocks: blocks.flat_map(|it| on_disk(self.volume, *it)).collect(),
            is_inline: pieces().any(|piece| matches!(piece.stored, Stored::Inline(_))),
            is_unwritten: pieces().any(|piece| piece.stored == Stored::Unwritten),
        })
    }

    /// `None` if there is no such inode.
    pub fn stat(&self, file: FileId) -> Result<Option<Stat>> {
        self.names.tree.stat(file)
    }

    /// Every name of a file.
    pub fn paths(&mut self, file: FileId) -> Result<Vec<FilePath>> {
        self.names.paths(file).collect()
    }

    /// The files at any depth below a directory, once for each name. Damage is passed over.
    pub fn below(&self, dir: FileId) -> impl Iterator<Item = FileId> {
        Walk::below(self.names.tree, dir).filter_map(|(_, file)| Some(file.ok()?.0))
    }

    /// `None` unless `root` is the root of a subvolume.
    pub fn lineage(&self, root: FileId) -> Result<Option<Lineage>> {
        self.names.tree.lineage(root)
    }

    /// Compares the subvolume that has this `root` with another, without reading what they share.
    /// Gives the files that have a name, an attribute or an extent which the same inode in `base`
    /// lacks, and then the roots of the subvolumes that are directly within it.
    pub fn unshared(&self, root: FileId, base: FileId) -> Result<Vec<FileId>> {
        self.names.tree.unshared(root, base)
    }

    /// Divides data that has no owner in the map among the files that hold it, naming one file for
    /// each part. A part that no file holds yet, such as one that is being moved, has none.
    pub fn holders(&self, data: &Extent) -> Result<Vec<Extent>> {
        divide(self.names.tree, self.volume, data, &mut |_| Ok(true))
    }

    /// The same for any data, naming only a file that `is_wanted`.
    pub fn holders_among(
        &mut self,
        data: &Extent,
        mut is_wanted: impl FnMut(&mut Self, FileId) -> Result<bool>,
    ) -> Result<Vec<Extent>> {
        let (tree, volume) = (self.names.tree, self.volume);
        divide(tree, volume, data, &mut |file| is_wanted(self, file))
    }
}

fn divide(
    tree: &dyn Tree,
    volume: &Volume,
    data: &Extent,
    is_wanted: IsWanted<'_>,
) -> Result<Vec<Extent>> {
    let mut parts = Vec::new();
    for part in volume.on_disk(data.start, data.len) {
        let claim = Claim::new(data.ty, part.span).owned_by(data.file.unwrap_or(FileId::NONE));
        let offset = data.offset.wrapping_add(part.disk.0 - data.start.0);
        let claims = tree.divide(claim.at(offset), is_wanted)?;
        parts.extend(claims.into_iter().flat_map(|it| Extent::of(it, volume)));
    }
    Ok(parts)
}
