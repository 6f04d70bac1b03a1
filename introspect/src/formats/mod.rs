//! What a format must provide. Each folder here is one format, and nothing outside this module
//! asks which it has.

mod btrfs;
pub(crate) mod container;
mod conversion;
mod ext4;
mod f2fs;
pub(crate) mod foreign;
mod name_hash;

use std::sync::Arc;

use blksight_spec::conversion::{CONVERSION_HOME, CONVERSION_SECOND_PLACE};
pub use btrfs::Metadump;
pub use name_hash::f2fs_name_hash;

use crate::model::contract::Replay;
use crate::model::error::{Error, Result};
use crate::model::evidence::{Relation, Rows, Term};
use crate::model::facts::Facts;
use crate::model::file::{Entry, EntryRef, FileId, Layout, Stat, Xattr};
use crate::model::map::{BlockMap, Claim};
use crate::model::view::Lineage;
use crate::model::volume::{Reader, Span, expect_whole_gpt};
use crate::offline::inventory::{Details, Standing};
use crate::offline::structures::Spaces;

/// In the order they are tried. A format that `mkfs` of another leaves recognisable comes later.
static FORMATS: &[&Format] = &[&ext4::FORMAT, &f2fs::FORMAT, &btrfs::FORMAT];

/// The relations that only one format has rows of.
pub(crate) static RELATIONS: &[&[&Relation]] =
    &[ext4::RELATIONS, btrfs::RELATIONS, f2fs::RELATIONS];

