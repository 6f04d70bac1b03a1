//! A volume whose metadata is being changed in place: by `mkfs` or `fsck`, by a replay that is not
//! journalled, or by a driver without a journal.
//!
//! No commit says what such writes mean. So the state before them is kept readable, and when they
//! are over it is compared with a fresh scan.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::attach::Opened;
use super::follow::Attached;
use super::gate::{Change, Watch};
use super::post::{Post, QUIET, Report, Shared};
use super::shadow::{Shadow, Shadowed};
use crate::files::{compare_trees, infer};
use crate::fs::{Role, State};
use crate::volume::Reader;
use crate::{Notice, Result, Transaction};

/// A driver without a journal may leave its metadata half written for as long as Linux lets a page
/// stay dirty.
const PATIENCE: Duration = Duration::from_secs(40);

pub(super) struct Maintenance {
    before: Attached,
    /// `None` once more was overwritten than there is room for.
    shadow: Option<Shadow>,
    /// Recognises the next commit.
    latest: Arc<dyn State>,
    is_signature_written: bool,
    /// When to see whether the writes have paused.
    pub(super) due: Instant,
    /// How long a pause must be.
    quiet: Duration,
}

impl Maintenance {
    pub(super) fn begin(before: Attached, post: &mut Post) -> Self {
        let latest = Arc::clone(&before.indexed.state);
        let status = latest.status();
        if status.has_commits || status.mounted != Some(true) {
            post.staged.push(Report::Notice(Notice::Maintenance));
        }
        let quiet = QUIET.max(4 * post.last_rescan);
        let shadow = Some(Shadow::default());
        Self {
            before,
            shadow,
            latest,
            is_signature_written: false,
            due: Instant::now() + quiet,
            quiet,
        }
    }

    pub(super) fn watch(&self) -> Watch {
        let map = self
            .shadow
            .as_ref()
            .map(|_| self.before.indexed.map.clone());
        Watch::Maintenance(Arc::clone(&self.latest), map.unwrap_or_default())
    }

    pub(super) fn holds_flushes(&self) -> bool {
        self.is_signature_written || self.is_short_of_room()
    }

    /// A driver without a journal can go on for ever, and must be caught up with in time.
    fn is_short_of_room(&self) -> bool {
        !self.latest.status().has_commits && self.shadow.as_ref().is_some_and(Shadow::is_half_full)
    }

    pub(super) fn is_ended_by(&self, post: &Post, change: &Change<'_>) -> bool {
        change.role(&post.volume, &*self.latest) == Role::Commit
    }

    pub(super) fn postpone(&mut self, now: Instant) {
        self.due = now + self.quiet;
    }

    /// Keeps what `change` is about to overwrite.
    pub(super) fn preserve(
        &mut self,
        post: &Post,
        shared: &Shared,
        change: &Change<'_>,
    ) -> Result<()> {
        self.is_signature_written |= post.changes_signature(change);
        let Some(shadow) = &mut self.shadow else {
            return Ok(());
        };
        let claims = change
            .spans(&post.volume)
            .flat_map(|span| self.before.indexed.map.structures(span));
        let parts = claims.flat_map(|claim| post.volume.locate(claim.span));
        if !shadow.keep(
            &*shared.device,
            parts.map(|part| (part.disk, part.span.len)),
        )? {
            self.shadow = None;
        }
        Ok(())
    }

    /// Whether a flush should end it. A new file system must be attached before its first commit,
    /// which the old one would not recognise.
    pub(super) fn is_ended_by_flush(&mut self, post: &mut Post, shared: &Shared) -> bool {
        if std::mem::take(&mut self.is_signature_written) {
            post.freeze(shared);
            match post
                .identify(shared)
                .and_then(|format| Opened::as_format(format, post, shared))
            {
                Ok(opened) if self.is_of(&opened) => self.latest = opened.state,
                Ok(_) | Err(crate::Error::NoFileSystem | crate::Error::Foreign(_)) => return true,
                Err(_) => {}
            }
        }
        self.is_short_of_room()
    }

    fn is_of(&self, opened: &Opened) -> bool {
        (opened.format.name, &opened.summary.uuid)
            == (self.before.format.name, &self.before.summary.uuid)
    }

    /// Whether a failure to [`end`](Self::end) may pass by itself. If so, it waits longer.
    pub(super) fn is_patient(&mut self, now: Instant) -> bool {
        let status = self.latest.status();
        self.quiet *= 2;
        self.postpone(now);
        !status.has_commits && status.mounted == Some(true) && self.quiet < PATIENCE
    }

    /// Scans the volume and reports what changed. `None` if it holds something else now.
    pub(super) fn end(&self, post: &mut Post, shared: &mut Shared) -> Result<Option<Attached>> {
        let began = Instant::now();
        post.freeze(shared);
        let opened = match post.identify(shared) {
            Ok(format) if format.name == self.before.format.name => {
                Some(Opened::as_format(format, post, shared)?)
            }
            _ => None,
        };
        let Some((opened, shadow)) = opened
            .filter(|opened| self.is_of(opened))
            .zip(self.shadow.as_ref())
        else {
            post.notice(shared, Notice::Detached);
            return Ok(None);
        };
        let after = opened.scan(post, shared)?;
        let (old, new) = (&self.before.indexed, &after.indexed);
        let operations = {
            let shadowed = Shadowed(&*shared.device, shadow);
            let readers = (
                Reader::new(&shadowed, &post.volume),
                Reader::new(&*shared.device, &post.volume),
            );
            let trees = (old.state.tree(&readers.0)?, new.state.tree(&readers.1)?);
            infer(
                &*trees.0,
                &*trees.1,
                &old.names,
                &mut compare_trees(&*trees.0, &*trees.1)?,
            )?
        };
        let (old, new) = (old.state.status(), new.state.status());
        if old.size != new.size {
            post.notice(
                shared,
                Notice::Resized {
                    old_size: old.size,
                    size: new.size,
                },
            );
        }
        if !operations.is_empty() {
            post.report(
                shared,
                &Report::Committed(Transaction {
                    number: new.txn,
                    operations,
                    records: Vec::new(),
                }),
            );
        }
        post.liveness.observe(new.mounted, false);
        post.last_rescan = began.elapsed();
        Ok(Some(after))
    }
}
