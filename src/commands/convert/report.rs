//! What `convert` prints.

use std::fmt;

use blksight_convert::{Concern, Plan};
use blksight_introspect::{FilePath, Volume};
use serde::Serialize;

use crate::output::{Printable, Size};

/// How many of a concern's files people are shown.
const SHOWN: usize = 10;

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
        notes: Vec<Remark<'a>>,
    },
    Refused(Remark<'a>),
    Unfinished,
    Converted,
    #[serde(rename = "f2fs")]
    Already,
}

#[derive(Serialize)]
pub(super) struct Remark<'a> {
    pub(super) cause: &'a str,
    message: &'a str,
    help: &'a str,
    paths: Vec<String>,
}

#[derive(Serialize)]
pub(super) struct OfVolume<'a> {
    volume: &'a str,
    #[serde(flatten)]
    line: &'a Line<'a>,
}

impl<'a> Line<'a> {
    pub(super) fn plan(from: &'a str, plan: &'a Plan<'_>) -> Self {
        let figures = plan.figures();
        Self::Planned {
            from,
            inodes: figures.inodes,
            kept_bytes: figures.kept,
            moved_bytes: figures.moved,
            metadata_bytes: figures.metadata,
            logged_bytes: figures.logged,
            free_bytes: figures.free,
            notes: plan.notes().iter().map(Remark::new).collect(),
        }
    }

    pub(super) fn of(&'a self, volume: &'a Volume) -> OfVolume<'a> {
        OfVolume {
            volume: volume.name(),
            line: self,
        }
    }
}

impl<'a> Remark<'a> {
    pub(super) fn new(concern: &'a Concern) -> Self {
        Self {
            cause: concern.cause,
            message: &concern.message,
            help: concern.help,
            paths: concern.files.iter().map(ToString::to_string).collect(),
        }
    }

    pub(super) fn hibernation(message: &'a str, files: &[FilePath]) -> Self {
        Self {
            cause: "hibernation",
            message,
            help: "resume the guest, and shut it down; mount nothing of this disk before that",
            paths: files.iter().map(ToString::to_string).collect(),
        }
    }
}

impl fmt::Display for Remark<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", Printable(self.message))?;
        for path in self.paths.iter().take(SHOWN) {
            write!(f, "\n    {}", Printable(path))?;
        }
        if let Some(more @ 1..) = self.paths.len().checked_sub(SHOWN) {
            write!(f, "\n    and {more} more, which --json lists")?;
        }
        write!(f, "\n  help: {}", self.help)
    }
}

impl fmt::Display for OfVolume<'_> {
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
            Line::Unfinished => f.write_str("a conversion is unfinished, and can be finished"),
            Line::Converted => {
                f.write_str("converted to f2fs; change its type in the guest's fstab")
            }
            Line::Already => f.write_str("it is f2fs already"),
        }
    }
}
