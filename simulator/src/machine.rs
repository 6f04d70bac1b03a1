//! A host with an image, a history directory and a write-back log, which can lose power at any moment.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fmt, mem};

use blksight_introspect::Device;
use blksight_storage::{
    Buffers, HistoryHost, HostFile, IoHint, LogHost, ReadAt, Route, Stamp, Store, Transfer,
};
use fastrand::Rng;

use crate::storage::{Io, Storage};
use crate::{MemoryDisk, lock};

const MILLISECOND: u64 = 1_000_000;
/// The indexes of the files that are not in the history's directory.
const STAGING: usize = 0;
const LOG: usize = 1;

#[derive(Clone)]
struct File {
    content: Storage,
    len: u64,
    synced_len: u64,
}

/// A change to the directory.
#[derive(Clone)]
enum NameChange {
    Create(String, usize),
    Rename(String, String),
    Remove(String),
}

impl NameChange {
    fn apply(self, names: &mut BTreeMap<String, usize>) {
        match self {
            Self::Create(name, file) => drop(names.insert(name, file)),
            Self::Rename(from, to) => {
                let file = names.remove(&from);
                names.extend(file.map(|file| (to, file)));
            }
            Self::Remove(name) => drop(names.remove(&name)),
        }
    }
}

/// How a device fails.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Health {
    Good,
    /// One call fails, after this many.
    FailsOnce(u32),
    /// Every call but a read fails, after this many.
    FailsFrom(u32),
    /// Likewise, and reads fail too.
    GoneFrom(u32),
}

impl Health {
    /// Counts a call, and returns whether it fails.
    fn fails(&mut self) -> bool {
        match self {
            Self::Good => false,
            Self::FailsOnce(left @ 1..)
            | Self::FailsFrom(left @ 1..)
            | Self::GoneFrom(left @ 1..) => {
                *left -= 1;
                false
            }
            Self::FailsOnce(0) => {
                *self = Self::Good;
                true
            }
            Self::FailsFrom(0) | Self::GoneFrom(0) => true,
        }
    }
}

/// Everything that outlives the daemon.
#[derive(Clone)]
pub(crate) struct Machine {
    pub(crate) image: Storage,
    modified: u64,
    synced_modified: u64,
    files: Vec<Arc<File>>,
    names: BTreeMap<String, usize>,
    synced_names: BTreeMap<String, usize>,
    unsynced_changes: Vec<NameChange>,
    boot_id: u64,
    /// Whether a disk with a history is served with a log too.
    pub(crate) has_log: bool,
    pub(crate) now: u64,
    /// What a sync of the image takes beyond any other I/O, in nanoseconds.
    pub(crate) image_latency: u64,
    /// Of the history's storage.
    pub(crate) health: Health,
    pub(crate) log_health: Health,
    pub(crate) image_health: Health,
    /// A sync of the image has failed since this was last cleared.
    pub(crate) has_lost_writes: bool,
    /// A call has failed since this was last cleared.
    pub(crate) has_failed: bool,
}

fn new_file() -> Arc<File> {
    Arc::new(File {
        content: Storage::new(&MemoryDisk::zeroed(1 << 40)),
        len: 0,
        synced_len: 0,
    })
}

impl Machine {
    pub(crate) fn new(image: &MemoryDisk) -> Self {
        Self {
            image: Storage::new(image),
            modified: 0,
            synced_modified: 0,
            files: vec![new_file(), new_file()],
            names: BTreeMap::new(),
            synced_names: BTreeMap::new(),
            unsynced_changes: Vec::new(),
            boot_id: 1,
            has_log: false,
            image_latency: 5 * MILLISECOND,
            now: 1_000_000 * MILLISECOND,
            health: Health::Good,
            log_health: Health::Good,
            image_health: Health::Good,
            has_lost_writes: false,
            has_failed: false,
        }
    }

    /// Keeps what was synced, and a random part of the rest.
    pub(crate) fn cut_power(&mut self, rng: &mut Rng) {
        self.image.cut_power(rng);
        // If the history's storage has failed too, only the modification time shows later writes.
        if rng.bool() && !self.has_failed {
            self.modified = self.synced_modified;
        }
        for change in mem::take(&mut self.unsynced_changes) {
            if rng.bool() {
                change.apply(&mut self.synced_names);
            }
        }
        self.names = self.synced_names.clone();
        for index in self.names.values().chain([&LOG]) {
            let file = Arc::make_mut(&mut self.files[*index]);
            file.content.cut_power(rng);
            let lengths = [
                file.len,
                file.synced_len,
                file.len.midpoint(file.synced_len),
            ];
            file.len = lengths[rng.usize(..3)];
            file.content.latest.write_zeroes(file.len, 1 << 39);
            (file.content, file.synced_len) = (Storage::new(&file.content.latest), file.len);
        }
        (self.files[STAGING], self.synced_modified) = (new_file(), self.modified);
        (self.boot_id, self.now) = (self.boot_id + 1, self.now + 30_000 * MILLISECOND);
    }

