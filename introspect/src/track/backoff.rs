//! When to try again to attach a volume, and which failure has been reported.

use std::mem;
use std::time::{Duration, Instant};

use super::{Condition, Notice};
use crate::model::error::Error;

/// A pause this long in a volume's writes is taken as the end of an operation on it.
pub(super) const QUIET: Duration = Duration::from_millis(300);
const FIRST_BACKOFF: Duration = Duration::from_secs(1);
const LONGEST_BACKOFF: Duration = Duration::from_secs(60);
/// A failure within this time of attaching counts as a repeat of the one before.
const REPEAT_WINDOW: Duration = Duration::from_secs(600);

/// How to treat a failure to read a volume or the partition tables.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Attempt {
    /// They may be half written, so try again after a pause, without a report.
    Tentative,
    #[default]
    Final,
}

#[derive(Debug, Default)]
pub(super) struct AttachBackoff {
    /// The time of the next attempt.
    pub(super) due: Option<Instant>,
    /// The signature has been written, so the next flush triggers an attempt.
    pub(super) retries_at_flush: bool,
    pub(super) attempt: Attempt,
    /// The UUID of the file system that was tried last.
    pub(super) uuid: Option<String>,
    began: Option<Instant>,
    /// The last failure came from the volume's content, and not from I/O.
    is_content_at_fault: bool,
    /// The last delay between attempts. Set only while the volume is blind.
    backoff: Option<Duration>,
    /// When the volume was last attached, and the delay to use if a limit or a panic follows soon.
    last_success: Option<(Instant, Duration)>,
    /// The duration of the last successful scan.
    scan_time: Duration,
    reported: Option<Notice>,
}

impl AttachBackoff {
    pub(super) fn begin(&mut self, now: Instant) {
        (self.due, self.retries_at_flush, self.began) = (None, false, Some(now));
    }

    /// Keeps the UUID, so that going blind on this file system is reported only once.
    pub(super) fn succeeded(&mut self, now: Instant) {
        let spent = self.began.map(|began| now - began);
        *self = Self {
            last_success: Some((now, self.next_backoff(spent))),
            scan_time: spent.unwrap_or_default(),
            uuid: self.uuid.take(),
            ..Self::default()
        };
    }

    /// Plans the next attempt. Returns the notice to report, unless it has been reported already.
    pub(super) fn failed(&mut self, now: Instant, error: &Error) -> Option<Notice> {
        let spent = self.began.take().map(|began| now - began);
        let is_final = mem::take(&mut self.attempt) == Attempt::Final;
        self.is_content_at_fault = spent.is_some() && is_final && !matches!(error, Error::Io(_));
        if !is_final {
            self.due = Some(now + QUIET);
            return None;
        }
        let reason = error.to_string();
        let notice = if error.is_other_content() {
            (self.due, self.backoff) = (None, None);
            Notice::Unsupported { reason }
        } else {
            // Otherwise a limit that every commit exceeds would cost a scan each second.
            let repeat = self.last_success.take().filter(|(attached, _)| {
                matches!(error, Error::Limit(_) | Error::Internal(_))
                    && now < *attached + REPEAT_WINDOW
            });
            let backoff = repeat.map_or_else(|| self.next_backoff(spent), |(_, backoff)| backoff);
            (self.due, self.backoff) = (Some(now + backoff), Some(backoff));
            Notice::Blind { reason }
        };
        match (&self.reported, &notice) {
            (Some(Notice::Blind { .. }), Notice::Blind { .. }) => None,
            (Some(reported), _) if *reported == notice => None,
            _ => Some(self.reported.insert(notice).clone()),
        }
    }

    /// Adds the time that the policies took to read a scanned volume, as they will at each attempt.
    pub(super) fn add_to_scan(&mut self, spent: Duration) {
        if let Some((_, backoff)) = &mut self.last_success {
            *backoff = (*backoff).max(10 * (self.scan_time + spent));
        }
    }

    /// The delay keeps attempts below 10% of the wall time.
    fn next_backoff(&self, spent: Option<Duration>) -> Duration {
        let doubled = self.backoff.map(|last| (2 * last).min(LONGEST_BACKOFF));
        (doubled.unwrap_or(FIRST_BACKOFF)).max(10 * spent.unwrap_or_default())
    }

    /// Lets the next attempt go ahead even if no write has been seen. Its time does not change.
    pub(super) fn allow_retry(&mut self) {
        self.is_content_at_fault = false;
    }

    /// The condition of a volume that is not attached.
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
    pub(super) fn would_fail_again(&self) -> bool {
        self.is_content_at_fault && !self.retries_at_flush
    }

    pub(super) fn signature_written(&mut self, now: Instant) {
        self.retries_at_flush = true;
        if !self.is_blind() {
            self.due = Some(now + QUIET);
        }
    }

    /// Skips an attempt, because nothing has changed since the last.
    pub(super) fn postpone(&mut self, now: Instant) {
        self.due = self.backoff.map(|backoff| now + backoff);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn backoff_after_a_repeated_failure_is_ten_times_what_the_policies_took() {
        let mut backoff = AttachBackoff::default();
        backoff.succeeded(Instant::now());
        backoff.add_to_scan(Duration::from_secs(7));
        backoff.add_to_scan(Duration::ZERO);
        assert_eq!(backoff.last_success.unwrap().1, Duration::from_secs(70));
    }
}
