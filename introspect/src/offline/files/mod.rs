//! Reads the files of a file system: their names, attributes and contents.

mod diff;
mod resolve;

use std::ops::Range;

pub use diff::{ContentCheck, Difference};
pub use resolve::{LastSymlink, Resolution};

use super::ListedFile;
use crate::formats;
use crate::model::contract::{FileSource, Metadata, State};
use crate::model::error::{Error, Result};
use crate::model::file::{FileId, FilePath, Kind, Stat};
use crate::model::namespace::Walk;
use crate::model::ranges::RangeSet;
use crate::model::span::Span;
use crate::model::to_usize;
use crate::model::volume::Reader;

/// Linux's limit on the size of a file.
const MAX_SIZE: u64 = i64::MAX.cast_unsigned();
/// Linux's limit on the length of a symlink's target.
const MAX_TARGET: u64 = 4095;

/// Reads the files of one [`FileSystem`](crate::FileSystem). It scans nothing, and reads only the
/// metadata that leads to what is asked for.
pub struct FileReader<'a> {
    source: Box<dyn FileSource + 'a>,
    has_contents: bool,
    /// The format and the UUID. Inode numbers are comparable only where these are equal.
    identity: (&'static str, String),
}

/// A file of any kind, with the path by which it was found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct File {
    /// The path, in which no directory is a symlink.
    pub path: FilePath,
    /// The inode.
    pub id: FileId,
    /// The attributes.
    pub stat: Stat,
}

/// The names below a directory: each directory before its contents, and siblings in byte order. A
/// directory whose entries cannot be read is yielded a second time, with the error.
pub struct FileWalk<'a>(Walk<'a>);

impl<'a> FileReader<'a> {
    pub(super) fn new(state: &'a dyn State, reader: &'a Reader<'a>) -> Result<Self> {
        let access = state.offline_access();
        let access = access.ok_or_else(|| Error::unsupported("reading this format's files"))?;
        let format = formats::identify(reader)?;
        Ok(Self {
            source: access.file_source(reader)?,
            has_contents: !format.is_metadata_only(reader)?,
            identity: (format.name, (format.describe)(reader)?.uuid),
        })
    }

    /// Whether a mount would replay an fsync log. The changes in it are not shown.
    pub fn has_fsync_log(&self) -> Result<bool> {
        self.source.has_fsync_log()
    }

    /// The root directory. On Btrfs it is that of the top-level subvolume.
    pub fn root(&self) -> FileId {
        self.source.root()
    }

    /// The attributes of a file.
    pub fn stat(&self, file: FileId) -> Result<Stat> {
        self.source.stat_named(file)
    }

    /// The other times, the device number and the extended attributes of a file.
    pub fn metadata(&self, file: FileId) -> Result<Metadata> {
        self.source.metadata(file)
    }

    /// The file that has exactly this name in a directory.
    pub fn lookup(&self, dir: FileId, name: &[u8]) -> Result<Option<FileId>> {
        self.unencrypted(dir)?;
        Ok(self.source.search(dir, name)?.map(|entry| entry.file))
    }

    /// The names in a directory other than `.` and `..`, in no order. They come from the guest, and
    /// may contain any byte.
    pub fn entries(&self, dir: FileId) -> Result<Vec<(Vec<u8>, FileId)>> {
        self.unencrypted(dir)?;
        let mut entries = Vec::new();
        (self.source).entries(dir, &mut |it| entries.push((it.name.into(), it.file)))?;
        Ok(entries)
    }

    /// Walks everything below a directory, including encrypted names.
    pub fn walk(&self, dir: &File) -> FileWalk<'_> {
        FileWalk(Walk::at(&*self.source, dir.id, dir.path.clone()))
    }

    /// The target of a symlink.
    pub fn read_link(&self, link: FileId) -> Result<Vec<u8>> {
        let size = self.readable(link)?.size;
        let mut target = vec![0; to_usize(size.min(MAX_TARGET))];
        self.read_at(link, &mut target, 0)?;
        if !(1..=MAX_TARGET).contains(&size) || target.contains(&0) {
            return Err(Error::corrupt("a symlink has an invalid target"));
        }
        Ok(target)
    }

    /// Reads the content at `offset`, and returns its length. That is less than the length of `buf`
    /// only at the end of the file. Data checksums are verified where the format has them.
    pub fn read_at(&self, file: FileId, buf: &mut [u8], offset: u64) -> Result<usize> {
        let rest = self.readable(file)?.size.saturating_sub(offset);
        let len = buf.len().min(to_usize(rest));
        self.fill(file, &mut buf[..len], offset).map(|()| len)
    }

    /// The ranges of a file that have data, in order. The rest is holes and unwritten extents.
    pub fn data_ranges(&self, file: FileId) -> Result<Vec<Range<u64>>> {
        let size = self.readable(file)?.size;
        Ok(self.data_within(file, size)?.ranges().collect())
    }

    fn data_within(&self, file: FileId, size: u64) -> Result<RangeSet> {
        let spans = self.source.data_spans(file)?.into_iter();
        let within = spans.filter_map(|span| span.within(Span::new(0, size)));
        Ok(within.map(Span::range).collect())
    }

    /// `buf` must end within the file.
    fn fill(&self, file: FileId, buf: &mut [u8], offset: u64) -> Result<()> {
        buf.fill(0);
        match buf.is_empty() {
            true => Ok(()),
            false => self.source.read_content(file, offset, buf),
        }
    }

    fn unencrypted(&self, file: FileId) -> Result<Stat> {
        let stat = self.stat(file)?;
        match stat.is_encrypted() {
            true => Err(Error::Encrypted),
            false => Ok(stat),
        }
    }

    fn readable(&self, file: FileId) -> Result<Stat> {
        let stat = self.unencrypted(file)?;
        self.check_has_content(&stat).map(|()| stat)
    }

    fn check_has_content(&self, stat: &Stat) -> Result<()> {
        match stat.kind {
            Kind::File | Kind::Symlink if !self.has_contents => Err(Error::NoContents),
            _ if stat.size > MAX_SIZE => Err(Error::corrupt("a file has an impossible size")),
            Kind::File | Kind::Symlink => Ok(()),
            Kind::Dir => Err(Error::NotFound("it is a directory".into())),
            _ => Err(Error::NotFound("it is not a regular file".into())),
        }
    }
}

impl FileWalk<'_> {
    /// Leaves out the contents of the directory that was yielded last.
    pub fn skip_contents(&mut self) {
        self.0.skip_contents();
    }
}

impl Iterator for FileWalk<'_> {
    type Item = ListedFile;

    fn next(&mut self) -> Option<ListedFile> {
        self.0.next().map(|(path, file)| ListedFile { path, file })
    }
}

impl ListedFile {
    /// The file, or its path with the reason why it cannot be read.
    pub fn into_file(self) -> std::result::Result<File, (FilePath, Error)> {
        let Self { path, file } = self;
        match file {
            Ok((id, stat)) => Ok(File { path, id, stat }),
            Err(error) => Err((path, error)),
        }
    }
}
