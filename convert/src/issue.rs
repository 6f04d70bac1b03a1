//! What the source has that F2FS will not, and what to do about it.

use blksight_introspect::FilePath;

/// A reason to refuse, or something that the result will lack.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Concern {
    /// A name that scripts can rely on, such as `compressed`.
    pub cause: &'static str,
    /// What is the matter.
    pub message: String,
    /// What to do about it.
    pub help: &'static str,
    /// One name of each file that it is about.
    pub files: Vec<FilePath>,
}

/// A concern that needs no figures: its cause, its message and its help.
pub(crate) type Text = (&'static str, &'static str, &'static str);

/// Each is listed once, with all its files.
#[derive(Default)]
pub(crate) struct Concerns(pub(crate) Vec<Concern>);

impl Concerns {
    pub(crate) fn add(
        &mut self,
        (cause, message, help): (&'static str, &str, &'static str),
        file: Option<&FilePath>,
    ) {
        match self.0.iter_mut().find(|it| it.message == message) {
            Some(known) => known.files.extend(file.cloned()),
            None => self.0.push(Concern {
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

/// A refusal for one reason.
pub(crate) fn refusal(cause: &'static str, message: String, help: &'static str) -> crate::Error {
    crate::Error::Refused(vec![Concern {
        cause,
        message,
        help,
        files: Vec::new(),
    }])
}
