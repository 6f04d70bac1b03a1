//! Notes which files are written in place. No commit says so, and no write waits for this.

use std::mem;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use super::Transaction;
use super::context::{Post, Report, Shared};
use super::follow::Attached;
use crate::model::changes::{Overwrites, backdated_write};
use crate::model::contract::State;
use crate::model::error::Result;
use crate::model::file::FileId;
use crate::model::map::{BlockMap, DATA};
use crate::model::namespace::Namespace;
use crate::model::span::Span;
use crate::model::to_usize;
use crate::model::volume::Reader;

const SLOTS: usize = 256;

/// What the queues' threads have seen since the tracker last asked.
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

    /// Takes note of a write that is about to be made.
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

    fn take(&self) -> Overwrites {
        let mut noted = self.lock();
        self.recent.iter().for_each(|slot| slot.store(0, Relaxed));
        mem::take(&mut noted)
    }
}

impl Post {
    pub(super) fn collect_overwrites(&mut self) {
        self.backdated.add(self.guard.overwrites.take());
    }
}

impl Attached {
    /// Reports the backdated writes whose data has come after their inode, with no commit to
    /// follow. Without `now`, the writes have stopped.
    pub(super) fn report_late_writes(
        &self,
        post: &mut Post,
        shared: &mut Shared,
        now: Option<Instant>,
    ) -> Result<()> {
        post.collect_overwrites();
        let operations = {
            let reader = Reader::new(&*shared.device, &post.volume);
            let tree = self.indexed.state.tree(&reader)?;
            let mut names = Namespace::new(&*tree, &self.indexed.names);
            let files = post.backdated.check(&*tree, now)?.into_iter();
            let writes = files.filter_map(|file| backdated_write(&mut names, file).transpose());
            writes.collect::<Result<Vec<_>>>()?
        };
        if !operations.is_empty() {
            let transaction = Transaction {
                number: post.number_for(self.indexed.state.status()),
                operations,
                records: Vec::new(),
                touched: Vec::new(),
            };
            post.report(shared, &Report::Committed(transaction));
        }
        Ok(())
    }
}
