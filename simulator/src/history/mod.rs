//! Random operations on a disk with a history, with a kill and a power cut after every write or
//! sync of any file.
//!
//! After each crash a daemon is started on what is left, and must find that:
//!
//! 1. The disk has what was acknowledged, or after a power cut what was flushed.
//! 2. Every point that it lists is exact.
//! 3. Every point that was listed still is, unless it has expired or was reported as lost.
//! 4. A rollback has either not begun or is complete.
//!
//! No request may fail, whatever happens to the history's storage. Every third run has a write-back
//! log below the history.

mod oracle;

use std::collections::BTreeSet;
use std::mem;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use blksight_storage::{BlockSet, Buffers, Direction, History, Host as _, Image, IoHint};
use blksight_storage::{Retention, Route, Store, Transfer};
use fastrand::Rng;

use self::oracle::{BLOCK, Content, Oracle, Recovered, WINDOW, is_mixture, zeros_like};
use crate::machine::{Health, Host, Machine};
use crate::storage::Io;
use crate::{MemoryDisk, lock, to_usize};

const OPERATIONS: usize = 90;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Operation {
    Write,
    WriteZeroes,
    Discard,
    Flush,
    Point,
    Snapshot,
    DeleteSnapshot,
    Step,
    Rollback,
    Shred,
    Kill,
    Restart,
    PowerCut,
    Migrate,
    ForeignWrite,
    FailStorage,
}

/// What a run has covered.
#[derive(Debug, Default)]
pub struct HistoryOutcome {
    /// How many crashes were recovered from.
    pub crashes: usize,
    /// How many points were compared after them.
    pub points_compared: usize,
    /// The operations that took effect, and the reasons for which points were dropped.
    pub seen: BTreeSet<String>,
}

struct Run {
    rng: Rng,
    host: Host,
    retention: Retention,
    image: Image,
    oracle: Oracle,
    names: Vec<(String, u64)>,
    last_end: u64,
    outcome: HistoryOutcome,
}

fn block_bytes(index: usize) -> Range<u64> {
    let start = WINDOW.start + index as u64 * BLOCK;
    start..(start + BLOCK).min(WINDOW.end)
}

impl Run {
    fn history(&self) -> Arc<History> {
        Arc::clone(self.image.history().expect("it was opened with one"))
    }

    fn step_log(&self) {
        self.image.write_back().map(|it| it.step(&self.image));
    }

    fn choose_bytes(&mut self) -> Range<u64> {
        let unit = if self.rng.u8(..5) == 0 { 512 } else { BLOCK };
        let start = match self.rng.u8(..3) {
            0 if self.last_end < WINDOW.end => self.last_end,
            _ => self.rng.u64(WINDOW) / unit * unit,
        };
        let longest = if self.rng.u8(..6) == 0 { 24 } else { 3 };
        self.last_end = (start + self.rng.u64(1..=longest) * unit).min(WINDOW.end);
        start..self.last_end
    }

    /// The disk with `data` at `offset`.
    fn with(&self, data: &[u8], offset: u64) -> Content {
        let mut bytes = self.oracle.disk.concat();
        bytes[to_usize(offset - WINDOW.start)..][..data.len()].copy_from_slice(data);
        bytes.chunks(to_usize(BLOCK)).map(Arc::from).collect()
    }

    /// Writes as a queue's thread does.
    fn write(&mut self, bytes: Range<u64>) -> Result<()> {
        let mut data = vec![0; to_usize(bytes.end - bytes.start)];
        self.rng.fill(&mut data);
        let (buffers, offset, hint) = (&Buffers::from_slice(&data), bytes.start, IoHint::default());
        let transfer = Transfer {
            direction: Direction::Write,
            buffers,
            offset,
            hint,
        };
        match self.image.store().route(&transfer) {
            Route::Inline => self.host.write(buffers, offset, hint)?,
            _ => self.image.write_at(&data, offset)?,
        }
        self.oracle.set_disk(self.with(&data, offset));
        Ok(())
    }

