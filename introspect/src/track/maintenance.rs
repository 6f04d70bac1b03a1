//! A volume whose metadata is being changed in place: by `mkfs` or `fsck`, by a replay that is not
//! journalled, or by a driver without a journal.
//!
//! No commit says what such writes mean. So the state before them is kept readable, and when they
//! are over it is compared with a fresh scan.

use std::sync::Arc;
use std::time::Instant;

use super::attach::Opened;
use super::context::{Post, Report, Shared};
use super::follow::Attached;
use super::gate::{Change, Watch};
use super::rescan_timer::Pace;
use super::undo::{Shadow, Shadowed};
use super::{Notice, Transaction};
use crate::model::changes::{compare_trees, links_match_names};
use crate::model::contract::{Author, State, WriteRole};
use crate::model::error::{Error, Result};
use crate::model::volume::Reader;

pub(super) struct Maintenance {
    before: Attached,
    /// `None` once more was overwritten than there is room for.
    shadow: Option<Shadow>,
    /// Recognises the next commit.
    latest: Arc<dyn State>,
    is_signature_written: bool,
    pub(super) pace: Pace,
    /// Whether [`end`](Self::end) should fail on metadata that is half written.
    pub(super) can_wait: bool,
}

impl Maintenance {
    pub(super) fn begin(before: Attached, post: &mut Post) -> Self {
        let latest = Arc::clone(&before.indexed.state);
        let status = latest.status();
        if status.has_commits || status.mounted != Some(true) {
            post.staged.push(Report::Notice(Notice::Maintenance));
        }
        let shadow = Some(Shadow::default());
        Self {
            before,
            shadow,
            latest,
            is_signature_written: false,
            pace: Pace::new(post.clock.now(), post.last_rescan),
            can_wait: false,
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
        self.is_signature_written
    }

    /// A tool may commit many times before the file system is consistent again.
    pub(super) fn is_ended_by(
        &self,
        post: &Post,
        shared: &Shared,
        change: &Change<'_>,
        data: &[u8],
    ) -> bool {
        let staged = change.staged(&*shared.device, data);
        change.role(&post.volume, &*self.latest) == WriteRole::Commit
            && (post.liveness.is_live()
                || self.latest.author(&Reader::new(&staged, &post.volume)) == Author::Driver)
    }

    /// Whether to try to [`end`](Self::end) it now.
    pub(super) fn is_ripe(&mut self, now: Instant, was_written: bool) -> bool {
        let status = self.latest.status();
        let is_mounted = !status.has_commits && status.mounted == Some(true);
        let is_due = self.pace.tick(now, was_written, is_mounted);
        self.can_wait = self.pace.is_patient(now);
        // A driver can go on for ever, and must be caught up with while there is room.
        is_due || is_mounted && was_written && self.shadow.as_ref().is_none_or(Shadow::is_half_full)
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
        // Without a log, only what disturbs a state is part of it. This leaves out the unused
        // tables that a driver zeroes in the background, which would soon fill the shadow.
        let (state, map) = (&self.before.indexed.state, &self.before.indexed.map);
        let claims = change
            .spans(&post.volume)
            .filter(|span| state.status().has_commits || state.overwrites_live(map, *span))
            .flat_map(|span| map.structures(span));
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
                Ok(_) => return true,
                Err(error) => return error.is_other_content(),
            }
        }
        false
    }

    fn is_of(&self, opened: &Opened) -> bool {
        (opened.format.name, &opened.summary.uuid)
            == (self.before.format.name, &self.before.summary.uuid)
    }

    /// Scans the volume and reports what changed. `None` if it holds something else now.
    pub(super) fn end(&self, post: &mut Post, shared: &mut Shared) -> Result<Option<Attached>> {
        let began = post.clock.now();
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
        let is_marked_by_tool = opened.state.is_marked_damaged()
            && !self.before.indexed.state.is_marked_damaged()
            && opened.state.status().mounted != Some(true);
        if self.can_wait && is_marked_by_tool {
            return Err(Error::corrupt("a tool has not finished"));
        }
        let after = opened.scan(post, shared)?;
        let (old, new) = (&self.before.indexed, &after.indexed);
        post.collect_overwrites();
        let (operations, suspects) = {
            let shadowed = Shadowed(&*shared.device, shadow);
            let readers = (
                Reader::new(&shadowed, &post.volume),
                Reader::new(&*shared.device, &post.volume),
            );
            let trees = (old.state.tree(&readers.0)?, new.state.tree(&readers.1)?);
            let mut delta = compare_trees(&*trees.0, &*trees.1)?;
            let must_be_whole = self.can_wait && !new.state.status().has_commits;
            if must_be_whole && !links_match_names(&*trees.1, &new.names, &delta)? {
                return Err(Error::corrupt("an operation is half written"));
            }
            let trees = [&*trees.0, &*trees.1];
            (post.backdated).infer(trees, &readers.1, &old.names, &mut delta)?
        };
        post.backdated
            .commit(&operations, suspects, post.clock.now());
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
            let number = post.number_for(new);
            post.report(
                shared,
                &Report::Committed(Transaction {
                    number,
                    operations,
                    records: Vec::new(),
                    touched: Vec::new(),
                }),
            );
        }
        post.liveness.observe(new.mounted, false);
        post.last_rescan = post.clock.since(began);
        Ok(Some(after))
    }
}
