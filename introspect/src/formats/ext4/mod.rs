//! Ext2, Ext3 and Ext4.
//!
//! The committed state is the blocks at their home locations, overlaid by the journal's copies that are
//! not yet released. Each commit block adds one transaction to that overlay.

mod address_spaces;
mod advance;
mod allocation;
mod audit;
mod blocks;
mod clean;
mod content;
mod diff;
mod directory;
mod file_source;
mod geometry;
mod group_diff;
mod groups;
mod home;
mod htree;
mod inode_diff;
mod inventory;
mod journal;
mod journal_copies;
mod log;
mod mapping;
mod placement;
mod tree;
mod tune2fs;
mod types;
mod xattr;

use std::sync::Arc;

use blksight_spec::ext4::{EXT4_MAGIC, Ext4Compat, Ext4Incompat, Ext4RoCompat, Ext4State};

pub(super) use audit::RELATIONS;
use blocks::Blocks;
use geometry::{FsBlock, SUPERBLOCK, Superblock};
use groups::Group;
use journal::Journal;
use tune2fs::Tuning;

use super::{format_label, format_uuid};
use crate::model::contract::{
    AddressSpaces, FileSource, Format, FsyncLog, InventorySource, OfflineAccess, Patches,
    PlacementChecks, Speculation, State, Status, Summary, Tree, Write, WriteClassifier, WriteRole,
};
use crate::model::error::{Error, Result};
use crate::model::facts::Facts;
use crate::model::map::{BlockMap, Class};
use crate::model::span::Span;
use crate::model::volume::Reader;

pub(super) static FORMAT: Format = Format {
    name: "ext4",
    header: &blksight_spec::ext4::FORMAT,
    recognises,
    describe,
    open,
    metadata_dump: None,
};

fn recognises(reader: &Reader<'_>) -> Result<bool> {
    let Some(bytes) = reader.read_if_present(SUPERBLOCK)? else {
        return Ok(false);
    };
    Ok(u64::from(geometry::parse(&bytes)?.s_magic()) == EXT4_MAGIC)
}

fn describe(reader: &Reader<'_>) -> Result<Summary> {
    let bytes = reader.read(SUPERBLOCK)?;
    let sb = geometry::parse(&bytes)?;
    let features = [
        Ext4Compat::NAMES.describe(sb.s_feature_compat().bits()),
        Ext4Incompat::NAMES.describe(sb.s_feature_incompat().bits()),
        Ext4RoCompat::NAMES.describe(sb.s_feature_ro_compat().bits()),
    ];
    Ok(Summary {
        fs: FORMAT.name,
        label: format_label(sb.s_volume_name()),
        uuid: format_uuid(sb.s_uuid()),
        block_size: sb.block_size(),
        size: sb.blocks_count().saturating_mul(sb.block_size()),
        features: features.concat(),
    })
}

fn open(reader: &Reader<'_>) -> Result<Arc<dyn State>> {
    let home = Superblock::new(&reader.read(SUPERBLOCK)?, reader.size())?;
    let mut state = Ext4 {
        mounted: home.is_mounted()?,
        tuning: Tuning::new(home.clone(), &home)?,
        sb: home.clone(),
        groups: imbl::Vector::new(),
        journal: None,
    };
    if let Some(inode) = state.sb.geometry.special.journal {
        // Like the kernel, find the journal through the home locations.
        let found = home.geometry.locate_inode(inode);
        let (group, _) = found.ok_or_else(|| Error::corrupt("the journal has no inode"))?;
        state.load_groups(reader, group + 1)?;
        let journal = Journal::open(&Blocks::new(&state, reader)?, inode)?;
        (state.journal, state.groups) = (Some(journal), imbl::Vector::new());
        let sb = state.committed_superblock(reader)?;
        if sb.geometry.conflicts_with(&home.geometry) {
            return Err(Error::corrupt(
                "the journal has the superblock of another file system",
            ));
        }
        state.tuning = Tuning::new(home, &sb)?;
        state.sb = state.tuning.apply(sb, reader.size())?;
    }
    state.load_groups(reader, state.sb.geometry.groups)?;
    Ok(Arc::new(state))
}

#[derive(Clone)]
struct Ext4 {
    /// The superblock in effect. See [`Tuning::apply`].
    sb: Superblock,
    tuning: Tuning,
    /// From the superblock at its home location, whose writes bypass the journal.
    mounted: bool,
    groups: imbl::Vector<Group>,
    journal: Option<Journal>,
}

impl Ext4 {
    /// The newest committed copy of `block` in the journal.
    fn journal_copy(&self, block: FsBlock) -> Option<&log::JournalCopy> {
        self.journal.as_ref()?.copy_of(block)
    }

    fn is_in_journal(&self, block: FsBlock) -> bool {
        self.journal_copy(block).is_some()
    }

    /// The blocks in `span` that a mounted driver changes only through the journal.
    fn journal_only_blocks(&self, map: &BlockMap, span: Span) -> impl Iterator<Item = FsBlock> {
        let claims = map.structures(span).filter(|claim| {
            claim.ty.class() == Class::Metadata && !types::is_written_in_place(claim.ty)
        });
        claims.flat_map(move |claim| {
            let blocks = self.sb.geometry.blocks_of(&claim);
            blocks.filter_map(move |(block, offset)| {
                self.is_in_use(claim.ty, offset).then_some(block)
            })
        })
    }

