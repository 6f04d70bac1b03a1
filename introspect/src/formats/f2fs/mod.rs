//! F2FS.
//!
//! The committed state is the newer of two checkpoint packs. The pack selects one copy of each block of
//! the node address table (NAT), which gives the address of each node. A driver overwrites none of
//! this, so when the last block of the other pack arrives both states are on the disk. Nodes that
//! `fsync` wrote are in neither state until a checkpoint enters them in the NAT.

mod address_spaces;
mod advance;
mod audit;
mod content;
mod data;
mod diff;
mod directory;
mod file_diff;
mod file_source;
mod fsync;
mod geometry;
mod mapping;
mod nodes;
mod pack;
mod segments;
mod summaries;
mod table;
mod tree;
mod types;
mod xattr;

use std::sync::Arc;

use blksight_spec::f2fs::{F2FS_MAGIC, F2fsFeature};

pub(super) use audit::RELATIONS;
use geometry::{FsBlock, SUPERBLOCKS, Superblock};
use nodes::Nodes;
use pack::Pack;
use table::Table;

use super::format_uuid;
use crate::model::contract::{
    AddressSpaces, FileSource, Format, FsyncLog, OfflineAccess, PlacementChecks, Speculation,
    State, Status, Summary, Tree, Write, WriteClassifier, WriteRole,
};
use crate::model::error::{Error, Result};
use crate::model::facts::Facts;
use crate::model::map::BlockMap;
use crate::model::span::Span;
use crate::model::volume::Reader;

pub(super) static FORMAT: Format = Format {
    name: "f2fs",
    header: &blksight_spec::f2fs::FORMAT,
    recognises,
    describe,
    open,
    metadata_dump: None,
};

/// The second copy does not count, since tools that wipe a signature leave it.
fn recognises(reader: &Reader<'_>) -> Result<bool> {
    let Some(bytes) = reader.read_if_present(SUPERBLOCKS[0])? else {
        return Ok(false);
    };
    Ok(u64::from(geometry::parse(&bytes)?.magic()) == F2FS_MAGIC)
}

fn describe(reader: &Reader<'_>) -> Result<Summary> {
    let bytes = geometry::best_copy(reader)?;
    let sb = geometry::parse(&bytes)?;
    let units = sb.volume_name().iter();
    let label = units.map_while(|unit| u16::try_from(unit).ok().filter(|unit| *unit != 0));
    let block_size = 1u64.checked_shl(sb.log_blocksize()).unwrap_or(0);
    Ok(Summary {
        fs: FORMAT.name,
        label: String::from_utf16_lossy(&label.collect::<Vec<_>>()),
        uuid: format_uuid(sb.uuid()),
        block_size,
        size: sb.block_count().saturating_mul(block_size),
        features: F2fsFeature::NAMES.describe(sb.feature().bits()),
    })
}

fn open(reader: &Reader<'_>) -> Result<Arc<dyn State>> {
    let sb = Superblock::read(reader)?;
    let [first, second] = sb.geometry.packs.map(|at| Pack::read(reader, &sb, at));
    let pack = match (first?, second?) {
        (Some(first), Some(second)) if second.supersedes(&first) => second,
        (Some(pack), _) | (None, Some(pack)) => pack,
        (None, None) => return Err(Error::corrupt("neither checkpoint pack is valid")),
    };
    Ok(Arc::new(F2fs::new(sb, pack)?))
}

#[derive(Clone)]
struct F2fs {
    sb: Superblock,
    pack: Pack,
    nat: Table,
    sit: Table,
    /// In order.
    orphans: Arc<[u64]>,
}

impl F2fs {
    fn new(sb: Superblock, pack: Pack) -> Result<Self> {
        let (nat, sit) = pack.tables(&sb)?;
        let orphans = pack.orphans(&sb)?.into();
        Ok(Self {
            sb,
            pack,
            nat,
            sit,
            orphans,
        })
    }

    /// Where the next checkpoint goes.
    fn other_pack(&self) -> FsBlock {
        let [first, second] = self.sb.geometry.packs;
        if self.pack.start == first {
            second
        } else {
            first
        }
    }

    fn is_orphan(&self, inode: u64) -> bool {
        self.orphans.binary_search(&inode).is_ok()
    }
}

impl State for F2fs {
    fn status(&self) -> Status {
        Status {
            txn: self.pack.version,
            size: self.sb.geometry.size,
            // An unmount leaves a mark, but a mount writes nothing.
            mounted: self.pack.is_umount.then_some(false),
            has_commits: true,
        }
    }

    fn scan(&self, reader: &Reader<'_>, facts: &mut dyn Facts) -> Result<()> {
        diff::scan(&Nodes::new(self, reader)?, facts)
    }

    fn tree<'a>(&'a self, reader: &'a Reader<'a>) -> Result<Box<dyn Tree + 'a>> {
        Ok(Box::new(Nodes::new(self, reader)?))
    }

    /// The other pack.
    fn fallbacks(&self) -> u64 {
        1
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

impl WriteClassifier for F2fs {
    fn role(&self, write: &Write<'_>) -> WriteRole {
        advance::role(self, write)
    }

    fn overwrites_live(&self, map: &BlockMap, span: Span) -> bool {
        if span.start < self.sb.geometry.main_span().start
            && (span.overlaps(self.pack.span())
                || self.nat.is_read_from(span)
                || self.sit.is_read_from(span))
        {
            return true;
        }
        !map.is_clear_of_structures(span)
            && (map.structures(span)).any(|claim| types::is_never_overwritten(claim.ty))
    }

    /// Not the first block: a probe for signatures reads where a pack usually begins.
    fn read_at_mount(&self) -> Option<Span> {
        Some(self.pack.last_block().span(1))
    }

    fn needs_content_check(&self, _: &BlockMap, span: Span) -> bool {
        span.overlaps(self.sb.geometry.ssa.span(self.sb.geometry.summary_blocks()))
    }

    fn precedes_commit(&self, span: Span) -> bool {
        span.overlaps(self.other_pack().span(1))
    }
}

impl OfflineAccess for F2fs {
    fn address_spaces<'a>(&'a self, reader: &'a Reader<'a>) -> Result<Box<dyn AddressSpaces + 'a>> {
        Ok(Box::new(Nodes::new(self, reader)?))
    }

    fn file_source<'a>(&'a self, reader: &'a Reader<'a>) -> Result<Box<dyn FileSource + 'a>> {
        Ok(Box::new(Nodes::new(self, reader)?))
    }
}
