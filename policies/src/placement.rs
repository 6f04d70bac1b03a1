//! Detects writes to a mounted file system that its driver would not make.

use blksight_introspect::{FileId, MisplacedWrite, Op, Source};

use crate::rate_limit::RateLimiter;
use crate::{Finding, Judgement, Policy, Response, Violation};

/// Reports or refuses each misplaced write, discard and write-zeroes.
///
/// Of a burst, the first, second, fourth, eighth and so on are reported, each with a count.
#[derive(Debug)]
pub struct Placement {
    response: Response,
    rate_limiter: RateLimiter,
}

impl Placement {
    /// Creates the policy, with its `response` to a violation.
    pub fn new(response: Response) -> Self {
        Self {
            response,
            rate_limiter: RateLimiter::default(),
        }
    }
}

impl Policy for Placement {
    fn name(&self) -> &'static str {
        "placement"
    }

    fn verifies(&self) -> bool {
        true
    }

    fn change_types(&self) -> Option<Vec<String>> {
        Some(Vec::new())
    }

    fn misplaced(
        &mut self,
        source: &Source<'_>,
        change: &MisplacedWrite,
        judgement: &mut Judgement,
    ) {
        if self.response == Response::Refused {
            judgement.refuse();
        }
        let now = source.clock.now();
        let Some(count) = self.rate_limiter.admit(source.volume, change.rule, now) else {
            return;
        };
        let file = Some(change.file).filter(|file| *file != FileId::NONE);
        let owner = match (&change.path, file) {
            (Some(path), _) => format!(" of {path}"),
            (None, Some(file)) => format!(" of inode {}", file.inode()),
            (None, None) => String::new(),
        };
        let op = match change.op {
            Op::Write => "write",
            _ => "discard or write-zeroes",
        };
        let message = format!(
            "a {op} at byte {} of the disk hits the {}{owner} on a mounted file system, {}",
            change.offset.0,
            change.ty.name().replace('_', " "),
            change.complaint,
        );
        let mut violation = Violation::new(self.name(), change.rule, self.response, message);
        violation.file = file;
        violation.path = change.path.clone();
        violation.offset = Some(change.offset);
        violation.count = count;
        judgement.report(Finding::Violation(violation));
    }
}