    pub(crate) fn change_image(&mut self, io: Io<'_>) {
        self.modified = self.now;
        self.image.run(io).expect("no fault is set");
    }

    /// The bytes of the history's files.
    pub(crate) fn history_size(&self) -> u64 {
        self.names.values().map(|it| self.files[*it].len).sum()
    }

    /// The content of each of the history's files, and of the log.
    pub(crate) fn history_files(&self) -> impl Iterator<Item = Vec<u8>> {
        self.names.values().chain([&LOG]).map(|index| {
            let mut bytes = vec![0; crate::to_usize(self.files[*index].len)];
            self.files[*index].content.latest.read(&mut bytes, 0);
            bytes
        })
    }

    fn fail_if(&mut self, fails: bool) -> io::Result<()> {
        self.has_failed |= fails;
        match fails {
            true => Err(io::Error::other("an injected fault")),
            false => Ok(()),
        }
    }

    fn check_health(&mut self) -> io::Result<()> {
        let fails = self.health.fails();
        self.fail_if(fails)
    }

    fn check_file(&mut self, index: usize) -> io::Result<()> {
        let fails = match index {
            STAGING => false,
            LOG => self.log_health.fails(),
            _ => self.health.fails(),
        };
        self.fail_if(fails)
    }

    fn check_image(&mut self) -> io::Result<()> {
        let fails = self.image_health.fails();
        self.fail_if(fails)
    }
}

/// One process's access to a machine.
#[derive(Clone)]
pub(crate) struct Host {
    pub(crate) machine: Arc<Mutex<Machine>>,
    /// The machine after each change, if those are being collected.
    pub(crate) moments: Option<Arc<Mutex<Vec<Machine>>>>,
}

impl fmt::Debug for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Host")
    }
}

impl Host {
    /// One that collects no moments.
    pub(crate) fn new(machine: Machine) -> Self {
        Self {
            machine: Arc::new(Mutex::new(machine)),
            moments: None,
        }
    }

    pub(crate) fn take_moments(&self) -> Vec<Machine> {
        (self.moments.as_ref()).map_or_else(Vec::new, |it| mem::take(&mut *lock(it)))
    }

    /// Sets the health of the log and of the image, and returns what they had.
    pub(crate) fn swap_healths(&self, (log, image): (Health, Health)) -> (Health, Health) {
        let machine = &mut *lock(&self.machine);
        (
            mem::replace(&mut machine.log_health, log),
            mem::replace(&mut machine.image_health, image),
        )
    }

    fn change_image(&self, io: Io<'_>) -> io::Result<()> {
        self.change(|machine| machine.check_image().map(|()| machine.change_image(io)))
    }

    pub(crate) fn change<T>(&self, change: impl FnOnce(&mut Machine) -> T) -> T {
        let mut machine = lock(&self.machine);
        machine.now += MILLISECOND;
        let result = change(&mut machine);
        self.moments
            .iter()
            .for_each(|it| lock(it).push(machine.clone()));
        result
    }

    fn change_name(&self, change: NameChange) -> io::Result<()> {
        self.change(|machine| {
            machine.check_health()?;
            change.clone().apply(&mut machine.names);
            machine.unsynced_changes.push(change);
            Ok(())
        })
    }
}

#[derive(Debug)]
struct OpenFile(Host, usize);

impl OpenFile {
    fn change(&self, change: impl FnOnce(&mut File)) -> io::Result<()> {
        self.0.change(|machine| {
            machine.check_file(self.1)?;
            change(Arc::make_mut(&mut machine.files[self.1]));
            Ok(())
        })
    }
}

impl ReadAt for OpenFile {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let mut machine = lock(&self.0.machine);
        let is_gone = self.1 == LOG && machine.log_health == Health::GoneFrom(0);
        machine.fail_if(is_gone)?;
        let file = &machine.files[self.1];
        if offset + buf.len() as u64 > file.len {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        file.content.latest.read(buf, offset);
        Ok(())
    }
}

