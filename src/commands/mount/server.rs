//! Answers FUSE requests from a guest's files.

use std::cell::Cell;
use std::collections::HashMap;
use std::ops::Range;
use std::time::{Duration, SystemTime};

use blksight_introspect::{Error, FileId, FileReader, Kind, Time};
use fuser::{Errno, FileAttr, FileHandle, FileType, INodeNo};

use crate::commands::Outcome;
use crate::commands::file_volume::is_valid_name;

pub(super) const BLOCK_SIZE: u32 = 4096;
/// A node ID has the inode number in these low bits, and above them the ID of its subvolume.
const INODE_BITS: u32 = 40;

type Result<T> = std::result::Result<T, Errno>;

pub(super) struct Server<'a> {
    files: FileReader<'a>,
    /// The size of the volume.
    pub(super) size: u64,
    open_dirs: HashMap<u64, Vec<(Vec<u8>, FileId)>>,
    next_handle: u64,
    /// The data ranges of the file that was last searched for holes.
    last_ranges: Option<(FileId, Vec<Range<u64>>)>,
    has_failed: Cell<bool>,
}

fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::Dir => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::Char => FileType::CharDevice,
        Kind::Block => FileType::BlockDevice,
        _ => FileType::RegularFile,
    }
}

fn system_time(time: Time) -> SystemTime {
    let (epoch, whole) = (
        SystemTime::UNIX_EPOCH,
        Duration::from_secs(time.seconds.unsigned_abs()),
    );
    let second = match time.seconds {
        0.. => epoch.checked_add(whole),
        i64::MIN => None,
        _ => epoch.checked_sub(whole),
    };
    let fraction = Duration::from_nanos(time.nanoseconds.into());
    second
        .and_then(|it| it.checked_add(fraction))
        .unwrap_or(epoch)
}

impl<'a> Server<'a> {
    pub(super) fn new(files: FileReader<'a>, size: u64) -> Self {
        Self {
            files,
            size,
            open_dirs: HashMap::new(),
            next_handle: 0,
            last_ranges: None,
            has_failed: Cell::new(false),
        }
    }

    pub(super) fn outcome(&self) -> Outcome {
        match self.has_failed.get() {
            true => Outcome::Incomplete,
            false => Outcome::Success,
        }
    }

    /// Logs the reason, since the program that made the request gets only a number.
    fn check<T>(&self, file: FileId, result: std::result::Result<T, Error>) -> Result<T> {
        result.map_err(|error| {
            tracing::warn!("cannot read inode {}: {error}", file.inode());
            self.has_failed.set(true);
            match error {
                Error::Encrypted => Errno::from_i32(libc::ENOKEY),
                _ => Errno::EIO,
            }
        })
    }

    /// The files in the root's subvolume keep their inode numbers, except for the root itself.
    fn node(&self, file: FileId) -> Result<INodeNo> {
        let root = self.files.root();
        let subvolume = file
            .subvolume()
            .filter(|_| file.subvolume() != root.subvolume());
        let node = match file == root {
            true => INodeNo::ROOT,
            false => INodeNo(subvolume.unwrap_or(0) << INODE_BITS | file.inode()),
        };
        (self.file(node) == file)
            .then_some(node)
            .ok_or(Errno::EOVERFLOW)
    }

    fn file(&self, node: INodeNo) -> FileId {
        let (subvolume, inode) = (node.0 >> INODE_BITS, node.0 % (1 << INODE_BITS));
        let file = FileId::from_bits(u128::from(subvolume) << u64::BITS | u128::from(inode));
        match subvolume {
            _ if node == INodeNo::ROOT => self.files.root(),
            0 => file.in_subvolume_of(self.files.root()),
            _ => file,
        }
    }

    pub(super) fn lookup(&self, dir: INodeNo, name: &[u8]) -> Result<FileAttr> {
        let dir = self.file(dir);
        let file = self.check(dir, self.files.lookup(dir, name))?;
        self.attr(self.node(file.ok_or(Errno::ENOENT)?)?)
    }

