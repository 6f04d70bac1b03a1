//! Formats errors, each with advice on what to do.

use std::fmt::{self, Display};
use std::io::{self, ErrorKind, Write};

use super::Printable;

/// What to do about an error. Add it as the outermost context.
#[derive(Debug)]
pub(crate) struct Help(pub(crate) &'static str);

impl Display for Help {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}

const DEFAULT_HELP: &str = "see the log above, or run again with BLKSIGHT_LOG=debug";

fn help_for_volume(error: &blksight_introspect::Error) -> Option<&'static str> {
    use blksight_introspect::Error;
    Some(match error {
        Error::Io(_) => "check the storage under the image, and the host's kernel log",
        Error::NoFileSystem | Error::Foreign(_) | Error::Unsupported(_) => {
            "`blksight inspect` shows what each volume contains; docs/install.md lists what is supported"
        }
        Error::TruncatedGpt { .. } => {
            "restore the image to its full size, then check the partitions with `fdisk -l`"
        }
        Error::Structure(_) | Error::Corrupt(_) => {
            "if no VM is using the image, run the file system's own checker on a copy"
        }
        Error::Data(_) => "if no VM is using the image, restore the file from a backup",
        Error::Encrypted => "copy it from inside the guest, after adding its key",
        Error::NoContents => "give the image that the dump was made of",
        Error::Limit(_) => {
            "use the file system's own tools; docs/configuration.md lists the limits"
        }
        Error::Internal(_) => "this is a bug in blksight: please report it, with this message",
        _ => return None,
    })
}

fn help_for_io(error: &io::Error) -> Option<&'static str> {
    Some(match error.kind() {
        ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::IsADirectory => {
            "check the path"
        }
        ErrorKind::PermissionDenied => "check the owner and mode of the file and its directories",
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => "free some space and try again",
        _ => return None,
    })
}

fn help_for(cause: &(dyn std::error::Error + 'static)) -> Option<&'static str> {
    let device_error = cause.downcast_ref::<blksight_vhost_blk::Error>();
    (device_error.and_then(blksight_vhost_blk::Error::help))
        .or_else(|| help_for_volume(cause.downcast_ref()?))
        .or_else(|| help_for_io(cause.downcast_ref()?))
        .or_else(|| help_for_io(&(*cause.downcast_ref::<rustix::io::Errno>()?).into()))
}

/// Returns the error's message with its causes, and the advice for it.
fn explain(error: &anyhow::Error) -> (String, Option<&'static str>) {
    let given = error.downcast_ref::<Help>().map(|help| help.0);
    let mut text = String::new();
    let causes = error.chain().map(ToString::to_string);
    for cause in causes.filter(|cause| Some(cause.as_str()) != given) {
        // Some errors quote their source.
        if !text.ends_with(&cause) {
            text += if text.is_empty() { "" } else { ": " };
            text += &cause;
        }
    }
    (text, given.or_else(|| error.chain().find_map(help_for)))
}

/// The error and its advice on one line, for a log or an event.
pub(crate) fn describe_error(error: &anyhow::Error) -> String {
    match explain(error) {
        (text, Some(help)) => format!("{text} ({help})"),
        (text, None) => text,
    }
}

pub(crate) fn print_error(error: &anyhow::Error) {
    let ((text, help), mut stderr) = (explain(error), io::stderr().lock());
    let _ = writeln!(stderr, "error: {}", Printable(text));
    let _ = writeln!(stderr, "  help: {}", help.unwrap_or(DEFAULT_HELP));
}
