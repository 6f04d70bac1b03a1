//! From an unknown volume to one that is followed, and when to try again.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::Notice;
use super::context::{Post, QUIET, Shared};
use super::follow::Attached;
use super::gate::Watch;
use super::status::Condition;
use crate::formats;
use crate::model::contract::{Format, State, Summary};
use crate::model::error::{Error, Result};
use crate::model::indexed::IndexedState;
use crate::model::volume::Reader;

const FIRST_BACKOFF: Duration = Duration::from_secs(1);
const LONGEST_BACKOFF: Duration = Duration::from_secs(60);
/// A volume that fails again within this time of attaching has not been cured by it.
const PROBATION: Duration = Duration::from_secs(600);

static SCANS: AtomicU64 = AtomicU64::new(0);

/// A state that has not been scanned yet.
pub(super) struct Opened {
    pub(super) format: &'static Format,
    pub(super) summary: Summary,
    pub(super) state: Arc<dyn State>,
}

impl Opened {
    /// Finds the last commit, and leaves the volume frozen.
    pub(super) fn new(post: &mut Post, shared: &Shared) -> Result<Self> {
        post.freeze(shared);
        post.guard.take_activity();
        post.guard.take_passed();
        let format = post.identify(shared);
        post.name_format(&format);
        post.retry.begin(post.clock.now());
        Self::as_format(format?, post, shared)
    }

    pub(super) fn as_format(
        format: &'static Format,
        post: &mut Post,
        shared: &Shared,
    ) -> Result<Self> {
        let reader = Reader::new(&*shared.device, &post.volume);
        let summary = (format.describe)(&reader)?;
        post.retry.uuid = Some(summary.uuid.clone());
        let state = format.open(&reader)?;
        Ok(Self {
            format,
            summary: Summary {
                size: state.status().size,
                ..summary
            },
            state,
        })
    }

    pub(super) fn scan(self, post: &Post, shared: &Shared) -> Result<Attached> {
        let indexed = IndexedState::scan(self.state, &Reader::new(&*shared.device, &post.volume))?;
        Ok(Attached {
            format: self.format,
            summary: self.summary,
            indexed,
            scan: SCANS.fetch_add(1, Relaxed),
        })
    }

    /// Scans while data flows. If something that flowed turns out to have been metadata, which no
    /// mounted driver does, it starts again with the volume frozen.
    pub(super) fn attach(self, post: &mut Post, shared: &mut Shared) -> Result<Attached> {
        let scanned = self.scan(post, shared);
        post.publish(
            scanned.as_ref().map_or(Watch::Everything, Attached::watch),
            false,
        );
        shared.device.drain_writes();
        let passed = post.guard.take_passed();
        let is_disturbed = match &scanned {
            Ok(Attached { indexed, .. }) => passed
                .iter()
                .any(|span| indexed.state.overwrites_live(&indexed.map, *span)),
            Err(Error::Limit(_)) => false,
            Err(_) => !passed.is_empty() && !post.retry.is_blind(),
        };
        let attached = if is_disturbed {
            Self::new(post, shared)?.scan(post, shared)?
        } else {
            scanned?
        };
        attached.announce(post, shared);
        Ok(attached)
    }
}

/// When to try to attach a volume, and what has been said about it.
#[derive(Debug, Default)]
pub(super) struct Retry {
    /// The time of the next attempt.
    pub(super) due: Option<Instant>,
    /// The signature has been written, and the next flush is the moment to look.
    pub(super) on_flush: bool,
    /// The volume may be half written, so a failure is not worth a report yet.
    pub(super) is_tentative: bool,
    /// Of the file system that was tried last.
    uuid: Option<String>,
    began: Option<Instant>,
    /// The last failure came from what the volume holds, and not from how it was reached.
    is_futile: bool,
    backoff: Option<Duration>,
    /// When it was last attached, and the back-off if it should meet a limit or a fault soon after.
    relapse: Option<(Instant, Duration)>,
    /// How long the scan took that attached it.
    scan_time: Duration,
    reported: Option<Notice>,
}

impl Retry {
    /// Remembers which file system it is, so that going blind on it is reported only once.
    pub(super) fn succeeded(&mut self, now: Instant) {
        let spent = self.began.map(|began| now - began);
        *self = Self {
            relapse: Some((now, self.next_backoff(spent))),
            scan_time: spent.unwrap_or_default(),
            uuid: self.uuid.take(),
            ..Self::default()
        };
    }

