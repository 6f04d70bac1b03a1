//! Makes the image equal to a point again.
//!
//! A rollback is made of ordinary writes, so the point before it stays readable. It is recorded in
//! the catalog before its first write, and is repeated from the start if the process dies.

use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use roaring::RoaringBitmap;

use super::blocks::{runs, split};
use super::catalog::{Record, Rollback};
use super::life_cycle::Phase;
use super::points::is_bookmark;
use super::segment::REGION;
use super::{BlockSet, History, PointReader};
use crate::sync::lock;
use crate::{Image, IoHint, span, to_usize};

const ALL: Range<u32> = 0..u32::MAX;

/// The error for an image that is partly rolled back.
pub(super) fn unfinished(reason: &dyn Display) -> io::Error {
    let message = format!("a rollback cannot be finished, since {reason}");
    io::Error::new(ErrorKind::Interrupted, message)
}

/// The blocks in which the image differs from a point.
struct Plan {
    point: PointReader,
    restore: RoaringBitmap,
    /// The point does not use these, but its recovery could mistake a later log there for its own.
    zero: RoaringBitmap,
    /// See [`Rollback::within`]. A block may lie partly outside.
    within: Option<Vec<Range<u64>>>,
}

impl Plan {
    /// The parts of `bytes` that are to be changed.
    fn parts_in_scope(&self, bytes: Range<u64>) -> Vec<Range<u64>> {
        let Some(within) = &self.within else {
            return vec![bytes];
        };
        let parts = (within.iter()).map(|it| it.start.max(bytes.start)..it.end.min(bytes.end));
        parts.filter(|it| !it.is_empty()).collect()
    }
}

impl History {
    fn plan(self: &Arc<Self>, image: &Image, rollback: &Rollback) -> io::Result<Plan> {
        let (target, within) = (rollback.target, rollback.within.clone());
        let point = self.read_point(image, target)?;
        let (saved, mut walk) = self.with_archive(|archive| {
            Ok((
                archive.saved_since(target)?,
                archive.catalog.points.walk(target),
            ))
        })?;
        let tracking = lock(&self.tracking);
        let mut written = match tracking.is_written_incomplete {
            true => self.geometry.all(),
            false => tracking.written.clone(),
        };
        drop(tracking);
        while let Some(later) = walk.next_until(u64::MAX)? {
            if later.slot.info.number > target {
                written |= later.written;
            }
        }
        let mut scope = self.geometry.all();
        if let Some(within) = &within {
            scope.clear();
            (within.iter()).for_each(|it| _ = scope.insert_range(self.geometry.covering(it)));
        }
        Ok(Plan {
            restore: (saved - &point.unused) & &scope,
            zero: written & &point.unused & scope,
            point,
            within,
        })
    }

    /// Fails unless the point is intact, and there is room to save what the rollback overwrites.
    fn check(&self, plan: &Plan) -> io::Result<()> {
        let chunks = |set| runs(set, ALL).flat_map(|run| split(run, self.geometry.chunk()));
        chunks(&plan.restore).try_for_each(|chunk| plan.point.read_blocks(&chunk).map(drop))?;
        let (needed, mut bytes) = (
            (&plan.restore | &plan.zero) - &lock(&self.tracking).unneeded,
            0,
        );
        for chunk in chunks(&needed).map(|it| self.geometry.bytes(&it)) {
            bytes += chunk.end - self.next_data(chunk)?;
        }
        // The point that undoes the rollback has no name, so it must fit beside the snapshots.
        let limit = self.update_budget()?.1 / 10 * 8;
        let kept =
            self.with_archive(
                |archive| match archive.size().saturating_add(bytes) > limit {
                    true => archive.named_size(),
                    false => Ok(0),
                },
            )?;
        let room = (self.host.free_space()? / 10 * 8).min(limit.saturating_sub(kept));
        if bytes > room {
            let message = format!(
                "undoing the rollback would need {} MiB, and there is room for {} MiB; raise history_size, \
                 free some space, or delete a snapshot",
                bytes.div_ceil(1 << 20),
                room >> 20
            );
            return Err(io::Error::new(ErrorKind::StorageFull, message));
        }
        Ok(())
    }

    /// Makes the image equal to the point `target`. Nothing else may write to it meanwhile.
    ///
    /// Returns the point that has the disk as it was before, and the new point. If it fails after
    /// its first write, the image is closed, and the rollback is finished when it is next opened.
    pub fn roll_back(self: &Arc<Self>, image: &Image, target: u64) -> io::Result<(u64, u64)> {
        let undo = match self.has_current_point() {
            true => self.last_point()?,
            false => self.take_point(image, |_| BlockSet::new(self.geometry.size))?,
        };
        self.run(image, (target, undo), None)?;
        Ok((undo, self.last_point()?))
    }