    pub(super) fn attr(&self, node: INodeNo) -> Result<FileAttr> {
        let file = self.file(node);
        let stat = self.check(file, self.files.stat(file))?;
        let metadata = self.check(file, self.files.metadata(file))?;
        // Programs such as `cp` look for holes only in a file with fewer blocks than its size needs.
        let ranges = (stat.kind == Kind::File).then(|| self.files.data_ranges(file).ok());
        let stored = (ranges.flatten()).map(|it| it.iter().map(|it| it.end - it.start).sum());
        let device = rustix::fs::makedev(metadata.device.0, metadata.device.1);
        Ok(FileAttr {
            ino: node,
            size: stat.size,
            blocks: stored.unwrap_or(stat.size).div_ceil(512),
            atime: system_time(metadata.accessed),
            mtime: system_time(stat.modified()),
            ctime: system_time(stat.changed()),
            crtime: system_time(metadata.born),
            kind: file_type(stat.kind),
            perm: stat.mode.try_into().unwrap_or(0),
            nlink: stat.links,
            uid: stat.uid,
            gid: stat.gid,
            rdev: device.try_into().unwrap_or(0),
            blksize: BLOCK_SIZE,
            flags: 0,
        })
    }

    pub(super) fn read_link(&self, node: INodeNo) -> Result<Vec<u8>> {
        let file = self.file(node);
        self.check(file, self.files.read_link(file))
    }

    pub(super) fn read(&self, node: INodeNo, offset: u64, size: u32) -> Result<Vec<u8>> {
        let (file, mut data) = (self.file(node), vec![0; size as usize]);
        let len = self.check(file, self.files.read_at(file, &mut data, offset))?;
        data.truncate(len);
        Ok(data)
    }

    /// `SEEK_DATA` and `SEEK_HOLE`. The kernel handles the other kinds.
    pub(super) fn seek(&mut self, node: INodeNo, offset: i64, whence: i32) -> Result<i64> {
        let file = self.file(node);
        let size = self.check(file, self.files.stat(file))?.size;
        let offset = (u64::try_from(offset).ok().filter(|it| *it < size)).ok_or(Errno::ENXIO)?;
        let ranges = match self.last_ranges.take() {
            Some((last, ranges)) if last == file => ranges,
            _ => self.check(file, self.files.data_ranges(file))?,
        };
        let next = ranges.get(ranges.partition_point(|range| range.end <= offset));
        let found = match whence {
            libc::SEEK_DATA => next.map(|range| range.start.max(offset)),
            _ => Some(
                next.filter(|it| it.start <= offset)
                    .map_or(offset, |it| it.end),
            ),
        };
        self.last_ranges = Some((file, ranges));
        found.and_then(|it| it.try_into().ok()).ok_or(Errno::ENXIO)
    }

    /// Invalid names are left out, since one would make the kernel reject the whole listing.
    pub(super) fn open_dir(&mut self, node: INodeNo) -> Result<FileHandle> {
        let dir = self.file(node);
        let mut entries = self.check(dir, self.files.entries(dir))?;
        entries.retain(|(name, _)| is_valid_name(name));
        // The kernel resolves `..` itself, and needs only some inode number here.
        entries.splice(..0, [(b".".into(), dir), (b"..".into(), dir)]);
        self.next_handle += 1;
        self.open_dirs.insert(self.next_handle, entries);
        Ok(FileHandle(self.next_handle))
    }

    /// A damaged file is listed, and fails when it is looked up.
    pub(super) fn entries(
        &self,
        handle: FileHandle,
        skip: u64,
    ) -> impl Iterator<Item = (&[u8], INodeNo, FileType)> {
        let entries = self.open_dirs.get(&handle.0);
        let rest = entries.and_then(|entries| entries.get(usize::try_from(skip).ok()?..));
        rest.into_iter().flatten().map(|(name, file)| {
            let kind = self.files.stat(*file).map_or(Kind::File, |stat| stat.kind);
            let node = self.node(*file).unwrap_or(INodeNo(u64::MAX));
            (&name[..], node, file_type(kind))
        })
    }

    pub(super) fn close_dir(&mut self, handle: FileHandle) {
        self.open_dirs.remove(&handle.0);
    }

    pub(super) fn xattr(&self, node: INodeNo, name: &[u8]) -> Result<Vec<u8>> {
        let file = self.file(node);
        let attributes = self.check(file, self.files.metadata(file))?.attributes;
        let found = attributes.iter().find(|it| it.name() == name);
        Ok(found.ok_or(Errno::ENODATA)?.value().into())
    }

    pub(super) fn xattr_names(&self, node: INodeNo) -> Result<Vec<u8>> {
        let file = self.file(node);
        let attributes = self.check(file, self.files.metadata(file))?.attributes;
        let names = attributes.iter().map(|it| [it.name(), b"\0"].concat());
        Ok(names.flatten().collect())
    }
}
