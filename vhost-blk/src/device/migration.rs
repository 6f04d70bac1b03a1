//! Hands the image from one server to another as its VM moves.
//!
//! No message says that a VM has left. But a VMM stops every ring before it sends the last of the
//! memory, with the dirty log still on. The image is given up then, and taken again when a ring is
//! to run: on the destination, or here if the migration fails. No ring runs without the lock.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::thread;
use std::time::Duration;

use tracing::{error, warn};

use super::{Device, State};
use crate::sync::lock;
use crate::{DeviceEvent, Record};

/// How often to try for the lock while another process has it.
const RETRY: Duration = Duration::from_millis(20);

const STATE_MAGIC: u64 = u64::from_le_bytes(*b"blkstate");
const STATE_VERSION: u64 = 1;

impl Device {
    /// No ring may be running.
    pub(super) fn hand_over(&self) -> io::Result<()> {
        let image = &self.disk.image;
        if image.is_away() || image.is_read_only() {
            return Ok(());
        }
        // The next server could not know of a loss, and its flushes would hide it.
        let left = image.flush().and_then(|()| {
            self.announce(DeviceEvent::Leaving);
            let left = image.leave();
            left.inspect_err(|_| self.announce(DeviceEvent::Arrived))
        });
        left.inspect_err(|error| {
            let image = image.path().display();
            error!("{image} stays locked, since it cannot be flushed: {error}");
        })
    }

    /// Returns whether the image is ours. If not, the rings start once it is. The VMM is not kept
    /// waiting, or it could not even be told to quit.
    pub(super) fn take_over(&self, state: &mut State) -> bool {
        let image = &self.disk.image;
        if !image.is_away() {
            return true;
        }
        let Err(error) = image.arrive() else {
            state.obstacle = None;
            if let Some(Err(error)) = self.record().map(|record| record.mark(image)) {
                warn!("cannot mark {}: {error}", image.path().display());
            }
            self.announce(DeviceEvent::Arrived);
            return true;
        };
        let obstacle = error.to_string();
        if state.obstacle.as_ref() != Some(&obstacle) {
            warn!("the guest's requests wait: {obstacle}");
            state.obstacle = Some(obstacle);
        }
        if !state.is_retrying {
            let retry = thread::Builder::new().name("blk-takeover".into());
            let device = self.this.clone();
            state.is_retrying = retry
                .spawn(move || while device.upgrade().is_some_and(|device| device.retry()) {})
                .inspect_err(|error| error!("cannot wait for the image's lock: {error}"))
                .is_ok();
        }
        false
    }

    /// Returns whether to try again.
    fn retry(&self) -> bool {
        thread::sleep(RETRY);
        let mut state = lock(&self.state);
        self.start_due(&mut state);
        state.is_retrying = self.is_any_due(&state) && self.disk.image.is_away();
        state.is_retrying
    }

    /// Writes what the rings and the image do not hold. It fits in any pipe, so this cannot block.
    ///
    /// A VMM that passes its memory on, and does not copy it, gives no other sign of leaving.
    pub(super) fn save(&self, mut channel: File) -> io::Result<()> {
        let state = lock(&self.state);
        if state.closed || state.is_any_running() {
            return Err(io::Error::other("the device is not stopped"));
        }
        self.hand_over()?;
        let note = self.record().map(Record::note).unwrap_or_default();
        let size = self.disk.image.size();
        let header = [STATE_MAGIC, STATE_VERSION, size, note.len() as u64];
        channel.write_all(&[header.map(u64::to_le_bytes).as_flattened(), &note].concat())
    }

    /// The VMM writes only after it has had its reply, so the reading is left to [`Self::load`].
    pub(super) fn expect_state(&self, channel: File) {
        lock(&self.state).incoming = Some(channel);
    }

    pub(super) fn load(&self) -> io::Result<()> {
        let Some(mut channel) = lock(&self.state).incoming.take() else {
            return Ok(());
        };
        let invalid = |reason| Err(io::Error::new(ErrorKind::InvalidData, reason));
        let mut header = [[0; 8]; 4];
        channel.read_exact(header.as_flattened_mut())?;
        let [magic, version, size, len] = header.map(u64::from_le_bytes);
        let len = usize::try_from(len).unwrap_or(usize::MAX);
        if (magic, version) != (STATE_MAGIC, STATE_VERSION) || len > Record::MAX_NOTE {
            return invalid("it is of another kind of device, or of a later version");
        }
        if size > self.disk.image.size() {
            return invalid("it is of a larger disk");
        }
        let mut note = vec![0; len];
        channel.read_exact(&mut note)?;

        let mut state = lock(&self.state);
        if state.closed || state.is_any_running() {
            return Err(io::Error::other("the device is not stopped"));
        }
        // Rings from an earlier stay would make this driver seem new, and the note out of date.
        self.forget_rings(&mut state);
        if self.record().is_some_and(|record| record.set_note(&note)) {
            self.announce(DeviceEvent::Restored);
        }
        Ok(())
    }
}
