//! Writes to a mounted file system that did not come from its driver.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use blksight_introspect::{FileId, Misplaced, Op, Source};

use crate::{Finding, Judgement, Policy, Response, Violation};

/// A flood is over once it has paused for this long.
const PAUSE: Duration = Duration::from_secs(10);

/// Reports or refuses each misplaced write, discard and write-zeroes.
///
/// Of a flood it reports the first, the second, the fourth, the eighth and so on, each with a count
/// of those since the last.
#[derive(Debug)]
pub struct Placement {
    response: Response,
    /// By volume and rule: how many there have been, and when the last was.
    floods: HashMap<(String, &'static str), (u64, Instant)>,
}

impl Placement {
    /// A policy that gives this response.
    pub fn new(response: Response) -> Self {
        Self {
            response,
            floods: HashMap::new(),
        }
    }

    /// How many this one stands for, if it is to be reported.
    fn count(&mut self, volume: &str, rule: &'static str, now: Instant) -> Option<u64> {
        let (seen, last) = self.floods.entry((volume.into(), rule)).or_insert((0, now));
        *seen = if now - *last < PAUSE { *seen + 1 } else { 1 };
        *last = now;
        seen.is_power_of_two().then(|| seen.div_ceil(2))
    }
}

impl Policy for Placement {
    fn name(&self) -> &'static str {
        "placement"
    }

    fn verifies(&self) -> bool {
        true
    }

    fn misplaced(&mut self, source: &Source<'_>, change: &Misplaced, judgement: &mut Judgement) {
        if self.response == Response::Refused {
            judgement.refuse();
        }
        let Some(count) = self.count(source.volume, change.rule, Instant::now()) else {
            return;
        };
        let file = Some(change.file).filter(|file| *file != FileId::NONE);
        let owner = match (&change.path, file) {
            (Some(path), _) => format!(" of {path}"),
            (None, Some(file)) => format!(" of inode {}", file.inode()),
            (None, None) => String::new(),
        };
        let message = format!(
            "a {} at byte {} of the disk hits the {}{owner} on a mounted file system, {}",
            if change.op == Op::Write {
                "write"
            } else {
                "discard or write-zeroes"
            },
            change.offset.0,
            change.ty.name().replace('_', " "),
            change.complaint,
        );
        judgement.report(Finding::Violation(Violation {
            file,
            path: change.path.clone(),
            offset: Some(change.offset),
            count,
            ..Violation::new(self.name(), change.rule, self.response, message)
        }));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flood_is_summarised_until_it_pauses() {
        let (mut placement, start) = (Placement::new(Response::Refused), Instant::now());
        let counts: Vec<_> = (0..1024)
            .filter_map(|_| placement.count("0", "rule", start))
            .collect();
        assert_eq!((counts.len(), counts.iter().sum()), (11, 1024u64));
        assert_eq!(placement.count("0", "rule", start), None);
        assert_eq!(placement.count("1", "rule", start), Some(1));
        assert_eq!(placement.count("0", "rule", start + PAUSE), Some(1));
    }
}
