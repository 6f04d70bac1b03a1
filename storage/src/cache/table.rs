//! All the bookkeeping of a cache. It is behind one lock, which is never held for a copy or for I/O.

use super::account::Account;
use super::pending::Flights;
use super::slots::{Key, List, Segment, SlotId, Slots, Standing};
use super::{BLOCK, CacheCounters, Replacement};
use crate::{CacheClass, IoHint, Priority};

#[derive(Default)]
pub(super) struct Member {
    tenant: usize,
    is_open: bool,
    pub(super) counters: CacheCounters,
    pub(super) flights: Flights,
}

pub(super) struct Table {
    pub(super) slots: Slots,
    pub(super) accounts: Vec<Account>,
    disks: Vec<Member>,
    /// With plain LRU, the one list that every block is in.
    plain: Option<List>,
    free: List,
    /// Free slots that someone was still copying from when their turn came.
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
            plain: (replacement == Replacement::Lru).then(List::default),
            free: List::default(),
            busy: Vec::new(),
            clock: 0,
        }
    }

    #[expect(clippy::cast_possible_truncation, reason = "each disk is an open file")]
    pub(super) fn open_disk(&mut self, tenant: usize) -> u32 {
        let vacant = self.disks.iter().position(|disk| !disk.is_open);
        let index = vacant.unwrap_or_else(|| {
            self.disks.push(Member::default());
            self.disks.len() - 1
        });
        self.disks[index] = Member {
            tenant,
            is_open: true,
            ..Member::default()
        };
        index as u32
    }

    /// None of its blocks may be left.
    pub(super) fn close_disk(&mut self, disk: u32) {
        self.disk(disk).is_open = false;
    }

    pub(super) fn disk(&mut self, disk: u32) -> &mut Member {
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
        class.priority != Priority::Bypass || self.plain.is_some()
    }

    fn enlist(&mut self, id: SlotId, standing: Standing) {
        let disk = self.slots.key(id).disk;
        self.slots.set_standing(id, standing);
        self.count(disk, standing.class.id, |it| it.bytes += BLOCK);
        let account = &mut self.accounts[self.disks[disk as usize].tenant];
        account.held += 1;
        let list = self.plain.as_mut().unwrap_or(account.list(standing));
        self.slots.push(list, id);
    }

    fn delist(&mut self, id: SlotId) -> Standing {
        let (disk, standing) = (self.slots.key(id).disk, self.slots.standing(id));
        self.count(disk, standing.class.id, |it| it.bytes -= BLOCK);
        let account = &mut self.accounts[self.disks[disk as usize].tenant];
        account.held -= 1;
        let list = self.plain.as_mut().unwrap_or(account.list(standing));
        self.slots.pull(list, id);
        standing
    }

    pub(super) fn remove(&mut self, id: SlotId) -> Standing {
        let standing = self.delist(id);
        self.slots.unname(id);
        self.slots.push(&mut self.free, id);
        standing
    }

    /// A guest reads a cached block. Reading on from the middle of one is not a `new_use`.
    pub(super) fn touch(&mut self, id: SlotId, hint: IoHint, new_use: bool) {
        let clock = self.clock;
        self.account(self.slots.key(id).disk).last_active = clock;
        if hint.reclassifies && !self.admits(hint.cache_class) {
            self.remove(id);
            return;
        }
        let mut standing = self.delist(id);
        if hint.reclassifies {
            standing.class = hint.cache_class;
        }
        if !std::mem::take(&mut standing.is_unread) && new_use {
            standing.segment = Segment::Protected;
        }
        self.enlist(id, standing);
    }

    pub(super) fn reclassify(&mut self, id: SlotId, class: CacheClass) {
        if class.priority == Priority::Bypass {
            self.remove(id);
        } else if self.slots.standing(id).class != class {
            let standing = self.delist(id);
            self.enlist(id, Standing { class, ..standing });
        }
    }

    /// Takes a slot that nobody else can reach, until it is [settled](Self::settle).
    pub(super) fn reserve(
        &mut self,
        disk: u32,
        is_pinned: impl Fn(SlotId) -> bool,
    ) -> Option<SlotId> {
        self.clock += 1;
        self.account(disk).last_active = self.clock;
        self.account(disk).reserved += 1;
        let slot = self.vacancy(self.disks[disk as usize].tenant, is_pinned);
        self.account(disk).reserved -= u64::from(slot.is_none());
        slot
    }

    /// Ends a reservation. Without a standing, or if the block is cached already, the slot is freed.
    pub(super) fn settle(&mut self, id: SlotId, key: Key, standing: Option<Standing>) {
        self.account(key.disk).reserved -= 1;
        match standing.filter(|_| self.slots.find(key).is_none()) {
            Some(standing) => {
                self.slots.name(id, key);
                self.enlist(id, standing);
            }
            None => self.slots.push(&mut self.free, id),
        }
    }

    fn vacancy(&mut self, tenant: usize, is_pinned: impl Fn(SlotId) -> bool) -> Option<SlotId> {
        if let Some(index) = self.busy.iter().position(|&id| !is_pinned(id)) {
            return Some(self.busy.swap_remove(index));
        }
        loop {
            if let Some(id) = self.free.oldest() {
                self.slots.pull(&mut self.free, id);
                if !is_pinned(id) {
                    return Some(id);
                }
                self.busy.push(id);
            } else if let Some(id) = self.slots.fresh() {
                return Some(id);
            } else {
                let victim = self.victim(tenant)?;
                let disk = self.slots.key(victim).disk;
                let class = self.remove(victim).class;
                self.count(disk, class.id, |it| it.evictions += 1);
            }
        }
    }

    /// Borrowed space is taken back from a tenant that has let the whole cache turn over without
    /// using it, or else from the one that has most. Priorities play no part between tenants.
    fn victim(&self, tenant: usize) -> Option<SlotId> {
        if let Some(list) = &self.plain {
            return list.oldest();
        }
        let is_idle = |it: &Account| self.clock - it.last_active > self.slots.used().into();
        let accounts = self.accounts.iter();
        let borrowers = accounts.filter(|it| it.borrowed() > 0 && it.held > 0);
        let loser = borrowers.max_by_key(|it| (is_idle(it), it.borrowed()));
        loser.unwrap_or(&self.accounts[tenant]).victim()
    }
}
