//! Waits for the transfers of a process that has been killed.
//!
//! Transfers that it submitted to io_uring continue after it has died. A late write would land on a
//! newer one, and a late read in a page that the guest has put to other use. Each transfer keeps
//! the image's open file alive, and with it the locks that belong to that file. So a server marks
//! its image with a lock on a byte that its in-flight file names, and when the mark has gone, so
//! has the last transfer.

use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::Ordering::Acquire;
use std::time::{Duration, Instant};
use std::{io, thread};

use blksight_storage::{Image, drop_page_cache, lock};

use super::{FAILED_SYNC_AT, InflightFile, TOKEN_AT, WORD, open, path_of, read_token};
use crate::Error;

/// How long a process may take to die. One that stays alive is reported later, as a lock conflict.
const EXIT_TIMEOUT: Duration = Duration::from_secs(1);
/// Twice the time after which Linux gives up on a disk's command.
const IO_TIMEOUT: Duration = Duration::from_secs(60);
const PAUSE: Duration = Duration::from_millis(5);

const IN_FLIGHT: &str = "the storage has not finished the transfers of a process that died";

impl InflightFile {
    /// Waits until nothing that the last server on `socket` began can reach `image` or the guest.
    /// If one of its syncs failed, drops the image from the host's page cache, which may have data
    /// that the storage lacks. Call it before opening the image.
    pub fn wait_for_stale_io(socket: &Path, image: &Path) -> Result<(), Error> {
        if Self::wait_for_stale_io_until(socket, image, Instant::now() + IO_TIMEOUT)? {
            return Ok(());
        }
        let cause = io::Error::new(io::ErrorKind::TimedOut, IN_FLIGHT);
        Err(Error::open(image, cause))
    }

    /// Like [`wait_for_stale_io`](Self::wait_for_stale_io), and returns false if transfers remain
    /// at `deadline`. The image can then be opened as
    /// [`incoming`](blksight_storage::ImageOptions::incoming). A server with this in-flight file
    /// answers its VMM, and starts no ring until they have ended.
    pub fn wait_for_stale_io_until(
        socket: &Path,
        image: &Path,
        deadline: Instant,
    ) -> Result<bool, Error> {
        let mut options = File::options();
        options.read(true).custom_flags(libc::O_NONBLOCK);
        // What is wrong with either file is reported when it is opened for use.
        let Ok(inflight) = open(&path_of(socket), false) else {
            return Ok(true);
        };
        let (Ok(Some(token)), Ok(file)) = (read_token(&inflight), options.open(image)) else {
            return Ok(true);
        };
        let began = Instant::now();
        loop {
            let is_alive = inflight.try_lock().is_err() || inflight.unlock().is_err();
            if is_alive && began.elapsed() > EXIT_TIMEOUT {
                return Ok(true);
            }
            if !is_alive && !lock::is_marked(file.as_fd(), token).unwrap_or(false) {
                let mut failed = [0; WORD];
                return match inflight.read_exact_at(&mut failed, (FAILED_SYNC_AT * WORD) as u64) {
                    Ok(()) if failed != [0; WORD] => drop_page_cache(image, &file).map(|()| true),
                    _ => Ok(true),
                };
            }
            if !is_alive && Instant::now() > deadline {
                return Ok(false);
            }
            thread::sleep(PAUSE);
        }
    }

    /// Fails while a transfer of an earlier server may still reach `image` or the guest.
    pub(crate) fn check_no_stale_io(&self, image: &Image) -> Result<(), String> {
        let token = self.words()[TOKEN_AT].load(Acquire);
        let raw = image.store().raw_file();
        match raw.map(|raw| lock::is_marked(raw.as_fd(), token)) {
            Some(Ok(true)) => Err(format!("{}: {IN_FLIGHT}", image.path().display())),
            _ => Ok(()),
        }
    }

    /// Marks the image, if it is raw. No other image's transfers can outlast the process.
    pub(crate) fn mark(&self, image: &Image) -> io::Result<()> {
        let token = self.words()[TOKEN_AT].load(Acquire);
        let raw = image.store().raw_file();
        raw.map_or(Ok(()), |raw| lock::mark(raw.as_fd(), token))
    }
}
