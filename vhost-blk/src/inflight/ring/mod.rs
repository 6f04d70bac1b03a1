//! One ring's part of the in-flight file.
//!
//! Positions in the available and used rings are counted in 64 bits, whose low 16 are the rings'
//! own indices. Each chain has a slot, which says at which position it was last taken or answered:
//!
//! 1. To take a chain, its slot is stored, and then the count of those taken.
//! 2. To answer it, its slot is stored, and then the ring's used index.
//!
//! So either step counts only once its second store has happened, and the process may die anywhere.
//! A chain is unanswered if it was taken below the count, or answered at or above the used index.
//! Nothing is stored after the used index, when the guest may be offering the chain again.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use virtio_queue::QueueState;

use super::{InflightFile, RING_COUNT, RING_WORDS, RINGS, SLOT_WORDS, SLOTS, reserve};
use crate::Memory;
use crate::queue::{QueueProgress, VringAddrs};

// The words of a ring.
const PHASE: usize = 0;
const ADDRS: usize = 1;
const COUNT: usize = 5;

// Its phases.
const UNKNOWN: u64 = 0;
const RUNNING: u64 = 1;
const DRAINED: u64 = 2;

// A slot is zero, or one of these with a position.
const TAKEN: u64 = 1 << 62;
const ANSWERED: u64 = 2 << 62;
const POSITION: u64 = TAKEN - 1;

/// The position of index 0. Those below it are older than any in the ring.
const ORIGIN: u64 = 1 << 16;

#[expect(clippy::cast_possible_truncation, reason = "ring indices wrap")]
fn index_of(position: u64) -> u16 {
    position as u16
}

/// The requests that an earlier process took from a ring and did not answer.
#[derive(Debug)]
pub(crate) struct Unanswered {
    count: u64,
    /// Where each was taken, and its head. The oldest come first.
    chains: Vec<(u64, u16)>,
}

impl Unanswered {
    pub(crate) fn next_avail(&self) -> u16 {
        index_of(self.count)
    }

    pub(crate) fn heads(&self) -> impl ExactSizeIterator<Item = u16> {
        self.chains.iter().map(|&(_, head)| head)
    }
}

impl InflightFile {
    fn ring(&self, index: usize) -> &[AtomicU64] {
        &self.words()[RINGS + index * RING_WORDS..][..RING_WORDS]
    }

    /// A ring's slots, which may be touched only after [`InflightRing::begin`] has allocated them.
    fn slots(&self, index: usize) -> &[AtomicU64] {
        &self.words()[SLOTS + index * SLOT_WORDS..][..SLOT_WORDS]
    }

    fn addrs(&self, index: usize) -> VringAddrs {
        let word = |at: usize| self.ring(index)[ADDRS + at].load(Acquire);
        VringAddrs {
            size: word(0).try_into().unwrap_or(0),
            table: word(1),
            avail: word(2),
            used: word(3),
        }
    }

    /// The rings of the last driver, and how far each had got.
    pub(crate) fn rings(&self) -> impl Iterator<Item = (usize, VringAddrs, QueueProgress)> {
        let is_known = |&index: &usize| self.ring(index)[PHASE].load(Acquire) != UNKNOWN;
        (0..RING_COUNT).filter(is_known).map(|index| {
            let count = self.ring(index)[COUNT].load(Acquire);
            let progress = QueueProgress {
                next_avail: index_of(count),
                served_any: count > ORIGIN,
            };
            (index, self.addrs(index), progress)
        })
    }

    /// The driver has gone, and nobody waits for its requests.
    pub(crate) fn clear_rings(&self) {
        (0..RING_COUNT).for_each(|index| self.ring(index)[PHASE].store(UNKNOWN, Release));
    }

    pub(super) fn may_have_unanswered(&self) -> bool {
        self.rings().any(|(index, _, progress)| {
            progress.served_any && self.ring(index)[PHASE].load(Acquire) == RUNNING
        })
    }

