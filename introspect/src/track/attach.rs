//! Attaching a volume: find its last commit, then scan that state.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::backoff::AttachBackoff;
use super::context::{Shared, VolumeContext};
use super::follow::Attached;
use super::gate::HoldMode;
use crate::formats;
use crate::model::contract::{Format, State, Summary};
use crate::model::error::{Error, Result};
use crate::model::indexed::IndexedState;
use crate::model::volume::Reader;

static SCANS: AtomicU64 = AtomicU64::new(0);

/// A state that has not been scanned yet.
pub(super) struct Opened {
    pub(super) format: &'static Format,
    pub(super) summary: Summary,
    pub(super) state: Arc<dyn State>,
}

impl Opened {
    /// Finds the last commit, and leaves the volume frozen.
    pub(super) fn new(ctx: &mut VolumeContext, shared: &Shared) -> Result<Self> {
        ctx.freeze(shared);
        ctx.filter.take_activity();
        ctx.filter.take_passed();
        let format = ctx.identify(shared);
        ctx.set_fs_name(&format);
        ctx.attach_backoff.begin(ctx.clock.now());
        Self::as_format(format?, ctx, shared)
    }

    pub(super) fn as_format(
        format: &'static Format,
        ctx: &mut VolumeContext,
        shared: &Shared,
    ) -> Result<Self> {
        let reader = Reader::new(&*shared.device, &ctx.volume);
        let mut summary = (format.describe)(&reader)?;
        ctx.attach_backoff.uuid = Some(summary.uuid.clone());
        let state = format.open(&reader)?;
        summary.size = state.status().size;
        Ok(Self {
            format,
            summary,
            state,
        })
    }

    pub(super) fn scan(self, ctx: &VolumeContext, shared: &Shared) -> Result<Attached> {
        let indexed = IndexedState::scan(self.state, &ctx.reader(shared))?;
        Ok(Attached {
            format: self.format,
            summary: self.summary,
            indexed,
            scan: SCANS.fetch_add(1, Relaxed),
        })
    }

    /// Scans while writes pass the gate. If one of them overwrote the state, which no mounted
    /// driver does, the scan starts again with the volume frozen.
    pub(super) fn attach(self, ctx: &mut VolumeContext, shared: &mut Shared) -> Result<Attached> {
        let scanned = self.scan(ctx, shared);
        let mode = (scanned.as_ref()).map_or(HoldMode::Everything, Attached::hold_mode);
        ctx.publish(shared, mode);
        shared.device.drain_writes();
        let passed = ctx.filter.take_passed();
        let is_overwritten = match &scanned {
            Ok(Attached { indexed, .. }) => passed
                .iter()
                .any(|span| indexed.state.overwrites_live(&indexed.map, *span)),
            Err(Error::Limit(_)) => false,
            Err(_) => !passed.is_empty() && !ctx.attach_backoff.is_blind(),
        };
        let attached = if is_overwritten {
            Self::new(ctx, shared)?.scan(ctx, shared)?
        } else {
            scanned?
        };
        attached.announce(ctx, shared);
        Ok(attached)
    }
}

/// Whether a flush should trigger an attempt to attach. A blind volume waits for its back-off,
/// since its driver may write the superblock at every commit, unless it now contains another file
/// system.
pub(super) fn should_retry_at_flush(ctx: &mut VolumeContext, shared: &Shared) -> bool {
    if !std::mem::take(&mut ctx.attach_backoff.retries_at_flush) {
        return false;
    }
    if ctx.attach_backoff.is_blind() {
        let reader = ctx.reader(shared);
        let summary = formats::identify(&reader).and_then(|format| (format.describe)(&reader));
        if summary.ok().map(|summary| summary.uuid) == ctx.attach_backoff.uuid {
            return false;
        }
        ctx.attach_backoff = AttachBackoff::default();
    }
    true
}
