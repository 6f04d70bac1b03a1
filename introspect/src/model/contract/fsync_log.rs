//! The effects that replaying an fsync log would have on committed files.

use super::{Tree, WriteContext};
use crate::model::error::Result;
use crate::model::file::{Entry, FileId, Kind, Stat, Xattr};
use crate::model::volume::Reader;

/// Optional: a log that `fsync` writes between commits, and that recovery replays.
pub(crate) trait FsyncLog {
    /// False only if recovery would find no log.
    fn may_exist(&self, reader: &Reader<'_>) -> Result<bool>;

    /// Reports what a write to the log would make recovery do to this state's files.
    fn replay(&self, at: &WriteContext<'_>, to: &mut dyn ReplaySink) -> Result<()>;
}

/// What an fsync log would do to a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Effect {
    /// Change its content, size or modification time.
    Content,
    /// Change its mode, owner, flags or extended attributes.
    Attributes,
    /// Remove one of its names.
    Unnamed,
}

/// Receives the effects of a log, and selects the files and directories whose effects are needed.
pub(crate) trait ReplaySink {
    /// Whether the content and attributes of this file matter.
    fn is_protected(&mut self, file: FileId) -> bool;

    /// Whether the names in this directory matter.
    fn watches_names_in(&mut self, dir: FileId) -> Result<bool>;

    /// The committed entries that name `file`.
    fn names(&mut self, file: FileId) -> Result<Vec<Entry>>;

    fn changes(&mut self, file: FileId, effect: Effect);

    /// The log would remove `entry`, which is in the committed state.
    fn removes(&mut self, entry: &Entry) -> Result<()>;
}

impl dyn ReplaySink + '_ {
    pub(crate) fn sets_stat(&mut self, file: FileId, old: &Stat, new: &Stat) {
        let attributes = |stat: &Stat| (stat.mode, stat.uid, stat.gid, stat.flags);
        let looks_written = old.kind != Kind::Dir && old.size_and_mtime() != new.size_and_mtime();
        if !old.is_same_file(new) || looks_written {
            self.changes(file, Effect::Content);
        } else if attributes(old) != attributes(new) {
            self.changes(file, Effect::Attributes);
        }
    }

    pub(crate) fn sets_xattrs(&mut self, file: FileId, old: &[Xattr], new: &[Xattr]) {
        if old.len() != new.len() || new.iter().any(|xattr| !old.contains(xattr)) {
            self.changes(file, Effect::Attributes);
        }
    }

    /// Giving a name to `file` removes that name from any other file.
    pub(crate) fn gives_name(
        &mut self,
        tree: &dyn Tree,
        (dir, name): (FileId, &[u8]),
        file: FileId,
    ) -> Result<()> {
        if !self.watches_names_in(dir)? {
            return Ok(());
        }
        let previous = tree.lookup(dir, name)?.filter(|entry| entry.file != file);
        previous.map_or(Ok(()), |entry| self.removes(&entry))
    }
}
