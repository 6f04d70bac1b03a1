//! The blksight daemon with one more policy, which refuses to let a file become setuid root.
//!
//! ```console
//! $ cargo run -p no-setuid -- serve web1.raw --socket /run/web1.sock
//! ```

use std::process::ExitCode;

use blksight::policy::{
    Action, AttrChange, Extension, FileOperation, Finding, Judgement, Kind, Policies, Policy,
    Proposal, Response, Source, Violation, main_with,
};

const SETUID: u32 = 0o4000;

struct NoSetuid;

fn grants_root(operation: &FileOperation) -> bool {
    let is_new = match &operation.action {
        Action::Create => true,
        Action::Attr { changes, .. } => (changes.iter())
            .any(|change| matches!(change, AttrChange::Mode(..) | AttrChange::Uid(..))),
        _ => false,
    };
    let stat = &operation.stat;
    is_new && stat.kind == Kind::File && stat.uid == 0 && stat.mode & SETUID != 0
}

impl Policy for NoSetuid {
    fn name(&self) -> &'static str {
        "no-setuid"
    }

    fn verifies(&self) -> bool {
        true
    }

    fn review(&mut self, _: &Source<'_>, commit: &Proposal<'_>, judgement: &mut Judgement) {
        for operation in commit.operations().iter().filter(|it| grants_root(it)) {
            let message = format!("{} would be setuid root", operation.path);
            let mut violation = Violation::new(self.name(), "setuid", Response::Refused, message);
            violation.txn = Some(commit.number());
            violation.file = Some(operation.file);
            violation.path = Some(operation.path.clone());
            judgement.report(Finding::Violation(violation));
        }
    }
}

impl Extension for NoSetuid {
    fn add_policies(&self, _disk: &str, policies: Policies) -> Policies {
        policies.with(NoSetuid)
    }
}

fn main() -> ExitCode {
    main_with(&NoSetuid)
}
