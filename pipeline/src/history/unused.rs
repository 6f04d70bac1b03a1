//! Finds the blocks that a point need not keep: free space, and holes in the image.
//!
//! Everything else counts as used: partition tables, boot code, journals, and every volume that is
//! not attached. A free block also counts as used while an fsync log, or a saved state of the
//! guest's memory, may refer to it. That is so from its write until two commits later.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::time::{Duration, Instant};

use blksight_introspect::{Bounds, DiskMap, RangeSet, Result, View};
use blksight_storage::{BlockSet, Store};

/// A driver may take a while between the write of a block and adding it to a transaction.
const MIN_RECENT: Duration = Duration::from_secs(30);
/// The search for holes skips this far after it has found data.
const HOLE_SEARCH_STEP: u64 = 8 << 20;

/// The free space of one volume, in the state that `map` describes.
struct FreeSpace {
    blocks: BlockSet,
    map: DiskMap,
    bounds: Bounds,
    scan: u64,
    /// When the volume's recent writes were last aged, and its count of commits then.
    aged: (Instant, u64),
}

pub(super) struct UnusedBlocks {
    size: u64,
    /// The blocks that read as zeros because they have never been written.
    holes: BlockSet,
    volumes: HashMap<String, FreeSpace>,
    /// The blocks that were written since their volume was last aged, and in the period before.
    recent: [BlockSet; 2],
}

fn set_of(size: u64, ranges: impl IntoIterator<Item = Range<u64>>) -> BlockSet {
    let mut set = BlockSet::new(size);
    // A block may be covered only by several ranges together.
    (RangeSet::from_iter(ranges).ranges()).for_each(|bytes| set.insert_within(&bytes));
    set
}

fn holes(store: &dyn Store) -> io::Result<BlockSet> {
    let (mut holes, mut at) = (BlockSet::new(store.size()), 0);
    while at < store.size() {
        let data = store.next_data(at..store.size())?;
        holes.insert_within(&(at..data));
        at = (data + 1).next_multiple_of(HOLE_SEARCH_STEP);
    }
    Ok(holes)
}

impl UnusedBlocks {
    /// Every block counts as recently written, until [`forget_writes`](Self::forget_writes).
    pub(super) fn new(store: &dyn Store) -> Self {
        let size = store.size();
        Self {
            size,
            holes: holes(store).unwrap_or_else(|_| BlockSet::new(size)),
            volumes: HashMap::new(),
            recent: [set_of(size, Some(0..size)), BlockSet::new(size)],
        }
    }

    /// Declares that the driver has made writes that are not known.
    pub(super) fn assume_all_written(&mut self) {
        self.recent[0] = set_of(self.size, Some(0..self.size));
    }

    /// Declares that no driver is running, so only an existing log can refer to earlier writes. A
    /// volume that is not among `views` may have one.
    pub(super) fn forget_writes(&mut self, views: &[(&str, View<'_>)]) {
        for (_, view) in views
            .iter()
            .filter(|(_, view)| !view.may_have_log().unwrap_or(true))
        {
            let volume = set_of(self.size, view.bounds().bytes());
            self.recent.iter_mut().for_each(|it| it.subtract(&volume));
        }
    }

    /// Whether some volume whose free space was known is not among `views`.
    pub(super) fn lacks_any(&self, views: &[(&str, View<'_>)]) -> bool {
        (self.volumes.keys()).any(|name| views.iter().all(|view| view.0 != name))
    }

    /// Brings the free space up to date. Between commits, the work depends on the change.
    pub(super) fn update(&mut self, views: &[(&str, View<'_>)], now: Instant) {
        let mut old = std::mem::take(&mut self.volumes);
        for (name, view) in views {
            match self.free_space(old.remove(*name), view, now) {
                Ok(free) => drop(self.volumes.insert((*name).into(), free)),
                Err(error) => tracing::warn!("history keeps all of volume {name}: {error}"),
            }
        }
    }

    fn free_space(
        &mut self,
        old: Option<FreeSpace>,
        view: &View<'_>,
        now: Instant,
    ) -> Result<FreeSpace> {
        let (info, map, bounds) = (view.state_info(), view.map(), view.bounds());
        let Some(mut free) = old.filter(|it| it.scan == info.scan && it.bounds == bounds) else {
            return Ok(FreeSpace {
                blocks: set_of(self.size, view.free(bounds.bytes())?),
                map,
                bounds,
                scan: info.scan,
                aged: (now, info.commits),
            });
        };
        let changes = map.changes_since(Some(&free.map));
        (changes.gained.iter()).for_each(|it| free.blocks.remove_covering(&it.bytes()));
        let lost: RangeSet =
            (changes.lost.iter().map(|it| free.blocks.widen(&it.bytes()))).collect();
        free.blocks
            .add(&set_of(self.size, view.free(lost.ranges())?));
        free.map = map;
        if now >= free.aged.0 + MIN_RECENT && info.commits >= free.aged.1 + 2 {
            let ([newer, older], volume) = (&mut self.recent, set_of(self.size, bounds.bytes()));
            let mut aged = newer.clone();
            aged.intersect(&free.blocks);
            newer.subtract(&volume);
            older.subtract(&volume);
            older.add(&aged);
            free.aged = (now, info.commits);
        }
        Ok(free)
    }

    /// The blocks that are unused now, after [`update`](Self::update) with the same `views`. No
    /// write may be in progress, and `written` are those since the last call.
    pub(super) fn at_point(
        &mut self,
        views: &[(&str, View<'_>)],
        written: &BlockSet,
        keeps_recent: bool,
    ) -> BlockSet {
        self.holes.subtract(written);
        self.recent[0].add(written);
        let mut unused = self.holes.clone();
        for (name, view) in views {
            let Some(mut free) = self.volumes.get(*name).map(|it| it.blocks.clone()) else {
                continue;
            };
            if keeps_recent || view.may_have_log().unwrap_or(true) {
                self.recent.iter().for_each(|it| free.subtract(it));
            }
            unused.add(&free);
        }
        unused
    }
}
