//! The state that a VMM carries from one server to another. `docs/run-vms.md` gives the format.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::sync::MutexGuard;

use super::{Device, State};
use crate::sync::lock;
use crate::{DeviceEvent, InflightFile};

const STATE_MAGIC: u64 = u64::from_le_bytes(*b"blkstate");
const STATE_VERSION: u64 = 1;

impl Device {
    fn lock_stopped(&self) -> io::Result<MutexGuard<'_, State>> {
        let state = lock(&self.state);
        match state.closed || state.is_any_running() {
            true => Err(io::Error::other("the device is not stopped")),
            false => Ok(state),
        }
    }

    /// Writes the state that is in neither the rings nor the image. It fits in any pipe, so this
    /// cannot block.
    ///
    /// A VMM that passes its memory on, and does not copy it, gives no other sign of leaving.
    pub(super) fn save(&self, mut channel: File) -> io::Result<()> {
        let _state = self.lock_stopped()?;
        self.disk.hand_over()?;
        let note = self.inflight().map(InflightFile::note).unwrap_or_default();
        let size = self.disk.image.size();
        let header = [STATE_MAGIC, STATE_VERSION, size, note.len() as u64];
        channel.write_all(&[header.map(u64::to_le_bytes).as_flattened(), &note].concat())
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
        if (magic, version) != (STATE_MAGIC, STATE_VERSION) || len > InflightFile::MAX_NOTE {
            return invalid("it is of another kind of device, or of a later version");
        }
        if size > self.disk.image.size() {
            return invalid("it is of a larger disk");
        }
        let mut note = vec![0; len];
        channel.read_exact(&mut note)?;

        let mut state = self.lock_stopped()?;
        // Rings from when the VM last ran here would make this driver seem new, and the note out of
        // date.
        self.clear_rings(&mut state);
        if self.inflight().is_some_and(|file| file.set_note(&note)) {
            self.disk.announce(DeviceEvent::Restored);
        }
        Ok(())
    }
}
