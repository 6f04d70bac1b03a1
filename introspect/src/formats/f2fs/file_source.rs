//! The contents and attributes of files.

use blksight_spec::f2fs::{F2FS_BLOCK_SIZE, F2FS_MAX_DIR_DEPTH, F2fsFeature, F2fsInode};

use super::data::cluster_blocks;
use super::mapping::ALL_BLOCKS;
use super::{Nodes, directory, fsync};
use crate::formats::helpers::device_number;
use crate::model::contract::{Attribute, FileSource, Metadata, Tree, written_spans};
use crate::model::device::overlay;
use crate::model::error::Result;
use crate::model::file::{Entry, FileId, Time};
use crate::model::span::Span;

impl Nodes<'_> {
    /// Searches one bucket in each level of the directory's hash table.
    fn search_levels(&self, dir: &F2fsInode<'_>, name: &[u8], hash: u32) -> Result<Option<Entry>> {
        let (mut first, mut found) = (0, None);
        for level in 0..F2FS_MAX_DIR_DEPTH.min(dir.i_current_depth().into()) {
            let (buckets, size) = directory::level_shape(dir, level);
            let start = first + u64::from(hash) % buckets * size;
            let (bucket, runs) = (
                start..start + size,
                self.runs_around(dir, &(start..start + size))?,
            );
            let places = runs.into_iter().flat_map(|run| run.places());
            let blocks: Vec<_> = places.filter(|(at, _)| bucket.contains(at)).collect();
            directory::each_block(self, dir, &blocks, |block| {
                directory::visit_block(dir, &block, &mut |entry| {
                    if entry.name == name {
                        found = Some(entry.into());
                    }
                })
            })?;
            if found.is_some() {
                break;
            }
            first += buckets * size;
        }
        Ok(found)
    }

    fn metadata_of(&self, inode: &F2fsInode<'_>) -> Result<Metadata> {
        let time = |seconds, nanoseconds| Time {
            seconds,
            nanoseconds,
        };
        let words = inode.i_rdev()?.iter();
        let device: Vec<_> =
            (words.flat_map(|word| word.to_le_bytes().into_iter().take(4))).collect();
        Ok(Metadata {
            accessed: time(inode.i_atime(), inode.i_atime_nsec()),
            born: match self.sb.feature().contains(F2fsFeature::INODE_CRTIME) {
                true => time(inode.i_crtime(), inode.i_crtime_nsec()),
                false => Time::default(),
            },
            device: match inode.has_content() {
                true => (0, 0),
                false => device_number(&device)?,
            },
            attributes: self.map_xattrs(inode, |prefix, name, value| {
                Attribute::new([prefix.as_bytes(), name].concat(), value)
            })?,
        })
    }
}

impl FileSource for Nodes<'_> {
    fn search(&self, dir: FileId, name: &[u8]) -> Result<Option<Entry>> {
        let found = self.with_inode(dir.inode, |inode| match directory::hash(inode, name) {
            Some(hash) if inode.has_entries() && inode.maps_blocks() => {
                self.search_levels(inode, name, hash)
            }
            _ => self.lookup(dir, name),
        });
        Ok(found?.flatten())
    }

    fn metadata(&self, file: FileId) -> Result<Metadata> {
        let metadata = self.with_inode(file.inode, |inode| self.metadata_of(inode))?;
        Ok(metadata.unwrap_or_default())
    }

    fn read_content(&self, file: FileId, offset: u64, buf: &mut [u8]) -> Result<()> {
        let read = self.with_inode(file.inode, |inode| {
            overlay(buf, offset, inode.inline_data()?, 0);
            match inode.maps_blocks() {
                true => self.read_blocks(inode, offset, buf),
                false => Ok(()),
            }
        });
        read.map(drop)
    }

    /// A cluster that has any block counts as data.
    fn data_spans(&self, file: FileId) -> Result<Vec<Span>> {
        let spans = self.with_inode(file.inode, |inode| {
            let size = cluster_blocks(inode)? * F2FS_BLOCK_SIZE;
            let widen =
                |it: Span| Span::of(it.start / size * size..it.end().next_multiple_of(size));
            Ok(written_spans(&self.layout_of(inode, &ALL_BLOCKS)?)
                .map(widen)
                .collect())
        });
        Ok(spans?.unwrap_or_default())
    }

    fn has_fsync_log(&self) -> Result<bool> {
        for (block, _) in fsync::chain(self)? {
            if fsync::footer_of(self.state, &self.read(block)?).is_some_and(|it| it.is_fsynced()) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
