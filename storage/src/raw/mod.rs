//! A raw file or a block device: the guest's offsets are the host's.

mod bounce;
mod handover;
mod space;

use std::fs::{self, File};
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::{AtFlags, StatxFlags};

pub(crate) use self::handover::check_size;
pub use self::handover::drop_page_cache;
use crate::range_lock::{RangeGuard, RangeLock};
use crate::{Buffers, Error, ImageOptions, IoHint, Route, SECTOR, Store, Transfer, lock};

/// Satisfies direct I/O on a file system that does not say what it needs.
const SAFE_ALIGNMENT: usize = 4096;

/// `BLKROGET`, which asks whether a block device is read-only.
const BLKROGET: rustix::ioctl::Opcode = rustix::ioctl::opcode::none(0x12, 94);

/// An open raw image, or the file that contains an image of another format.
#[derive(Debug)]
pub struct RawFile {
    pub(crate) file: File,
    path: PathBuf,
    /// How to open it again after a handover.
    options: ImageOptions,
    pub(crate) is_device: bool,
    /// This is a regular file whose length is the disk's size, and so must not change.
    keeps_length: bool,
    /// The file's length when it was opened, which may fall short of a whole sector.
    initial_len: u64,
    /// What direct I/O needs offsets, lengths and memory to be multiples of; 1 if buffered.
    block: usize,
    /// Taken by every direct write. One that covers part of a block reads the block and writes it
    /// back, and would undo any other write that landed between the two.
    writers: Arc<RangeLock>,
    has_nowait: AtomicBool,
}

impl RawFile {
    /// Opens, claims and locks the file, and says whether it is a device.
    fn open_file(path: &Path, options: &ImageOptions) -> Result<(File, bool), Error> {
        let failed = |cause| Error::open(path, cause);

        // Opening a pipe would block, so look first.
        let kind = fs::metadata(path).map_err(failed)?.file_type();
        let is_device = kind.is_block_device();
        if !is_device && !kind.is_file() {
            return Err(Error::NotAnImage { path: path.into() });
        }

        let claim = is_device && !options.read_only && !options.incoming;
        let flag = |wanted, flag| if wanted { flag } else { 0 };
        let file = File::options()
            .read(true)
            .write(!options.read_only)
            .custom_flags(flag(options.direct, libc::O_DIRECT) | flag(claim, libc::O_EXCL))
            .open(path)
            .map_err(|cause| match cause.raw_os_error() {
                Some(libc::EINVAL) if options.direct => {
                    Error::DirectUnsupported { path: path.into() }
                }
                Some(libc::EBUSY) if claim => Error::DeviceBusy { path: path.into() },
                _ => failed(cause),
            })?;
        // A read-only device opens for writing without complaint, and then fails every write.
        if claim && is_read_only_device(&file).map_err(failed)? {
            return Err(failed(io::Error::from_raw_os_error(libc::EROFS)));
        }
        let locks = !options.unlocked && !options.incoming;
        if locks && !lock::acquire(&file, options.read_only).map_err(failed)? {
            lock::release(&file);
            return Err(Error::Locked {
                path: path.into(),
                read_only: options.read_only,
            });
        }
        Ok((file, is_device))
    }

    pub(crate) fn open(path: &Path, options: &ImageOptions) -> Result<Self, Error> {
        let failed = |cause| Error::open(path, cause);
        let (mut file, is_device) = Self::open_file(path, options)?;
        // A device's pages stay cached for as long as any program has it open, whatever another
        // host writes.
        if is_device && !options.unlocked && !options.incoming {
            drop_page_cache(path, &file)?;
        }
        Ok(Self {
            initial_len: file.seek(SeekFrom::End(0)).map_err(failed)?,
            block: if options.direct {
                direct_alignment(&file, is_device).map_err(failed)?
            } else {
                1
            },
            file,
            path: path.to_owned(),
            options: options.for_activation(),
            is_device,
            keeps_length: !is_device,
            writers: Arc::default(),
            has_nowait: AtomicBool::new(true),
        })
    }

    /// Makes this the container of another format: written past its end, where it reads as zeros.
    pub(crate) fn growable(mut self) -> Self {
        self.keeps_length = false;
        self
    }

    /// Whether the file was opened with `O_DIRECT`.
    #[inline]
    pub fn is_direct(&self) -> bool {
        self.block > 1
    }

    /// Whether the kernel takes this transfer as it is.
    #[inline]
    pub fn accepts(&self, buffers: &Buffers<'_>, offset: u64) -> bool {
        !self.is_direct()
            || (offset.is_multiple_of(self.block as u64) && buffers.is_aligned(self.block))
    }

    /// Whether [`read_cached`](Self::read_cached) can ever succeed.
    #[inline]
    pub fn can_read_cached(&self) -> bool {
        !self.is_direct() && self.has_nowait.load(Ordering::Relaxed)
    }

    /// Reads from the page cache without waiting. Returns false unless all of it was there.
    pub fn read_cached(&self, into: &Buffers<'_>, offset: u64) -> bool {
        match into.pread(0, self.as_fd(), offset, libc::RWF_NOWAIT) {
            Ok(done) => done == into.len(),
            Err(error) => {
                if error.kind() == ErrorKind::Unsupported {
                    self.has_nowait.store(false, Ordering::Relaxed);
                }
                false
            }
        }
    }

