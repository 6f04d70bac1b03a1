//! A model of a driver and a device, whose device dies before any one of its stores.

use std::collections::BTreeSet;

use fastrand::Rng;
use tempfile::TempDir;
use vm_memory::{ByteValued, Bytes, GuestAddress};

use super::*;

const SIZE: u16 = 8;
const AVAIL: u64 = 0x1000;
const USED: u64 = 0x2000;

struct Model {
    inflight: Arc<InflightFile>,
    memory: Memory,
    rng: Rng,
    /// The driver's view: the chains that it waits for, and its indices.
    waiting: BTreeSet<u16>,
    offered: u16,
    used: u16,
    _directory: TempDir,
}

impl Model {
    fn new(seed: u64, start: u16) -> Self {
        let directory = TempDir::new().unwrap();
        let mut model = Self {
            inflight: Arc::new(InflightFile::open(&directory.path().join("socket")).unwrap()),
            memory: Memory::from_ranges(&[(GuestAddress(0), 0x3000)]).unwrap(),
            rng: Rng::with_seed(seed),
            waiting: BTreeSet::new(),
            offered: 0,
            used: 0,
            _directory: directory,
        };
        model.restart_driver(start);
        model
    }

    fn restart_driver(&mut self, start: u16) {
        (self.waiting, self.offered, self.used) = (BTreeSet::new(), start, start);
        let zeros = [0; 0x3000];
        self.memory.write_slice(&zeros, GuestAddress(0)).unwrap();
        self.put(AVAIL + 2, start.to_le());
        self.put(USED + 2, start.to_le());
    }

    fn put(&self, address: u64, value: impl ByteValued) {
        self.memory.write_obj(value, GuestAddress(address)).unwrap();
    }

    fn ring(&self, next_avail: u16) -> QueueState {
        QueueState {
            size: SIZE,
            avail_ring: AVAIL,
            used_ring: USED,
            next_avail,
            ..QueueState::default()
        }
    }

    fn offer(&mut self) {
        let head = self.rng.u16(..SIZE);
        if self.waiting.insert(head) {
            self.put(AVAIL + 4 + 2 * u64::from(self.offered % SIZE), head.to_le());
            self.offered = self.offered.wrapping_add(1);
            self.put(AVAIL + 2, self.offered.to_le());
        }
    }

    fn recover(&mut self) -> (QueueState, Option<Unanswered>) {
        let base = self.rng.choice([self.used, self.offered]).unwrap();
        let found = self.inflight.unanswered(0, &self.ring(base), &self.memory);
        let next = found.as_ref().map_or(self.used, Unanswered::next_avail);
        (self.ring(next), found)
    }

    /// Runs one device until it dies. Panics unless it recovers exactly what the driver waits for.
    fn run_until_killed(&mut self) {
        let (ring, found) = self.recover();
        let addrs = VringAddrs::of(&ring);
        let mut held: Vec<_> = found.iter().flat_map(Unanswered::heads).collect();
        let rest = 0..self.offered.wrapping_sub(ring.next_avail);
        let rest = rest.map(|n| addrs.avail_entry(ring.next_avail.wrapping_add(n), &self.memory));
        let mut all: Vec<_> = rest.flatten().chain(held.clone()).collect();
        all.sort_unstable();
        assert_eq!(all, Vec::from_iter(self.waiting.clone()));

        let inflight_ring =
            InflightRing::begin(&self.inflight, 0, &ring, self.used, found.as_ref()).unwrap();
        let (mut taken, mut answered) = (0, 0);
        let dies = |rng: &mut Rng| rng.u8(..24) == 0;
        while !dies(&mut self.rng) {
            self.offer();
            let next = ring.next_avail.wrapping_add(index_of(taken));
            if next != self.offered && self.rng.bool() {
                let head = addrs.avail_entry(next, &self.memory).unwrap();
                if dies(&mut self.rng) {
                    return inflight_ring
                        .set_slot(head, TAKEN | (inflight_ring.first_taken + taken));
                }
                inflight_ring.take(head, taken);
                taken += 1;
                held.push(head);
                continue;
            }
            self.rng.shuffle(&mut held);
            let batch = held.split_off(self.rng.usize(held.len().saturating_sub(3)..=held.len()));
            let mut end = self.used;
            for &head in &batch {
                inflight_ring.answer(head, answered);
                if dies(&mut self.rng) {
                    return;
                }
                let entry = [u32::from(head), 1].map(u32::to_le);
                self.put(USED + 4 + 8 * u64::from(end % SIZE), entry);
                (answered, end) = (answered + 1, end.wrapping_add(1));
                if dies(&mut self.rng) {
                    return;
                }
            }
            self.used = end;
            self.put(USED + 2, end.to_le());
            self.waiting.retain(|head| !batch.contains(head));
        }
    }
}

#[test]
fn next_server_finds_the_unanswered_requests_wherever_the_device_died() {
    for seed in 0..40 {
        let mut model = Model::new(seed, if seed % 2 == 0 { 0 } else { u16::MAX - 50 });
        (0..500).for_each(|_| model.run_until_killed());
    }
}

#[test]
fn entries_of_an_earlier_driver_at_the_same_addresses_are_ignored() {
    let mut model = Model::new(1, 0);
    for round in 0..4000 {
        // The old driver's used index is often the new one's, which is the hardest case.
        model.inflight.clear_rings();
        model.restart_driver(if round % 2 == 0 { 0 } else { u16::MAX - 3 });
        model.run_until_killed();
        model.restart_driver(0);
        (0..model.rng.u8(..12)).for_each(|_| model.offer());
        model.run_until_killed();
    }
}
