//! Queries that a policy can make about the files of a state.

use std::ops::Range;

use crate::model::contract::{IsWanted, Lineage, Tree};
use crate::model::disk_map::Extent;
use crate::model::error::Result;
use crate::model::file::{Entry, FileId, FilePath, Stat, Storage};
use crate::model::map::Claim;
use crate::model::namespace::{Namespace, Walk};
use crate::model::ranges::RangeSet;
use crate::model::span::Span;
use crate::model::volume::Volume;

/// How the content of a file is stored.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Content {
    /// The ranges of the disk that are allocated to the file. Other files may share them.
    pub blocks: Vec<Range<u64>>,
    /// Whether some of the content is stored in the metadata.
    pub is_inline: bool,
    /// Whether some of the content is allocated but unwritten.
    pub is_unwritten: bool,
    /// The parts of `blocks` that are unwritten, and so still have an earlier owner's data.
    pub unwritten: Vec<Range<u64>>,
}

/// The files of a [`View`](crate::View).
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

    /// The entries of a directory, each with its name appended to `path`.
    pub fn entries(&self, dir: FileId, path: &FilePath) -> Result<Vec<(FileId, FilePath)>> {
        let mut entries = Vec::new();
        self.names.tree.entries(dir, &mut |entry| {
            let Entry { file, name, .. } = entry.into();
            entries.push((file, path.join(name)));
        })?;
        Ok(entries)
    }

    /// How a regular file or a symlink is stored. The cost is proportional to its number of extents.
    pub fn content(&self, file: FileId) -> Result<Content> {
        let (layout, stat) = (self.names.tree.layout(file)?, self.stat(file)?);
        let size = stat.map_or(0, |stat| stat.size);
        let pieces = || layout.pieces.iter().filter(|it| it.span.start < size);
        let blocks = layout.blocks.iter();
        let mut unwritten = Vec::new();
        if layout
            .pieces
            .iter()
            .any(|it| it.stored == Storage::Unwritten)
        {
            let written = layout.pieces.iter().filter_map(|it| match it.stored {
                Storage::At(start) => Some(
                    Span::new(start, it.encoding.map_or(it.span.len, |it| it.stored_len)).range(),
                ),
                _ => None,
            });
            let written: RangeSet = written.collect();
            let gaps = blocks.clone().flat_map(|it| written.gaps(it.range()));
            unwritten.extend(gaps.flat_map(|it| self.volume.disk_ranges(Span::of(it))));
        }
        Ok(Content {
            unwritten,
            blocks: blocks.flat_map(|it| self.volume.disk_ranges(*it)).collect(),
            is_inline: pieces().any(|piece| matches!(piece.stored, Storage::Inline(_))),
            is_unwritten: pieces().any(|piece| piece.stored == Storage::Unwritten),
        })
    }

    /// The attributes of a file. `None` if there is no such inode.
    pub fn stat(&self, file: FileId) -> Result<Option<Stat>> {
        self.names.tree.stat(file)
    }

    /// Every path of a file.
    pub fn paths(&mut self, file: FileId) -> Result<Vec<FilePath>> {
        self.names.paths(file).collect()
    }

    /// The files at any depth below a directory, once for each name. Damaged files are skipped.
    pub fn below(&self, dir: FileId) -> impl Iterator<Item = FileId> {
        Walk::below(self.names.tree, dir).filter_map(|(_, file)| Some(file.ok()?.0))
    }

    /// The UUIDs of a subvolume and its source. `None` unless `root` is the root of a subvolume.
    pub fn lineage(&self, root: FileId) -> Result<Option<Lineage>> {
        self.names.tree.lineage(root)
    }

    /// Compares the subvolume at `root` with the one at `base`, without reading what they share.
    /// Returns the files that have a name, an attribute or an extent which the same inode in `base`
    /// lacks, followed by the roots of the subvolumes that are directly within `root`.
    pub fn unshared(&self, root: FileId, base: FileId) -> Result<Vec<FileId>> {
        self.names.tree.unshared(root, base)
    }

    /// Splits data that has no owner in the map among the files that reference it, with one file for
    /// each part. A part that no file references yet, such as one that is being moved, has no file.
    pub fn split_by_owner(&self, data: &Extent) -> Result<Vec<Extent>> {
        split_by_owner(self.names.tree, self.volume, data, &mut |_| Ok(true))
    }

    /// Like [`split_by_owner`](Self::split_by_owner) for any data, but names only files that
    /// `is_wanted` accepts.
    pub fn split_by_owner_among(
        &mut self,
        data: &Extent,
        mut is_wanted: impl FnMut(&mut Self, FileId) -> Result<bool>,
    ) -> Result<Vec<Extent>> {
        let (tree, volume) = (self.names.tree, self.volume);
        split_by_owner(tree, volume, data, &mut |file| is_wanted(self, file))
    }
}

fn split_by_owner(
    tree: &dyn Tree,
    volume: &Volume,
    data: &Extent,
    is_wanted: IsWanted<'_>,
) -> Result<Vec<Extent>> {
    let mut parts = Vec::new();
    for part in volume.segments_in(data.start, data.len) {
        let claim = Claim::new(data.ty, part.span).owned_by(data.file.unwrap_or(FileId::NONE));
        let offset = data.offset.wrapping_add(part.disk.0 - data.start.0);
        let claims = tree.split_by_owner(claim.at(offset), is_wanted)?;
        parts.extend(claims.into_iter().flat_map(|it| Extent::of(it, volume)));
    }
    Ok(parts)
}
