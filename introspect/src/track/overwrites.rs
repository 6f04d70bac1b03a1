//! Records which files are overwritten in place, which no commit shows. No write is held for this.

use std::mem;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::model::changes::Overwrites;
use crate::model::contract::State;
use crate::model::file::FileId;
use crate::model::map::{BlockMap, DATA};
use crate::model::span::Span;
use crate::model::to_usize;

const SLOTS: usize = 256;

/// The overwrites that the queue threads have seen since the last [`take`](Self::take).
pub(super) struct OverwriteLog {
    /// Keys of some files in `noted`, so that only a file's first write takes the lock.
    recent: [AtomicU64; SLOTS],
    noted: Mutex<Overwrites>,
}

impl Default for OverwriteLog {
    fn default() -> Self {
        Self {
            recent: [const { AtomicU64::new(0) }; SLOTS],
            noted: Mutex::default(),
        }
    }
}

impl OverwriteLog {
    fn lock(&self) -> MutexGuard<'_, Overwrites> {
        self.noted.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Records a write that is about to be made.
    #[inline]
    pub(super) fn note(&self, state: &dyn State, map: &BlockMap, span: Span) {
        for claim in map.data(span).filter(|claim| *claim.ty == DATA) {
            let key = claim.owner.inode ^ claim.owner.subvolume.reverse_bits();
            let slot = &self.recent[to_usize(key) % SLOTS];
            let is_noted = claim.owner != FileId::NONE && slot.load(Relaxed) == key;
            if !is_noted && state.may_change_file(claim.span) {
                let mut noted = self.lock();
                noted.insert(&claim);
                slot.store(key, Relaxed);
            }
        }
    }

    pub(super) fn take(&self) -> Overwrites {
        let mut noted = self.lock();
        self.recent.iter().for_each(|slot| slot.store(0, Relaxed));
        mem::take(&mut noted)
    }
}
