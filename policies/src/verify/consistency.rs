//! Runs the built-in rules for a pass or fail, for a policy that reports no violations itself.

use std::time::Duration;

use blksight_datalog::Scratch;
use blksight_introspect::{Proposal, View};

use super::rules::Rules;
use super::{COMMIT_LIMITS, run_built_in, run_full_check};

/// What a check of a whole state found.
pub enum FullCheck {
    /// The built-in rules find nothing.
    Clean,
    /// Contains the message of the first fault.
    Damaged(String),
    /// Contains the reason.
    Unfinished(String),
}

impl FullCheck {
    /// Checks a state, for at most `limit`.
    pub fn of(view: &View<'_>, limit: Duration) -> Self {
        match view.examine(limit, run_full_check) {
            Ok(run) => match (run.faults.into_iter().next(), run.unfinished) {
                (Some(fault), _) => Self::Damaged(fault.message),
                (None, Some(reason)) => Self::Unfinished(reason),
                (None, None) => Self::Clean,
            },
            Err(error) if error.is_damage() => Self::Damaged(error.to_string()),
            Err(error) => Self::Unfinished(error.to_string()),
        }
    }
}

#[derive(Default)]
pub(crate) struct Consistency {
    scratch: Scratch,
    /// The last speculation that passed.
    passed_speculation: Option<u64>,
}

impl Consistency {
    /// See [`Policy::change_types`](crate::Policy::change_types).
    pub(crate) fn change_types() -> Option<Vec<String>> {
        Rules::built_in().change_types()
    }

    /// Whether every rule ran to its end, and found nothing.
    pub(crate) fn passes(&mut self, proposal: &Proposal<'_>) -> bool {
        let passes = self.passed_speculation.is_some()
            && self.passed_speculation == proposal.speculation_id()
            || run_built_in(proposal, &mut self.scratch, COMMIT_LIMITS).is_clean();
        self.passed_speculation = proposal.speculation_id().filter(|_| passes);
        passes
    }
}