impl HostFile for OpenFile {
    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        self.change(|file| {
            file.content.latest.write(buf, offset);
            file.len = file.len.max(offset + buf.len() as u64);
        })
    }

    fn size(&self) -> io::Result<u64> {
        Ok(lock(&self.0.machine).files[self.1].len)
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.change(|file| {
            file.content.latest.write_zeroes(len, 1 << 39);
            file.len = len;
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.change(|file| {
            (file.content, file.synced_len) = (Storage::new(&file.content.latest), file.len);
        })
    }
}

impl HistoryHost for Host {
    fn lock(&self) -> io::Result<()> {
        lock(&self.machine).check_health()
    }

    fn unlock(&self) {}

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(lock(&self.machine).names.keys().cloned().collect())
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn HostFile>> {
        let file = lock(&self.machine).names.get(name).copied();
        Ok(Arc::new(OpenFile(
            self.clone(),
            file.ok_or(ErrorKind::NotFound)?,
        )))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn HostFile>> {
        let mut machine = lock(&self.machine);
        assert!(!machine.names.contains_key(name), "{name} exists");
        let index = machine.files.len();
        machine.files.push(new_file());
        drop(machine);
        self.change_name(NameChange::Create(name.into(), index))?;
        self.open(name)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.change_name(NameChange::Rename(from.into(), to.into()))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.change_name(NameChange::Remove(name.into()))
    }

    fn sync_directory(&self) -> io::Result<()> {
        self.change(|machine| {
            machine.check_health()?;
            (machine.synced_names, machine.unsynced_changes) = (machine.names.clone(), Vec::new());
            Ok(())
        })
    }

    fn free_space(&self) -> io::Result<u64> {
        Ok(1 << 40)
    }

    fn staging_file(&self) -> io::Result<Option<Arc<dyn HostFile>>> {
        Ok(Some(Arc::new(OpenFile(self.clone(), STAGING))))
    }
}

impl blksight_storage::Host for Host {
    fn stamp(&self, is_durable: bool) -> io::Result<Stamp> {
        if is_durable {
            self.change(|machine| machine.image.run(Io::Sync))?;
            self.change(|machine| machine.synced_modified = machine.modified);
        }
        Ok(Stamp::Modified(lock(&self.machine).modified))
    }

    fn boot_id(&self) -> u64 {
        lock(&self.machine).boot_id
    }

    fn now(&self) -> u64 {
        lock(&self.machine).now
    }

    fn sleep(&self, time: Duration) {
        lock(&self.machine).now += u64::try_from(time.as_nanos()).expect("sleeps are short");
    }
}

impl LogHost for Host {
    fn open_log(&self, _: bool) -> io::Result<Arc<dyn HostFile>> {
        Ok(Arc::new(OpenFile(self.clone(), LOG)))
    }

    fn stamp_delay(&self) -> Option<u64> {
        Some(2000 * MILLISECOND)
    }

    fn random(&self) -> io::Result<u64> {
        let mut machine = lock(&self.machine);
        machine.now += 1;
        Ok(Rng::with_seed(machine.now).u64(..))
    }
}

/// The image. It routes every transfer inline, where a raw file would route it to the file.
impl Store for Host {
    fn size(&self) -> u64 {
        lock(&self.machine).image.latest.size()
    }

    fn read(&self, into: &Buffers<'_>, offset: u64, _: IoHint) -> io::Result<()> {
        let mut bytes = vec![0; into.len()];
        let mut machine = lock(&self.machine);
        machine.check_image()?;
        machine.image.latest.read(&mut bytes, offset);
        into.scatter(0, &bytes);
        Ok(())
    }

    fn write(&self, from: &Buffers<'_>, offset: u64, _: IoHint) -> io::Result<()> {
        let mut bytes = vec![0; from.len()];
        from.gather(0, &mut bytes);
        self.change_image(Io::Write(&bytes, offset))
    }

    fn zero(&self, offset: u64, len: u64, _: bool, _: IoHint) -> io::Result<()> {
        self.change_image(Io::WriteZeroes(offset, len))
    }

    fn discard(&self, offset: u64, len: u64, hint: IoHint) -> io::Result<()> {
        self.zero(offset, len, true, hint)
    }

    fn next_data(&self, bytes: std::ops::Range<u64>) -> io::Result<u64> {
        Ok(lock(&self.machine).image.latest.next_data(bytes))
    }

    fn sync(&self) -> io::Result<()> {
        self.change(|machine| {
            machine.now += machine.image_latency;
            // The kernel drops the pages that it could not write.
            machine.check_image().inspect_err(|_| {
                machine.image.cut_power(&mut Rng::with_seed(machine.now));
                machine.has_lost_writes = true;
            })?;
            Ok(machine.image.run(Io::Sync)?)
        })
    }

    fn route(&self, _: &Transfer<'_>) -> Route<'_> {
        Route::Inline
    }
}
