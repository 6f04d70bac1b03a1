//! Random operations on a disk with a write-back log.
//!
//! A run is made once without a fault, with a kill and a power cut after every write or sync of
//! either device. It is then repeated for every I/O of each device, with each [`DeviceFault`] there.
//!
//! 1. A read, and the disk after a kill, has each sector's latest version.
//! 2. After a power cut, each sector has its flushed version or a later one.
//! 3. An image that opens without its log has all of that too.
//! 4. No request fails for a log that can still be read. Any other failure is reported.

mod oracle;

use std::collections::BTreeSet;
use std::mem;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use blksight_storage::{Buffers, Error, Host as _, Image, ImageOptions, IoClass, IoHint, Layers};
use blksight_storage::{Recovery, WriteBack, WriteBackOptions};
use fastrand::Rng;

use self::oracle::{Accepts, Oracle, SECTOR, SIZE, content};
use crate::machine::{Health, Host, Machine};
use crate::{MemoryDisk, lock, to_usize};

const OPERATIONS: usize = 80;
/// After a fault, crashes are tried for this many operations.
const CRASHES_AFTER_FAULT: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Operation {
    Write(IoClass),
    Overwrite,
    WriteZeroes,
    Discard,
    Flush,
    /// So many that the log of a fast image is paused.
    ManyFlushes,
    Step,
    Kill,
    PowerCut,
    Migrate,
}

/// How a device fails. A failed sync of the image loses a random part of what was not synced.
#[derive(Clone, Copy, Debug, PartialEq)]
enum DeviceFault {
    LogOnce,
    /// It can still be read, as from the page cache.
    LogFromThen,
    /// It cannot be read either, for a while.
    LogGone,
    ImageOnce,
    ImageForAWhile,
}

/// What a run has covered.
#[derive(Debug, Default)]
pub struct WriteBackOutcome {
    /// How many crashes were recovered from.
    pub crashes: usize,
    /// How many faults were injected.
    pub faults: usize,
    /// Whether the log was ever paused.
    pub has_paused: bool,
    /// The problems that the log has reported, without their causes.
    pub problems: BTreeSet<String>,
}

/// The options of the smallest log.
pub(crate) fn log_options() -> WriteBackOptions {
    let mut options = WriteBackOptions::new("/log".into());
    options.size = WriteBackOptions::MIN_SIZE;
    options
}

/// Opens the image without its log if `recovery` is `None`.
fn open(host: &Host, recovery: Option<Recovery>) -> Result<Image, Error> {
    let (mut options, mut layers) = (ImageOptions::default(), Layers::default());
    if let Some(recovery) = recovery {
        options.write_back.insert(log_options()).recovery = recovery;
        let stamp = host.stamp(false).expect("it does not fail");
        layers.log = Some((Arc::new(host.clone()), stamp));
    }
    let (name, store) = (Path::new("/disk"), Box::new(host.clone()));
    let image = Image::with_layers(name, store, |it| it, &options, layers)?;
    (image.write_back()).inspect(|it| it.set_witnesses([0, 1 << 10, 64 << 10]));
    Ok(image)
}

/// Opens the image with both devices working. A log that failed just before the crash could not
/// record the writes that followed, so an operator has to force it.
fn recover(host: &Host) -> Result<Image> {
    let mut machine = lock(&host.machine);
    (machine.log_health, machine.image_health) = (Health::Good, Health::Good);
    let has_failed = machine.has_failed;
    drop(machine);
    Ok(match open(host, Some(Recovery::Checked)) {
        Err(error) if has_failed && error.to_string().contains("something else has written") => {
            open(host, Some(Recovery::Forced))?
        }
        opened => opened?,
    })
}

struct Run<'a> {
    rng: Rng,
    host: Host,
    image: Image,
    oracle: Oracle,
    fault: Option<DeviceFault>,
    version: u64,
    /// The image's sync has failed, so a read may show any version since the last flush.
    may_have_lost_writes: bool,
    outcome: &'a mut WriteBackOutcome,
}

