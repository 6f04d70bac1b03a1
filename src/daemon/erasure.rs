//! Joins shred and reclaim to an image.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result};
use blksight_policies::{Backing, DiskEvents, Eraser, PolicyStatus};
use blksight_vhost_blk::Image;

use crate::config::DiskConfig;
use crate::output::Help;

struct Storage(Arc<Image>);

impl Backing for Storage {
    fn overwrite(&self, pattern: &[u8], offset: u64) -> io::Result<()> {
        self.0.overwrite(pattern, offset)
    }

    fn discard(&self, bytes: Range<u64>) -> io::Result<()> {
        self.0.discard(bytes.start, bytes.end - bytes.start)
    }

    fn flush(&self) -> io::Result<()> {
        self.0.flush()
    }

    fn is_shared(&self) -> bool {
        self.0.is_device()
    }
}

fn explain<T>(result: io::Result<T>, config: &DiskConfig) -> Result<T> {
    let path = config.pending_file();
    result
        .with_context(|| format!("cannot use the pending-work file {}", path.display()))
        .context(Help(
            "name another place with pending_file, or remove the file to give up what it lists",
        ))
}

/// Gives up the last daemon's work, unless every write since will have been seen.
pub(super) fn check_inheritance(
    config: &DiskConfig,
    comes_from_afar: bool,
    events: &DiskEvents,
) -> Result<()> {
    let reason = match (config.erases(), comes_from_afar) {
        (false, _) => "shredding was turned off",
        (true, true) => "the guest has run elsewhere",
        (true, false) => return Ok(()),
    };
    let abandoned = Eraser::abandon(&config.pending_file(), events.clone(), reason);
    explain(abandoned, config)
}

pub(super) fn start(
    config: &DiskConfig,
    image: &Arc<Image>,
    events: &DiskEvents,
    policy_status: &PolicyStatus,
) -> Result<Eraser> {
    let storage = Arc::new(Storage(Arc::clone(image)));
    let eraser = Eraser::start(storage, &config.pending_file(), events.clone());
    explain(eraser, config).inspect(|eraser| eraser.report_to(policy_status.clone()))
}
