//! Reasons to refuse a conversion, and notes on what it drops.

use blksight_introspect::FilePath;

/// A reason to refuse the conversion, or a note on something that it drops.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Issue {
    /// A stable name for scripts, such as `encrypted`.
    pub cause: &'static str,
    /// A description of the problem.
    pub message: String,
    /// What the operator can do about it.
    pub help: &'static str,
    /// One path of each affected file.
    pub files: Vec<FilePath>,
}

/// The cause, message and help of an issue whose message is constant.
pub(crate) type IssueText = (&'static str, &'static str, &'static str);

/// Issues, each listed once with all the files that it affects.
#[derive(Default)]
pub(crate) struct IssueList(pub(crate) Vec<Issue>);

impl IssueList {
    pub(crate) fn add(
        &mut self,
        (cause, message, help): (&'static str, &str, &'static str),
        file: Option<&FilePath>,
    ) {
        match self.0.iter_mut().find(|it| it.message == message) {
            Some(known) => known.files.extend(file.cloned()),
            None => self.0.push(Issue {
                cause,
                message: message.into(),
                help,
                files: file.into_iter().cloned().collect(),
            }),
        }
    }

    pub(crate) fn refuse_if_any(self) -> crate::Result<()> {
        match self.0.is_empty() {
            true => Ok(()),
            false => Err(crate::Error::Refused(self.0)),
        }
    }
}

/// The error for a refusal that has a single reason and names no file.
pub(crate) fn refusal(cause: &'static str, message: String, help: &'static str) -> crate::Error {
    let mut issues = IssueList::default();
    issues.add((cause, &message, help), None);
    crate::Error::Refused(issues.0)
}
