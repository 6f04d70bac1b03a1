//! Plans the location of every block before the first write.

pub(crate) mod content;
mod review;
pub(crate) mod space;

use std::mem::take;
use std::ops::Range;

use blksight_introspect::{Inode, Inventory, Kind, RangeSet, Volume};
use blksight_spec::f2fs::{F2FS_ROOT_INODE, F2fsLog};

use crate::disk::TargetVolume;
use crate::f2fs::geometry::{Geometry, SEGMENT};
use crate::f2fs::inode::InodeLimits;
use crate::f2fs::{directory, superblock, tables, tree, xattrs};
use crate::issue::{IssueList, refusal};
use crate::{BLOCK, Error, Issue, Result, Target, length, redo, to_usize};
use content::{Origin, Run};
use review::Review;
use space::{FreeList, SegmentPlan};

/// Options for the new file system.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Whether to enable the `extra_attr` feature, which stores birth times and project ids.
    pub extra_attr: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self { extra_attr: true }
    }
}

/// The totals of a plan. Sizes are in bytes.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct PlanStats {
    /// The number of inodes.
    pub inodes: u64,
    /// File data that stays where it is.
    pub kept: u64,
    /// File data that is copied or decompressed.
    pub moved: u64,
    /// New nodes, directories and tables.
    pub metadata: u64,
    /// The moved data and metadata that go through the redo log, and so are written twice.
    pub logged: u64,
    /// The space that F2FS will have free for files.
    pub free: u64,
}

/// The plan for one inode.
pub(crate) struct File {
    /// The inode's node id. The ids of the file's other nodes follow it.
    pub(crate) nid: u64,
    pub(crate) nodes: u64,
    pub(crate) is_inline: bool,
    /// Sorted by logical block.
    pub(crate) runs: Vec<Run>,
}

/// A conversion that is known to be possible.
pub struct Plan<'a> {
    pub(crate) target: TargetVolume<'a>,
    pub(crate) source: Inventory,
    pub(crate) geometry: Geometry,
    pub(crate) superblock: Vec<u8>,
    pub(crate) limits: InodeLimits,
    /// One for each inode of the source.
    pub(crate) files: Vec<File>,
    /// The segments for nodes, which fill them in the order of their ids.
    pub(crate) node_segments: Vec<u64>,
    /// The segment of each log.
    pub(crate) logs: Vec<u64>,
    /// The blocks that must not be written until the source is given up.
    pub(crate) busy: RangeSet,
    /// The blocks that neither file system uses, and that are available for the redo log.
    pub(crate) spare: FreeList,
    stats: PlanStats,
    notes: Vec<Issue>,
}

fn too_little_space(blocks: u64, purpose: &str) -> Error {
    let mib = (blocks * BLOCK).div_ceil(1 << 20);
    let message = format!("it has too little space: {purpose} needs {mib} MiB more");
    let help = "delete files, or grow the volume and its file system";
    refusal("space", message, help)
}

fn blocks_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK..bytes.end.div_ceil(BLOCK)
}

impl<'a> Plan<'a> {
    /// Plans to convert `source`, the file system that is on `volume` now. It writes nothing.
    pub fn new(
        disk: &'a dyn Target,
        volume: &'a Volume,
        source: Inventory,
        options: &Options,
    ) -> Result<Self> {
        let target = TargetVolume { disk, volume };
        let review = Review::new(&source, target, options)?;
        review.refusals.refuse_if_any()?;
        let geometry = Geometry::new(source.summary.size / BLOCK)?;
        let superblock = superblock::build(&geometry, &source, disk.sector_size(), options)?;
        let limits = InodeLimits::new(&superblock::view(&superblock)?)?;
        let mut plan = Self {
            files: plan_files(&source.inodes, &limits)?,
            busy: RangeSet::default(),
            node_segments: Vec::new(),
            logs: Vec::new(),
            spare: FreeList::default(),
            stats: PlanStats::default(),
            notes: review.notes.0,
            target,
            source,
            geometry,
            superblock,
            limits,
        };
        plan.check_capacity()?;
        plan.find_busy_blocks();
        plan.evict_misplaced_data()?;
        plan.allocate_blocks()?;
        plan.reserve_log_space()?;
        Ok(plan)
    }