    /// Takes a point that leaves out random blocks. `None` if the history has failed.
    fn take_point(&mut self) -> Option<u64> {
        let (mut unused, mut content) = (BlockSet::new(WINDOW.end), self.oracle.disk.clone());
        let percent = self.rng.u8(..70);
        for (index, block) in content.iter_mut().enumerate() {
            if block.len() as u64 == BLOCK && self.rng.u8(..100) < percent {
                unused.insert_within(&block_bytes(index));
                *block = zeros_like(block);
            }
        }
        let number = self.history().take_point(&self.image, |_| unused).ok()?;
        self.oracle.points.insert(number, content);
        Some(number)
    }

    fn roll_back(&mut self, target: u64) -> Result<()> {
        let history = self.history();
        if !history.has_current_point() {
            self.oracle
                .points
                .insert(history.last_point()? + 1, self.oracle.disk.clone());
        }
        // A failure would leave the image closed, for the next daemon to finish.
        let health = mem::replace(&mut lock(&self.host.machine).health, Health::Good);
        let result = history.roll_back(&self.image, target);
        lock(&self.host.machine).health = health;
        let (disk, point) = (
            oracle::read(self.image.store())?,
            self.oracle.points[&target].clone(),
        );
        match result {
            Err(error) if error.kind() == std::io::ErrorKind::StorageFull => return Ok(()),
            result => self.oracle.points.insert(result?.1, point.clone()),
        };
        let kept = point.iter().map(|it| {
            if self.oracle.shredded.contains(it) {
                zeros_like(it)
            } else {
                Arc::clone(it)
            }
        });
        ensure!(is_restored(&disk, &kept.collect()), "the rollback is wrong");
        self.oracle.set_disk(disk);
        self.oracle.flushed();
        self.outcome.seen.insert("rolled back".into());
        Ok(())
    }

    /// A file is written, overwritten in place after a point, and shredded after another.
    fn shred(&mut self) -> Result<()> {
        let (index, history) = (self.rng.usize(..self.oracle.disk.len() - 1), self.history());
        let (bytes, mut secrets) = (block_bytes(index), Vec::new());
        for _ in 0..2 {
            self.write(bytes.clone())?;
            history.set_marked(&bytes, true);
            secrets.push(Arc::clone(&self.oracle.disk[index]));
            self.take_point();
        }
        self.oracle.shredded.extend(secrets.clone());
        let log = self.image.write_back().cloned();
        log.iter().for_each(|it| it.note_shredding());
        history.shred(&bytes);
        self.write(bytes.clone())?;
        history.set_marked(&bytes, false);
        let is_finished = history.finish_shredding().is_ok();
        log.map_or(Ok(()), |it| it.finish_shredding())?;
        let machine = lock(&self.host.machine);
        let has_secret = |file: Vec<u8>| {
            secrets
                .iter()
                .any(|it| file.windows(32).any(|at| *at == it[..32]))
        };
        let is_erased = !machine.history_files().any(has_secret);
        ensure!(
            is_erased && is_finished || machine.has_failed,
            "shredded data is in the history"
        );
        Ok(())
    }

    fn reopen(&mut self) -> Result<()> {
        // The next daemon finds working storage, which shows whether stale points were left valid.
        lock(&self.host.machine).health = Health::Good;
        self.image = oracle::open(&self.host, self.retention)?;
        Ok(())
    }

