//! Rolls the volumes of a guest that has crashed back, and undoes that if the guest was alive.

use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::{error, io};

use blksight_introspect::{Device, FileSystem, Tracker, Volume, volumes};
use blksight_storage::{Image, ImageOptions};

use super::guest::Guest;
use super::{Journal, OPEN_PREFIX, UNDO_PREFIX};
use crate::lock;

type Result<T> = std::result::Result<T, Box<dyn error::Error>>;

/// Which consistent volumes a recovery marks as cleanly unmounted.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum MarksClean {
    Every,
    RolledBack,
}

/// A volume and its file system's UUID, if the disk has it.
fn find(device: &dyn Device, name: &str) -> Result<Option<(Volume, String)>> {
    let Some(volume) = volumes(device)?.into_iter().find(|it| it.name() == name) else {
        return Ok(None);
    };
    let summary = FileSystem::describe(device, &volume).ok();
    Ok(summary.map(|it| (volume, it.uuid)))
}

/// Whether a swap volume or a swap file of the disk has the guest's memory.
fn has_hibernated(device: &dyn Device) -> bool {
    let has_image = |volume: &Volume| match FileSystem::open(device, volume) {
        Ok(fs) => fs.hibernation_files().is_ok_and(|it| !it.is_empty()),
        Err(error) => matches!(error, blksight_introspect::Error::Foreign("swsuspend")),
    };
    volumes(device).is_ok_and(|all| all.iter().any(has_image))
}

impl Journal {
    /// Runs `work` for each volume, and reports its failures. Returns whether there were none.
    fn for_each<'a>(
        &self,
        names: impl IntoIterator<Item = &'a String>,
        mut work: impl FnMut(&str) -> Result<()>,
    ) -> bool {
        let mut is_ok = true;
        for volume in names {
            if let Err(error) = work(volume) {
                let image = self.recorder.image().path().display();
                tracing::error!("{image}: the journal cannot recover volume {volume}: {error}");
                self.set_problem(volume, format!("its recovery has failed: {error}"));
                is_ok = false;
            }
        }
        is_ok
    }

    /// The volumes that are consistent, and still marked as mounted.
    fn unclean_volumes(&self, tracker: &Tracker) -> Vec<String> {
        let (states, mut views) = (lock(&self.volumes), tracker.views());
        views.retain(|(volume, view)| {
            let (info, state) = (view.state_info(), states.get(*volume));
            !info.is_clean && state.is_some_and(|it| it.is_consistent_at(info.scan))
        });
        views.into_iter().map(|(volume, _)| volume.into()).collect()
    }

    /// Makes each volume consistent. After a clean shutdown there is nothing to do.
    pub(super) fn recover(&self, tracker: &mut Tracker, marks_clean: MarksClean) {
        // This commits the transactions that the last writes have completed.
        tracker.settle();
        let _bookmarks = lock(&self.bookmarks);
        self.delete_bookmarks_if_bypassed();
        if matches!(self.guest(), Guest::Running | Guest::Resumed)
            || self.recorder.image().is_inactive()
        {
            return;
        }
        self.guest_last_seen().map(|time| self.expire(time));
        let (open, device) = (
            self.history().bookmarks(OPEN_PREFIX),
            self.recorder.device(),
        );
        if open.is_empty() && self.unclean_volumes(tracker).is_empty() {
            return;
        }
        // A guest that has hibernated will go on from the disk as it is.
        if has_hibernated(device) {
            return Self::delete_bookmarks(self.history());
        }
        self.for_each(open.keys(), |volume| {
            let done = self.roll_back(tracker, volume, open[volume].number);
            self.delete_bookmark(OPEN_PREFIX, volume);
            done
        });
        let mut unclean = self.unclean_volumes(tracker);
        unclean.retain(|it| marks_clean == MarksClean::Every || open.contains_key(it));
        unclean.retain(|_| !self.has_failed_rollback.load(SeqCst));
        self.for_each(&unclean, |name| {
            let (volume, _) = find(device, name)?.ok_or("it is gone")?;
            self.keep_for_undo(tracker, name)?;
            let marked = self.mark_clean(&volume);
            tracker.reattach(name);
            marked
        });
    }

    /// An earlier bookmark stays, since the guest has not written since then.
    fn keep_for_undo(&self, tracker: &Tracker, volume: &str) -> io::Result<u64> {
        match self.bookmark(UNDO_PREFIX, volume) {
            Some(point) => Ok(point.number),
            None => self.set_bookmark(tracker, UNDO_PREFIX, volume),
        }
    }

    fn roll_back(&self, tracker: &mut Tracker, name: &str, target: u64) -> Result<()> {
        let (device, mut options) = (self.recorder.device(), ImageOptions::default());
        options.read_only = true;
        let point = self.history().read_point(device.image(), target)?;
        let point = Image::from_store(Path::new(name), Box::new(point), &options);
        let then = find(&device.with_image(point.into()), name)?;
        let Some((volume, _)) = find(device, name)?.filter(|now| then.as_ref() == Some(now)) else {
            return Err("it has been moved, resized or formatted since".into());
        };
        // The guest has unmounted it, although a limit may have kept that state from being checked.
        if FileSystem::open(device, &volume).is_ok_and(|it| it.is_clean()) {
            return Ok(());
        }
        let undo = self.keep_for_undo(tracker, name)?;
        self.restore(tracker, &volume, target, undo)
    }

    fn restore(
        &self,
        tracker: &mut Tracker,
        volume: &Volume,
        target: u64,
        undo: u64,
    ) -> Result<()> {
        let (history, device) = (self.history(), self.recorder.device());
        let bytes = volume.extents().map(|(at, len)| at.0..at.0 + len).collect();
        let restored =
            device.wait_for_writes(|image| history.roll_back_within(image, target, undo, bytes));
        match restored {
            Ok(()) => (self.options.events).volume_rolled_back(volume.name(), target, undo),
            Err(_) => (self.has_failed_rollback).store(history.has_unfinished_rollback(), SeqCst),
        }
        tracker.reattach(volume.name());
        Ok(restored?)
    }

    /// Without this, the guest would run fsck at its next boot.
    fn mark_clean(&self, volume: &Volume) -> Result<()> {
        let device = self.recorder.device();
        let patches = FileSystem::open(device, volume)?.clean_mark()?;
        Ok(device.wait_for_writes(|image| {
            (patches.iter()).try_for_each(|it| image.write_at(&it.bytes, it.offset.0))?;
            image.flush()
        })?)
    }

    /// Gives a guest that is alive its volumes as it left them. Returns whether it could.
    pub(super) fn undo_recovery(&self, tracker: &mut Tracker) -> bool {
        let bookmarks = self.history().bookmarks(UNDO_PREFIX);
        let is_undone = self.for_each(bookmarks.keys(), |name| {
            let (volume, _) = find(self.recorder.device(), name)?.ok_or("it is gone")?;
            let undo = self.take_point(tracker)?;
            self.restore(tracker, &volume, bookmarks[name].number, undo)?;
            self.delete_bookmark(UNDO_PREFIX, name);
            Ok(())
        });
        is_undone && !self.has_failed_rollback.load(SeqCst)
    }
}
