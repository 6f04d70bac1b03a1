//! Where everything will lie, worked out before the first write.

pub(crate) mod content;
mod review;
pub(crate) mod space;

use std::mem::take;
use std::ops::Range;

use blksight_introspect::{Inode, Inventory, Kind, Volume};
use blksight_spec::f2fs::{F2FS_ROOT_INODE, F2fsLog};

use crate::disk::Window;
use crate::f2fs::geometry::{Geometry, SEGMENT};
use crate::f2fs::inode::Room;
use crate::f2fs::{directory, superblock, tables, tree, xattrs};
use crate::issue::{Concerns, refusal};
use crate::{BLOCK, Blocks, Concern, Error, Result, Target, index, length, redo};
use content::{Fill, Run};
use review::Review;
use space::{Pool, Space};

/// What the result should be like.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Whether it has the feature that holds birth times and project ids.
    pub extra_attr: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self { extra_attr: true }
    }
}

/// What a plan comes to. Sizes are in bytes.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Figures {
    /// How many inodes there are.
    pub inodes: u64,
    /// File data that stays where it is.
    pub kept: u64,
    /// File data that is copied.
    pub moved: u64,
    /// New nodes, directories and tables.
    pub metadata: u64,
    /// How much of the above two is written twice, since the source is in its way.
    pub logged: u64,
    /// What F2FS will have free for files.
    pub free: u64,
}

/// What becomes of one inode.
pub(crate) struct File {
    /// Its inode's node id. Those of its other nodes follow.
    pub(crate) nid: u64,
    pub(crate) nodes: u64,
    pub(crate) is_inline: bool,
    /// In the file's order.
    pub(crate) runs: Vec<Run>,
}

/// A conversion that is known to be possible.
pub struct Plan<'a> {
    pub(crate) window: Window<'a>,
    pub(crate) source: Inventory,
    pub(crate) geometry: Geometry,
    pub(crate) superblock: Vec<u8>,
    pub(crate) room: Room,
    /// One for each inode of the source.
    pub(crate) files: Vec<File>,
    /// Nodes fill these in the order of their ids.
    pub(crate) node_segments: Vec<u64>,
    /// The segment of each log.
    pub(crate) logs: Vec<u64>,
    /// The blocks that cannot be written while the source lives.
    pub(crate) busy: Blocks,
    /// Those that neither file system has a use for.
    pub(crate) spare: Pool,
    figures: Figures,
    notes: Vec<Concern>,
}

fn too_little_space(blocks: u64, purpose: &str) -> Error {
    let mib = (blocks * BLOCK).div_ceil(1 << 20);
    let message = format!("it has too little space: {purpose} needs {mib} MiB more");
    refusal(
        "space",
        message,
        "delete files, or grow the volume and its file system",
    )
}

fn blocks_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK..bytes.end.div_ceil(BLOCK)
}

impl<'a> Plan<'a> {
    /// Plans to convert `source`, which is what `volume` holds now. It only reads.
    pub fn new(
        disk: &'a dyn Target,
        volume: &'a Volume,
        source: Inventory,
        options: &Options,
    ) -> Result<Self> {
        let window = Window { disk, volume };
        let review = Review::of(&source, window, options)?;
        review.refusals.refuse_if_any()?;
        let geometry = Geometry::new(source.summary.size / BLOCK)?;
        let superblock = superblock::build(&geometry, &source, disk.sector_size(), options)?;
        let room = Room::new(&superblock::view(&superblock)?)?;
        let mut plan = Self {
            files: outline(&source.inodes, &room)?,
            busy: Blocks::new(),
            node_segments: Vec::new(),
            logs: Vec::new(),
            spare: Pool::new([]),
            figures: Figures::default(),
            notes: review.notes.0,
            window,
            source,
            geometry,
            superblock,
            room,
        };
        plan.check_capacity()?;
        plan.find_busy_blocks();
        plan.evict_misplaced_data()?;
        plan.place()?;
        plan.make_room_for_log()?;
        Ok(plan)
    }

    /// What it comes to.
    pub fn figures(&self) -> Figures {
        self.figures
    }

    /// What the source has and the result will not. None of it changes what a file reads as.
    pub fn notes(&self) -> &[Concern] {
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
        self.files
            .last()
            .map_or(0, |last| last.nid + last.nodes - F2FS_ROOT_INODE)
    }

    /// As the checkpoint counts them.
    pub(crate) fn valid_blocks(&self) -> u64 {
        self.nodes() + self.blocks(|_| true)
    }

    pub(crate) fn node_address(&self, nid: u64) -> u64 {
        let number = nid - F2FS_ROOT_INODE;
        let segment = self.node_segments[index(number / SEGMENT)];
        self.geometry.segment(segment).start + number % SEGMENT
    }

    /// The blocks of each segment of nodes that are in use.
    pub(crate) fn node_places(&self) -> impl Iterator<Item = (u64, Range<u64>)> {
        let nids = F2FS_ROOT_INODE..F2FS_ROOT_INODE + self.nodes();
        crate::disk::pieces(nids, SEGMENT).map(|nids| {
            let first = self.node_address(nids.start);
            (nids.start, first..first + length(&nids))
        })
    }

