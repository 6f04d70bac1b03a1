//! When to look at a volume whose metadata is being changed in place.
//!
//! A pause in the writes is the time to look, though it may come with half of an operation on the
//! disk. A driver without a journal may not pause at all. Its flushes say nothing, since `sync` sends
//! the flush before the metadata.

use std::time::{Duration, Instant};

use super::context::QUIET;

/// Longer than Linux lets a page stay dirty. What is half written after such a pause will stay so.
const LONGEST_PAUSE: Duration = Duration::from_secs(40);
/// How long a driver that never pauses may keep its changes from being reported.
const LONGEST_SILENCE: Duration = Duration::from_secs(600);
/// How often to look at a driver that does not pause.
const BUSY_INTERVAL: Duration = Duration::from_secs(5);

pub(super) struct Pace {
    /// When to see whether the writes have paused.
    pub(super) due: Instant,
    /// What a look costs. Writes wait for it, so the waits between looks are multiples of it.
    cost: Duration,
    began: Instant,
    last_look: Instant,
    last_write: Instant,
    /// Nothing was written since a look that failed.
    is_futile: bool,
}

impl Pace {
    pub(super) fn new(now: Instant, cost: Duration) -> Self {
        Self {
            due: now + quiet(cost),
            cost,
            began: now,
            last_look: now,
            last_write: now,
            is_futile: false,
        }
    }

    /// Whether to look now that [`due`](Self::due) has come, after writes or a pause.
    pub(super) fn tick(&mut self, now: Instant, was_written: bool, is_mounted: bool) -> bool {
        self.due = now + quiet(self.cost);
        if !was_written {
            return !self.is_futile || !self.is_patient(now);
        }
        (self.last_write, self.is_futile) = (now, false);
        if !is_mounted {
            // A tool comes to an end, however long it takes.
            self.began = now;
        }
        is_mounted && now >= self.last_look + BUSY_INTERVAL.max(20 * self.cost)
    }

    /// Whether what is half written may still be completed.
    pub(super) fn is_patient(&self, now: Instant) -> bool {
        now < self.last_write + LONGEST_PAUSE
            && now < self.began + LONGEST_SILENCE.max(100 * self.cost)
    }

    /// A look that ended at `now` found the metadata half written.
    pub(super) fn failed(&mut self, now: Instant, cost: Duration) {
        (self.cost, self.last_look, self.is_futile) = (cost, now, true);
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

    /// The times of the looks, all of which fail, until one is not patient.
    fn looks(is_written: impl Fn(Duration) -> bool, is_mounted: bool) -> Vec<Duration> {
        let start = Instant::now();
        let (mut pace, mut looks) = (Pace::new(start, Duration::ZERO), Vec::new());
        while pace.due < start + 2 * LONGEST_SILENCE {
            let now = pace.due;
            if pace.tick(now, is_written(now - start), is_mounted) {
                looks.push(now - start);
                if !pace.is_patient(now) {
                    break;
                }
                pace.failed(now, Duration::ZERO);
            }
        }
        looks
    }

    #[test]
    fn busy_tool_is_left_alone() {
        assert_eq!(looks(|_| true, false), []);
    }

    #[test]
    fn half_written_state_is_read_once_and_then_when_patience_ends() {
        let looks = looks(|_| false, true);
        assert!(matches!(looks[..], [QUIET, last] if last >= LONGEST_PAUSE));
    }

    #[test]
    fn failed_looks_do_not_delay_the_one_after_the_next_pause() {
        let end = Duration::from_secs(60);
        let looks = looks(|time| time <= end, true);
        assert!(looks.contains(&(end + QUIET)), "{looks:?}");
    }

    #[test]
    fn driver_that_never_pauses_is_not_waited_for_for_ever() {
        let looks = looks(|_| true, true);
        assert!(looks[0] < BUSY_INTERVAL + QUIET);
        assert!(looks[looks.len() - 1] < LONGEST_SILENCE + 2 * BUSY_INTERVAL);
    }
}