    /// The plan's totals.
    pub fn stats(&self) -> PlanStats {
        self.stats
    }

    /// The properties of the source that the conversion drops. None affects the content of a file.
    pub fn notes(&self) -> &[Issue] {
        &self.notes
    }

    fn runs(&self) -> impl Iterator<Item = &Run> {
        self.files.iter().flat_map(|file| &file.runs)
    }

    fn blocks(&self, is_counted: impl Fn(&Run) -> bool) -> u64 {
        let counted = self.runs().filter(|run| is_counted(run));
        counted.map(|run| run.blocks).sum()
    }

    pub(crate) fn nodes(&self) -> u64 {
        let last = self.files.last();
        last.map_or(0, |last| last.nid + last.nodes - F2FS_ROOT_INODE)
    }

    /// The checkpoint's `valid_block_count`, which includes nodes and reserved blocks.
    pub(crate) fn valid_blocks(&self) -> u64 {
        self.nodes() + self.blocks(|_| true)
    }

    pub(crate) fn node_address(&self, nid: u64) -> u64 {
        let number = nid - F2FS_ROOT_INODE;
        let segment = self.node_segments[to_usize(number / SEGMENT)];
        self.geometry.segment(segment).start + number % SEGMENT
    }

    /// For each node segment, its first node id and its blocks in use.
    pub(crate) fn node_ranges(&self) -> impl Iterator<Item = (u64, Range<u64>)> {
        let nids = F2FS_ROOT_INODE..F2FS_ROOT_INODE + self.nodes();
        crate::disk::chunks(nids, SEGMENT).map(|nids| {
            let first = self.node_address(nids.start);
            (nids.start, first..first + length(&nids))
        })
    }

    /// The block where a mount starts to look for nodes that `fsync` wrote after the checkpoint.
    pub(crate) fn recovery_block(&self) -> u64 {
        let segment = self.logs[to_usize(F2fsLog::WARM_NODE.0)];
        self.geometry.segment(segment).start
    }

    /// The blocks of the file data that stays in place.
    fn kept_ranges(&self) -> impl Iterator<Item = Range<u64>> {
        let kept = self.runs().filter(|run| run.origin == Origin::Kept);
        kept.map(Run::addresses)
    }

    fn check_capacity(&mut self) -> Result<()> {
        let (valid, capacity) = (self.valid_blocks(), self.geometry.user_blocks());
        if valid > capacity {
            return Err(too_little_space(valid - capacity, "F2FS"));
        }
        let (nodes, ids) = (self.nodes(), self.geometry.node_ids() - F2FS_ROOT_INODE);
        if nodes > ids {
            let message = format!("its files need {nodes} nodes, and F2FS has room for {ids}");
            return Err(refusal("nodes", message, "delete files"));
        }
        self.stats.inodes = self.files.len() as u64;
        self.stats.free = (capacity - valid) * BLOCK;
        Ok(())
    }

    fn find_busy_blocks(&mut self) {
        let used = take(&mut self.source.used);
        let backups = &self.source.standing.backups;
        let used = used.iter().chain(backups).map(blocks_of);
        // File data is already in `used`, unless the source's allocation maps are wrong.
        let data = self.kept_ranges();
        let all = used.chain(data).chain(Some(0..self.geometry.main().start));
        self.busy = all.collect();
    }

    /// Marks data for copying if it is outside the main area, in a backup superblock's place, in a
    /// last block with a non-zero tail, or in a block that another file already keeps.
    fn evict_misplaced_data(&mut self) -> Result<()> {
        let main = self.geometry.main();
        let mut taken = content::nonzero_tails(&self.source.inodes, self.target)?;
        taken.extend([0..main.start, main.end..u64::MAX]);
        taken.extend(self.source.standing.backups.iter().map(blocks_of));
        for file in &mut self.files {
            for run in take(&mut file.runs) {
                run.evict(&taken, &mut file.runs);
                taken.extend((run.origin == Origin::Kept).then(|| run.addresses()));
            }
        }
        Ok(())
    }

