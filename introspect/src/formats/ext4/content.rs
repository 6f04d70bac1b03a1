//! The layout of a file's content, and the effects of replaying a fast commit.

use blksight_spec::ext4::{
    EXT4_MAX_WRITTEN_LEN, Ext4FastAddRange, Ext4FastBlock, Ext4FastDelRange, Ext4FastEntry,
    Ext4FastInode, Ext4FastTag, Ext4Inode,
};
use blksight_spec::{Node, View};

use super::journal::Journal;
use super::mapping::{Items, Run};
use super::{Blocks, Ext4, FsBlock, placement, tree, xattr};
use crate::model::contract::{Effect, FsyncLog, ReplaySink, Tree, WriteContext};
use crate::model::error::Result;
use crate::model::file::{FileId, FileLayout, Storage};
use crate::model::ranges::{normalise, subtract};
use crate::model::span::Span;
use crate::model::to_usize;
use crate::model::volume::Reader;

/// The inline data: `i_block`, followed by the `system.data` attribute.
pub(super) fn inline_content(inode: &Ext4Inode<'_>) -> Result<Vec<u8>> {
    let mut bytes = inode.i_block().to_vec();
    xattr::with_inline_data(inode, |rest| {
        bytes.extend_from_slice(rest);
        Ok(())
    })?;
    Ok(bytes)
}

impl Blocks<'_> {
    pub(super) fn layout_of(&self, inode: &Ext4Inode<'_>) -> Result<FileLayout> {
        let (mut layout, size) = (FileLayout::default(), self.geometry.block_size);
        if !inode.maps_blocks() {
            layout.add_inline(inline_content(inode)?);
        }
        for run in Items::all_runs(self, inode)? {
            let place = self.geometry.run_span(&run);
            let stored = match run.key.is_unwritten {
                true => Storage::Unwritten,
                false => Storage::At(place.start),
            };
            layout.add(Span::new(run.start * size, place.len), stored);
            layout.blocks.push(place);
        }
        Ok(layout)
    }

    fn replay_record(&self, record: Node<'_>, replay: &mut dyn ReplaySink) -> Result<()> {
        let id = |inode: u32| FileId::plain(inode.into());
        if let Some(added) = Ext4FastAddRange::cast(record) {
            let len = u64::from(added.ee_len());
            let is_unwritten = len > EXT4_MAX_WRITTEN_LEN;
            let len = len - u64::from(is_unwritten) * EXT4_MAX_WRITTEN_LEN;
            let first = FsBlock(added.start());
            let run = Run::new(added.ee_block().into(), first, len, is_unwritten);
            self.replay_range(id(added.fc_ino()), run, true, replay)?;
        } else if let Some(removed) = Ext4FastDelRange::cast(record) {
            let (start, len) = (removed.fc_lblk().into(), removed.fc_blocks().into());
            let hole = Run::new(start, FsBlock(0), len, false);
            self.replay_range(id(removed.fc_ino()), hole, false, replay)?;
        } else if let Some(logged) = Ext4FastInode::cast(record) {
            self.replay_inode(id(logged.fc_ino()), logged.fc_raw_inode()?, replay)?;
        } else if let Some(entry) = Ext4FastEntry::cast(record)
            && entry.fc_tag() == Ext4FastTag::UNLINK
            && replay.watches_names_in(id(entry.fc_parent_ino()))?
        {
            let place = (id(entry.fc_parent_ino()), entry.fc_dname()?);
            for name in replay.names(id(entry.fc_ino()))? {
                if (name.dir, name.as_ref().name) == place {
                    replay.removes(&name)?;
                }
            }
        }
        Ok(())
    }

    /// A fast commit logs the whole range between two changes, so a record may change nothing.
    fn replay_range(
        &self,
        file: FileId,
        run: Run,
        is_mapped: bool,
        replay: &mut dyn ReplaySink,
    ) -> Result<()> {
        if !replay.is_protected(file) {
            return Ok(());
        }
        let runs = self.with_inode(file.inode, |inode| {
            Items::runs_within(self, inode, run.start..run.end)
        })?;
        let mut runs = runs.unwrap_or_default();
        let mut is_new = !is_mapped && !runs.is_empty();
        normalise(&mut runs);
        subtract(&[run], &runs, |_| is_new |= is_mapped);
        if is_new {
            replay.changes(file, Effect::Content);
        }
        Ok(())
    }

    /// Recovery copies the record over the inode in the table.
    fn replay_inode(&self, file: FileId, logged: &[u8], replay: &mut dyn ReplaySink) -> Result<()> {
        if !replay.is_protected(file) {
            return Ok(());
        }
        let read = self.with_inode(file.inode, |old| {
            let mut bytes = old.node().bytes()[..to_usize(self.geometry.inode_size)].to_vec();
            crate::model::device::overlay(&mut bytes, 0, logged, 0);
            let new = Ext4Inode::parse(&bytes, old.node().place(), self.sb.path())?;
            if let Some((was, is)) = self.stat(file)?.zip(tree::stat(&new)) {
                replay.sets_stat(file, &was, &is);
            }
            if old.is_inline()
                && !old.is_directory()
                && inline_content(old)? != inline_content(&new)?
            {
                replay.changes(file, Effect::Content);
            }
            Ok(())
        });
        read.map(drop)
    }
}

impl FsyncLog for Ext4 {
    fn may_exist(&self, _: &Reader<'_>) -> Result<bool> {
        let has_room = |journal: &Journal| !journal.fast_blocks().is_empty();
        Ok(self.mounted && self.journal.as_ref().is_some_and(has_room))
    }

    /// Each block is replayed separately, since those of one fast commit may arrive in any order.
    fn replay(&self, at: &WriteContext<'_>, replay: &mut dyn ReplaySink) -> Result<()> {
        let Some(journal) = &self.journal else {
            return Ok(());
        };
        for written in at.written {
            for (_, block) in placement::fast_blocks_in(self, journal, at.map, *written) {
                let blocks = Blocks::new(self, at.reader)?;
                let bytes = journal.log(at.reader)?.read(block)?;
                let place = FsBlock(block.0).place(0);
                for record in Ext4FastBlock::parse(&bytes, place, blocks.sb.path())?.records()? {
                    blocks.replay_record(*record?.node(), replay)?;
                }
            }
        }
        Ok(())
    }
}
