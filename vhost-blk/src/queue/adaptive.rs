//! Adaptive polling and inline I/O. Each is turned off while it does not help.

use std::time::{Duration, Instant};

/// How long to poll an empty ring before sleeping.
///
/// A request that arrives meanwhile costs the guest no kick and us no wake-up.
pub(super) struct PollWindow {
    pub(super) current: Duration,
    limit: Duration,
}

impl PollWindow {
    pub(super) fn new(limit: Duration) -> Self {
        let current = Duration::ZERO;
        Self { current, limit }
    }

    /// Adapts to a wait that ended in sleep, and lasted `idle` in all.
    pub(super) fn missed(&mut self, idle: Duration) {
        self.current = if idle < self.limit {
            self.limit
        } else {
            self.current / 2
        };
    }
}

/// Whether to make calls that may block on the queue's own thread.
///
/// The standby covers one call that is stuck. This covers many that are each a little slow, which
/// would add up, and which the thread pool can overlap.
pub(super) struct BlockingCalls {
    started: Option<Instant>,
    /// A bit for each of the last calls, set if it was slow.
    history: u64,
    suspended_until: Instant,
}

impl BlockingCalls {
    /// Longer than the page cache takes over any transfer that is tried this way.
    const SLOW: Duration = Duration::from_micros(250);
    /// A slow call suspends inline calls for this many times its length, which bounds their share
    /// of time.
    const PENALTY: u32 = 8;
    const MAX_PENALTY: Duration = Duration::from_millis(100);

    pub(super) fn new() -> Self {
        Self {
            started: None,
            history: 0,
            suspended_until: Instant::now(),
        }
    }

    pub(super) fn try_begin(&mut self) -> bool {
        self.started = Some(Instant::now()).filter(|&now| now >= self.suspended_until);
        self.started.is_some()
    }

    pub(super) fn end(&mut self) {
        if let Some(started) = self.started.take() {
            self.record(started, started.elapsed());
        }
    }

    fn record(&mut self, started: Instant, took: Duration) {
        // One slow call among many says only that this thread has had to share its core.
        let is_slow = took > Self::SLOW;
        if is_slow && self.history != 0 {
            self.suspended_until = started + took + (took * Self::PENALTY).min(Self::MAX_PENALTY);
        }
        self.history = self.history << 1 | u64::from(is_slow);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: Duration = Duration::from_micros(50);

    #[test]
    fn polling_starts_after_a_short_sleep_and_dies_away_after_long_ones() {
        let mut window = PollWindow::new(LIMIT);
        assert_eq!(window.current, Duration::ZERO);
        window.missed(LIMIT / 2);
        assert_eq!(window.current, LIMIT);
        (0..16).for_each(|_| window.missed(LIMIT * 2));
        assert_eq!(window.current, Duration::ZERO);
    }

    #[test]
    fn only_recurring_slow_calls_suspend_inline_calls() {
        let (mut calls, now) = (BlockingCalls::new(), Instant::now());
        let slow = 4 * BlockingCalls::SLOW;
        for (quick_calls, is_suspended) in [(0, false), (64, false), (63, true)] {
            (0..quick_calls).for_each(|_| calls.record(now, Duration::ZERO));
            calls.record(now, slow);
            assert_eq!(calls.suspended_until > now, is_suspended);
        }
    }

    #[test]
    fn a_limit_of_zero_never_polls() {
        let mut window = PollWindow::new(Duration::ZERO);
        window.missed(Duration::ZERO);
        assert_eq!(window.current, Duration::ZERO);
    }
}
