//! The old content of what maintenance overwrites, so that the earlier state can still be read.

use std::collections::BTreeMap;
use std::io;

use crate::model::device::{Device, DiskOffset, overlay};
use crate::model::to_usize;

const PAGE: u64 = 4096;
/// 64 MiB.
const MAX_PAGES: u64 = 16384;

#[derive(Default)]
pub(super) struct UndoBuffer {
    pages: BTreeMap<u64, Box<[u8]>>,
}

fn pages(offset: DiskOffset, len: u64) -> std::ops::Range<u64> {
    offset.0 / PAGE..offset.0.saturating_add(len).div_ceil(PAGE)
}

impl UndoBuffer {
    /// Saves the pages of those ranges that have not been saved yet. False if there is no room.
    pub(super) fn save(
        &mut self,
        device: &dyn Device,
        ranges: impl Iterator<Item = (DiskOffset, u64)>,
    ) -> io::Result<bool> {
        // Counting first spares a discard of the whole disk from reading anything.
        let room = to_usize(MAX_PAGES) - self.pages.len();
        let wanted = ranges.flat_map(|(offset, len)| pages(offset, len));
        let missing: Vec<_> = wanted
            .filter(|page| !self.pages.contains_key(page))
            .take(room + 1)
            .collect();
        if missing.len() > room {
            return Ok(false);
        }
        for page in missing {
            let mut bytes = vec![0; to_usize(PAGE.min(device.size() - page * PAGE))];
            device.read_at(&mut bytes, DiskOffset(page * PAGE))?;
            self.pages.insert(page, bytes.into());
        }
        Ok(true)
    }

    pub(super) fn is_half_full(&self) -> bool {
        self.pages.len() as u64 > MAX_PAGES / 2
    }
}

/// A disk as it was before the writes that an [`UndoBuffer`] covers.
pub(super) struct UndoneDevice<'a>(pub(super) &'a dyn Device, pub(super) &'a UndoBuffer);

impl Device for UndoneDevice<'_> {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read_at(&self, buf: &mut [u8], offset: DiskOffset) -> io::Result<()> {
        self.0.read_at(buf, offset)?;
        for (page, bytes) in self.1.pages.range(pages(offset, buf.len() as u64)) {
            overlay(buf, offset.0, bytes, page * PAGE);
        }
        Ok(())
    }
}
