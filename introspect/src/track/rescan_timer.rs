//! When to rescan a volume whose metadata is being changed in place.
//!
//! A pause in the writes is the time to rescan, though it may come with half of an operation on the
//! disk. A driver without a journal may not pause at all. Its flushes are no guide, since `sync`
//! sends the flush before the metadata.

use std::time::{Duration, Instant};

use super::backoff::QUIET;

/// Longer than Linux lets a page stay dirty. What is half written after such a pause will stay so.
const LONGEST_PAUSE: Duration = Duration::from_secs(40);
/// How long a driver that never pauses may keep its changes from being reported.
const LONGEST_DELAY: Duration = Duration::from_secs(600);
/// How often to rescan a volume whose writes do not pause.
const BUSY_INTERVAL: Duration = Duration::from_secs(5);

pub(super) struct RescanTimer {
    /// When to see whether the writes have paused.
    pub(super) due: Instant,
    /// What a rescan costs. Writes wait for it, so the waits between rescans are multiples of it.
    cost: Duration,
    began: Instant,
    last_rescan: Instant,
    last_write: Instant,
    /// Nothing was written since a rescan that failed.
    would_fail_again: bool,
    /// See [`Policy::has_open_transaction`](super::Policy::has_open_transaction).
    pub(super) has_open_transaction: bool,
}

impl RescanTimer {
    pub(super) fn new(now: Instant, cost: Duration) -> Self {
        Self {
            due: now + quiet(cost),
            cost,
            began: now,
            last_rescan: now,
            last_write: now,
            would_fail_again: false,
            has_open_transaction: false,
        }
    }

    /// Whether to rescan now that [`due`](Self::due) has come, after writes or a pause.
    pub(super) fn tick(&mut self, now: Instant, was_written: bool, is_mounted: bool) -> bool {
        self.due = now + quiet(self.cost);
        if !was_written {
            return !self.would_fail_again || !self.can_wait(now);
        }
        (self.last_write, self.would_fail_again) = (now, false);
        if !is_mounted {
            // A tool comes to an end, however long it takes.
            self.began = now;
        }
        is_mounted && now >= self.last_rescan + BUSY_INTERVAL.max(20 * self.cost)
    }

    /// Whether what is half written may still be completed.
    pub(super) fn can_wait(&self, now: Instant) -> bool {
        self.has_open_transaction
            || now < self.last_write + LONGEST_PAUSE
                && now < self.began + LONGEST_DELAY.max(100 * self.cost)
    }

    /// A rescan that ended at `now` found the metadata half written.
    pub(super) fn failed(&mut self, now: Instant, cost: Duration) {
        (self.cost, self.last_rescan, self.would_fail_again) = (cost, now, true);
        self.due = now + quiet(cost);
    }
}

/// How long a pause must be.
fn quiet(cost: Duration) -> Duration {
    QUIET.max(4 * cost)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The times of the rescans, all of which fail, until one cannot wait.
    fn rescans(is_written: impl Fn(Duration) -> bool, is_mounted: bool) -> Vec<Duration> {
        let start = Instant::now();
        let (mut timer, mut rescans) = (RescanTimer::new(start, Duration::ZERO), Vec::new());
        while timer.due < start + 2 * LONGEST_DELAY {
            let now = timer.due;
            if timer.tick(now, is_written(now - start), is_mounted) {
                rescans.push(now - start);
                if !timer.can_wait(now) {
                    break;
                }
                timer.failed(now, Duration::ZERO);
            }
        }
        rescans
    }

    #[test]
    fn busy_tool_is_not_rescanned() {
        assert_eq!(rescans(|_| true, false), []);
    }

    #[test]
    fn half_written_state_is_read_once_and_again_after_the_longest_pause() {
        let rescans = rescans(|_| false, true);
        assert!(matches!(rescans[..], [QUIET, last] if last >= LONGEST_PAUSE));
    }

    #[test]
    fn failed_rescans_do_not_delay_the_one_after_the_next_pause() {
        let end = Duration::from_secs(60);
        let rescans = rescans(|time| time <= end, true);
        assert!(rescans.contains(&(end + QUIET)), "{rescans:?}");
    }

    #[test]
    fn driver_that_never_pauses_is_not_waited_for_for_ever() {
        let rescans = rescans(|_| true, true);
        assert!(rescans[0] < BUSY_INTERVAL + QUIET);
        assert!(rescans[rescans.len() - 1] < LONGEST_DELAY + 2 * BUSY_INTERVAL);
    }
}