impl Run<'_> {
    fn log(&self) -> Arc<WriteBack> {
        Arc::clone(self.image.write_back().expect("it was opened with one"))
    }

    /// Starts the next process. The fault may come during its recovery.
    fn reopen(&mut self) -> Result<()> {
        self.image = match open(&self.host, Some(Recovery::Checked)) {
            Err(_) if lock(&self.host.machine).has_failed => recover(&self.host)?,
            opened => opened?,
        };
        Ok(())
    }

    /// Reads the disk, without using up a fault.
    fn read(&self) -> Result<Vec<u64>> {
        let healths = self.host.swap_healths((Health::Good, Health::Good));
        let found = oracle::read(&self.image);
        self.host.swap_healths(healths);
        found
    }

    fn accepts(&self, is_power_cut: bool) -> Accepts {
        match is_power_cut || self.may_have_lost_writes {
            true => Accepts::SinceFlush,
            false => Accepts::Latest,
        }
    }

    fn choose_bytes(&mut self) -> Range<u64> {
        let longest = [4 << 10, 16 << 10, 200 << 10, SIZE][self.rng.usize(..4)];
        let area = [2048, 80 << 10, SIZE][self.rng.usize(..3)];
        let start = self.rng.u64(..area) / SECTOR * SECTOR;
        start..SIZE.min(start + self.rng.u64(1..=longest / SECTOR) * SECTOR)
    }

    /// Checks that a request may fail, if it has. Returns whether it has succeeded.
    fn allow<T>(&self, result: &std::io::Result<T>) -> Result<bool> {
        let Err(error) = result else {
            return Ok(true);
        };
        let is_excused = match self.fault {
            None | Some(DeviceFault::LogOnce | DeviceFault::LogFromThen) => false,
            Some(DeviceFault::LogGone) => {
                let problem = self.log().status().problem.unwrap_or_default();
                problem.contains("the only copy of") || self.may_have_lost_writes
            }
            Some(DeviceFault::ImageOnce | DeviceFault::ImageForAWhile) => true,
        };
        ensure!(is_excused, "a request has failed: {error}");
        Ok(false)
    }

    fn perform(&mut self, operation: Operation) -> Result<()> {
        let (bytes, mut hint) = (self.choose_bytes(), IoHint::default());
        let (offset, len) = (bytes.start, bytes.end - bytes.start);
        let (is_unmap, sleep, cut_seed) = (self.rng.bool(), self.rng.u64(..7000), self.rng.u64(..));
        self.version += 1;
        match operation {
            Operation::Write(_) | Operation::Overwrite => {
                match operation {
                    Operation::Write(class) => hint.io_class = class,
                    _ => hint.is_uncached = true,
                }
                let data = content(self.version, len);
                let done =
                    (self.image).modify(|it| it.write(&Buffers::from_slice(&data), offset, hint));
                self.oracle.change(&bytes, self.version, self.allow(&done)?);
            }
            Operation::WriteZeroes => {
                let done = self.image.modify(|it| it.zero(offset, len, is_unmap, hint));
                self.oracle.change(&bytes, 0, self.allow(&done)?);
            }
            Operation::Discard => {
                self.allow(&self.image.discard(offset, len))?;
                self.oracle.change(&bytes, 0, false);
            }
            Operation::Flush => match self.allow(&self.image.flush())? {
                true => self.oracle.flushed(),
                false => self.may_have_lost_writes = true,
            },
            Operation::ManyFlushes => {
                (0..70).try_for_each(|_| self.perform(Operation::Flush))?;
                while self.log().step(&self.image).is_zero() {}
            }
            Operation::Step => {
                self.host.sleep(Duration::from_millis(sleep));
                while self.log().step(&self.image).is_zero() {}
            }
            // The in-flight file carries a failed sync to the next process, and is not simulated here.
            Operation::Kill if !self.may_have_lost_writes => self.reopen()?,
            Operation::Kill | Operation::PowerCut => {
                lock(&self.host.machine).cut_power(&mut Rng::with_seed(cut_seed));
                self.reopen()?;
                let found = self.read()?;
                self.oracle
                    .check(&self.oracle, &found, Accepts::SinceFlush)?;
                (self.oracle, self.may_have_lost_writes) = (Oracle::new(found), false);
            }
            Operation::Migrate if self.allow(&self.image.inactivate())? => {
                self.oracle.flushed();
                let alone = self.crashed(&lock(&self.host.machine), true, cut_seed);
                let found = oracle::read(&open(&alone, None)?)?;
                self.oracle.check(&self.oracle, &found, Accepts::Latest)?;
                if self.image.activate().is_err() {
                    ensure!(
                        lock(&self.host.machine).has_failed,
                        "it cannot be activated"
                    );
                    self.image = recover(&self.host)?;
                }
            }
            Operation::Migrate => self.may_have_lost_writes = true,
        }
        Ok(())
    }

    fn crashed(&self, machine: &Machine, is_power_cut: bool, seed: u64) -> Host {
        let mut machine = machine.clone();
        (machine.log_health, machine.image_health) = (Health::Good, Health::Good);
        if is_power_cut {
            machine.cut_power(&mut Rng::with_seed(seed ^ self.version));
        }
        Host::new(machine)
    }

    fn check_crash(
        &mut self,
        before: &Oracle,
        machine: &Machine,
        is_power_cut: bool,
    ) -> Result<()> {
        let accepts = self.accepts(is_power_cut);
        self.outcome.crashes += 1;
        let host = self.crashed(machine, is_power_cut, self.outcome.crashes as u64);
        match open(&host, None) {
            Err(Error::NotDrained { .. }) => {}
            alone => self
                .oracle
                .check(before, &oracle::read(&alone?)?, accepts)?,
        }
        let image = recover(&host)?;
        let found = oracle::read(&image)?;
        self.oracle.check(before, &found, accepts)?;
        image.inactivate()?;
        let is_same = oracle::read(&open(&host, None)?)? == found;
        ensure!(is_same, "a drain has changed the disk");
        Ok(())
    }

    fn step(
        &mut self,
        operation: Operation,
        tries_crashes: impl FnOnce(&Self) -> bool,
    ) -> Result<()> {
        let before = self.oracle.clone();
        self.perform(operation)?;
        self.may_have_lost_writes |= mem::take(&mut lock(&self.host.machine).has_lost_writes);
        let moments = self.host.take_moments();
        self.outcome.has_paused |= self.log().status().is_paused;
        if let Some(problem) = self.log().status().problem {
            let kind = problem.split(['(', ':']).next().unwrap_or_default();
            self.outcome.problems.insert(kind.trim().into());
        }
        let in_read = (self.oracle).check(&self.oracle, &self.read()?, self.accepts(false));
        in_read.context("in a read")?;
        if !tries_crashes(self) {
            return Ok(());
        }
        // The I/O of this operation came after its crash.
        let is_crash = matches!(operation, Operation::PowerCut | Operation::Kill);
        let before = if is_crash {
            self.oracle.clone()
        } else {
            before
        };
        for (index, machine) in moments.iter().enumerate() {
            for is_power_cut in [false, true] {
                (self.check_crash(&before, machine, is_power_cut))
                    .with_context(|| format!("after I/O {index}, power cut: {is_power_cut}"))?;
            }
        }
        Ok(())
    }
}

