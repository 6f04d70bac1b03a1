//! Read access to the files and the allocation maps of one state.

use std::ops::Range;

use crate::model::error::{Error, Result};
use crate::model::evidence::{Relation, Rows, Term};
use crate::model::file::{Entry, EntryRef, FileId, FileLayout, Stat, Xattr};
use crate::model::map::Claim;
use crate::model::span::Span;

/// The files and the allocation maps of a [`State`](super::State). The methods with defaults are for
/// features that only some formats have: a journal, back references, subvolumes and shared extents.
pub(crate) trait Tree {
    fn root(&self) -> FileId;

    /// `None` if there is no such inode.
    fn stat(&self, file: FileId) -> Result<Option<Stat>>;

    /// Like [`stat`](Self::stat), for an inode that a directory entry names.
    fn stat_named(&self, file: FileId) -> Result<Stat> {
        let dangling = || format!("it names inode {}, which is not in use", file.inode);
        self.stat(file)?.ok_or_else(|| Error::corrupt(dangling()))
    }

    /// The extended attributes that a user can see, in any order.
    fn xattrs(&self, file: FileId) -> Result<Vec<Xattr>>;

    /// The entries of a directory, other than `.` and `..`.
    fn entries(&self, dir: FileId, visit: &mut dyn FnMut(EntryRef<'_>)) -> Result<()>;

    /// The same entries, sorted by the file that they name.
    fn sorted_entries(&self, dir: FileId) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        self.entries(dir, &mut |entry| entries.push(Entry::from(entry)))?;
        entries.sort_unstable();
        Ok(entries)
    }

    /// The entry that has this name.
    fn lookup(&self, dir: FileId, name: &[u8]) -> Result<Option<Entry>> {
        let mut found = None;
        self.entries(dir, &mut |entry| {
            if entry.name == name {
                found = Some(entry.into());
            }
        })?;
        Ok(found)
    }

    /// Where the content of a file or a symlink is stored.
    fn layout(&self, file: FileId) -> Result<FileLayout>;

    /// The blocks in `span` that are read from a journal, in order, each with the number of the
    /// commit that put it there.
    fn journal_copies(&self, _span: Span) -> Vec<(Span, u64)> {
        Vec::new()
    }

    /// Where a file's inode and mapping point if no journal is replayed. `None` if they are as committed.
    fn home_blocks(&self, _file: FileId) -> Result<Option<HomeBlocks<Span>>> {
        Ok(None)
    }

    /// The entries that name `file`. See [`State::has_back_references`](super::State::has_back_references).
    fn names(&self, _file: FileId) -> Result<Option<Vec<Entry>>> {
        Ok(None)
    }

    fn subvolume(&self, _dir: FileId) -> Result<Option<Subvolume>> {
        Ok(None)
    }

    /// See [`Files::lineage`](crate::Files::lineage).
    fn lineage(&self, _root: FileId) -> Result<Option<Lineage>> {
        Ok(None)
    }

    /// See [`Files::unshared`](crate::Files::unshared).
    fn unshared(&self, _root: FileId, _base: FileId) -> Result<Vec<FileId>> {
        Err(Error::unsupported("comparing subvolumes of this format"))
    }

    /// Whether `dir` is a placeholder: it is always empty, may have any number of names, and
    /// [`names`](Self::names) finds none of them.
    fn is_stub(&self, _dir: FileId) -> bool {
        false
    }

    /// The parts of `span` that the format's allocation maps show as free, in order. `None` if it
    /// has no such maps.
    fn free(&self, _span: Span) -> Result<Option<Vec<Span>>> {
        Ok(None)
    }

    /// For a format without allocation maps, the bytes that are free unless they are claimed.
    fn allocatable(&self) -> Span {
        Span::new(0, u64::MAX)
    }

    /// Space is allocated in multiples of this many bytes, although a claim may be smaller.
    fn allocation_unit(&self) -> u64 {
        1
    }

    /// Gives `rows` the rows of one of the format's relations that are computed on demand.
    fn query(&self, _relation: &Relation, _inputs: &[Term<'_>], _rows: Rows<'_>) -> Result<()> {
        Ok(())
    }

    /// Splits a claim on data into parts. A part's owner is a file that references it and that
    /// `is_wanted` accepts, or [`FileId::NONE`].
    fn split_by_owner(&self, claim: Claim, is_wanted: IsWanted<'_>) -> Result<Vec<Claim>> {
        let owner = claim.owner.some();
        match owner.map_or(Ok(false), is_wanted)? {
            true => Ok(vec![claim]),
            false => Ok(vec![claim.owned_by(FileId::NONE)]),
        }
    }

    /// The files that reference the one byte that `claim` covers.
    fn owners_of(&self, claim: &Claim) -> Result<Vec<FileOwner>> {
        Ok(FileOwner::of(claim).into_iter().collect())
    }
}

pub(crate) type IsWanted<'a> = &'a mut dyn FnMut(FileId) -> Result<bool>;

/// A directory that is the root of a subvolume.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Subvolume {
    /// The root of the subvolume that it is a snapshot of.
    pub(crate) source: Option<FileId>,
}

/// A file that some bytes of the volume belong to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FileOwner {
    pub(crate) file: FileId,
    /// The offset of those bytes in the file, if they are file content.
    pub(crate) offset: Option<u64>,
}

impl FileOwner {
    /// The owner that the claim itself names.
    pub(crate) fn of(claim: &Claim) -> Option<Self> {
        let offset = claim.ty.is_content().then_some(claim.offset);
        claim.owner.some().map(|file| Self { file, offset })
    }
}

/// A file's blocks according to the home locations of its metadata, while a journal has newer versions.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct HomeBlocks<Place = Range<u64>> {
    /// The blocks that a reader which does not replay the journal may take to be the file's.
    pub blocks: Vec<Place>,
    /// The metadata that `blocks` was read from. Only a write there can change `blocks`.
    pub read_from: Vec<Place>,
}

/// How a subvolume is related to others.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Lineage {
    /// The UUID of the subvolume.
    pub uuid: u128,
    /// For a snapshot, the UUID of its source, which may have been deleted.
    pub source: Option<u128>,
}

impl FileLayout {
    /// Whether the journal of `new` has a copy of one of the file's blocks that `old` lacks. That
    /// block's home location is then stale.
    pub(crate) fn is_journalled_since(&self, old: &dyn Tree, new: &dyn Tree) -> bool {
        self.blocks.iter().any(|span| {
            let (earlier, later) = (old.journal_copies(*span), new.journal_copies(*span));
            later
                .iter()
                .any(|copy| earlier.binary_search(copy).is_err())
        })
    }
}
