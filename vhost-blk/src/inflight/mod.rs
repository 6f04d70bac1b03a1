//! The in-flight file: a mapped file beside the socket, from which the next server recovers.
//!
//! Requests are answered out of order, so a ring's indices say how many are unanswered and not
//! which. This file says which. It has to outlive the process and not the host, so it is kept by
//! plain stores and never synced. `docs/run-vms.md` gives the format.

mod ring;
mod stale_io;

use std::fs::{self, File, TryLockError};
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::{fmt, io, slice};

use blksight_storage::SyncFailureFlag;
use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;
use vm_memory::{FileOffset, MmapRegion};

pub(crate) use self::ring::{InflightRing, Unanswered};
use crate::Error;
use crate::device::MAX_RING_SIZE;
use crate::settings::MAX_QUEUES;
use crate::socket::listen_error;
use crate::sync::lock;

const MAGIC: u64 = u64::from_le_bytes(*b"blksight");
const VERSION: u64 = 1;

// The file is an array of 64-bit words. These are indices into it.
const MAGIC_AT: usize = 0;
const VERSION_AT: usize = 1;
/// A random number, which selects the byte that the file's owner locks as a mark on the image.
const TOKEN_AT: usize = 2;
/// Not zero while a process has the file open.
const IS_OPEN_AT: usize = 3;
/// Twice the note's length in bytes, plus which of the two `NOTES` buffers has it.
const NOTE_AT: usize = 4;
/// Not zero if a sync has failed, and the driver may not know.
const FAILED_SYNC_AT: usize = 5;
const NOTES: [usize; 2] = [512, 768];
const RINGS: usize = 1024;
const RING_WORDS: usize = 8;
const SLOTS: usize = RINGS + RING_COUNT * RING_WORDS;
const SLOT_WORDS: usize = MAX_RING_SIZE as usize;
const WORDS: usize = SLOTS + RING_COUNT * SLOT_WORDS;

const RING_COUNT: usize = MAX_QUEUES as usize;
const WORD: usize = size_of::<u64>();

/// Lists one socket's unanswered requests, so that a server that is started after a `kill -9`
/// answers each of them exactly once.
///
/// Dropping it removes the file, unless it has unanswered requests, a note or a failed sync for the
/// next server.
pub struct InflightFile {
    /// `None` if it is only [in memory](Self::in_memory).
    file: Option<(PathBuf, File)>,
    map: MmapRegion,
    was_abandoned: bool,
    resumptions: AtomicU64,
    note: Mutex<()>,
}

impl InflightFile {
    /// The most bytes that a [note](Self::set_note) can have.
    pub(crate) const MAX_NOTE: usize = (NOTES[1] - NOTES[0]) * WORD;

    /// Opens or creates the in-flight file of `socket`, and locks it.
    pub fn open(socket: &Path) -> Result<Self, Error> {
        let path = path_of(socket);
        let failed = |cause| Error::Record {
            path: path.clone(),
            cause,
        };
        let file = loop {
            let file = open(&path, true).map_err(|cause| match path.symlink_metadata() {
                Ok(_) => failed(cause),
                // What keeps this file out of the directory keeps the socket out too.
                Err(_) => listen_error(socket, cause),
            })?;
            file.try_lock().map_err(|error| match error {
                TryLockError::WouldBlock => Error::SocketInUse {
                    path: socket.into(),
                },
                TryLockError::Error(cause) => failed(cause),
            })?;
            // Its last owner may have removed it between the open and the lock.
            if file.metadata().map_err(failed)?.nlink() > 0 {
                break file;
            }
        };
        let map = prepare(&file).map_err(failed)?;
        let mut inflight = Self {
            file: Some((path, file)),
            map,
            was_abandoned: false,
            resumptions: AtomicU64::new(0),
            note: Mutex::default(),
        };
        inflight.was_abandoned = inflight.words()[IS_OPEN_AT].swap(1, Release) != 0;
        if inflight.rings().next().is_some() {
            inflight.note_resumption();
        }
        Ok(inflight)
    }

    /// An in-flight file that exists only in this process's memory, for replay and simulation.
    pub fn in_memory() -> io::Result<Self> {
        Ok(Self {
            file: None,
            map: MmapRegion::new(WORDS * WORD).map_err(io::Error::other)?,
            was_abandoned: false,
            resumptions: AtomicU64::new(0),
            note: Mutex::default(),
        })
    }

    /// Whether the last process that had it ended without closing it.
    pub fn was_abandoned(&self) -> bool {
        self.was_abandoned
    }

    /// A count that grows whenever a driver continues whose earlier requests this process may not
    /// have seen, as after a restart or a migration. It grows before that driver's first request.
    pub fn resumptions(&self) -> u64 {
        self.resumptions.load(Acquire)
    }

    pub(crate) fn note_resumption(&self) {
        self.resumptions.fetch_add(1, Release);
    }