    /// Where a mount looks for what `fsync` wrote after the checkpoint.
    pub(crate) fn recovery_block(&self) -> u64 {
        self.geometry
            .segment(self.logs[index(F2fsLog::WARM_NODE.0)])
            .start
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
        self.figures.inodes = self.files.len() as u64;
        self.figures.free = (capacity - valid) * BLOCK;
        Ok(())
    }

    fn find_busy_blocks(&mut self) {
        let used = take(&mut self.source.used);
        let used = used
            .iter()
            .chain(&self.source.standing.backups)
            .map(blocks_of);
        // Data is among what is used, unless the source's own maps are wrong.
        let data = self
            .runs()
            .filter(|run| run.fill == Fill::Kept)
            .map(Run::place);
        let all = used.chain(data).chain(Some(0..self.geometry.main().start));
        self.busy = all.filter(|blocks| !blocks.is_empty()).collect();
    }

    /// Data cannot stay outside the main area, or in a block that another file has kept.
    fn evict_misplaced_data(&mut self) -> Result<()> {
        let main = self.geometry.main();
        let mut taken = content::soiled_tails(&self.source.inodes, self.window)?;
        taken.extend([0..main.start, main.end..u64::MAX]);
        taken.extend(self.source.standing.backups.iter().map(blocks_of));
        for file in &mut self.files {
            for run in take(&mut file.runs) {
                run.evict(&taken, &mut file.runs);
                taken.extend((run.fill == Fill::Kept).then(|| run.place()));
            }
        }
        Ok(())
    }

    fn place(&mut self) -> Result<()> {
        let kept = self.runs().filter(|run| run.fill == Fill::Kept);
        let kept = kept.map(Run::place).collect();
        let wanted = (self.blocks(Run::is_new), self.nodes());
        let mut space = Space::arrange(&self.geometry, (&kept, &self.busy), wanted)
            .map_err(|segments| too_little_space(segments * SEGMENT, "F2FS"))?;
        let mut runs = Vec::new();
        for file in &mut self.files {
            for run in file.runs.drain(..) {
                run.evict(&space.cleared, &mut runs);
            }
            for run in runs.drain(..) {
                run.settle(&mut space.data, &mut file.runs)?;
            }
        }
        (self.node_segments, self.logs) = (space.node_segments, space.logs);
        self.figures.kept = self.blocks(|run| run.fill == Fill::Kept) * BLOCK;
        self.figures.moved = self.blocks(|run| matches!(run.fill, Fill::Copied(_))) * BLOCK;
        Ok(())
    }

    fn make_room_for_log(&mut self) -> Result<()> {
        let nodes = || self.node_places().map(|(_, place)| place);
        let data = self.runs().filter(|run| run.fill != Fill::Reserved);
        let census = space::census(
            &self.geometry,
            &data.map(Run::place).chain(nodes()).collect(),
        );
        let segments = census.iter().filter(|blocks| **blocks > 0).count() as u64;
        let tables = tables::blocks(&self.geometry, self.nodes(), segments);

        let (mut taken, mut logged) = (self.busy.clone(), tables);
        for place in self
            .runs()
            .filter(|run| run.is_new())
            .map(Run::place)
            .chain(nodes())
        {
            let direct: u64 = self.busy.gaps(&place).map(|gap| length(&gap)).sum();
            logged += length(&place) - direct;
            taken.insert(place);
        }
        taken.insert(self.recovery_block()..self.recovery_block() + 1);
        self.spare = Pool::new(taken.gaps(&(0..self.geometry.blocks)));
        let needed = redo::blocks(logged, self.source.standing.backups.len() as u64);
        if let Some(lacking @ 1..) = needed.checked_sub(self.spare.blocks()) {
            return Err(too_little_space(lacking, "the conversion"));
        }
        let built = self.blocks(|run| run.fill == Fill::Built);
        self.figures.metadata = (tables + self.nodes() + built) * BLOCK;
        self.figures.logged = logged * BLOCK;
        Ok(())
    }
}

/// The nodes and runs of each file, which do not depend on where anything lies.
fn outline(inodes: &[Inode], room: &Room) -> Result<Vec<File>> {
    let (mut files, mut nid) = (Vec::with_capacity(inodes.len()), F2FS_ROOT_INODE);
    let mut refusals = Concerns::default();
    for inode in inodes {
        let is_inline = match inode.stat.kind {
            // The checker cannot add to an inline root what it finds without a name.
            Kind::Dir => !files.is_empty() && directory::slots(inode) <= room.inline_slots,
            // A symlink needs a zero after its target.
            Kind::File | Kind::Symlink => {
                inode.details.stretches.is_empty() && inode.stat.size < room.inline_bytes
            }
            _ => false,
        };
        let runs = match inode.stat.kind {
            _ if is_inline => Vec::new(),
            Kind::Dir => {
                let blocks = directory::Layout::of(inode, room).blocks.into_keys();
                blocks.map(|logical| Run::built(logical, 1)).collect()
            }
            _ => content::runs(inode),
        };
        if runs
            .last()
            .is_some_and(|last| last.end() > tree::MAX_BLOCKS)
        {
            let message = "directories have too many names with the same hash";
            refusals.add(
                ("hash-collisions", message, "split them"),
                Some(&inode.path),
            );
        }
        let list = xattrs::list(&inode.details.attributes)?.unwrap_or_default();
        let nodes =
            1 + u64::from(xattrs::needs_node(&list)) + tree::nodes(&runs, room).len() as u64;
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
