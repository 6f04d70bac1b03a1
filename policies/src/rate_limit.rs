//! Limits the number of events that a burst of violations produces.

use std::collections::HashMap;
use std::time::{Duration, Instant};

/// A burst ends after a pause of this length.
const RESET_AFTER: Duration = Duration::from_secs(10);

/// For each volume and rule: the number of violations in the burst, and the time of the last.
#[derive(Debug, Default)]
pub(crate) struct RateLimiter(HashMap<(String, &'static str), (u64, Instant)>);

impl RateLimiter {
    /// Counts a violation. The first, second, fourth, eighth and so on are to be reported, and for
    /// those this returns the number since the last report.
    pub(crate) fn admit(&mut self, volume: &str, rule: &'static str, now: Instant) -> Option<u64> {
        let (seen, last) = self.0.entry((volume.into(), rule)).or_insert((0, now));
        if now - *last >= RESET_AFTER {
            *seen = 0;
        }
        *seen += 1;
        *last = now;
        seen.is_power_of_two().then(|| seen.div_ceil(2))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn burst_is_summarised_until_it_pauses() {
        let (mut rate_limiter, start) = (RateLimiter::default(), Instant::now());
        let counts: Vec<_> = (0..1024)
            .filter_map(|_| rate_limiter.admit("0", "rule", start))
            .collect();
        assert_eq!((counts.len(), counts.iter().sum()), (11, 1024u64));
        assert_eq!(rate_limiter.admit("0", "rule", start), None);
        assert_eq!(rate_limiter.admit("1", "rule", start), Some(1));
        assert_eq!(
            rate_limiter.admit("0", "rule", start + RESET_AFTER),
            Some(1)
        );
    }
}
