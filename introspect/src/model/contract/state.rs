//! A committed state.

use std::sync::Arc;

use super::{Catalogue, Replay, Spaces, Tree};
use crate::model::error::{Error, Result};
use crate::model::facts::Facts;
use crate::model::map::BlockMap;
use crate::model::span::Span;
use crate::model::volume::Reader;

/// One committed state of one file system. It never changes, and is cheap to derive another from.
///
/// It keeps in memory whatever a write with a [`Role`] can overwrite. All else that it needs stays
/// on the disk until the next commit has completed, or is overwritten by a write that
/// [`disturbs`](Self::disturbs) it, and is then claimed as metadata or journal.
pub(crate) trait State: Send + Sync {
    fn status(&self) -> Status;

    /// Whether it is marked as needing repair. A tool may set that mark for as long as it works.
    fn is_marked_damaged(&self) -> bool {
        false
    }

    /// Whether a write shows that the driver has stopped committing, after an error or a shutdown.
    /// It then leaves the mount mark set when it unmounts.
    fn is_aborted_by(&self, _at: &Advance<'_>) -> Result<bool> {
        Ok(false)
    }

    /// Who wrote the commit that `reader` has in place.
    fn author(&self, _reader: &Reader<'_>) -> Author {
        Author::Driver
    }

    /// Whether [`Tree::names`] answers. If not, an index is built from the entries told to [`Facts`].
    fn has_back_references(&self) -> bool {
        false
    }

    /// Tells every claim, and every entry unless there are back references. If `facts` takes
    /// [evidence](Facts::evidence), it tells all that a commit from nothing to this state would.
    fn scan(&self, reader: &Reader<'_>, facts: &mut dyn Facts) -> Result<()>;

    fn tree<'a>(&'a self, reader: &'a Reader<'a>) -> Result<Box<dyn Tree + 'a>>;

    /// Runs on a queue's thread for every write. It should recognise a commit even when this state
    /// is a few commits old.
    fn role(&self, write: &Write<'_>) -> Role;

    /// Whether changing `span` would change this state, which its driver never does. Runs on a
    /// queue's thread for every write, discard and write-zeroes.
    fn disturbs(&self, map: &BlockMap, span: Span) -> bool;

    /// Whether a write that [`disturbs`](Self::disturbs) this state only makes one copy of a
    /// structure the same as another. `before` is the volume without the write.
    fn is_mended_by(&self, _at: &Advance<'_>, _before: &Reader<'_>) -> Result<bool> {
        Ok(false)
    }

    /// Whether a write to the file data in `span` may be a write to that file. Runs on a queue's
    /// thread.
    fn may_change_file(&self, _span: Span) -> bool {
        true
    }

    /// Whether the driver is moving to another device, and will then wipe the signature of this one.
    fn is_being_vacated(&self, _reader: &Reader<'_>) -> Result<bool> {
        Ok(false)
    }

    /// Whether only its content can tell if a write to `span` is right. Runs on a queue's thread.
    fn prescribes(&self, _map: &BlockMap, _span: Span) -> bool {
        false
    }

    /// What is wrong with a write that this state [`prescribes`](Self::prescribes), if anything.
    /// `before` is the volume without the write.
    fn departure(&self, _at: &Advance<'_>, _before: &Reader<'_>) -> Result<Option<Departure>> {
        Ok(None)
    }

    /// How many earlier commits recovery can fall back on, if this one cannot be read.
    fn fallbacks(&self) -> u64 {
        0
    }

    /// Whether a driver may write to a block for its next owner before the commit that frees it.
    fn reuses_early(&self) -> bool {
        false
    }

    /// False only if recovery would find no fsync log.
    fn may_have_log(&self, reader: &Reader<'_>) -> Result<bool>;

    /// Tells what a write to the fsync log would make recovery do to this state's files.
    fn replay(&self, at: &Advance<'_>, to: &mut dyn Replay) -> Result<()>;

    /// What a driver or checker reads as it starts, and nothing else has a reason to.
    fn read_at_mount(&self) -> Option<Span> {
        None
    }

    /// The address spaces that the header's pointers lead into.
    fn spaces<'a>(&'a self, _reader: &'a Reader<'a>) -> Result<Box<dyn Spaces + 'a>> {
        Err(Error::unsupported("following this format's pointers"))
    }

    /// What it takes to rebuild the file system in another format.
    fn catalogue<'a>(&'a self, _reader: &'a Reader<'a>) -> Result<Box<dyn Catalogue + 'a>> {
        Err(Error::unsupported("taking an inventory of this format"))
    }

    /// Whether a write to `span` is of a transaction whose commit it can
    /// [`anticipate`](Self::anticipate). Runs on a queue's thread for every write.
    fn precedes_commit(&self, _span: Span) -> bool {
        false
    }

    /// The write with which a driver would commit what it has written so far. `written` are the
    /// latest writes that [precede](Self::precedes_commit) it.
    fn anticipate(
        &self,
        _reader: &Reader<'_>,
        _written: &[Span],
    ) -> Result<Option<(Span, Vec<u8>)>> {
        Ok(None)
    }

    /// Whether [`advance`](Self::advance) is sure to make the same of both payloads.
    fn is_as_anticipated(&self, anticipated: &[u8], written: &[u8]) -> bool {
        anticipated == written
    }

    /// Takes one step towards what is on the disk, and tells its facts. It is called again on the
    /// state that it returns, with the same write, until it says [`Step::Same`].
    fn advance(&self, at: &Advance<'_>, facts: &mut dyn Facts) -> Result<Step>;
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

/// A write, or the part of one that lies in one stretch of a volume.
pub(crate) struct Write<'a> {
    pub(crate) span: Span,
    /// Reads the payload at a byte of the volume, and returns false if it does not reach.
    pub(crate) peek: &'a dyn Fn(u64, &mut [u8]) -> bool,
}

/// How a write bears on which state is the committed one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    /// Not at all.
    None,
    /// It changes no state, but recovery would read it. It is held only to be verified.
    Log,
    /// It may move what the state is read from, or change the mount mark.
    Bookkeeping,
    /// It may complete a transaction.
    Commit,
}

/// Who wrote a commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Author {
    Driver,
    /// A tool that works on the unmounted file system, or a driver that has changed no file.
    Tool,
    /// The commit cannot be read far enough to tell.
    Unknown,
}

/// What a held write does to a state.
pub(crate) enum Step {
    /// Nothing, or nothing more.
    Same,
    /// The files are the same, but the state is now read from elsewhere or has other marks.
    Moved(Arc<dyn State>),
    /// One transaction is committed.
    Commit(Arc<dyn State>),
    /// The disk no longer follows from this state. Only a scan can say what it holds.
    Rewritten,
}

/// What [`State::advance`] works from.
pub(crate) struct Advance<'a> {
    /// The volume with the held write, and every write before it, in place.
    pub(crate) reader: &'a Reader<'a>,
    /// What the held write covers.
    pub(crate) written: &'a [Span],
    /// The block map of the state that is advancing.
    pub(crate) map: &'a BlockMap,
    /// Whether a driver is known to have the volume mounted.
    pub(crate) is_live: bool,
}

/// A write that the driver of a mounted file system would not make.
pub(crate) struct Departure {
    pub(crate) rule: &'static str,
    /// The part of the write that is wrong.
    pub(crate) span: Span,
    /// What is wrong, to follow the name of the structure in a sentence.
    pub(crate) complaint: String,
}
