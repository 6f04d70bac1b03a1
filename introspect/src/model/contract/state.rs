//! One committed state of a file system, and its optional capabilities.

use super::{
    Commits, FsyncLog, OfflineAccess, PlacementChecks, Speculation, Tree, WriteClassifier,
};
use crate::model::error::Result;
use crate::model::facts::Facts;
use crate::model::volume::Reader;

/// One committed state of one file system. A state is immutable, and the next one is cheap to derive.
///
/// A state keeps in memory whatever a write with a [`WriteRole`](super::WriteRole) can overwrite.
/// Everything else that it needs stays on the disk until the next commit has completed. It claims those
/// blocks as metadata or journal, and [`overwrites_live`](WriteClassifier::overwrites_live) is true for
/// them.
pub(crate) trait State: WriteClassifier + Commits + Send + Sync {
    fn status(&self) -> Status;

    /// Reports every claim, and every directory entry unless the format has back references. If `facts`
    /// collects [evidence](Facts::evidence), reports all that a commit from nothing to this state would.
    fn scan(&self, reader: &Reader<'_>, facts: &mut dyn Facts) -> Result<()>;

    /// Opens the state's files for reading.
    fn tree<'a>(&'a self, reader: &'a Reader<'a>) -> Result<Box<dyn Tree + 'a>>;

    /// Whether [`Tree::names`] is implemented. If not, an index of names is built from the entries
    /// that are reported to [`Facts`].
    fn has_back_references(&self) -> bool {
        false
    }

    /// Whether the file system is marked as needing repair. A tool may set that mark while it works.
    fn is_marked_damaged(&self) -> bool {
        false
    }

    /// How many earlier commits recovery can fall back on, if this one cannot be read.
    fn fallbacks(&self) -> u64 {
        0
    }

    /// Whether a driver may write to a block for its next owner before the commit that frees it.
    fn reuses_early(&self) -> bool {
        false
    }

    /// Without these checks, a write is misplaced only if it overwrites live metadata or the signature.
    fn placement_checks(&self) -> Option<&dyn PlacementChecks> {
        None
    }

    /// Without speculation, each commit is interpreted while its write is held.
    fn speculation(&self) -> Option<&dyn Speculation> {
        None
    }

    /// `None` if recovery replays nothing but commits.
    fn fsync_log(&self) -> Option<&dyn FsyncLog> {
        None
    }

    /// Without this access, `dump`, `corrupt`, `convert` and `cat` report the format as unsupported.
    fn offline_access(&self) -> Option<&dyn OfflineAccess> {
        None
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Status {
    /// The format's own number for the commit that made this state.
    pub(crate) txn: u64,
    /// The bytes of the volume that the file system spans.
    pub(crate) size: u64,
    /// The mount mark, if the format has one.
    pub(crate) mounted: Option<bool>,
    /// False if metadata is overwritten in place, so that there are no commits.
    pub(crate) has_commits: bool,
}
