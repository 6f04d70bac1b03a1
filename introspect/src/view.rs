//! The committed state of a live volume, for a policy that acts on the blocks of files.

use std::ops::Range;
use std::sync::Arc;

use crate::facts::Side;
use crate::files::{Namespace, Walk};
use crate::index::Indexed;
use crate::map::{BlockMap, Claim};
use crate::volume::Reader;
use crate::{BlockType, Device, DiskOffset, FileId, FilePath, Result, Stat, Volume};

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

/// The state that is on the disk now. It does no work until it is asked.
pub struct View<'a> {
    pub(crate) device: &'a dyn Device,
    pub(crate) volume: &'a Arc<Volume>,
    pub(crate) indexed: &'a Indexed,
}

impl View<'_> {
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
        Ok(ask(&mut Files {
            volume: self.volume,
            names: Namespace::new(&*tree, &self.indexed.names),
        }))
    }
}

/// The files of a [`View`].
pub struct Files<'a> {
    volume: &'a Volume,
    names: Namespace<'a>,
}

impl Files<'_> {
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

    /// Divides data that has no owner in the map among the files that hold it, naming one file for
    /// each part. A part that no file holds yet, such as one that is being moved, has none.
    pub fn holders(&self, data: &Extent) -> Result<Vec<Extent>> {
        let mut parts = Vec::new();
        for part in self.volume.on_disk(data.start, data.len) {
            let claims = self.names.tree.divide(Claim::new(data.ty, part.span))?;
            parts.extend(
                claims
                    .into_iter()
                    .flat_map(|it| Extent::of(it, self.volume)),
            );
        }
        Ok(parts)
    }
}
