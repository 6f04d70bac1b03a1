//! Writes to a mounted file system that did not come from its driver.

use blksight_introspect::{FileId, Misplaced, Op, Source};

use crate::rate_limit::Floods;
use crate::{Finding, Judgement, Policy, Response, Violation};

/// Reports or refuses each misplaced write, discard and write-zeroes.
///
/// Of a flood it reports the first, the second, the fourth, the eighth and so on, each with a count
/// of those since the last.
#[derive(Debug)]
pub struct Placement {
    response: Response,
    floods: Floods,
}

impl Placement {
    /// A policy that gives this response.
    pub fn new(response: Response) -> Self {
        Self {
            response,
            floods: Floods::default(),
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

    fn misplaced(&mut self, source: &Source<'_>, change: &Misplaced, judgement: &mut Judgement) {
        if self.response == Response::Refused {
            judgement.refuse();
        }
        let Some(count) = self
            .floods
            .count(source.volume, change.rule, source.clock.now())
        else {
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