    /// Claims the blocks of a direct write that bypasses [`Store::write`], if they are free.
    pub fn try_lock(&self, offset: u64, len: u64) -> Option<RangeGuard> {
        self.writers.try_lock(self.covering_blocks(offset, len))
    }

    fn lock(&self, offset: u64, len: u64) -> Option<RangeGuard> {
        self.is_direct()
            .then(|| self.writers.lock(self.covering_blocks(offset, len)))
    }

    fn covering_blocks(&self, offset: u64, len: u64) -> Range<u64> {
        let block = self.block as u64;
        offset - offset % block..(offset + len).next_multiple_of(block)
    }

    pub(crate) fn read_at(&self, into: &Buffers<'_>, offset: u64) -> io::Result<()> {
        if self.accepts(into, offset) {
            self.read_exact(into, offset)
        } else {
            self.read_bounced(into, offset)
        }
    }

    pub(crate) fn write_at(&self, from: &Buffers<'_>, offset: u64) -> io::Result<()> {
        let _blocks = self.lock(offset, from.len() as u64);
        self.write_locked(from, offset)
    }

    /// Reads a transfer that the kernel [accepts](Self::accepts).
    fn read_exact(&self, into: &Buffers<'_>, offset: u64) -> io::Result<()> {
        let mut done = 0;
        while done < into.len() {
            let count = into.pread(done, self.as_fd(), offset + done as u64, 0)?;
            done += count;
            // A direct read stops within a block only at the end of the file.
            if count == 0 || !done.is_multiple_of(self.block) {
                break;
            }
        }
        if done < into.len() {
            // Zeros in place of data that has been cut off would be silent corruption.
            if offset + (done as u64) < self.initial_len {
                let message = "the image has shrunk since it was opened";
                return Err(io::Error::new(ErrorKind::UnexpectedEof, message));
            }
            into.fill_with_zeros(done);
        }
        Ok(())
    }

    /// Writes a transfer that the kernel [accepts](Self::accepts).
    fn write_all(&self, from: &Buffers<'_>, offset: u64) -> io::Result<()> {
        let mut done = 0;
        while done < from.len() {
            match from.pwrite(done, self.as_fd(), offset + done as u64)? {
                0 => return Err(ErrorKind::WriteZero.into()),
                count => done += count,
            }
        }
        Ok(())
    }

    /// Writes any transfer, with its blocks locked by the caller.
    fn write_locked(&self, from: &Buffers<'_>, offset: u64) -> io::Result<()> {
        if self.accepts(from, offset) {
            self.write_all(from, offset)
        } else {
            self.write_bounced(from, offset)
        }
    }
}

impl Drop for RawFile {
    fn drop(&mut self) {
        lock::release(&self.file);
    }
}

impl AsFd for RawFile {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl Store for RawFile {
    fn size(&self) -> u64 {
        self.initial_len.next_multiple_of(SECTOR)
    }

    fn alignment(&self) -> usize {
        self.block
    }

    fn read(&self, into: &Buffers<'_>, offset: u64, _: IoHint) -> io::Result<()> {
        self.read_at(into, offset)
    }

    fn write(&self, from: &Buffers<'_>, offset: u64, _: IoHint) -> io::Result<()> {
        self.write_at(from, offset)
    }

    fn zero(&self, offset: u64, len: u64, unmap: bool, _: IoHint) -> io::Result<()> {
        self.zero_at(offset, len, unmap)
    }

    fn discard(&self, offset: u64, len: u64, _: IoHint) -> io::Result<()> {
        self.discard_at(offset, len)
    }

    fn next_data(&self, bytes: Range<u64>) -> io::Result<u64> {
        Ok(
            match rustix::fs::seek(&self.file, rustix::fs::SeekFrom::Data(bytes.start)) {
                Ok(data) => data.min(bytes.end),
                Err(rustix::io::Errno::NXIO) => bytes.end,
                Err(_) => bytes.start,
            },
        )
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn route(&self, &Transfer { offset, .. }: &Transfer<'_>) -> Route<'_> {
        Route::File { file: self, offset }
    }

    fn raw_file(&self) -> Option<&RawFile> {
        Some(self)
    }

    fn inactivate(&self) {
        self.unlock();
    }

    fn activate(&self) -> Result<(), Error> {
        self.reopen()
    }
}

fn direct_alignment(file: &File, is_device: bool) -> io::Result<usize> {
    let reported = if is_device {
        rustix::fs::ioctl_blksszget(file)?
    } else {
        rustix::fs::statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN).map_or(0, |stat| {
            stat.stx_dio_offset_align.max(stat.stx_dio_mem_align)
        })
    };
    Ok(match reported as usize {
        alignment if alignment.is_power_of_two() => alignment.max(512),
        _ => SAFE_ALIGNMENT,
    })
}

fn is_read_only_device(file: &File) -> io::Result<bool> {
    // SAFETY: `BLKROGET` writes one `int`.
    let read_only = unsafe {
        rustix::ioctl::ioctl(file, rustix::ioctl::Getter::<BLKROGET, libc::c_int>::new())
    }?;
    Ok(read_only != 0)
}
