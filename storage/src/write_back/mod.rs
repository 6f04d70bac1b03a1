//! The write-back log: a file on a fast device that takes the writes which a flush would wait for.
//!
//! A write is either appended to the log, or *bypasses* it and goes to the image. A flush syncs the
//! log, and the image only if that has such writes ([`bypass`]). A record is *live* from its append
//! until it is *retired*, after a write-back.
//!
//! # Why a flushed write survives a crash
//!
//! 1. The image has a durable [`marker`] before the first record, and until the last is retired.
//!    Only the log that it names is applied, and nothing opens the image without that log.
//! 2. No write to the image overlaps a live record ([`layer`]). So replay never covers newer data.
//! 3. A record is durable before it is written back, and is retired after a sync of the image
//!    ([`drain`]).
//! 4. After a fault of the log, no request completes until the image has every record and has lost
//!    its marker ([`fallback`]).
//! 5. A write by another program is noticed from the image's modification time ([`lease`]), or from
//!    the checksums of a few sectors ([`marker`]).
//!
//! Locks are taken in this order: `control`, `changes`, `ranges`, the log's checkpoint, `image_sync`,
//! the log's others, and the history's.

mod bypass;
mod drain;
mod fallback;
mod file;
mod host;
mod layer;
mod lease;
mod life_cycle;
mod log;
mod marker;
mod pause;
mod read_cache;
mod recovery;
mod replay;
#[cfg(test)]
mod tests;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock, RwLock, Weak};
use std::time::Duration;
use std::{fs, io};

use self::bypass::BypassCounters;
use self::file::Owner;
pub(crate) use self::host::LocalLogHost;
pub use self::host::LogHost;
pub(crate) use self::layer::WriteBackLayer;
use self::life_cycle::Phase;
pub(crate) use self::marker::check_unmarked;
use self::pause::FlushRate;
pub(crate) use self::read_cache::ReadCache;
use crate::range_lock::RangeLock;
use crate::sync::{Wakeup, lock};
use crate::{History, HistoryOptions, Image, Store};

/// Where an image's write-back log is kept.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct WriteBackOptions {
    /// The log. It is created if it is missing.
    pub file: PathBuf,
    /// The size of the file, at least [`MIN_SIZE`](Self::MIN_SIZE).
    pub size: u64,
    /// What to do about a log that a crash has left.
    pub recovery: Recovery,
    /// For benchmarks: log every write, whatever its class and size.
    pub ignores_classes: bool,
}

impl WriteBackOptions {
    /// The least size of a log.
    pub const MIN_SIZE: u64 = 1 << 20;
    /// The greatest. The index of a full log takes about 3% of its size in memory.
    pub const MAX_SIZE: u64 = 16 << 30;

    /// A log of 256 MiB.
    pub fn new(file: PathBuf) -> Self {
        Self {
            file,
            size: 256 << 20,
            recovery: Recovery::Checked,
            ignores_classes: false,
        }
    }

    /// If the log was last used for `image`, and with a history: the image's path as that history
    /// knows it, and the history.
    pub fn history_of(&self, image: &Path) -> Option<(PathBuf, HistoryOptions)> {
        let file = fs::File::open(&self.file).ok()?;
        let owner = file::Checkpoint::read(&file).ok()??.owner;
        let (directory, staging_file) = owner.history?;
        let mut options = HistoryOptions::new(directory.into());
        options.staging_file = staging_file.map(PathBuf::from).filter(|it| it.exists());
        is_same_file(image, owner.image.as_ref()).then(|| (owner.image.into(), options))
    }
}

fn is_same_file(a: &Path, b: &Path) -> bool {
    a == b || fs::canonicalize(a).is_ok_and(|a| fs::canonicalize(b).is_ok_and(|b| a == b))
}

/// What to do about a log that a crash has left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Recovery {
    /// Use it if it is intact and the image has not changed. Otherwise fail.
    Checked,
    /// Use its intact records up to the first that is damaged, even if the image has changed.
    Forced,
    /// Give up its records, and remove the image's marker.
    Discard,
}

/// The state of a log, for monitoring.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct WriteBackStatus {
    /// The bytes of the log that have yet to be written back.
    pub pending_bytes: u64,
    /// The bytes that have been written to the log since the image was opened.
    pub logged_bytes: u64,
    /// Whether the log is paused, because the image is as fast.
    pub is_paused: bool,
    /// Why the log is not in use, or cannot be written back.
    pub problem: Option<String>,
}

