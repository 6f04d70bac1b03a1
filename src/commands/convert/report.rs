//! The output of `convert`.

use std::fmt;

use blksight_convert::{Issue, Plan};
use blksight_introspect::{FilePath, Volume};
use serde::Serialize;

use crate::output::{Printable, Size};

/// The most paths that the text format lists for one note.
const MAX_PATHS_SHOWN: usize = 10;

#[derive(Serialize)]
#[serde(tag = "state", rename_all = "lowercase")]
pub(super) enum Line<'a> {
    Planned {
        from: &'a str,
        inodes: u64,
        kept_bytes: u64,
        moved_bytes: u64,
        metadata_bytes: u64,
        logged_bytes: u64,
        free_bytes: u64,
        notes: Vec<Note<'a>>,
    },
    Refused(Note<'a>),
    Unfinished,
    Converted,
    #[serde(rename = "f2fs")]
    AlreadyF2fs,
}

/// A warning about the plan, or a reason for refusing the conversion.
#[derive(Serialize)]
pub(super) struct Note<'a> {
    pub(super) cause: &'a str,
    message: &'a str,
    help: &'a str,
    paths: Vec<String>,
}

#[derive(Serialize)]
pub(super) struct VolumeLine<'a> {
    volume: &'a str,
    #[serde(flatten)]
    line: &'a Line<'a>,
}

impl<'a> Line<'a> {
    pub(super) fn plan(from: &'a str, plan: &'a Plan<'_>) -> Self {
        let stats = plan.stats();
        Self::Planned {
            from,
            inodes: stats.inodes,
            kept_bytes: stats.kept,
            moved_bytes: stats.moved,
            metadata_bytes: stats.metadata,
            logged_bytes: stats.logged,
            free_bytes: stats.free,
            notes: plan.notes().iter().map(Note::new).collect(),
        }
    }

    pub(super) fn for_volume(&'a self, volume: &'a Volume) -> VolumeLine<'a> {
        VolumeLine {
            volume: volume.name(),
            line: self,
        }
    }
}

impl<'a> Note<'a> {
    pub(super) fn new(issue: &'a Issue) -> Self {
        Self {
            cause: issue.cause,
            message: &issue.message,
            help: issue.help,
            paths: issue.files.iter().map(ToString::to_string).collect(),
        }
    }

    pub(super) fn hibernation(message: &'a str, files: &[FilePath]) -> Self {
        Self {
            cause: "hibernation",
            message,
            help: "resume the guest, and shut it down; until then, do not mount any volume of this disk",
            paths: files.iter().map(ToString::to_string).collect(),
        }
    }
}

impl fmt::Display for Note<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", Printable(self.message))?;
        for path in self.paths.iter().take(MAX_PATHS_SHOWN) {
            write!(f, "\n    {}", Printable(path))?;
        }
        if let Some(more @ 1..) = self.paths.len().checked_sub(MAX_PATHS_SHOWN) {
            write!(f, "\n    and {more} more, which --json lists")?;
        }
        write!(f, "\n  help: {}", self.help)
    }
}

impl fmt::Display for VolumeLine<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "volume {}: ", Printable(self.volume))?;
        match self.line {
            Line::Planned {
                from,
                inodes,
                kept_bytes,
                moved_bytes,
                metadata_bytes,
                free_bytes,
                notes,
                ..
            } => {
                write!(f, "{from} to f2fs, with {inodes} inodes")?;
                let sizes = [
                    ("data that stays", kept_bytes),
                    ("data that moves", moved_bytes),
                    ("new metadata", metadata_bytes),
                    ("free afterwards", free_bytes),
                ];
                for (what, bytes) in sizes {
                    write!(f, "\n  {what:<16} {}", Size(*bytes))?;
                }
                notes
                    .iter()
                    .try_for_each(|note| write!(f, "\nnote: {note}"))
            }
            Line::Refused(reason) => write!(f, "refused: {reason}"),
            Line::Unfinished => f.write_str("a conversion is unfinished, and can be resumed"),
            Line::Converted => {
                f.write_str("converted to f2fs; change its type in the guest's fstab")
            }
            Line::AlreadyF2fs => f.write_str("it is f2fs already"),
        }
    }
}
