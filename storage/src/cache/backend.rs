//! Where the cached bytes are: in memory, or in a file.
//!
//! A slot is filled by the one thread that has reserved it, and read by those that have pinned it.
//! The table never hands out a slot that is pinned.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::slice;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use tracing::warn;
use vm_memory::MmapRegion;

use super::slots::SlotId;
use super::{BLOCK, BLOCK_LEN};
use crate::{Buffers, Error, lock, prefetch};

/// A cache file's first block contains this and then [`VERSION`]. The slots follow.
const MAGIC: &[u8] = b"blksight cache\n\0";
const VERSION: u32 = 1;

pub(super) enum Backend {
    Ram(MmapRegion<()>),
    File(CacheFile),
}

/// Why a slot could not be loaded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum LoadError {
    WouldBlock,
    Lost,
}

pub(super) struct CacheFile {
    file: File,
    path: PathBuf,
    /// By slot. A device that drops a write returns a block of another disk, without an error.
    checksums: Box<[AtomicU32]>,
    failures: AtomicU64,
}

impl Backend {
    pub(super) fn ram(slots: u32) -> Result<Self, Error> {
        let region = MmapRegion::new(slots as usize * BLOCK_LEN).map_err(|cause| {
            Error::invalid_option("cache size", format!("cannot allocate the memory: {cause}"))
        })?;
        // Slots are used from the first on, so huge pages waste at most one. Without them nearly
        // every hit walks the page tables.
        // SAFETY: the range is the region's own, and this advice changes none of its contents.
        unsafe { libc::madvise(region.as_ptr().cast(), region.size(), libc::MADV_HUGEPAGE) };
        Ok(Self::Ram(region))
    }

    pub(super) fn file(path: &Path, slots: u32) -> Result<Self, Error> {
        let file = open_cache_file(path, slots).map_err(|cause| Error::CacheFile {
            path: path.into(),
            cause,
        })?;
        Ok(Self::File(CacheFile {
            file,
            path: path.into(),
            checksums: (0..slots).map(|_| AtomicU32::new(0)).collect(),
            failures: AtomicU64::new(0),
        }))
    }

    /// Passes the block in a slot to `take`.
    ///
    /// # Safety
    ///
    /// The slot must be pinned.
    pub(super) unsafe fn load(
        &self,
        slot: SlotId,
        may_block: bool,
        take: impl FnOnce(&[u8]),
    ) -> Result<(), LoadError> {
        match self {
            Self::Ram(region) => {
                // SAFETY: the block is inside the region, and nobody writes to a pinned slot.
                take(unsafe { slice::from_raw_parts(address(region, slot), BLOCK_LEN) });
            }
            Self::File(file) => {
                let mut block = [0; BLOCK_LEN];
                file.load(slot, may_block, &mut block)?;
                take(&block);
            }
        }
        Ok(())
    }

    /// Puts a block in a slot, and says whether it could.
    ///
    /// # Safety
    ///
    /// The caller must have reserved the slot.
    pub(super) unsafe fn store(&self, slot: SlotId, block: &[u8]) -> bool {
        match self {
            Self::Ram(region) => {
                // SAFETY: the block is inside the region, and a reserved slot has no other user.
                unsafe { slice::from_raw_parts_mut(address(region, slot), BLOCK_LEN) }
                    .copy_from_slice(block);
                true
            }
            Self::File(file) => file.store(slot, block),
        }
    }

    /// Prefetches the start of a slot that is about to be loaded.
    pub(super) fn prefetch(&self, slot: SlotId) {
        if let Self::Ram(region) = self {
            let block = address(region, slot);
            (0..4).for_each(|line| prefetch(block.wrapping_add(line * 64)));
        }
    }

    pub(super) fn is_memory(&self) -> bool {
        matches!(self, Self::Ram(_))
    }

    pub(super) fn failures(&self) -> u64 {
        match self {
            Self::Ram(_) => 0,
            Self::File(file) => file.failures.load(Ordering::Relaxed),
        }
    }
}

fn address(region: &MmapRegion<()>, slot: SlotId) -> *mut u8 {
    let start = slot as usize * BLOCK_LEN;
    assert!(start < region.size());
    region.as_ptr().wrapping_add(start)
}

fn file_offset(slot: SlotId) -> u64 {
    (u64::from(slot) + 1) * BLOCK
}

/// Opens, locks and empties a file that is new, empty or a cache file.
fn open_cache_file(path: &Path, slots: u32) -> io::Result<File> {
    let foreign = |reason: &str| Err(io::Error::new(ErrorKind::AlreadyExists, reason));
    if fs::metadata(path).is_ok_and(|file| !file.is_file()) {
        return foreign("it is not a regular file");
    }
    let mut options = File::options();
    options.read(true).write(true).create(true).mode(0o600);
    let file = options.open(path)?;
    // The same lock as an image's, so that a file in use as one cannot be opened as the other.
    if !lock::acquire(&file, false)? {
        let reason = "another process holds its lock";
        return Err(io::Error::new(ErrorKind::ResourceBusy, reason));
    }
    let header = [MAGIC, &VERSION.to_le_bytes()].concat();
    if file.metadata()?.len() > 0 {
        let mut found = vec![0; header.len()];
        match file.read_exact_at(&mut found, 0) {
            Err(error) if error.kind() != ErrorKind::UnexpectedEof => return Err(error),
            _ if !found.starts_with(MAGIC) => return foreign("it contains something else"),
            _ if found != header => return foreign("it belongs to another version of blksight"),
            _ => {}
        }
    }
    file.set_permissions(Permissions::from_mode(0o600))?;
    file.write_all_at(&header, 0)?;
    file.set_len(header.len() as u64)?;
    // After a power cut, a file with a length and no header would not be recognised.
    file.sync_data()?;
    file.set_len(file_offset(slots))?;
    Ok(file)
}

impl CacheFile {
    fn load(&self, slot: SlotId, may_block: bool, block: &mut [u8]) -> Result<(), LoadError> {
        let flags = if may_block { 0 } else { libc::RWF_NOWAIT };
        let (file, offset) = (self.file.as_fd(), file_offset(slot));
        let read = Buffers::from_mut_slice(block).pread(0, file, offset, flags);
        let checksum = self.checksums[slot as usize].load(Ordering::Relaxed);
        match read {
            Ok(BLOCK_LEN) if crc32c::crc32c(block) == checksum => return Ok(()),
            _ if !may_block => return Err(LoadError::WouldBlock),
            Ok(_) => self.fail(&io::Error::other("a block is not what was written")),
            Err(error) => self.fail(&error),
        }
        Err(LoadError::Lost)
    }

    fn store(&self, slot: SlotId, block: &[u8]) -> bool {
        self.checksums[slot as usize].store(crc32c::crc32c(block), Ordering::Relaxed);
        let written = self.file.write_all_at(block, file_offset(slot));
        written.inspect_err(|error| self.fail(error)).is_ok()
    }

    fn fail(&self, error: &io::Error) {
        let count = self.failures.fetch_add(1, Ordering::Relaxed) + 1;
        if count.is_power_of_two() {
            let path = self.path.display();
            warn!(count, "the cache in {path} is losing blocks: {error}");
        }
    }
}

impl Drop for CacheFile {
    /// Truncates the file, so that no guest data remains in it.
    fn drop(&mut self) {
        let _ = self.file.set_len(BLOCK);
        lock::release(&self.file);
    }
}
