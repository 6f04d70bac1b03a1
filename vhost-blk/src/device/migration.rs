//! Hands the image from one server to another as its VM moves.
//!
//! No message says that a VM has left. But a VMM stops every ring before it sends the last of the
//! memory, with the dirty log still on. The image is released then, and taken again when a ring is
//! to run: on the destination, or here if the migration fails. No ring runs without the lock.

use std::thread;
use std::time::Duration;

use tracing::{error, warn};

use super::{Device, State};
use crate::DeviceEvent;
use crate::sync::lock;

/// How often to try for the lock while another process has it.
const RETRY: Duration = Duration::from_millis(20);

impl Device {
    /// Returns whether the image is locked and ready. If not, the rings start once it is. The VMM
    /// is not kept waiting, or it could not even be told to quit.
    pub(super) fn take_over(&self, state: &mut State) -> bool {
        let Err(error) = self.claim_image(state) else {
            state.takeover_error = None;
            return true;
        };
        if state.takeover_error.as_ref() != Some(&error) {
            warn!("the guest's requests wait: {error}");
            state.takeover_error = Some(error);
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

    /// Activates the image, or returns why the rings cannot start yet.
    fn claim_image(&self, state: &State) -> Result<(), String> {
        let image = &self.disk.image;
        if let Some(inflight) = self.inflight().filter(|_| !state.has_started) {
            inflight.check_no_stale_io(image)?;
        }
        if image.is_inactive() {
            image.activate().map_err(|error| error.to_string())?;
            if let Some(Err(error)) = self.inflight().map(|inflight| inflight.mark(image)) {
                warn!("cannot mark {}: {error}", image.path().display());
            }
            self.disk.announce(DeviceEvent::Arrived);
        }
        Ok(())
    }

    /// Returns whether to try again.
    fn retry(&self) -> bool {
        thread::sleep(RETRY);
        let mut state = lock(&self.state);
        self.start_pending(&mut state);
        state.is_retrying = self.has_pending_start(&state) && state.takeover_error.is_some();
        state.is_retrying
    }
}
