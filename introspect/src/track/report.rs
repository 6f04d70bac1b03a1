//! What a tracker reports.

use crate::model::clock::Clock;
use crate::model::contract::Summary;
use crate::model::file::{FileId, FileOperation};
use crate::model::records::Record;

/// A report that is due once the held write is on the disk.
pub(super) enum Report {
    Notice(Notice),
    Committed(Transaction),
}

/// The volume that a report is about.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Source<'a> {
    /// See [`Volume::name`](crate::Volume::name).
    pub volume: &'a str,
    /// Its format, if that is known.
    pub fs: Option<&'static str>,
    /// The clock that timeouts on this disk must use.
    pub clock: &'a Clock,
}

/// The volume that reports name when the disk's volumes are not known.
pub(super) const WHOLE_DISK: &str = "0";

impl<'a> Source<'a> {
    /// The source of a report that is made when the volumes are not known.
    pub(super) fn whole_disk(clock: &'a Clock) -> Self {
        let (volume, fs) = (WHOLE_DISK, None);
        Self { volume, fs, clock }
    }
}

/// The net change from one committed state to the next.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Transaction {
    /// The file system's own number for the commit. Without commits, these count up from 1.
    pub number: u64,
    /// In order: removed names, deepest first; new names, parents first; writes; attributes.
    pub operations: Vec<FileOperation>,
    /// Empty unless they are [wanted](crate::Policy::wants_records). Empty after maintenance.
    pub records: Vec<Record>,
    /// The files whose inodes, names or blocks it may have changed. Empty unless there is a
    /// [write filter](crate::Policy::lookout). Empty after maintenance.
    pub touched: Vec<FileId>,
}

/// Something that happened to a file system as a whole.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Notice {
    /// It was scanned, and is followed from here on.
    #[non_exhaustive]
    Attached {
        /// What it is.
        summary: Summary,
        /// The number of the commit that was scanned.
        txn: u64,
        /// False if it overwrites its metadata in place. Its changes are then reported when its
        /// writes pause, and there are no commits to verify.
        has_commits: bool,
    },
    /// It is gone, or has changed too much to say how.
    Detached,
    /// It has grown or shrunk.
    #[non_exhaustive]
    Resized {
        /// In bytes.
        old_size: u64,
        /// In bytes.
        size: u64,
    },
    /// Its metadata is being changed in place, as `mkfs` and `fsck` do. A scan will follow.
    Maintenance,
    /// It is served but not followed, until it is attached again.
    #[non_exhaustive]
    Blind {
        /// Why, for people.
        reason: String,
    },
    /// The volume contains no format that is interpreted.
    #[non_exhaustive]
    Unsupported {
        /// What it contains, for people.
        reason: String,
    },
}

impl Notice {
    pub(super) fn resized(old_size: u64, size: u64) -> Option<Self> {
        (old_size != size).then_some(Self::Resized { old_size, size })
    }
}

/// Whether a volume is being followed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Condition {
    /// It has not been scanned yet.
    #[default]
    Attaching,
    /// It is followed from commit to commit.
    Attached,
    /// Its metadata is being changed in place.
    Maintenance,
    /// See [`Notice::Blind`].
    Blind,
    /// See [`Notice::Unsupported`].
    Unsupported,
}

impl Condition {
    /// Its name in lower case.
    pub fn name(self) -> &'static str {
        match self {
            Self::Attaching => "attaching",
            Self::Attached => "attached",
            Self::Maintenance => "maintenance",
            Self::Blind => "blind",
            Self::Unsupported => "unsupported",
        }
    }
}

/// A volume of a disk that is being served. This can be read without waiting for the tracker.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct VolumeStatus {
    /// See [`Volume::name`](crate::Volume::name).
    pub name: String,
    /// Its format, if that is known.
    pub fs: Option<&'static str>,
    /// Whether it is being followed.
    pub condition: Condition,
    /// Whether every change to it is refused.
    pub refuses_writes: bool,
}
