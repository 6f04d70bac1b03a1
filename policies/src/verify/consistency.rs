//! The built-in rules as a yes or no, for a policy that relies on them and reports nothing.

use std::time::Duration;

use blksight_datalog::Scratch;
use blksight_introspect::{Proposal, View};

use super::rules::Rules;
use super::{FOR_A_COMMIT, FOR_A_STATE, find};

/// What a check of a whole state found.
pub(crate) enum WholeCheck {
    Clean,
    /// With the first fault.
    Damaged(String),
    Unfinished(String),
}

impl WholeCheck {
    pub(crate) fn of(view: &View<'_>, limit: Duration) -> Self {
        match view.examine(limit, |state| find(state, &mut Scratch::new(), FOR_A_STATE)) {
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
    /// The last rehearsal that passed.
    cleared: Option<u64>,
}

impl Consistency {
    /// See [`Policy::change_types`](crate::Policy::change_types).
    pub(crate) fn change_types() -> Option<Vec<String>> {
        Rules::built_in().change_types()
    }

    /// Whether every rule ran to its end, and found nothing.
    pub(crate) fn passes(&mut self, proposal: &Proposal<'_>) -> bool {
        let passes = self.cleared.is_some() && self.cleared == proposal.rehearsal()
            || find(proposal, &mut self.scratch, FOR_A_COMMIT).is_clean();
        self.cleared = proposal.rehearsal().filter(|_| passes);
        passes
    }
}
