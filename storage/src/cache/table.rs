//! All the bookkeeping of a cache. It is behind one lock, which is never kept during a copy or for
//! I/O.

use super::account::Account;
use super::pending::PendingTransfers;
use super::slots::{BlockState, Key, List, Segment, SlotId, Slots};
use super::{BLOCK, CacheCounters, Replacement};
use crate::{CacheClass, IoHint, Priority};

#[derive(Default)]
pub(super) struct DiskEntry {
    tenant: usize,
    /// Cleared once the disk has no cached block left, so that its id can be reused.
    pub(super) is_open: bool,
    pub(super) counters: CacheCounters,
    pub(super) pending: PendingTransfers,
}

pub(super) struct Table {
    pub(super) slots: Slots,
    pub(super) accounts: Vec<Account>,
    disks: Vec<DiskEntry>,
    /// With plain LRU, the one list that every block is in.
    global_lru: Option<List>,
    free: List,
    /// Free slots that were still pinned when they were to be reused.
    busy: Vec<SlotId>,
    /// Counts the slots that were handed out.
    clock: u64,
}

impl Table {
    pub(super) fn new(capacity: u32, replacement: Replacement) -> Self {
        Self {
            slots: Slots::new(capacity),
            accounts: Vec::new(),
            disks: Vec::new(),
            global_lru: (replacement == Replacement::Lru).then(List::default),
            free: List::default(),
            busy: Vec::new(),
            clock: 0,
        }
    }

    #[expect(clippy::cast_possible_truncation, reason = "each disk is an open file")]
    pub(super) fn open_disk(&mut self, tenant: usize) -> u32 {
        let vacant = self.disks.iter().position(|disk| !disk.is_open);
        let index = vacant.unwrap_or_else(|| {
            self.disks.push(DiskEntry::default());
            self.disks.len() - 1
        });
        self.disks[index] = DiskEntry {
            tenant,
            is_open: true,
            ..DiskEntry::default()
        };
        index as u32
    }

    pub(super) fn disk(&mut self, disk: u32) -> &mut DiskEntry {
        &mut self.disks[disk as usize]
    }

    fn account(&mut self, disk: u32) -> &mut Account {
        &mut self.accounts[self.disks[disk as usize].tenant]
    }

    pub(super) fn count(&mut self, disk: u32, class: u8, change: impl Fn(&mut CacheCounters)) {
        change(&mut self.disk(disk).counters);
        change(self.account(disk).counters(class));
    }

    pub(super) fn admits(&self, class: CacheClass) -> bool {
        class.priority != Priority::Bypass || self.global_lru.is_some()
    }

    fn link(&mut self, id: SlotId, state: BlockState) {
        let disk = self.slots.key(id).disk;
        *self.slots.state(id) = state;
        self.count(disk, state.class.id, |it| it.bytes += BLOCK);
        let account = &mut self.accounts[self.disks[disk as usize].tenant];
        account.cached += 1;
        let list = self.global_lru.as_mut().unwrap_or(account.list(state));
        self.slots.push(list, id);
    }

    fn unlink(&mut self, id: SlotId) -> BlockState {
        let (disk, state) = (self.slots.key(id).disk, *self.slots.state(id));
        self.count(disk, state.class.id, |it| it.bytes -= BLOCK);
        let account = &mut self.accounts[self.disks[disk as usize].tenant];
        account.cached -= 1;
        let list = self.global_lru.as_mut().unwrap_or(account.list(state));
        self.slots.remove(list, id);
        state
    }

    pub(super) fn remove(&mut self, id: SlotId) -> BlockState {
        let state = self.unlink(id);
        self.slots.unhash(id);
        self.slots.push(&mut self.free, id);
        state
    }

    /// Records a guest's read of a cached block. A read that starts in mid-block continues an
    /// earlier one, and is not a `new_use`.
    pub(super) fn touch(&mut self, id: SlotId, hint: IoHint, new_use: bool) {
        self.account(self.slots.key(id).disk).last_active = self.clock;
        if hint.reclassifies && !self.admits(hint.cache_class) {
            self.remove(id);
            return;
        }
        let mut state = self.unlink(id);
        if hint.reclassifies {
            state.class = hint.cache_class;
        }
        if !std::mem::take(&mut state.is_unread) && new_use {
            state.segment = Segment::Protected;
        }
        self.link(id, state);
    }

    pub(super) fn reclassify(&mut self, id: SlotId, class: CacheClass) {
        if class.priority == Priority::Bypass {
            self.remove(id);
        } else if self.slots.state(id).class != class {
            let state = self.unlink(id);
            self.link(id, BlockState { class, ..state });
        }
    }

    /// Takes a slot that nobody else can reach, until [`end_reservation`](Self::end_reservation).
    pub(super) fn reserve(
        &mut self,
        disk: u32,
        is_pinned: impl Fn(SlotId) -> bool,
    ) -> Option<SlotId> {
        self.clock += 1;
        self.account(disk).last_active = self.clock;
        self.account(disk).reserved += 1;
        let slot = self.find_slot(self.disks[disk as usize].tenant, is_pinned);
        self.account(disk).reserved -= u64::from(slot.is_none());
        slot
    }

    /// Ends a reservation. Without a state, or if the block is cached already, the slot is freed.
    pub(super) fn end_reservation(&mut self, id: SlotId, key: Key, state: Option<BlockState>) {
        self.account(key.disk).reserved -= 1;
        match state.filter(|_| self.slots.find(key).is_none()) {
            Some(state) => {
                self.slots.hash(id, key);
                self.link(id, state);
            }
            None => self.slots.push(&mut self.free, id),
        }
    }

    fn find_slot(&mut self, tenant: usize, is_pinned: impl Fn(SlotId) -> bool) -> Option<SlotId> {
        if let Some(index) = self.busy.iter().position(|&id| !is_pinned(id)) {
            return Some(self.busy.swap_remove(index));
        }
        loop {
            if let Some(id) = self.free.oldest() {
                self.slots.remove(&mut self.free, id);
                if !is_pinned(id) {
                    return Some(id);
                }
                self.busy.push(id);
            } else if let Some(id) = self.slots.take_unused() {
                return Some(id);
            } else {
                let victim = self.victim(tenant)?;
                let disk = self.slots.key(victim).disk;
                let class = self.remove(victim).class;
                self.count(disk, class.id, |it| it.evictions += 1);
            }
        }
    }

    /// Borrowed space is taken back from a tenant that was idle while the whole cache turned over,
    /// or else from the one that has borrowed most. Priorities play no part between tenants.
    fn victim(&self, tenant: usize) -> Option<SlotId> {
        if let Some(list) = &self.global_lru {
            return list.oldest();
        }
        let is_idle = |it: &Account| self.clock - it.last_active > self.slots.used().into();
        let accounts = self.accounts.iter();
        let borrowers = accounts.filter(|it| it.borrowed() > 0 && it.cached > 0);
        let victim_account = borrowers.max_by_key(|it| (is_idle(it), it.borrowed()));
        victim_account.unwrap_or(&self.accounts[tenant]).victim()
    }
}