pub(crate) struct Format {
    pub(crate) name: &'static str,
    /// The structures of its header.
    pub(crate) header: &'static blksight_spec::Format,
    /// Whether the volume has the format's signature. Writes to what this reads are always held.
    recognises: fn(&Reader<'_>) -> Result<bool>,
    /// Reads the superblock, whether or not its features are supported.
    pub(crate) describe: fn(&Reader<'_>) -> Result<Summary>,
    /// Finds the state of the last commit.
    open: fn(&Reader<'_>) -> Result<Arc<dyn State>>,
}

impl Format {
    pub(crate) fn identify(reader: &Reader<'_>) -> Result<&'static Self> {
        if let Some(name) = reader.obstacle() {
            return Err(Error::Foreign(name));
        }
        if let Some(name) = foreign::in_first_sector(reader)? {
            return Err(Error::Foreign(name));
        }
        conversion::expect_none(reader, CONVERSION_HOME)?;
        let container = container::by_header(reader)?;
        for format in FORMATS {
            // A sparse container may happen to store a superblock in its usual place.
            if (format.recognises)(reader)? && (container.is_none() || format.fits(reader)) {
                return Ok(format);
            }
        }
        // Not every `mkfs` clears this place, so a record here may be older than a superblock.
        conversion::expect_none(reader, CONVERSION_SECOND_PLACE)?;
        if let Some(name) = foreign::further_in(reader)?.or(container) {
            return Err(Error::Foreign(name));
        }
        expect_whole_gpt(reader)?;
        Err(container::by_footer(reader)?.map_or(Error::NoFileSystem, Error::Foreign))
    }

    fn fits(&self, reader: &Reader<'_>) -> bool {
        !(self.describe)(reader).is_ok_and(|summary| summary.size > reader.size())
    }

    /// Whether the volume was restored from a dump, and so has no file contents.
    pub(crate) fn is_metadata_only(&self, reader: &Reader<'_>) -> Result<bool> {
        Ok(self.name == btrfs::FORMAT.name && btrfs::is_dump(reader)?)
    }

    /// Like [`open`](Self::open), for a caller that needs no file contents and follows no writes.
    pub(crate) fn open_metadata(&self, reader: &Reader<'_>) -> Result<Arc<dyn State>> {
        match self.is_metadata_only(reader)? {
            true => within_volume(btrfs::open_dump(reader)?, reader),
            false => self.open(reader),
        }
    }

    pub(crate) fn open(&self, reader: &Reader<'_>) -> Result<Arc<dyn State>> {
        within_volume((self.open)(reader)?, reader)
    }
}

fn within_volume(state: Arc<dyn State>, reader: &Reader<'_>) -> Result<Arc<dyn State>> {
    let (needed, size) = (state.status().size, reader.size());
    if needed > size {
        return Err(Error::corrupt(format!(
            "the file system has {needed} bytes, and its volume only {size}"
        )));
    }
    Ok(state)
}

/// What a superblock says of its file system.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// The format: `ext4` (for Ext2 and Ext3 too), `btrfs` or `f2fs`.
    pub fs: &'static str,
    /// Empty if it has none.
    pub label: String,
    /// In the usual form, with hyphens.
    pub uuid: String,
    /// In bytes.
    pub block_size: u64,
    /// In bytes.
    pub size: u64,
    /// By the names that the format's own tools use.
    pub features: Vec<String>,
}

fn format_uuid(bytes: &[u8]) -> String {
    let digits = |(i, byte): (usize, &u8)| {
        format!(
            "{}{byte:02x}",
            if matches!(i, 4 | 6 | 8 | 10) { "-" } else { "" }
        )
    };
    bytes.iter().enumerate().map(digits).collect()
}

fn format_label(padded: &[u8]) -> String {
    String::from_utf8_lossy(padded.split(|byte| *byte == 0).next().unwrap_or_default()).into_owned()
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

/// What an [`Inventory`](crate::Inventory) needs beyond the tree.
pub(crate) trait Catalogue: Tree {
    fn standing(&self) -> Result<Standing>;

    /// Inline data may run past the end of the file, and stretches may be in any order.
    fn details(&self, file: FileId) -> Result<Details>;
}

/// A directory that is the root of a subvolume.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Subvolume {
    /// The root of the subvolume that it is a snapshot of.
    pub(crate) source: Option<FileId>,
}

/// A file that some bytes of the volume belong to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Holder {
    pub(crate) file: FileId,
    /// Where in the file's content they lie, if they are content.
    pub(crate) offset: Option<u64>,
}

impl Holder {
    /// The owner that the claim itself names.
    fn of(claim: &Claim) -> Option<Self> {
        let offset = claim.ty.is_content().then_some(claim.offset);
        (claim.owner != FileId::NONE).then_some(Self {
            file: claim.owner,
            offset,
        })
    }
}

pub(crate) type IsWanted<'a> = &'a mut dyn FnMut(FileId) -> Result<bool>;

/// The files of a [`State`].
pub(crate) trait Tree {
    fn root(&self) -> FileId;

    /// `None` if there is no such inode.
    fn stat(&self, file: FileId) -> Result<Option<Stat>>;

    /// The extended attributes that a user can see, in any order.
    fn xattrs(&self, file: FileId) -> Result<Vec<Xattr>>;

    /// The entries of a directory, other than `.` and `..`.
    fn entries(&self, dir: FileId, visit: &mut dyn FnMut(EntryRef<'_>)) -> Result<()>;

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
    fn layout(&self, file: FileId) -> Result<Layout>;

    /// The blocks in `span` that are read from a journal, in order, each with the number of the
    /// commit that put it there.
    fn copies(&self, _span: Span) -> Vec<(Span, u64)> {
        Vec::new()
    }

    /// Where a file's inode and mapping point if no journal is replayed. `None` if they are as committed.
    fn home_blocks(&self, _file: FileId) -> Result<Option<crate::model::view::HomeBlocks<Span>>> {
        Ok(None)
    }

    /// The entries that name `file`. See [`State::has_back_references`].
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

    /// Whether `dir` is only a stand-in: always empty, under any number of names, and with no
    /// [`names`](Self::names) that lead back to them.
    fn is_stub(&self, _dir: FileId) -> bool {
        false
    }

    /// The parts of `span` that the format's allocation maps show as free, in order. `None` if it
    /// has no such maps.
    fn free(&self, _span: Span) -> Result<Option<Vec<Span>>> {
        Ok(None)
    }

    /// Where there are no such maps, the bytes that are free unless they are claimed.
    fn allocatable(&self) -> Span {
        Span::new(0, u64::MAX)
    }

    /// Space is allocated in multiples of this many bytes, where a claim may take less.
    fn allocation_unit(&self) -> u64 {
        1
    }

    /// Gives the rows of a relation that is read from this state when a rule asks for it.
    fn answer(&self, _relation: &Relation, _inputs: &[Term<'_>], _rows: Rows<'_>) -> Result<()> {
        Ok(())
    }

    /// Divides a claim on data into parts, each owned by one of the files that hold it and that
    /// `is_wanted`, if there is any.
    fn divide(&self, claim: Claim, is_wanted: IsWanted<'_>) -> Result<Vec<Claim>> {
        let is_wanted = claim.owner != FileId::NONE && is_wanted(claim.owner)?;
        Ok(vec![if is_wanted {
            claim
        } else {
            claim.owned_by(FileId::NONE)
        }])
    }

    /// The files that a claim on one byte stands for.
    fn holders(&self, claim: &Claim) -> Result<Vec<Holder>> {
        Ok(Holder::of(claim).into_iter().collect())
    }
}
