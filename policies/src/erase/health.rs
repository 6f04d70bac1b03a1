//! Whether a volume's metadata can be trusted about what is free, and when to check all of it.

use std::time::{Duration, Instant};

use crate::verify::FullCheck;

/// Commits wait during a check, so checks may take only one part in this many of the time.
const DUTY_DIVISOR: u32 = 20;
const FIRST_BACKOFF: Duration = Duration::from_secs(1);
const LONGEST_BACKOFF: Duration = Duration::from_secs(3600);

/// Identifies a file system state: the number of its scan, and the count of tracked commits.
pub(super) type StateId = (u64, u64);

#[derive(Debug, Default, PartialEq)]
enum Trust {
    /// The volume has not been checked since it was scanned, and no problem is known.
    #[default]
    Unchecked,
    /// The last check was clean, and every commit since has passed the rules.
    Clean,
    /// A commit or a write broke a rule, or was not verified.
    Suspect,
    /// The last check did not finish, for this reason.
    CheckUnfinished(String),
    /// The last check, of this state, found damage.
    Damaged(String, StateId),
}

#[derive(Debug, Default)]
pub(super) struct Health {
    trust: Trust,
    earliest_check: Option<Instant>,
    backoff: Duration,
}

impl Health {
    pub(super) fn allows_erasing(&self) -> bool {
        self.trust == Trust::Clean
    }

    pub(super) fn is_damaged(&self) -> bool {
        matches!(self.trust, Trust::Damaged(..))
    }

    /// Why erasing has stopped. `None` while it runs, or only waits for a check.
    pub(super) fn stop_reason(&self) -> Option<String> {
        match &self.trust {
            Trust::CheckUnfinished(reason) => Some(format!(
                "erasing has stopped until a check of the whole file system finishes: {reason}"
            )),
            Trust::Damaged(fault, _) => Some(format!(
                "erasing has stopped until the file system is repaired: {fault}"
            )),
            _ => None,
        }
    }

    pub(super) fn suspect(&mut self) {
        if self.allows_erasing() || self.trust == Trust::Unchecked {
            self.trust = Trust::Suspect;
        }
    }

    /// Records that the volume has changed other than by commits, as it does under `fsck`.
    pub(super) fn rescanned(&mut self) {
        match self.trust {
            Trust::Clean => (self.trust, self.earliest_check) = (Trust::Unchecked, None),
            Trust::Damaged(..) => (self.earliest_check, self.backoff) = (None, Duration::ZERO),
            _ => {}
        }
    }

    /// When to check `state`, if at all. `has_work` says whether anything waits to be erased.
    pub(super) fn next_check(
        &self,
        state: StateId,
        has_work: bool,
        now: Instant,
    ) -> Option<Instant> {
        let is_wanted = match self.trust {
            Trust::Unchecked => has_work,
            Trust::Clean => false,
            Trust::Suspect | Trust::CheckUnfinished(_) => true,
            Trust::Damaged(_, checked) => checked != state,
        };
        is_wanted.then(|| self.earliest_check.unwrap_or(now))
    }

    /// Records the result of a check of `state`, which ran from `began` until `now`.
    pub(super) fn record_check(
        &mut self,
        state: StateId,
        result: FullCheck,
        began: Instant,
        now: Instant,
    ) {
        // The first reason is kept, so that a repeated check gives no further event.
        self.trust = match (std::mem::take(&mut self.trust), result) {
            (_, FullCheck::Clean) => Trust::Clean,
            (Trust::Damaged(fault, _), _) | (_, FullCheck::Damaged(fault)) => {
                Trust::Damaged(fault, state)
            }
            (Trust::CheckUnfinished(reason), _) | (_, FullCheck::Unfinished(reason)) => {
                Trust::CheckUnfinished(reason)
            }
        };
        let pause = (now - began) * DUTY_DIVISOR;
        self.backoff = match self.allows_erasing() {
            true => Duration::ZERO,
            false => (2 * self.backoff.max(pause)).clamp(FIRST_BACKOFF, LONGEST_BACKOFF),
        };
        self.earliest_check = Some(now + pause.max(self.backoff));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn unfinished() -> FullCheck {
        FullCheck::Unfinished("too large".into())
    }

    #[test]
    fn only_a_finished_check_allows_erasing() {
        let (mut health, now) = (Health::default(), Instant::now());
        assert_eq!(health.next_check((0, 0), false, now), None);
        health.record_check((0, 0), unfinished(), now, now);
        assert!(!health.allows_erasing() && health.stop_reason().is_some());
        health.record_check((0, 0), FullCheck::Clean, now, now);
        assert!(health.allows_erasing());

        health.suspect();
        assert!(!health.allows_erasing() && health.stop_reason().is_none());
        health.record_check((0, 1), unfinished(), now, now);
        health.rescanned();
        assert!(!health.allows_erasing() && health.stop_reason().is_some());
        health.record_check((1, 1), FullCheck::Clean, now, now);
        assert!(health.allows_erasing() && health.stop_reason().is_none());
    }

    #[test]
    fn damaged_volume_is_checked_ever_more_rarely_and_only_after_a_change() {
        let (mut health, now) = (Health::default(), Instant::now());
        for (commits, seconds) in [(1, 1), (2, 2), (3, 4)] {
            let fault = FullCheck::Damaged(format!("fault {commits}"));
            health.record_check((0, commits), fault, now, now);
            assert_eq!(health.next_check((0, commits), true, now), None);
            let next = health.next_check((0, commits + 1), false, now);
            assert_eq!(next, Some(now + Duration::from_secs(seconds)));
            assert!(health.stop_reason().unwrap().ends_with("fault 1"));
        }
        health.rescanned();
        assert!(!health.allows_erasing());
        assert_eq!(health.next_check((1, 3), false, now), Some(now));
    }
}
