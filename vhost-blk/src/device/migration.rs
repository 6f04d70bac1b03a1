//! Hands the image from one server to another as its VM moves.
//!
//! No message says that a VM has left. But a VMM stops every ring before it sends the last of the
//! memory, with the dirty log still on. The image is given up then, and taken again when a ring is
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
    /// Returns whether the image is ours. If not, the rings start once it is. The VMM is not kept
    /// waiting, or it could not even be told to quit.
    pub(super) fn take_over(&self, state: &mut State) -> bool {
        let Err(obstacle) = self.claim_image(state) else {
            state.obstacle = None;
            return true;
        };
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

    /// Fails with what keeps the rings from starting.
    fn claim_image(&self, state: &State) -> Result<(), String> {
        let image = &self.disk.image;
        if let Some(record) = self.record().filter(|_| !state.has_begun) {
            record.expect_no_predecessor(image)?;
        }
        if image.is_inactive() {
            image.activate().map_err(|error| error.to_string())?;
            if let Some(Err(error)) = self.record().map(|record| record.mark(image)) {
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
        self.start_due(&mut state);
        state.is_retrying = self.is_any_due(&state) && state.obstacle.is_some();
        state.is_retrying
    }
}