/// The write-back log of an [`Image`].
///
/// Its owner must call [`step`](Self::step) regularly, and [`Image::inactivate`] at the end. Until
/// the first step, writes go to the image.
#[derive(Debug)]
pub struct WriteBack {
    below: Box<dyn Store>,
    host: Arc<dyn LogHost>,
    options: WriteBackOptions,
    owner: Owner,
    /// It must know of every write to the image, or would take it for another program's.
    history: OnceLock<Weak<History>>,
    /// Locked while the log is started or stopped.
    control: Mutex<()>,
    /// Shared by every change and flush, and exclusive while the phase changes.
    changes: RwLock<()>,
    /// The bytes that are being changed.
    ranges: Arc<RangeLock>,
    /// Locked while the image is synced. It keeps a failure that may have lost writes.
    image_sync: Mutex<Option<io::Error>>,
    bypassed: BypassCounters,
    flush_rate: FlushRate,
    /// The result of the last [comparison](pause) of the two devices.
    is_image_fast: AtomicBool,
    phase: Mutex<Phase>,
    /// How often the phase has changed. A read that spans a change is repeated.
    transitions: AtomicU64,
    witnesses: Mutex<Vec<u64>>,
    /// The bytes of data, as opposed to metadata, that were written since the last flush.
    unflushed_data: AtomicU64,
    logged_bytes: AtomicU64,
    /// The log's free space may have a copy of something that was shredded.
    needs_erasing: AtomicBool,
    /// The disk has had files that are to be shredded.
    has_secrets: AtomicBool,
    /// A history does not see the writes, and only the image's stamp can show that it is out of date.
    needs_new_stamp: AtomicBool,
    wakeup: Arc<Wakeup>,
}

impl WriteBack {
    /// A log that is closed.
    pub(crate) fn new(
        image: &Path,
        below: Box<dyn Store>,
        host: Arc<dyn LogHost>,
        options: WriteBackOptions,
        history: Option<&HistoryOptions>,
    ) -> Self {
        let absolute = |path: &Path| std::path::absolute(path).map_or(path.into(), OsString::from);
        let paths = |it: &HistoryOptions| {
            let staging_file = it.staging_file.as_deref().map(absolute);
            (absolute(&it.directory), staging_file)
        };
        Self {
            owner: Owner {
                image: absolute(image),
                size: below.size(),
                history: history.map(paths),
            },
            options: WriteBackOptions {
                file: absolute(&options.file).into(),
                ..options
            },
            below,
            host,
            history: OnceLock::new(),
            control: Mutex::default(),
            changes: RwLock::default(),
            ranges: Arc::default(),
            image_sync: Mutex::default(),
            bypassed: BypassCounters::new(),
            flush_rate: FlushRate::default(),
            is_image_fast: AtomicBool::new(false),
            phase: Mutex::new(Phase::Closed),
            transitions: AtomicU64::new(0),
            witnesses: Mutex::default(),
            unflushed_data: AtomicU64::new(0),
            logged_bytes: AtomicU64::new(0),
            needs_erasing: AtomicBool::new(false),
            has_secrets: AtomicBool::new(false),
            needs_new_stamp: AtomicBool::new(false),
            wakeup: Arc::default(),
        }
    }

    pub(crate) fn set_history(&self, history: &Arc<History>) {
        self.history.get_or_init(|| Arc::downgrade(history));
    }

    /// Does the background work that is due, and returns how long that can now wait. `image` must
    /// be the one that has this log.
    pub fn step(&self, image: &Image) -> Duration {
        // An activation opens the log a moment before the image.
        if image.is_inactive() {
            return match *lock(&self.phase) {
                Phase::Closed => Duration::MAX,
                _ => Duration::from_millis(10),
            };
        }
        let next_phase = self.update_phase();
        let next_drain = self.log().map(|log| self.drain_if_due(&log));
        // The image records the failure, for a process that takes over before the guest's next flush.
        if lock(&self.image_sync).is_some() {
            let _ = image.flush();
        }
        next_drain.map_or(next_phase, |it| it.min(next_phase))
    }

    /// Is woken when [`step`](Self::step) has new work.
    pub fn wakeup(&self) -> &Arc<Wakeup> {
        &self.wakeup
    }

    /// The current state. It does not wait for storage.
    pub fn status(&self) -> WriteBackStatus {
        let is_paused = matches!(*lock(&self.phase), Phase::Restarting { at: 1.., .. });
        WriteBackStatus {
            pending_bytes: self.log().map_or(0, |log| log.used()),
            logged_bytes: self.logged_bytes.load(SeqCst),
            is_paused,
            problem: lock(&self.phase).problem(),
        }
    }

    /// Names bytes of the disk that a mount would rewrite. After a crash, their sectors show whether
    /// another host has used the image.
    pub fn set_witnesses(&self, offsets: impl IntoIterator<Item = u64>) {
        *lock(&self.witnesses) = marker::witness_sectors(offsets, self.owner.size);
        self.wakeup.wake();
    }

    /// Declares that the disk has a file that is to be shredded. The log is then erased when it is
    /// drained. It does not block.
    pub fn note_secret(&self) {
        if !self.has_secrets.swap(true, SeqCst) {
            self.wakeup.wake();
        }
    }

    /// Declares that part of the disk is being shredded. The log's copies of it are erased by the
    /// next [`finish_shredding`](Self::finish_shredding) at the latest.
    pub fn note_shredding(&self) {
        self.needs_erasing.store(true, SeqCst);
        self.note_secret();
    }
}
