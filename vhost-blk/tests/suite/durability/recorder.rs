//! A file on FUSE that records all that reaches it, by whatever call, io_uring included.

use std::ffi::OsStr;
use std::fs;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, UNIX_EPOCH};

use fuser::{
    BackgroundSession, Config, Errno, FileAttr, FileHandle, FileType, Filesystem, Generation,
    INodeNo, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyEntry, ReplyWrite,
    Request, WriteFlags,
};
use tempfile::TempDir;

use crate::support::eventually;
use crate::support::threads::{self, Thread};

const FILE: INodeNo = INodeNo(2);
const TTL: Duration = Duration::from_secs(3600);

pub(super) enum Entry {
    Write(usize, Vec<u8>),
    Sync,
}

pub(super) struct Recording {
    contents: Vec<u8>,
    pub(super) entries: Vec<Entry>,
    /// The next sync fails, and those after it succeed, as they do on Linux.
    pub(super) fails_once: bool,
}

pub(super) fn put(contents: &mut Vec<u8>, offset: usize, data: &[u8]) {
    contents.resize(contents.len().max(offset + data.len()), 0);
    contents[offset..][..data.len()].copy_from_slice(data);
}

pub(super) struct Recorder {
    pub(super) path: PathBuf,
    recording: Arc<Mutex<Recording>>,
    _session: BackgroundSession,
    _point: TempDir,
}

impl Recorder {
    pub(super) fn with(contents: &[u8]) -> Self {
        let recording = Arc::new(Mutex::new(Recording {
            contents: contents.into(),
            entries: Vec::new(),
            fails_once: false,
        }));
        let point = TempDir::new().unwrap();
        let server = Server {
            recording: Arc::clone(&recording),
            driver: threads::current(),
        };
        let session = fuser::spawn_mount(server, &point, &Config::default())
            .expect("this test needs /dev/fuse, and `apt-get install fuse3`");
        let path = point.path().join("disk");
        assert_eq!(fs::metadata(&path).unwrap().len(), contents.len() as u64);
        Self {
            path,
            recording,
            _session: session,
            _point: point,
        }
    }

    pub(super) fn recording(&self) -> MutexGuard<'_, Recording> {
        self.recording.lock().unwrap()
    }

    /// Time, counted in entries.
    pub(super) fn now(&self) -> usize {
        self.recording().entries.len()
    }
}

struct Server {
    recording: Arc<Mutex<Recording>>,
    /// The thread that runs the test.
    driver: PathBuf,
}

impl Server {
    fn attributes(&self, ino: INodeNo) -> FileAttr {
        let size = self.recording.lock().unwrap().contents.len() as u64;
        FileAttr {
            ino,
            size,
            blocks: size.div_ceil(512),
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: match ino {
                FILE => FileType::RegularFile,
                _ => FileType::Directory,
            },
            perm: 0o700,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            flags: 0,
            blksize: 4096,
        }
    }
}

impl Filesystem for Server {
    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        if name == "disk" {
            reply.entry(&TTL, &self.attributes(FILE), Generation(0));
        } else {
            reply.error(Errno::ENOENT);
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&TTL, &self.attributes(ino));
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let recording = self.recording.lock().unwrap();
        let rest = recording
            .contents
            .get(offset as usize..)
            .unwrap_or_default();
        reply.data(&rest[..rest.len().min(size as usize)]);
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let mut recording = self.recording.lock().unwrap();
        put(&mut recording.contents, offset as usize, data);
        (recording.entries).push(Entry::Write(offset as usize, data.into()));
        reply.written(data.len() as u32);
    }

    /// It is asked only to punch holes and to zero, and never to grow the file.
    fn fallocate(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        _: i32,
        reply: ReplyEmpty,
    ) {
        let (mut recording, offset) = (self.recording.lock().unwrap(), offset as usize);
        let zeros = vec![
            0;
            recording
                .contents
                .len()
                .saturating_sub(offset)
                .min(len as usize)
        ];
        if !zeros.is_empty() {
            put(&mut recording.contents, offset, &zeros);
            recording.entries.push(Entry::Write(offset, zeros));
        }
        reply.ok();
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        // If the flush was answered before its sync, the driver sees that answer first.
        eventually("the driver waits", || {
            Thread::at(&self.driver).is_none_or(|it| it.state != "R")
        });
        let mut recording = self.recording.lock().unwrap();
        if std::mem::take(&mut recording.fails_once) {
            return reply.error(Errno::EIO);
        }
        recording.entries.push(Entry::Sync);
        reply.ok();
    }
}