    fn allocate_blocks(&mut self) -> Result<()> {
        let kept = self.kept_ranges().collect();
        let (data, nodes) = (self.blocks(Run::is_new), self.nodes());
        let mut space = SegmentPlan::new(&self.geometry, &kept, &self.busy, data, nodes)
            .map_err(|segments| too_little_space(segments * SEGMENT, "F2FS"))?;
        let mut runs = Vec::new();
        for file in &mut self.files {
            for run in file.runs.drain(..) {
                run.evict(&space.cleared, &mut runs);
            }
            for run in runs.drain(..) {
                run.allocate(&mut space.data, &mut file.runs)?;
            }
        }
        (self.node_segments, self.logs) = (space.node_segments, space.logs);
        self.stats.kept = self.blocks(|run| run.origin == Origin::Kept) * BLOCK;
        self.stats.moved = self.blocks(Run::is_moved) * BLOCK;
        Ok(())
    }

    fn reserve_log_space(&mut self) -> Result<()> {
        let nodes = || self.node_ranges().map(|(_, blocks)| blocks);
        let data = self.runs().filter(|run| run.origin != Origin::Reserved);
        let valid = data.map(Run::addresses).chain(nodes()).collect();
        let counts = space::count_per_segment(&self.geometry, &valid);
        let segments = counts.iter().filter(|blocks| **blocks > 0).count() as u64;
        let tables = tables::blocks(&self.geometry, self.nodes(), segments);

        let (mut taken, mut logged) = (self.busy.clone(), tables);
        let new_data = self.runs().filter(|run| run.is_new()).map(Run::addresses);
        for range in new_data.chain(nodes()) {
            let direct: u64 = self.busy.gaps(range.clone()).map(|gap| length(&gap)).sum();
            logged += length(&range) - direct;
            taken.add(range);
        }
        taken.add(self.recovery_block()..self.recovery_block() + 1);
        self.spare = FreeList::new(taken.gaps(0..self.geometry.blocks));
        let needed = redo::blocks(logged, self.source.standing.backups.len() as u64);
        if let Some(missing @ 1..) = needed.checked_sub(self.spare.blocks()) {
            return Err(too_little_space(missing, "the conversion"));
        }
        let built = self.blocks(|run| run.origin == Origin::Built);
        self.stats.metadata = (tables + self.nodes() + built) * BLOCK;
        self.stats.logged = logged * BLOCK;
        Ok(())
    }
}

/// Works out the node ids and runs of each file, which do not depend on where blocks are allocated.
fn plan_files(inodes: &[Inode], limits: &InodeLimits) -> Result<Vec<File>> {
    let (mut files, mut nid) = (Vec::with_capacity(inodes.len()), F2FS_ROOT_INODE);
    let mut refusals = IssueList::default();
    for inode in inodes {
        let is_inline = match inode.stat.kind {
            // fsck.f2fs cannot reconnect lost files to an inline root directory.
            Kind::Dir => !files.is_empty() && directory::slots(inode) <= limits.inline_slots,
            // A symlink needs a terminating zero after its target.
            Kind::File | Kind::Symlink => {
                let has_extents =
                    inode.details.is_compressed || !inode.details.stretches.is_empty();
                !has_extents && inode.stat.size < limits.inline_bytes
            }
            _ => false,
        };
        let runs = match inode.stat.kind {
            _ if is_inline => Vec::new(),
            Kind::Dir => {
                let blocks = directory::layout(inode, limits).into_keys();
                blocks.map(|logical| Run::built(logical, 1)).collect()
            }
            _ => content::runs(inode),
        };
        if runs.last().map_or(0, Run::end) > tree::MAX_BLOCKS {
            let message = "directories have too many names with the same hash";
            let text = ("hash-collisions", message, "split them");
            refusals.add(text, Some(&inode.path));
        }
        let list = xattrs::list(&inode.details.attributes)?.unwrap_or_default();
        let nodes =
            1 + u64::from(xattrs::needs_node(&list)) + tree::nodes(&runs, limits).len() as u64;
        files.push(File {
            nid,
            nodes,
            is_inline,
            runs,
        });
        nid += nodes;
    }
    refusals.refuse_if_any().map(|()| files)
}
