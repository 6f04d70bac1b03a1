//! The simulated guest: which requests it may send, and what it may expect of the disk.

use std::mem;

use anyhow::{Result, ensure};
use blksight_vhost_blk::Op;

use crate::disk::SECTOR;
use crate::{MemoryDisk, Request, Workload, to_usize};

#[derive(Clone, Copy, PartialEq)]
enum Progress {
    Unsent,
    Sent,
    /// Storage failed, or the daemon died. Any part of it may be on the disk, and it is sent again.
    Interrupted,
    Acknowledged,
}

/// Replays a workload in any order that its flushes and overlaps allow, and retries what fails.
pub(crate) struct Guest {
    workload: &'static Workload,
    progress: Vec<Progress>,
    /// Every request before this one is acknowledged.
    pub(crate) position: usize,
    /// No request from this one on is sent yet.
    pub(crate) limit: usize,
    /// How far past `position` it may send.
    pub(crate) depth: usize,
    /// Every request before this one is flushed.
    pub(crate) flushed: usize,
    /// The image with every acknowledged request applied.
    pub(crate) expected: MemoryDisk,
}

impl Guest {
    pub(crate) fn new(workload: &'static Workload) -> Self {
        Self {
            workload,
            progress: vec![Progress::Unsent; workload.requests.len()],
            position: 0,
            limit: 0,
            depth: 1,
            flushed: 0,
            expected: workload.image.clone(),
        }
    }

    fn window(&self) -> impl Iterator<Item = usize> {
        let end = (self.position + self.depth).min(self.progress.len());
        (self.position..end).filter(|&index| self.progress[index] != Progress::Acknowledged)
    }

    /// The requests that it may send now. None is reordered across a flush or a sync point.
    pub(crate) fn sendable(&self) -> Vec<usize> {
        let (requests, sync_points) = (&self.workload.requests, &self.workload.sync_points);
        let next_sync_point = sync_points.iter().find(|it| it.position > self.position);
        let limit = next_sync_point.map_or(0, |it| it.position.min(self.limit));
        let must_precede = |earlier: &Request, later: &Request| {
            earlier.op == Op::Flush
                || later.op == Op::Flush
                || earlier.overlaps(later.offset, later.len)
        };
        let is_sendable = |&index: &usize| {
            let mut earlier = self.window().take_while(|&it| it < index);
            index < limit
                && self.progress[index] != Progress::Sent
                && !earlier.any(|it| must_precede(&requests[it], &requests[index]))
        };
        self.window().filter(is_sendable).collect()
    }

    pub(crate) fn is_waiting(&self) -> bool {
        self.window()
            .any(|index| self.progress[index] == Progress::Sent)
    }

    /// Whether a read of these bytes would race with one of its writes.
    pub(crate) fn is_changing(&self, offset: u64, len: u64) -> bool {
        self.window()
            .any(|index| self.workload.requests[index].overlaps(offset, len))
    }

    /// Returns whether an earlier attempt may have reached the disk.
    pub(crate) fn send(&mut self, index: usize) -> bool {
        mem::replace(&mut self.progress[index], Progress::Sent) == Progress::Interrupted
    }

    pub(crate) fn acknowledge(&mut self, index: usize) {
        let request = &self.workload.requests[index];
        self.progress[index] = Progress::Acknowledged;
        request.apply_to(&mut self.expected);
        if request.op == Op::Flush {
            self.flushed = index + 1;
        }
        while self.progress.get(self.position) == Some(&Progress::Acknowledged) {
            self.position += 1;
        }
    }

    pub(crate) fn fail(&mut self, index: usize, may_be_on_disk: bool) {
        self.progress[index] = match may_be_on_disk {
            true => Progress::Interrupted,
            false => Progress::Unsent,
        };
    }

    /// The daemon has died, and the next one will get the unanswered requests.
    pub(crate) fn interrupt_all(&mut self) {
        for progress in self.progress.iter_mut().filter(|it| **it == Progress::Sent) {
            *progress = Progress::Interrupted;
        }
    }

    /// Fails unless `disk` has every acknowledged request, and no refused one.
    pub(crate) fn check_acknowledged(&self, disk: &MemoryDisk) -> Result<()> {
        self.check(disk, &self.expected, self.position)
    }

    /// Fails unless `disk` has every flushed request, and nothing that the guest did not send.
    pub(crate) fn check_flushed(&self, disk: &MemoryDisk) -> Result<()> {
        let mut flushed = self.workload.image.clone();
        let requests = &self.workload.requests[..self.flushed];
        requests.iter().for_each(|it| it.apply_to(&mut flushed));
        self.check(disk, &flushed, self.flushed)
    }

    /// Each sector must be as in `base`, or as a request from `first` on may have left it.
    fn check(&self, disk: &MemoryDisk, base: &MemoryDisk, first: usize) -> Result<()> {
        let requests = self
            .workload
            .requests
            .iter()
            .zip(&self.progress)
            .skip(first);
        let sent = requests.filter(|(_, progress)| **progress != Progress::Unsent);
        let sent: Vec<_> = sent.map(|(request, _)| request).collect();
        for (offset, found) in disk.sectors_unlike(base) {
            let explains = |request: &&Request| {
                request.overlaps(offset, 1)
                    && match request.op {
                        Op::Write => {
                            request.data[to_usize(offset - request.offset)..].starts_with(found)
                        }
                        _ => found == [0; SECTOR],
                    }
            };
            ensure!(
                sent.iter().any(explains),
                "the sector at byte {offset} differs from what was acknowledged"
            );
        }
        Ok(())
    }
}
