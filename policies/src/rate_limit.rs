//! Keeps a flood of violations from becoming a flood of events.

use std::collections::HashMap;
use std::time::{Duration, Instant};

/// A flood is over once it has paused for this long.
const PAUSE: Duration = Duration::from_secs(10);

/// By volume and rule: how many there have been, and when the last was.
#[derive(Debug, Default)]
pub(crate) struct Floods(HashMap<(String, &'static str), (u64, Instant)>);

impl Floods {
    /// How many this one stands for, if it is to be reported: the first, the second, the fourth,
    /// the eighth and so on are.
    pub(crate) fn count(&mut self, volume: &str, rule: &'static str, now: Instant) -> Option<u64> {
        let (seen, last) = self.0.entry((volume.into(), rule)).or_insert((0, now));
        *seen = if now - *last < PAUSE { *seen + 1 } else { 1 };
        *last = now;
        seen.is_power_of_two().then(|| seen.div_ceil(2))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flood_is_summarised_until_it_pauses() {
        let (mut floods, start) = (Floods::default(), Instant::now());
        let counts: Vec<_> = (0..1024)
            .filter_map(|_| floods.count("0", "rule", start))
            .collect();
        assert_eq!((counts.len(), counts.iter().sum()), (11, 1024u64));
        assert_eq!(floods.count("0", "rule", start), None);
        assert_eq!(floods.count("1", "rule", start), Some(1));
        assert_eq!(floods.count("0", "rule", start + PAUSE), Some(1));
    }
}