    /// Like [`roll_back`](Self::roll_back), for some bytes of the disk. Others may be written
    /// meanwhile, and no point is taken. The point `undo` must have those bytes as they are now.
    pub fn roll_back_within(
        self: &Arc<Self>,
        image: &Image,
        target: u64,
        undo: u64,
        bytes: Vec<Range<u64>>,
    ) -> io::Result<()> {
        self.run(image, (target, undo), Some(bytes))
    }

    /// Whether a rollback has begun and not ended. A failure of the history during one closes it.
    pub fn has_unfinished_rollback(&self) -> bool {
        match &*lock(&self.phase) {
            Phase::Open(archive) => archive.catalog.rollback.is_some(),
            Phase::Closed => true,
            Phase::Failed { .. } => false,
        }
    }

    fn run(
        self: &Arc<Self>,
        image: &Image,
        (target, undo): (u64, u64),
        within: Option<Vec<Range<u64>>>,
    ) -> io::Result<()> {
        let rollback = Rollback {
            target,
            undo,
            within,
        };
        if self.has_unfinished_rollback() {
            return Err(io::Error::other("an earlier rollback is not finished"));
        }
        self.list_new_points(image)?;
        let plan = self.plan(image, &rollback)?;
        self.check(&plan)?;
        let bookmarks = self.bookmarks("").into_keys().filter(|it| is_bookmark(it));
        for name in bookmarks.filter(|_| rollback.within.is_none()) {
            self.delete_name(&name)?;
        }
        self.record_rollback(Some(rollback))?;
        self.carry_out(image, plan)
    }

    fn record_rollback(&self, rollback: Option<Rollback>) -> io::Result<()> {
        self.with_archive(|archive| {
            archive.catalog.commit(Record::of_rollback(rollback))?;
            archive.write_state(true)
        })
    }

    /// Finishes a rollback that was interrupted, if there is one.
    pub(crate) fn resume_rollback(self: &Arc<Self>, image: &Image) -> io::Result<()> {
        match self.with_archive(|archive| Ok(archive.catalog.rollback.clone())) {
            Ok(Some(rollback)) if !self.read_only => {
                tracing::warn!(
                    "finishing the interrupted rollback to point {}",
                    rollback.target
                );
                let done =
                    (self.plan(image, &rollback)).and_then(|plan| self.carry_out(image, plan));
                done.map_err(|error| unfinished(&error))
            }
            _ => Ok(()),
        }
    }

    fn carry_out(&self, image: &Image, plan: Plan) -> io::Result<()> {
        let geometry = self.geometry;
        // Everything is saved first, so that one sync is enough.
        for run in runs(&(&plan.restore | &plan.zero), ALL).flat_map(|run| split(run, REGION)) {
            let _locked = self.lock_blocks(&run);
            self.save(run, u64::MAX)?;
        }
        self.sync_saved();
        self.is_over_budget.store(false, Relaxed);
        let zero = |bytes: Range<u64>| {
            image.modify(|store| store.zero(bytes.start, span(&bytes), true, IoHint::default()))
        };
        for chunk in runs(&plan.restore, ALL).flat_map(|run| split(run, geometry.chunk())) {
            let (data, bytes) = (plan.point.read_blocks(&chunk)?, geometry.bytes(&chunk));
            for part in plan.parts_in_scope(bytes.clone()) {
                let data = &data[to_usize(part.start - bytes.start)..][..to_usize(span(&part))];
                match data.iter().any(|byte| *byte != 0) {
                    true => image.write_uncached(data, part.start)?,
                    false => zero(part)?,
                }
            }
        }
        let mut zeroed =
            runs(&plan.zero, ALL).flat_map(|run| plan.parts_in_scope(geometry.bytes(&run)));
        zeroed.try_for_each(zero)?;
        // After a partial rollback, only the caller knows which blocks are unused.
        let (restored, blocks) = (Some(plan.point.number()), plan.point.unused.clone());
        let take = || self.take(image, restored, |_| BlockSet { geometry, blocks });
        let number = plan.within.is_none().then(take).transpose()?;
        image.flush()?;
        if let Some(number) = number {
            self.with_archive(|archive| archive.catalog.append(Record::Listed(number)))?;
        }
        self.record_rollback(None)
    }
}
