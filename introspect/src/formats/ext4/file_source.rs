//! The contents and attributes of files.

use blksight_spec::View;
use blksight_spec::ext4::{Ext4FastBlock, Ext4FastTail, Ext4Inode, Ext4InodeFlags};

use super::content::inline_content;
use super::htree::{self, NameHasher};
use super::inventory::time;
use super::log::LogBlock;
use super::mapping::Items;
use super::{Blocks, FsBlock, directory};
use crate::formats::helpers::device_number;
use crate::model::contract::{FileSource, Metadata, Tree};
use crate::model::device::overlay;
use crate::model::error::{Error, Result};
use crate::model::file::{Entry, FileId, Kind};
use crate::model::to_usize;

impl Blocks<'_> {
    pub(super) fn metadata_of(&self, inode: &Ext4Inode<'_>) -> Result<Metadata> {
        let mut attributes = Vec::new();
        self.each_list(inode, |list| self.add_attributes(list, &mut attributes))?;
        Ok(Metadata {
            accessed: time(inode.i_atime(), inode.i_atime_extra()),
            born: time(inode.i_crtime(), inode.i_crtime_extra()),
            device: match Kind::of_mode(inode.i_mode().into()) {
                Some(Kind::Char | Kind::Block) => device_number(inode.i_block())?,
                _ => (0, 0),
            },
            attributes,
        })
    }

    /// The blocks that the index of `dir` has for `name`. `None` if it has no index for it.
    fn indexed_blocks(&self, dir: &Ext4Inode<'_>, name: &[u8]) -> Result<Option<Vec<u64>>> {
        if !dir.i_flags().contains(Ext4InodeFlags::INDEX) {
            return Ok(None);
        }
        htree::with_root(self, dir, |root| root.node().check_constraints())??;
        let hash = NameHasher::new(self, dir)?.and_then(|hasher| hasher.hash(name));
        let leaves = hash.map(|hash| htree::find_leaves(self, dir, hash.into()));
        leaves.transpose()
    }

    fn read_blocks(&self, inode: &Ext4Inode<'_>, offset: u64, buf: &mut [u8]) -> Result<()> {
        let (size, end) = (self.geometry.block_size, offset + buf.len() as u64);
        let mut runs = Items::runs_within(self, inode, offset / size..end.div_ceil(size))?;
        runs.sort_unstable_by_key(|run| run.start);
        if runs.array_windows().any(|[a, b]| a.end > b.start) {
            return Err(Error::corrupt("a file has extents that overlap"));
        }
        for run in runs.iter().filter(|run| !run.key.is_unwritten) {
            self.within(run.first(), run.blocks())?;
            let (from, to) = (offset.max(run.start * size), end.min(run.end * size));
            let start = self.geometry.run_span(run).start + (from - run.start * size);
            let part = &mut buf[to_usize(from - offset)..to_usize(to - offset)];
            self.reader.read_into(start, part)?;
            // With `data=journal`, the newest version of a block may be only in the journal.
            let blocks = (start / size..(start + (to - from)).div_ceil(size)).map(FsBlock);
            for block in blocks.filter(|block| self.state.is_in_journal(*block)) {
                overlay(part, start, &self.read(block)?, block.0 * size);
            }
        }
        Ok(())
    }
}

impl FileSource for Blocks<'_> {
    fn search(&self, dir: FileId, name: &[u8]) -> Result<Option<Entry>> {
        let found = self.with_inode(dir.inode, |inode| {
            let leaves = match self.indexed_blocks(inode, name) {
                Ok(Some(leaves)) => leaves,
                Err(error) if !error.is_damage() => return Err(error),
                // Like Linux, read the whole directory if its index is damaged.
                _ => return self.lookup(dir, name),
            };
            let mut found = None;
            for leaf in leaves {
                htree::with_block(self, inode, leaf, |block| {
                    directory::visit_block(inode, block, &mut |entry| {
                        if entry.name == name {
                            found = Some(entry.into());
                        }
                    })
                })?;
            }
            Ok(found)
        });
        Ok(found?.flatten())
    }

    fn metadata(&self, file: FileId) -> Result<Metadata> {
        let metadata = self.with_inode(file.inode, |inode| self.metadata_of(inode))?;
        Ok(metadata.unwrap_or_default())
    }

    fn read_content(&self, file: FileId, offset: u64, buf: &mut [u8]) -> Result<()> {
        let read = self.with_inode(file.inode, |inode| match inode.maps_blocks() {
            true => self.read_blocks(inode, offset, buf),
            false => inline_content(inode).map(|inline| overlay(buf, offset, &inline, 0)),
        });
        read.map(drop)
    }

    /// Fast commits are replayed if the first one belongs to the transaction after the last commit.
    fn has_fsync_log(&self) -> Result<bool> {
        let Some(journal) = self.state.journal.as_ref().filter(|_| self.state.mounted) else {
            return Ok(false);
        };
        let log = journal.log(self.reader)?;
        for block in journal.fast_blocks() {
            let bytes = log.read(LogBlock(block))?;
            let block = Ext4FastBlock::parse(&bytes, FsBlock(block).place(0), self.sb.path())?;
            let mut records = block.records()?.map_while(|record| record.ok());
            if let Some(tail) = records.find_map(|record| Ext4FastTail::cast(*record.node())) {
                return Ok(tail.fc_tid() == journal.last_sequence().wrapping_add(1));
            }
        }
        Ok(false)
    }
}