    /// What was last given to [`set_note`](Self::set_note), by this process or an earlier one, or
    /// came with the device's state from a VMM.
    pub fn note(&self) -> Vec<u8> {
        let _guard = lock(&self.note);
        let state = usize::try_from(self.words()[NOTE_AT].load(Acquire)).unwrap_or(0);
        let words = self.words()[NOTES[state % 2]..].iter();
        let bytes = words.flat_map(|word| word.load(Acquire).to_ne_bytes());
        bytes.take((state / 2).min(Self::MAX_NOTE)).collect()
    }

    /// Stores up to 2 KiB of the hook's state for the next server. The update is atomic, even if
    /// the process dies. Returns false if the note is too long.
    #[must_use]
    pub fn set_note(&self, note: &[u8]) -> bool {
        if note.len() > Self::MAX_NOTE {
            return false;
        }
        let _guard = lock(&self.note);
        let buffer = usize::from(self.words()[NOTE_AT].load(Acquire).is_multiple_of(2));
        for (word, part) in self.words()[NOTES[buffer]..].iter().zip(note.chunks(WORD)) {
            let mut bytes = [0; WORD];
            bytes[..part.len()].copy_from_slice(part);
            word.store(u64::from_ne_bytes(bytes), Release);
        }
        self.words()[NOTE_AT].store((2 * note.len() + buffer) as u64, Release);
        true
    }

    fn words(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is aligned to a page, has this many words, and lives as long as
        // `self`. It is touched only through these atomics.
        unsafe { slice::from_raw_parts(self.map.as_ptr().cast(), WORDS) }
    }
}

impl SyncFailureFlag for InflightFile {
    fn has_failed_sync(&self) -> bool {
        self.words()[FAILED_SYNC_AT].load(Acquire) != 0
    }

    fn set_failed_sync(&self, has_failed: bool) {
        self.words()[FAILED_SYNC_AT].store(has_failed.into(), Release);
    }
}

impl Drop for InflightFile {
    fn drop(&mut self) {
        let Some((path, file)) = &self.file else {
            return;
        };
        self.words()[IS_OPEN_AT].store(0, Release);
        // A process that ends before the VMM has come back must pass on what it inherited.
        if self.note().is_empty() && !self.may_have_unanswered() && !self.has_failed_sync() {
            let _ = fs::remove_file(path);
        }
        // Closing is not enough while a child process that has yet to `exec` shares the descriptor.
        let _ = file.unlock();
    }
}

impl fmt::Debug for InflightFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = self.file.as_ref().map(|(path, _)| path);
        f.debug_tuple("InflightFile").field(&path).finish()
    }
}

fn path_of(socket: &Path) -> PathBuf {
    let mut name = socket.as_os_str().to_owned();
    name.push(".inflight");
    name.into()
}

fn open(path: &Path, creates: bool) -> io::Result<File> {
    File::options()
        .read(true)
        .write(true)
        .create(creates)
        .truncate(false)
        .mode(0o600)
        .custom_flags(libc::O_NOFOLLOW)
        .open(path)
}

/// The token of an in-flight file, or `None` if the file is empty.
fn read_token(file: &File) -> io::Result<Option<u64>> {
    let metadata = file.metadata()?;
    if metadata.is_file() && metadata.len() == 0 {
        return Ok(None);
    }
    let mut header = [[0; WORD]; IS_OPEN_AT];
    let is_read = metadata.is_file() && file.read_exact_at(header.as_flattened_mut(), 0).is_ok();
    let header = header.map(u64::from_ne_bytes);
    let reason = match (header[MAGIC_AT], header[VERSION_AT]) {
        (MAGIC, VERSION) if is_read => return Ok(Some(header[TOKEN_AT])),
        (MAGIC, other) => format!("it is of version {other}, and not {VERSION}"),
        _ => "it is another kind of file".into(),
    };
    Err(io::Error::new(io::ErrorKind::InvalidData, reason))
}

/// Each step can be repeated, so a process may die between any two.
fn prepare(file: &File) -> io::Result<MmapRegion> {
    if read_token(file)?.is_none() {
        let header = [MAGIC, VERSION, RandomState::new().hash_one(())];
        file.write_all_at(header.map(u64::to_ne_bytes).as_flattened(), 0)?;
    }
    file.set_len((WORDS * WORD) as u64)?;
    reserve(file, 0..SLOTS)?;
    MmapRegion::from_file(FileOffset::new(file.try_clone()?, 0), WORDS * WORD)
        .map_err(io::Error::other)
}

/// A store to a hole in a full file system would kill the process.
fn reserve(file: &File, words: Range<usize>) -> io::Result<()> {
    let (offset, len) = ((words.start * WORD) as u64, words.len() * WORD);
    match fallocate(file, FallocateFlags::empty(), offset, len as u64) {
        Err(Errno::OPNOTSUPP) => {
            let mut bytes = vec![0; len];
            file.read_exact_at(&mut bytes, offset)?;
            file.write_all_at(&bytes, offset)
        }
        result => Ok(result?),
    }
}