    /// What is unanswered in a ring that is about to start. `None` if nothing is, or if the ring
    /// itself contradicts the file, which then describes another driver.
    pub(crate) fn unanswered(
        &self,
        index: usize,
        ring: &QueueState,
        memory: &Memory,
    ) -> Option<Unanswered> {
        let (words, addrs) = (self.ring(index), VringAddrs::of(ring));
        if words[PHASE].load(Acquire) != RUNNING || self.addrs(index) != addrs {
            return None;
        }
        let (count, used) = (words[COUNT].load(Acquire), addrs.used_index(memory)?);
        let ahead = |index: u16| index.wrapping_sub(used);
        let (open, offered) = (ahead(index_of(count)), ahead(addrs.avail_index(memory)?));
        // VMMs name the used index or the available one as the base.
        if open == 0 || open.max(ahead(ring.next_avail)) > offered || offered > addrs.size {
            return None;
        }
        let answered = count.checked_sub(open.into())?;

        // A ring that has had no answer may be a new driver's. All its entries are still in it.
        let is_fresh = used == 0 && !addrs.has_wrapped(memory);
        let may_be_open =
            |head| !is_fresh || (0..open).any(|at| addrs.avail_entry(at, memory) == Some(head));

        let mut chains = Vec::new();
        for (head, slot) in (0..addrs.size).zip(self.slots(index)) {
            let slot = slot.load(Acquire);
            let (position, at) = (slot & POSITION, index_of(slot));
            let agrees = match slot & !POSITION {
                TAKEN if position < count => {
                    chains.push((position, head));
                    match position >= answered {
                        true => addrs.avail_entry(at, memory) == Some(head),
                        // The guest may have written over its entry. Something has overtaken it.
                        false => !is_fresh,
                    }
                }
                ANSWERED if position >= answered => {
                    chains.push((0, head));
                    may_be_open(head)
                }
                ANSWERED if position + u64::from(addrs.size) >= count => {
                    addrs.used_entry(at, memory) == Some(head.into())
                }
                _ => true,
            };
            if !agrees {
                return None;
            }
        }
        chains.sort_unstable();
        (chains.len() == usize::from(open)).then_some(Unanswered { count, chains })
    }
}

/// Records the requests of a running ring in the in-flight file.
pub(crate) struct InflightRing {
    inflight: Arc<InflightFile>,
    index: usize,
    /// The positions of this run's first new request and of its first answer.
    first_taken: u64,
    first_answered: u64,
}

impl InflightRing {
    /// `used` is the ring's used index.
    pub(crate) fn begin(
        inflight: &Arc<InflightFile>,
        index: usize,
        ring: &QueueState,
        used: u16,
        inherited: Option<&Unanswered>,
    ) -> io::Result<Self> {
        let (words, slots) = (inflight.ring(index), inflight.slots(index));
        let count = if let Some(inherited) = inherited {
            // Otherwise a half-recorded answer would look complete once another took its position.
            for &(position, head) in &inherited.chains {
                slots[usize::from(head)].store(TAKEN | position, Release);
            }
            inherited.count
        } else {
            words[PHASE].store(UNKNOWN, Release);
            let first = SLOTS + index * SLOT_WORDS;
            if let Some((_, file)) = &inflight.file {
                reserve(file, first..first + SLOT_WORDS)?;
            }
            slots.iter().for_each(|slot| slot.store(0, Release));
            let count = ORIGIN + u64::from(ring.next_avail);
            let addrs = VringAddrs::of(ring);
            let values = [addrs.size.into(), addrs.table, addrs.avail, addrs.used];
            for (word, value) in words[ADDRS..].iter().zip(values) {
                word.store(value, Release);
            }
            words[COUNT].store(count, Release);
            words[PHASE].store(RUNNING, Release);
            count
        };
        Ok(Self {
            inflight: Arc::clone(inflight),
            index,
            first_taken: count,
            first_answered: count - u64::from(index_of(count).wrapping_sub(used)),
        })
    }

    /// The chain at `head` is this run's `nth` new one, from 0. Nothing may have been done for it
    /// that cannot be done again.
    #[inline]
    pub(crate) fn take(&self, head: u16, nth: u64) {
        let position = self.first_taken + nth;
        self.set_slot(head, TAKEN | position);
        self.inflight.ring(self.index)[COUNT].store(position + 1, Release);
    }

    /// The chain at `head` is to be this run's `nth` answer, from 0. The used index must not have
    /// passed it yet, and may then pass any number at once.
    #[inline]
    pub(crate) fn answer(&self, head: u16, nth: u64) {
        self.set_slot(head, ANSWERED | (self.first_answered + nth));
    }

    #[inline]
    fn set_slot(&self, head: u16, value: u64) {
        if let Some(slot) = self.inflight.slots(self.index).get(usize::from(head)) {
            slot.store(value, Release);
        }
    }

    /// Every request has been answered.
    pub(crate) fn end(&self) {
        self.inflight.ring(self.index)[PHASE].store(DRAINED, Release);
    }
}

#[cfg(test)]
mod tests;