    fn committed_superblock(&self, reader: &Reader<'_>) -> Result<Superblock> {
        let geometry = &self.sb.geometry;
        let block = Blocks::new(self, reader)?.read(geometry.block_at(SUPERBLOCK.start))?;
        self.tuning.parse(
            &block[crate::model::to_usize(SUPERBLOCK.start % geometry.block_size)..],
            &self.sb,
            reader.size(),
        )
    }
}

impl State for Ext4 {
    fn status(&self) -> Status {
        Status {
            txn: self
                .journal
                .as_ref()
                .map_or(0, |journal| journal.last_sequence().into()),
            size: self.sb.geometry.size(),
            mounted: Some(self.mounted),
            has_commits: self.journal.is_some(),
        }
    }

    fn scan(&self, reader: &Reader<'_>, facts: &mut dyn Facts) -> Result<()> {
        diff::scan(&Blocks::new(self, reader)?, facts)
    }

    fn is_marked_damaged(&self) -> bool {
        let state = self.sb.view().map(|sb| sb.s_state());
        state.is_ok_and(|state| state.contains(Ext4State::ERRORS))
    }

    fn tree<'a>(&'a self, reader: &'a Reader<'a>) -> Result<Box<dyn Tree + 'a>> {
        Ok(Box::new(Blocks::new(self, reader)?))
    }

    /// Ext4 does with `data=writeback`, which nothing on the disk shows.
    fn reuses_early(&self) -> bool {
        true
    }

    fn placement_checks(&self) -> Option<&dyn PlacementChecks> {
        Some(self)
    }

    fn speculation(&self) -> Option<&dyn Speculation> {
        Some(self)
    }

    fn fsync_log(&self) -> Option<&dyn FsyncLog> {
        Some(self)
    }

    fn offline_access(&self) -> Option<&dyn OfflineAccess> {
        Some(self)
    }
}

impl WriteClassifier for Ext4 {
    fn role(&self, write: &Write<'_>) -> WriteRole {
        let role = (self.journal.as_ref()).map_or(WriteRole::None, |journal| journal.role(write));
        match write.span.overlaps(SUPERBLOCK) {
            true => role.max(WriteRole::Bookkeeping),
            false => role,
        }
    }

    fn overwrites_live(&self, map: &BlockMap, span: Span) -> bool {
        // A block with a copy in the journal may be overwritten: that is its checkpoint.
        !map.is_clear_of_structures(span)
            && (self.journal_only_blocks(map, span)).any(|block| !self.is_in_journal(block))
    }

    /// A checkpoint changes no file. Nor does a tool, although it writes whole pages and so rewrites
    /// the file data that shares a page with the blocks that it changes.
    fn may_change_file(&self, span: Span) -> bool {
        let size = self.sb.geometry.block_size;
        let mut blocks = (span.start / size..span.end().div_ceil(size)).map(FsBlock);
        // A mount with `noload` does not touch the journal, and shows only in `s_state`.
        let is_in_use = self.mounted || !self.sb.is_clean().unwrap_or(false);
        is_in_use && !blocks.all(|block| self.is_in_journal(block))
    }

    fn read_at_mount(&self) -> Option<Span> {
        self.journal.as_ref().map(Journal::superblock_span)
    }

    fn needs_content_check(&self, map: &BlockMap, span: Span) -> bool {
        placement::needs_check(self, map, span)
    }

    fn precedes_commit(&self, span: Span) -> bool {
        (self.journal.as_ref()).is_some_and(|journal| journal.precedes_commit(span))
    }
}

impl Speculation for Ext4 {
    fn predict_commit(
        &self,
        reader: &Reader<'_>,
        written: &[Span],
    ) -> Result<Option<(Span, Vec<u8>)>> {
        (self.journal.as_ref()).map_or(Ok(None), |journal| journal.predict_commit(reader, written))
    }

    fn matches_prediction(&self, _: &[u8], written: &[u8]) -> bool {
        (self.journal.as_ref()).is_some_and(|journal| journal.matches_prediction(written))
    }
}

impl OfflineAccess for Ext4 {
    fn address_spaces<'a>(&'a self, reader: &'a Reader<'a>) -> Result<Box<dyn AddressSpaces + 'a>> {
        Ok(Box::new(Blocks::new(self, reader)?))
    }

    fn file_source<'a>(&'a self, reader: &'a Reader<'a>) -> Result<Box<dyn FileSource + 'a>> {
        Ok(Box::new(Blocks::new(self, reader)?))
    }

    fn clean_mark(&self, reader: &Reader<'_>) -> Result<Patches> {
        match self.journal {
            Some(_) => Ok(Patches::default()),
            None => Blocks::new(self, reader)?.clean_mark(),
        }
    }

    fn inventory_source<'a>(
        &'a self,
        reader: &'a Reader<'a>,
    ) -> Result<Option<Box<dyn InventorySource + 'a>>> {
        Ok(Some(Box::new(Blocks::new(self, reader)?)))
    }
}
