//! The details of the file system and of its inodes that `convert` needs.

use blksight_spec::View;
use blksight_spec::ext4::{
    EXT4_BAD_BLOCKS_INODE, EXT4_MMP_CLEAN, Ext4Inode, Ext4MmpBlock, Ext4RoCompat, Ext4State,
};

use super::Blocks;
use super::content::inline_content;
use super::geometry::SUPERBLOCK;
use super::mapping::Items;
use crate::model::contract::{Caveat, FileExtent, FsInfo, InodeDetails, InventorySource};
use crate::model::error::Result;
use crate::model::file::{FileId, Kind, Time};

/// The two lowest bits of `extra` extend the seconds.
pub(super) fn time(seconds: i32, extra: u32) -> Time {
    Time {
        seconds: i64::from(seconds) + (i64::from(extra & 3) << 32),
        nanoseconds: extra >> 2,
    }
}

impl Blocks<'_> {
    fn is_dirty(&self) -> Result<bool> {
        let (state, journal) = (self.sb.s_state(), self.state.journal.as_ref());
        let is_claimed = |block| -> Result<bool> {
            let bytes = self.read(block)?;
            let mmp = Ext4MmpBlock::parse(&bytes, block.place(0), self.sb.path())?;
            Ok(u64::from(mmp.mmp_seq()) != EXT4_MMP_CLEAN)
        };
        Ok(self.state.mounted
            || !state.contains(Ext4State::CLEAN)
            || journal.is_some_and(|journal| journal.transactions().next().is_some())
            || self.sb.s_last_orphan() != 0
            || self.has_ro_compat(Ext4RoCompat::ORPHAN_PRESENT)
            || self.geometry.mmp.map_or(Ok(false), is_claimed)?)
    }

    fn details_of(&self, inode: &Ext4Inode<'_>) -> Result<InodeDetails> {
        let mut details = InodeDetails {
            changed: time(inode.i_ctime(), inode.i_ctime_extra()),
            ..self.metadata_of(inode)?.into()
        };
        if self.has_ro_compat(Ext4RoCompat::PROJECT) {
            details.project = inode.i_projid();
        }
        match Kind::of_mode(inode.i_mode().into()) {
            Some(Kind::File | Kind::Symlink) if inode.maps_blocks() => {
                for run in Items::all_runs(self, inode)? {
                    let span = self.geometry.run_span(&run);
                    details.stretches.push(FileExtent {
                        offset: run.start * self.geometry.block_size,
                        len: span.len,
                        start: span.start,
                        mirror: None,
                        is_unwritten: run.key.is_unwritten,
                    });
                }
            }
            Some(Kind::File | Kind::Symlink) => details.inline = inline_content(inode)?,
            _ => {}
        }
        Ok(details)
    }
}

impl InventorySource for Blocks<'_> {
    fn fs_info(&self) -> Result<FsInfo> {
        let geometry = self.geometry;
        let bad = self.with_inode(EXT4_BAD_BLOCKS_INODE, |inode| Items::all_runs(self, inode))?;
        let has_quota = geometry.special.quota.iter().any(Option::is_some);
        let caveats = [
            (Caveat::Dirty, self.is_dirty()?),
            (
                Caveat::Errors,
                self.sb.s_state().contains(Ext4State::ERRORS),
            ),
            (Caveat::Quota, has_quota),
            (Caveat::BadBlocks, bad.is_some_and(|runs| !runs.is_empty())),
        ];
        let backups = (1..geometry.groups)
            .filter(|group| geometry.has_superblock(*group))
            .map(|group| geometry.span(geometry.superblock_of(group), 1));
        Ok(FsInfo::new(SUPERBLOCK, backups, &caveats))
    }

    fn details(&self, file: FileId) -> Result<InodeDetails> {
        Ok(self
            .with_inode(file.inode, |inode| self.details_of(inode))?
            .unwrap_or_default())
    }
}
