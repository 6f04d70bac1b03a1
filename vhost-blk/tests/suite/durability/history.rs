//! What a driver was promised and when, and what a power cut may leave of it.

use fastrand::Rng;

use super::recorder::{Entry, Recorder, put};
use crate::support::{Driver, OK};

const SECTOR: usize = 512;
pub(super) const SIZE: usize = 512 << 10;
/// Every byte of the disk at first.
pub(super) const BLANK: u8 = 0xee;
/// Each request of a round has a part of the disk to itself.
const LANES: usize = 8;

/// One request's effect on one sector. Times are the recorder's.
#[derive(Clone, Debug)]
struct Version {
    /// What fills the sector. `None` after a discard, which may leave anything.
    stamp: Option<u32>,
    sent: usize,
    /// When the driver learnt that it was durable.
    promised: Option<usize>,
}

/// Each sector's versions, oldest first.
pub(super) struct History(Vec<Vec<Version>>);

impl History {
    /// Sends rounds of writes, erasures and flushes, which are in flight together on two queues.
    pub(super) fn make(vm: &mut Driver, disk: &Recorder, flushes: bool, rng: &mut Rng) -> Self {
        let blank = Version {
            stamp: Some(u32::from_le_bytes([BLANK; 4])),
            sent: 0,
            promised: Some(0),
        };
        let mut sectors = vec![vec![blank]; SIZE / SECTOR];
        let mut second = vm.add_ring(1);
        let (guest, rings) = (&vm.guest, [&mut vm.ring, &mut second]);
        let (lane_len, mut stamp) = (sectors.len() / LANES, 0);
        for _ in 0..if flushes { 40 } else { 10 } {
            // A flush covers what was answered before it was sent, which is all earlier rounds.
            let answered: Vec<_> = sectors.iter().map(Vec::len).collect();
            let mut pending = Vec::new();
            for lane in 0..LANES {
                let queue = rng.usize(..2);
                if flushes && rng.u8(..16) == 0 {
                    pending.push((queue, rings[queue].offer(&guest.flush()), None));
                    continue;
                }
                // Half are whole pages, as direct I/O needs if it is to take its shortest way.
                let unit = if rng.bool() { 8 } else { 1 };
                let count = unit * rng.usize(1..=24 / unit);
                let first = lane * lane_len + unit * rng.usize(..=(lane_len - count) / unit);
                let (offset, len) = ((first * SECTOR) as u64, count * SECTOR);
                stamp += 1;
                let (request, stamp) = match rng.u8(..10) {
                    0 => (guest.discard(offset, len), None),
                    1 | 2 => (guest.write_zeroes(offset, len, rng.bool()), Some(0)),
                    _ => {
                        let data = u32::to_le_bytes(stamp).repeat(len / 4);
                        (guest.write(offset, &data), Some(stamp))
                    }
                };
                let version = Version {
                    stamp,
                    sent: disk.now(),
                    promised: None,
                };
                let range = first..first + count;
                (sectors[range.clone()].iter_mut()).for_each(|it| it.push(version.clone()));
                pending.push((queue, rings[queue].offer(&request), Some(range)));
            }
            for (queue, pending, range) in pending {
                assert_eq!(rings[queue].wait(pending).status, OK);
                let now = disk.now();
                match range {
                    None => {
                        for (versions, answered) in sectors.iter_mut().zip(&answered) {
                            versions[answered - 1].promised.get_or_insert(now);
                        }
                    }
                    Some(range) if !flushes => {
                        for versions in &mut sectors[range] {
                            versions.last_mut().unwrap().promised = Some(now);
                        }
                    }
                    Some(_) => {}
                }
            }
        }
        Self(sectors)
    }

    /// Each sector must contain its last version that was promised by the time `cut`, or a later
    /// one.
    pub(super) fn check(&self, found: &[u8], cut: usize) -> Result<(), String> {
        assert_eq!(found.len(), SIZE);
        for (sector, (found, versions)) in found.chunks(SECTOR).zip(&self.0).enumerate() {
            let is_promised = |it: &Version| it.promised.is_some_and(|time| time <= cut);
            let allowed = &versions[versions.iter().rposition(is_promised).unwrap()..];
            let stamp = u32::from_le_bytes(found[..4].try_into().unwrap());
            let is_whole = found[4..] == found[..SECTOR - 4];
            let mut sent = allowed.iter().filter(|it| it.sent <= cut);
            if !sent.any(|it| it.stamp.is_none_or(|it| is_whole && it == stamp)) {
                return Err(format!(
                    "after a cut at {cut}, sector {sector} holds {stamp}, not one of {allowed:?}"
                ));
            }
        }
        Ok(())
    }
}

/// The file after a power cut that follows `entries`: what was synced, and some sectors of the rest.
pub(super) fn after_cut(start: &[u8], entries: &[Entry], rng: &mut Rng) -> Vec<u8> {
    let synced = entries.iter().rposition(|it| matches!(it, Entry::Sync));
    let (mut file, survival_rate) = (start.to_vec(), [0.0, 0.2, 0.5, 0.9][rng.usize(..4)]);
    for (index, entry) in entries.iter().enumerate() {
        match entry {
            Entry::Sync => {}
            Entry::Write(offset, data) if Some(index) < synced => put(&mut file, *offset, data),
            Entry::Write(offset, data) => {
                for (number, sector) in data.chunks(SECTOR).enumerate() {
                    if rng.f32() < survival_rate {
                        put(&mut file, offset + number * SECTOR, sector);
                    }
                }
            }
        }
    }
    file
}