    fn perform(&mut self, operation: Operation) -> Result<()> {
        let (bytes, history) = (self.choose_bytes(), self.history());
        let len = bytes.end - bytes.start;
        let zeroed = self.with(&vec![0; to_usize(len)], bytes.start);
        match operation {
            Operation::Write => self.write(bytes)?,
            Operation::WriteZeroes => {
                self.image.zero(bytes.start, len)?;
                self.oracle.set_disk(zeroed);
            }
            Operation::Discard => {
                self.image.discard(bytes.start, len)?;
                let found = oracle::read(self.image.store())?;
                let mut blocks = found.iter().zip(zeroed.iter().zip(&self.oracle.disk));
                ensure!(
                    blocks.all(|(it, (new, old))| it == new || it == old),
                    "a wrong discard"
                );
                self.oracle.set_disk(found);
            }
            Operation::Flush => {
                self.image.flush()?;
                self.oracle.flushed();
            }
            Operation::Point => drop(self.take_point()),
            Operation::Snapshot => {
                let name = format!("s{}", self.rng.u32(..));
                let named = self
                    .take_point()
                    .map(|it| history.name_point(&self.image, it, &name));
                self.names
                    .extend(named.and_then(Result::ok).map(|it| (name, it.number)));
            }
            Operation::DeleteSnapshot => {
                self.names
                    .pop()
                    .inspect(|(name, _)| drop(history.delete_name(name)));
            }
            Operation::Step => {
                self.host.sleep(Duration::from_millis(self.rng.u64(..4000)));
                self.step_log();
                history.step(&self.image);
                let (machine, limit) = (lock(&self.host.machine), self.retention.size);
                ensure!(
                    machine.history_size() <= limit || machine.has_failed,
                    "it is too large"
                );
            }
            Operation::Rollback => {
                let listed = Vec::from_iter(self.oracle.listed.iter().copied());
                let is_open = history.last_point().is_ok();
                if let Some(target) = self.rng.choice(listed).filter(|_| is_open) {
                    self.roll_back(target)?;
                }
            }
            Operation::Shred => self.shred()?,
            Operation::Kill => self.reopen()?,
            Operation::Restart => {
                self.image.inactivate()?;
                self.oracle.flushed();
                self.reopen()?;
            }
            Operation::Migrate => {
                self.image.inactivate()?;
                self.oracle.flushed();
                self.image.activate()?;
            }
            Operation::PowerCut => {
                lock(&self.host.machine).cut_power(&mut self.rng);
                self.reopen()?;
                self.oracle.set_disk(oracle::read(self.image.store())?);
                self.oracle.flushed();
            }
            Operation::ForeignWrite => {
                match self.rng.bool() {
                    true => self.image.inactivate()?,
                    // The daemon is killed while the guest is idle.
                    false => {
                        self.image.flush()?;
                        self.host.sleep(Duration::from_millis(200));
                        history.step(&self.image);
                    }
                }
                self.host
                    .change(|it| it.change_image(Io::WriteZeroes(bytes.start, len)));
                self.host.stamp(true)?;
                self.host.moments.iter().for_each(|it| lock(it).clear());
                self.oracle.set_disk(zeroed);
                self.reopen()?;
            }
            Operation::FailStorage => {
                let kinds = [Health::FailsOnce, Health::FailsFrom];
                lock(&self.host.machine).health = kinds[self.rng.usize(..2)](self.rng.u32(..12));
            }
        }
        Ok(())
    }

    /// Finds the points that are listed now, and checks that none has gone without a reason.
    fn update_listed(&mut self, history: &History, operation: Operation) -> Result<()> {
        let machine = lock(&self.host.machine).clone();
        let has_failed = machine.has_failed;
        let found = Recovered::from(machine)?;
        let mut losses = history.take_losses();
        losses.extend(self.history().take_losses());
        self.outcome
            .seen
            .extend(losses.iter().map(|it| it.reason.clone()));
        let mut listed: BTreeSet<_> = found.points.keys().copied().collect();
        // Whether the files of a failed history still have their points depends on the next write.
        if self.history().last_point().is_err() {
            listed.clear();
        }
        let may_have_expired = self.retention.keep < Duration::MAX;
        for number in self.oracle.listed.difference(&listed) {
            let covers = |(first, last)| (first..=last).contains(number);
            let is_reported = losses.iter().any(|it| it.points.is_none_or(covers));
            let is_named = self.names.iter().any(|it| it.1 == *number);
            ensure!(
                is_reported || may_have_expired && !is_named,
                "point {number} has vanished"
            );
            self.outcome
                .seen
                .extend((!is_reported).then(|| "expired".into()));
            let is_full = losses.iter().all(|it| it.reason.contains("history_size"));
            let has_unnamed = found
                .points
                .values()
                .any(|it| it.0.names.is_empty() && self.oracle.listed.contains(&it.0.number));
            ensure!(
                !(is_named && is_full && has_unnamed),
                "snapshot {number} was dropped too early"
            );
        }
        let is_excused = has_failed || operation == Operation::ForeignWrite;
        let is_false = losses.iter().any(|it| !it.reason.contains("history_size"));
        ensure!(
            is_excused || !is_false,
            "a loss without a cause: {losses:?}"
        );
        self.names.retain(|it| listed.contains(&it.1));
        self.oracle.listed = listed;
        Ok(())
    }

