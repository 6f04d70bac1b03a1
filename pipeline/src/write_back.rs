//! Connects a disk's write-back log to what is known about its volumes.

use std::io;
use std::sync::Arc;

use blksight_policies::PolicyStatus;

use crate::{BackgroundThread, ImageDevice, Pipeline};

/// Offsets in a volume of what a mount rewrites: the superblocks of XFS, Ext4 and Btrfs, and the two
/// checkpoints of F2FS. They serve for a volume that is not interpreted too.
const WITNESSES: [u64; 5] = [0, 1 << 10, 64 << 10, 2 << 20, 4 << 20];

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
    let mut step = move || {
        let volumes: Vec<_> = pipeline.volumes().into_iter().map(|it| it.name).collect();
        if !device.image().is_inactive() && known_volumes.as_ref() != Some(&volumes) {
            let starts = [0].into_iter().chain(device.volume_starts());
            log.set_witnesses(starts.flat_map(|start| WITNESSES.map(|it| start + it)));
            known_volumes = Some(volumes);
        }
        let next = log.step(device.image());
        status.set_failure("writeback", log.status().problem);
        next
    };
    // The guest's first flush should find the log ready.
    step();
    wakeup.wake();
    BackgroundThread::start("write-back", &wakeup, step).map(Some)
}
