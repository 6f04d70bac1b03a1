//! The pending transfers of one disk, and which of them may still be cached.
//!
//! A fill or a write is registered before it touches the image, and removed after its blocks are in
//! the cache. If a write to the same block is pending at any time between, it is unknown which
//! bytes the image ended up with, or which of them the fill saw. Such a transfer is stale, and its
//! data is not cached.

use std::ops::Range;

use crate::overlaps;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    Read,
    ReadAhead,
    Change,
}

struct Entry {
    id: u64,
    blocks: Range<u64>,
    purpose: Purpose,
    is_stale: bool,
}

/// A plain list, since each I/O thread has at most one entry.
#[derive(Default)]
pub(super) struct PendingTransfers {
    entries: Vec<Entry>,
    last_id: u64,
}

impl PendingTransfers {
    pub(super) fn begin(&mut self, blocks: Range<u64>, purpose: Purpose) -> u64 {
        let is_stale = self.any(&blocks, Purpose::Change);
        if purpose == Purpose::Change {
            self.mark_stale(|other| overlaps(other, &blocks));
        }
        self.last_id += 1;
        self.entries.push(Entry {
            id: self.last_id,
            blocks,
            purpose,
            is_stale,
        });
        self.last_id
    }

    pub(super) fn end(&mut self, id: u64) {
        self.entries.retain(|entry| entry.id != id);
    }

    pub(super) fn any(&self, blocks: &Range<u64>, purpose: Purpose) -> bool {
        let mut entries = self.entries.iter();
        entries.any(|entry| entry.purpose == purpose && overlaps(&entry.blocks, blocks))
    }

    pub(super) fn mark_stale(&mut self, is_affected: impl Fn(&Range<u64>) -> bool) {
        for entry in &mut self.entries {
            entry.is_stale |= is_affected(&entry.blocks);
        }
    }

    pub(super) fn is_valid(&self, id: u64) -> bool {
        let mut entries = self.entries.iter();
        entries.any(|entry| entry.id == id && !entry.is_stale)
    }
}