    fn step(&mut self, operation: Operation) -> Result<()> {
        let (mut before, history) = (self.oracle.clone(), self.history());
        self.perform(operation)?;
        ensure!(
            oracle::read(self.image.store())? == self.oracle.disk,
            "a stale read"
        );
        self.update_listed(&history, operation)?;
        if operation == Operation::PowerCut {
            let mut blocks = self.oracle.disk.iter().zip(&before.versions);
            ensure!(
                blocks.all(|(it, versions)| is_mixture(it, versions, &versions[0])),
                "flushed data is lost"
            );
        }
        if operation == Operation::Shred {
            // It writes one block three times.
            before.versions = self.oracle.versions.clone();
        }
        for (index, machine) in self.host.take_moments().into_iter().enumerate() {
            // A power cut can hide a foreign write that came within the synced lease.
            for is_power_cut in [false, operation != Operation::ForeignWrite] {
                let mut machine = machine.clone();
                if is_power_cut {
                    machine.cut_power(&mut self.rng);
                }
                let context = || format!("after I/O {index}, power cut: {is_power_cut}");
                let found = Recovered::from(machine).with_context(context)?;
                let is_any_version = is_power_cut || operation == Operation::Shred;
                self.oracle
                    .check_points(&before, &found)
                    .with_context(context)?;
                let newest = found.points.values().next_back();
                let newest = newest.filter(|_| operation == Operation::Rollback);
                match newest
                    .filter(|it| it.0.restored.is_some() && !before.listed.contains(&it.0.number))
                {
                    Some((_, point)) => ensure!(
                        is_restored(&found.disk, point),
                        "a partial rollback {}",
                        context()
                    ),
                    None if operation == Operation::Rollback => before
                        .check_disk(&before, &found, is_power_cut)
                        .with_context(context)?,
                    None => self
                        .oracle
                        .check_disk(&before, &found, is_any_version)
                        .with_context(context)?,
                }
                self.outcome.crashes += 1;
                self.outcome.points_compared += found.points.len();
            }
        }
        Ok(())
    }
}

/// Whether `disk` has every block that `point` uses. The others may contain anything.
fn is_restored(disk: &Content, point: &Content) -> bool {
    disk.iter()
        .zip(point)
        .all(|(found, point)| found == point || *point == zeros_like(point))
}

/// Makes one run of the history's simulation. A seed repeats it.
pub fn run_history(seed: u64) -> Result<HistoryOutcome> {
    use Operation::*;
    let mut rng = Rng::with_seed(seed);
    let mut disk = MemoryDisk::zeroed(WINDOW.end);
    for offset in WINDOW.step_by(3 * to_usize(BLOCK)) {
        disk.write(&rng.u64(..).to_le_bytes(), offset);
    }
    let host = Host {
        machine: Arc::new(Mutex::new(Machine::new(&disk))),
        moments: Some(Arc::default()),
    };
    let has_log = seed % 3 == 2;
    lock(&host.machine).has_log = has_log;
    let size = [u64::MAX, 320 << 10][rng.usize(..2)];
    let retention = Retention::new(
        size,
        [Duration::MAX, Duration::from_secs(6)][rng.usize(..2)],
    );
    let mut run = Run {
        image: oracle::open(&host, retention)?,
        oracle: Oracle::new(oracle::read(&host)?),
        rng,
        host,
        retention,
        names: Vec::new(),
        last_end: WINDOW.start,
        outcome: HistoryOutcome::default(),
    };
    let mut operations = [
        [Write; 10],
        [Write; 10],
        [
            Point, Point, Point, Point, Step, Step, Step, Step, Flush, Flush,
        ],
    ]
    .concat();
    operations.extend([
        WriteZeroes,
        Discard,
        Snapshot,
        Snapshot,
        DeleteSnapshot,
        Rollback,
        Shred,
    ]);
    operations.extend([Kill, Restart, PowerCut, Migrate]);
    operations.extend(
        run.rng
            .choice([None, None, Some(ForeignWrite), Some(FailStorage)])
            .flatten()
            // The log would refuse the image, as the integration tests show.
            .filter(|it| !(has_log && *it == ForeignWrite)),
    );
    let mut done = Vec::new();
    for _ in 0..OPERATIONS {
        let operation = operations[run.rng.usize(..operations.len())];
        done.push(operation);
        let last = &done[done.len().saturating_sub(12)..];
        (run.step(operation)).with_context(|| format!("with seed {seed}, after {last:?}"))?;
    }
    Ok(run.outcome)
}
