//! What a policy reports about a held request.

use crate::model::device::DiskOffset;
use crate::model::file::{FileId, FilePath};

/// What a policy does about a violation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Response {
    /// The write is made all the same.
    Reported,
    /// The write does not reach the disk.
    Refused,
}

impl Response {
    /// Its name in lower case.
    pub fn name(self) -> &'static str {
        match self {
            Self::Reported => "reported",
            Self::Refused => "refused",
        }
    }
}

/// A write or a commit that breaks a rule.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Violation {
    /// The policy whose rule it is.
    pub policy: &'static str,
    /// The rule's name.
    pub rule: String,
    /// What was done about it.
    pub response: Response,
    /// A sentence for the operator.
    pub message: String,
    /// The file system's number for the commit, if it is one.
    pub txn: Option<u64>,
    /// The file concerned.
    pub file: Option<FileId>,
    /// A name of that file.
    pub path: Option<FilePath>,
    /// The byte of the disk concerned.
    pub offset: Option<DiskOffset>,
    /// How many violations of the rule this one represents, itself included.
    pub count: u64,
}

impl Violation {
    /// A violation that concerns no file or offset in particular.
    pub fn new(
        policy: &'static str,
        rule: impl Into<String>,
        response: Response,
        message: String,
    ) -> Self {
        Self {
            policy,
            rule: rule.into(),
            response,
            message,
            txn: None,
            file: None,
            path: None,
            offset: None,
            count: 1,
        }
    }
}

/// Something to report to the operator.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Finding {
    /// See [`Violation`].
    Violation(Violation),
    /// The file system was damaged before the commit that revealed the damage.
    #[non_exhaustive]
    Damage {
        /// How many things are wrong.
        count: u64,
        /// The first of them.
        message: String,
    },
    /// A commit was not checked against all the rules.
    #[non_exhaustive]
    Unverified {
        /// The file system's number for it.
        txn: u64,
        /// Why, for people.
        reason: String,
    },
}

impl Finding {
    /// A [`Finding::Damage`].
    pub fn damage(count: u64, message: String) -> Self {
        Self::Damage { count, message }
    }

    /// A [`Finding::Unverified`].
    pub fn unverified(txn: u64, reason: String) -> Self {
        Self::Unverified { txn, reason }
    }
}

/// The policies' findings and verdict on one request.
#[derive(Debug, Default)]
pub struct Judgement {
    pub(super) findings: Vec<Finding>,
    is_refused: bool,
    /// Whether the built-in rules ran to their end and found nothing, old damage included. `None`
    /// until a policy has run them. Only the built-in policies use this.
    #[doc(hidden)]
    pub is_consistent: Option<bool>,
}

impl Judgement {
    /// Reports a finding to every policy. A violation with [`Response::Refused`] refuses the
    /// request.
    pub fn report(&mut self, finding: Finding) {
        self.is_refused |=
            matches!(&finding, Finding::Violation(found) if found.response == Response::Refused);
        self.findings.push(finding);
    }

    /// Whether a policy has refused the request so far.
    pub fn is_refused(&self) -> bool {
        self.is_refused
    }

    /// Refuses the request without a report, as when reports are rate limited.
    pub fn refuse(&mut self) {
        self.is_refused = true;
    }
}
