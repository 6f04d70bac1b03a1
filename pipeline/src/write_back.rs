//! Connects a disk's write-back log to what is known about its volumes.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::sync_channel;
use std::time::Duration;

use blksight_policies::PolicyStatus;

use crate::{BackgroundThread, ImageDevice, Pipeline};

/// Offsets in a volume of what a mount rewrites: the superblocks of XFS, Ext4 and Btrfs, and the two
/// checkpoints of F2FS. They serve for a volume that is not interpreted too.
const WITNESSES: [u64; 5] = [0, 1 << 10, 64 << 10, 2 << 20, 4 << 20];

/// A disk waits this long for its log before it is served. Writing a large new file takes longer.
const START_WAIT: Duration = Duration::from_secs(1);

/// Starts the image's log, if it has one, and the thread that writes it back.
pub fn start_write_back(
    device: &ImageDevice,
    pipeline: &Arc<Pipeline>,
    status: PolicyStatus,
) -> io::Result<Option<BackgroundThread>> {
    let Some(log) = device.image().write_back().cloned() else {
        return Ok(None);
    };
    let (device, pipeline, wakeup) = (
        device.clone(),
        Arc::clone(pipeline),
        Arc::clone(log.wakeup()),
    );
    let mut known_volumes = None;
    let (started, has_started) = sync_channel(1);
    let mut started = Some(started);
    let step = move || {
        let volumes: Vec<_> = pipeline.volumes().into_iter().map(|it| it.name).collect();
        if !device.image().is_inactive() && known_volumes.as_ref() != Some(&volumes) {
            let starts = [0].into_iter().chain(device.volume_starts());
            log.set_witnesses(starts.flat_map(|start| WITNESSES.map(|it| start + it)));
            known_volumes = Some(volumes);
        }
        if let Some(started) = started.take() {
            log.start_logging();
            let _ = started.send(());
        }
        let next = log.step(device.image());
        status.set_failure("writeback", log.status().problem);
        next
    };
    let thread = BackgroundThread::start("write-back", &wakeup, step)?;
    let _ = has_started.recv_timeout(START_WAIT);
    Ok(Some(thread))
}
