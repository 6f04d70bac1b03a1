//! The details of the file system and of its inodes that `convert` needs.

use blksight_spec::ext4::{
    EXT4_BAD_BLOCKS_INODE, EXT4_MMP_CLEAN, Ext4DeviceNumber, Ext4Inode, Ext4MmpBlock, Ext4RoCompat,
    Ext4State, Ext4XattrIndex, Ext4XattrList,
};
use blksight_spec::{Path, Place, View};

use super::content::inline_content;
use super::geometry::SUPERBLOCK;
use super::mapping::Items;
use super::{Blocks, xattr};
use crate::model::contract::{
    Attribute, Caveat, FileExtent, FsInfo, InodeDetails, InventorySource,
};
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

    fn attributes(&self, list: &Ext4XattrList<'_>, all: &mut Vec<Attribute>) -> Result<()> {
        for entry in list.entries()? {
            let entry = entry?;
            let prefix = match (xattr::prefix(&entry)?, entry.e_name_index()) {
                (Some(prefix), _) => prefix.into(),
                (None, Ext4XattrIndex::SYSTEM | Ext4XattrIndex::ENCRYPTION) => continue,
                (None, unknown) => format!("({}).", unknown.0),
            };
            let name = [prefix.as_bytes(), entry.e_name()?].concat();
            all.push(Attribute::new(name, &self.xattr_value(&entry)?)?);
        }
        Ok(())
    }

    fn details_of(&self, inode: &Ext4Inode<'_>) -> Result<InodeDetails> {
        let mut details = InodeDetails {
            accessed: time(inode.i_atime(), inode.i_atime_extra()),
            changed: time(inode.i_ctime(), inode.i_ctime_extra()),
            born: time(inode.i_crtime(), inode.i_crtime_extra()),
            ..InodeDetails::default()
        };
        if self.has_ro_compat(Ext4RoCompat::PROJECT) {
            details.project = inode.i_projid();
        }
        self.each_list(inode, |list| self.attributes(list, &mut details.attributes))?;
        match Kind::of_mode(inode.i_mode().into()) {
            Some(Kind::Char | Kind::Block) => {
                let device =
                    Ext4DeviceNumber::parse(inode.i_block(), Place::default(), Path::ROOT)?;
                let half = |number| u32::try_from(number).unwrap_or(u32::MAX);
                details.device = (half(device.major()), half(device.minor()));
            }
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