    /// The policies have read a volume that has just been scanned, as they will at each attempt.
    pub(super) fn add_to_scan(&mut self, spent: Duration) {
        if let Some((_, backoff)) = &mut self.relapse {
            *backoff = (*backoff).max(10 * (self.scan_time + spent));
        }
    }

    /// Attempts take no more than a tenth of the time.
    fn next_backoff(&self, spent: Option<Duration>) -> Duration {
        let doubled = self.backoff.map(|last| (2 * last).min(LONGEST_BACKOFF));
        (doubled.unwrap_or(FIRST_BACKOFF)).max(10 * spent.unwrap_or_default())
    }

    /// The next attempt may go otherwise, even if no write has been seen.
    pub(super) fn take_heart(&mut self) {
        self.is_futile = false;
    }

    fn begin(&mut self, now: Instant) {
        (self.due, self.on_flush, self.began) = (None, false, Some(now));
    }

    /// That of a volume that is not attached.
    pub(super) fn condition(&self) -> Condition {
        match self.reported {
            Some(Notice::Blind { .. }) => Condition::Blind,
            Some(_) => Condition::Unsupported,
            None => Condition::Attaching,
        }
    }

    pub(super) fn is_blind(&self) -> bool {
        self.backoff.is_some()
    }

    /// Whether another attempt would fail as the last did, unless the volume is written to.
    pub(super) fn is_futile(&self) -> bool {
        self.is_futile && !self.on_flush
    }

    pub(super) fn signature_written(&mut self, now: Instant) {
        self.on_flush = true;
        if !self.is_blind() {
            self.due = Some(now + QUIET);
        }
    }

    /// Nothing has changed since the last attempt.
    pub(super) fn postpone(&mut self, now: Instant) {
        self.due = self.backoff.map(|backoff| now + backoff);
    }
}

/// Whether a flush should lead to an attempt. A blind volume waits for its turn, since its driver
/// may write the superblock at every commit, unless it now holds another file system.
pub(super) fn is_worth_trying(post: &mut Post, shared: &Shared) -> bool {
    if !std::mem::take(&mut post.retry.on_flush) {
        return false;
    }
    if post.retry.is_blind() {
        let reader = Reader::new(&*shared.device, &post.volume);
        let summary = formats::identify(&reader).and_then(|format| (format.describe)(&reader));
        if summary.ok().map(|summary| summary.uuid) == post.retry.uuid {
            return false;
        }
        post.retry = Retry::default();
    }
    true
}

/// Says why the volume is not followed, unless that has been said, and plans the next attempt.
pub(super) fn fail(post: &mut Post, shared: &mut Shared, error: &Error) {
    let (retry, now) = (&mut post.retry, post.clock.now());
    let spent = retry.began.take().map(|began| now - began);
    retry.is_futile = spent.is_some() && !retry.is_tentative && !matches!(error, Error::Io(_));
    if std::mem::take(&mut retry.is_tentative) {
        retry.due = Some(now + QUIET);
        return;
    }
    let reason = error.to_string();
    let notice = if error.is_other_content() {
        (retry.due, retry.backoff) = (None, None);
        Notice::Unsupported { reason }
    } else {
        // Otherwise a limit that every commit meets would cost a scan each second.
        let relapse = retry.relapse.take().filter(|(attached, _)| {
            matches!(error, Error::Limit(_) | Error::Internal(_)) && now < *attached + PROBATION
        });
        let backoff = relapse.map_or_else(|| retry.next_backoff(spent), |(_, backoff)| backoff);
        (retry.due, retry.backoff) = (Some(now + backoff), Some(backoff));
        Notice::Blind { reason }
    };
    let is_known = match (&retry.reported, &notice) {
        (Some(Notice::Blind { .. }), Notice::Blind { .. }) => true,
        (reported, notice) => reported.as_ref() == Some(notice),
    };
    if !is_known {
        retry.reported = Some(notice.clone());
        post.notice(shared, notice);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pause_after_a_relapse_is_ten_times_what_the_policies_took() {
        let mut retry = Retry::default();
        retry.succeeded(Instant::now());
        retry.add_to_scan(Duration::from_secs(7));
        retry.add_to_scan(Duration::ZERO);
        assert_eq!(retry.relapse.unwrap().1, Duration::from_secs(70));
    }
}
