//! Keeps a region of guest memory for a few seconds after the VMM has removed it.
//!
//! QEMU changes a region by removing it and adding its replacements, one message each, while the
//! guest runs. No message says that a change is complete. Meanwhile a request would find its
//! buffers gone, or have nowhere to put its status.

use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::Duration;
use std::{mem, thread};

use vm_memory::{GuestMemoryBackend, GuestMemoryRegion, GuestRegionMmap};

use super::{Device, State};
use crate::Memory;
use crate::dirty::DirtyLogBitmap;
use crate::sync::lock;

/// Time is counted in ticks, so that a host that is suspended uses none of it up.
const TICK: Duration = Duration::from_millis(250);
const TICKS: u8 = 12;
/// Each costs a descriptor.
const MAX_REGIONS: usize = 64;

type Region = GuestRegionMmap<DirtyLogBitmap>;

#[derive(Default)]
pub(super) struct RetiredRegions {
    /// The VMM's last table.
    table: Memory,
    /// Each with the ticks that it has left, the latest first.
    regions: Vec<(Arc<Region>, u8)>,
    is_ticking: bool,
}

impl RetiredRegions {
    fn update(&mut self, table: &Memory) {
        let is_missing = |region: &Region| !table.check_range(region.start_addr(), region.size());
        let last = mem::replace(&mut self.table, table.clone());
        for region in last.iter().filter(|region| is_missing(region)) {
            if let Ok((_, region)) = last.remove_region(region.start_addr(), region.len()) {
                self.regions.insert(0, (region, TICKS));
            }
        }
        self.regions.retain(|(region, _)| {
            is_missing(region) && overlapping(table, region).all(|new| is_part_of(new, region))
        });
        self.regions.truncate(MAX_REGIONS);
    }

    /// The VMM's table, with each retired region replacing those of its parts that have been added
    /// again.
    fn merged_table(&self) -> Option<Memory> {
        let mut whole = self.table.clone();
        for (region, _) in &self.regions {
            for part in overlapping(&whole.clone(), region) {
                whole = whole.remove_region(part.start_addr(), part.len()).ok()?.0;
            }
            whole = whole.insert_region(Arc::clone(region)).ok()?;
        }
        Some(whole)
    }
}

fn overlapping<'a>(table: &'a Memory, with: &'a Region) -> impl Iterator<Item = &'a Region> {
    (table.iter())
        .filter(|it| it.start_addr() <= with.last_addr() && with.start_addr() <= it.last_addr())
}

/// Whether the addresses of `part` are among those of `whole`, and lead to the same bytes.
fn is_part_of(part: &Region, whole: &Region) -> bool {
    let origin = |region: &Region| {
        let mapping = region.file_offset()?;
        let file = mapping.file().metadata().ok()?;
        let shift = region.start_addr().0.wrapping_sub(mapping.start());
        Some((file.dev(), file.ino(), shift))
    };
    whole.start_addr() <= part.start_addr()
        && part.last_addr() <= whole.last_addr()
        && origin(part).is_some_and(|it| Some(it) == origin(whole))
}

impl Device {
    /// Passes a new memory table on, without a drain: each request keeps its own table mapped.
    pub(super) fn share_memory(&self, table: &Memory) {
        self.disk.dirty.cover(table);
        let mut state = lock(&self.state);
        let retired = &mut state.retired;
        retired.update(table);
        if !retired.regions.is_empty() && !retired.is_ticking {
            let device = self.this.clone();
            let ticks = move || {
                thread::sleep(TICK);
                while device.upgrade().is_some_and(|device| device.tick()) {
                    thread::sleep(TICK);
                }
            };
            let timer = thread::Builder::new().name("blk-unplug".into());
            retired.is_ticking = timer.spawn(ticks).is_ok();
            if !retired.is_ticking {
                retired.regions.clear();
            }
        }
        state.update_queue_memory();
    }

    /// Returns whether any region is still kept.
    fn tick(&self) -> bool {
        let mut state = lock(&self.state);
        let retired = &mut state.retired;
        retired.regions.retain_mut(|(_, ticks)| {
            *ticks -= 1;
            *ticks > 0
        });
        retired.is_ticking = !retired.regions.is_empty();
        state.update_queue_memory();
        state.retired.is_ticking
    }
}

impl State {
    fn update_queue_memory(&self) {
        let whole = self.retired.merged_table();
        for queue in self.queues.iter().flatten() {
            queue.set_memory(whole.as_ref().unwrap_or(&self.retired.table));
        }
    }
}