/// Returns whether the fault has happened.
fn run_once(
    seed: u64,
    fault: Option<(DeviceFault, u32)>,
    outcome: &mut WriteBackOutcome,
) -> Result<bool> {
    use Operation::*;
    let (mut rng, mut disk) = (Rng::with_seed(seed), MemoryDisk::zeroed(SIZE));
    // The marker finds an empty sector at the start, further on, or nowhere.
    let filled = [0, 8 << 10, SIZE][to_usize(seed % 3)];
    disk.write(&content(1, filled), 0);
    let mut host = Host::new(Machine::new(&disk));
    // The log takes less if the image is as fast.
    lock(&host.machine).image_latency *= u64::from(seed % 4 != 1);
    let image = open(&host, Some(Recovery::Checked))?;
    if fault.is_some() {
        // Filling the file is the same I/O many times over.
        image.write_back().map(|it| it.step(&image));
        image.inactivate()?;
    }
    host.moments = Some(Arc::default());
    let image = open(&host, Some(Recovery::Checked))?;
    let mut run = Run {
        oracle: Oracle::new(oracle::read(&image)?),
        rng: rng.fork(),
        image,
        host,
        fault: fault.map(|it| it.0),
        version: 1,
        may_have_lost_writes: false,
        outcome,
    };
    run.host.swap_healths(match fault {
        None => (Health::Good, Health::Good),
        Some((DeviceFault::LogOnce, after)) => (Health::FailsOnce(after), Health::Good),
        Some((DeviceFault::LogFromThen, after)) => (Health::FailsFrom(after), Health::Good),
        Some((DeviceFault::LogGone, after)) => (Health::GoneFrom(after), Health::Good),
        Some((DeviceFault::ImageOnce, after)) => (Health::Good, Health::FailsOnce(after)),
        Some((DeviceFault::ImageForAWhile, after)) => (Health::Good, Health::GoneFrom(after)),
    });
    let writes = [
        IoClass::Journal,
        IoClass::Metadata,
        IoClass::Data,
        IoClass::Unknown,
    ]
    .map(Write);
    let mut operations = [
        writes,
        writes,
        writes,
        writes,
        [Flush; 4],
        [Step, Step, Flush, Overwrite],
    ]
    .concat();
    operations.extend([WriteZeroes, Discard, ManyFlushes, Kill, PowerCut, Migrate]);
    let (mut done, mut since_fault) = (Vec::new(), 0);
    for index in 0..OPERATIONS {
        // A daemon starts its log before it serves.
        let operation = match done.last() {
            None | Some(Kill | PowerCut | Migrate) => Step,
            _ if index + 1 == OPERATIONS => PowerCut,
            _ => operations[rng.usize(..operations.len())],
        };
        done.push(operation);
        let tries_crashes = |run: &Run<'_>| {
            since_fault += usize::from(lock(&run.host.machine).has_failed);
            fault.is_none() || (1..=CRASHES_AFTER_FAULT).contains(&since_fault)
        };
        let last = &done[done.len().saturating_sub(8)..];
        (run.step(operation, tries_crashes))
            .with_context(|| format!("with seed {seed} and the fault {fault:?}, after {last:?}"))?;
        if since_fault == 6 && run.fault != Some(DeviceFault::LogFromThen) {
            run.host.swap_healths((Health::Good, Health::Good));
        }
    }
    Ok(since_fault > 0)
}

/// Makes one run of the write-back log's simulation, with all its faults. A seed repeats it.
pub fn run_write_back(seed: u64) -> Result<WriteBackOutcome> {
    use DeviceFault::*;
    let mut outcome = WriteBackOutcome::default();
    run_once(seed, None, &mut outcome)?;
    for fault in [LogOnce, LogFromThen, LogGone, ImageOnce, ImageForAWhile] {
        let mut after = 0;
        while run_once(seed, Some((fault, after)), &mut outcome)? {
            after += 1;
            outcome.faults += 1;
        }
    }
    Ok(outcome)
}
