//! Btrfs, on one device.
//!
//! The committed state is whatever the first superblock leads to. A transaction overwrites none of
//! it, so when the next superblock arrives both states can be read, and they share every subtree
//! that did not change.

mod address_spaces;
mod advance;
mod audit;
mod author;
mod backrefs;
mod block;
mod block_cache;
mod chunks;
mod commit;
mod content;
mod cursor;
mod data;
mod diff;
mod extents;
mod file_source;
mod files;
mod inventory;
mod log;
mod metadump;
mod placement;
mod prefetch;
mod replay;
mod roots;
mod speculation;
mod superblock;
mod trees;
mod types;

use std::sync::Arc;

use blksight_spec::btrfs::{BTRFS_SUPER_SIZE, BtrfsCompatRo, BtrfsIncompat, BtrfsSuperFlags};

pub(super) use audit::RELATIONS;
use block_cache::BlockCache;
use chunks::Chunks;
use log::Log;
pub use metadump::Metadump;
use superblock::{SUPERBLOCK, Superblock};
use trees::Trees;

use super::{format_label, format_uuid};
use crate::formats::helpers::{is_written, violation};
use crate::model::contract::{
    AddressSpaces, FileSource, Format, FsyncLog, InventorySource, MetadataDump, OfflineAccess,
    PlacementChecks, Speculation, State, Status, Summary, Tree, Write, WriteClassifier,
    WriteContext, WriteRole, WriteViolation,
};
use crate::model::error::Result;
use crate::model::facts::Facts;
use crate::model::map::BlockMap;
use crate::model::ranges::RangeSet;
use crate::model::side::Side;
use crate::model::span::Span;
use crate::model::to_usize;
use crate::model::volume::Reader;

pub(super) static FORMAT: Format = Format {
    name: "btrfs",
    header: &blksight_spec::btrfs::FORMAT,
    recognises,
    describe,
    open,
    metadata_dump: Some(MetadataDump {
        recognises: is_dump,
        open: open_dump,
    }),
};

fn recognises(reader: &Reader<'_>) -> Result<bool> {
    let Some(bytes) = reader.read_if_present(SUPERBLOCK)? else {
        return Ok(false);
    };
    Ok(superblock::parse(&bytes)?.has_magic())
}

fn describe(reader: &Reader<'_>) -> Result<Summary> {
    let bytes = reader.read(SUPERBLOCK)?;
    let sb = superblock::parse(&bytes)?;
    let features = [
        BtrfsIncompat::NAMES.describe(sb.incompat_flags().bits()),
        BtrfsCompatRo::NAMES.describe(sb.compat_ro_flags().bits()),
    ];
    Ok(Summary {
        fs: FORMAT.name,
        label: format_label(sb.label()),
        uuid: format_uuid(sb.fsid()),
        block_size: sb.sectorsize().into(),
        size: sb.dev_item().total_bytes(),
        features: features.concat(),
    })
}

fn open(reader: &Reader<'_>) -> Result<Arc<dyn State>> {
    open_at(Superblock::new(&reader.read(SUPERBLOCK)?)?, reader)
}

/// Whether `btrfs-image -r` made it.
fn is_dump(reader: &Reader<'_>) -> Result<bool> {
    let flags = superblock::parse(&reader.read(SUPERBLOCK)?)?.flags();
    Ok(flags.contains(BtrfsSuperFlags::METADUMP_V2))
}

fn open_dump(reader: &Reader<'_>) -> Result<Arc<dyn State>> {
    open_at(Superblock::of_dump(&reader.read(SUPERBLOCK)?)?, reader)
}

fn open_at(sb: Superblock, reader: &Reader<'_>) -> Result<Arc<dyn State>> {
    let chunks = Chunks::read(&sb, None, reader)?;
    let (log, _) = Log::default().follow(None, &Trees::new(&sb, &chunks, reader)?, None)?;
    Ok(Arc::new(Btrfs {
        tree_space: chunks.tree_space(),
        sb,
        chunks,
        log,
        recent: BlockCache::default(),
    }))
}

struct Btrfs {
    sb: Superblock,
    chunks: Chunks,
    log: Log,
    recent: BlockCache,
    /// See [`Chunks::tree_space`].
    tree_space: RangeSet,
}

impl Btrfs {
    fn trees<'a>(&'a self, reader: &'a Reader<'a>) -> Result<Trees<'a>> {
        Trees::new(&self.sb, &self.chunks, reader)
    }
}

impl State for Btrfs {
    fn status(&self) -> Status {
        Status {
            txn: self.sb.generation,
            size: self.sb.device_size,
            mounted: None,
            has_commits: true,
        }
    }

    fn has_back_references(&self) -> bool {
        true
    }

    fn scan(&self, reader: &Reader<'_>, facts: &mut dyn Facts) -> Result<()> {
        let trees = self.trees(reader)?.for_scan();
        self.sb.claim_copies(Side::New, facts)?;
        self.log
            .blocks()
            .try_for_each(|block| log::claim(&trees, Side::New, block, facts))?;
        extents::claim_changes(None, &trees, facts)?;
        if let Some(evidence) = facts.evidence() {
            Log::default().follow(None, &trees, Some(evidence))?;
            commit::report(None, &trees, facts)?;
        }
        Ok(())
    }

    fn tree<'a>(&'a self, reader: &'a Reader<'a>) -> Result<Box<dyn Tree + 'a>> {
        Ok(Box::new(self.trees(reader)?.with_cache(&self.recent)))
    }

    /// The superblock lists the roots of this commit and of three before it.
    fn fallbacks(&self) -> u64 {
        3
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

impl WriteClassifier for Btrfs {
    fn role(&self, write: &Write<'_>) -> WriteRole {
        if !write.span.overlaps(SUPERBLOCK) {
            return WriteRole::None;
        }
        // fsync rewrites the superblock without a new generation, so that is not a commit.
        let mut bytes = vec![0; to_usize(BTRFS_SUPER_SIZE)];
        let is_commit = (write.peek)(SUPERBLOCK.start, &mut bytes)
            && superblock::parse(&bytes).is_ok_and(|sb| self.sb.is_older_than(&sb));
        if is_commit {
            WriteRole::Commit
        } else {
            WriteRole::Bookkeeping
        }
    }

    fn overwrites_live(&self, map: &BlockMap, span: Span) -> bool {
        !map.is_clear_of_structures(span)
            && (map.structures(span)).any(|claim| *claim.ty == types::TREE_BLOCK)
    }

    /// Writes to the mirrors are held, so that they wait for the verdict on the primary superblock.
    fn needs_content_check(&self, _: &BlockMap, span: Span) -> bool {
        self.sb.mirrors().any(|mirror| mirror.overlaps(span))
    }

    fn precedes_commit(&self, span: Span) -> bool {
        // A mirror may be within a chunk.
        self.tree_space.overlaps(&span.range()) && !self.sb.mirrors().any(|mirror| mirror == span)
    }
}

impl PlacementChecks for Btrfs {
    fn check_content(
        &self,
        at: &WriteContext<'_>,
        _: &Reader<'_>,
    ) -> Result<Option<WriteViolation>> {
        for span in self.sb.mirrors() {
            if is_written(at, span) && !superblock::is_mirror(&at.reader.read(span)?, span) {
                let complaint = "with bytes that are not a copy of it".into();
                return violation("metadata-overwritten", span, complaint);
            }
        }
        Ok(None)
    }

    fn is_repair(&self, at: &WriteContext<'_>, before: &Reader<'_>) -> Result<bool> {
        let trees = self.trees(before)?;
        for claim in at.written.iter().flat_map(|span| at.map.structures(*span)) {
            if *claim.ty != types::TREE_BLOCK || !trees.is_repaired(&claim, at.reader)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn is_device_being_replaced(&self, reader: &Reader<'_>) -> Result<bool> {
        self.trees(reader)?.is_being_replaced()
    }
}

impl OfflineAccess for Btrfs {
    fn address_spaces<'a>(&'a self, reader: &'a Reader<'a>) -> Result<Box<dyn AddressSpaces + 'a>> {
        Ok(Box::new(self.trees(reader)?))
    }

    fn file_source<'a>(&'a self, reader: &'a Reader<'a>) -> Result<Box<dyn FileSource + 'a>> {
        Ok(Box::new(self.trees(reader)?))
    }

    fn inventory_source<'a>(
        &'a self,
        reader: &'a Reader<'a>,
    ) -> Result<Option<Box<dyn InventorySource + 'a>>> {
        Ok(Some(Box::new(self.trees(reader)?)))
    }
}
