//! Passes FUSE requests to the [`Server`], and its results back to the kernel.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use crossbeam_channel::Sender;
use fuser::{
    Errno, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, LockOwner, OpenFlags,
    ReplyAttr, ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen,
    ReplyStatfs, ReplyXattr, Request,
};

use super::server::{BLOCK_SIZE, Server};

/// How long the kernel may cache a reply. The files never change.
const TTL: Duration = Duration::from_secs(24 * 3600);
const MAX_NAME: u32 = 255;

type Job = Box<dyn FnOnce(&mut Server<'_>) + Send>;

pub(super) struct Forwarder(pub(super) Sender<Job>);

impl Forwarder {
    fn forward(&self, job: impl FnOnce(&mut Server<'_>) + Send + 'static) {
        // If the server has stopped, dropping the reply answers with EIO.
        let _ = self.0.send(Box::new(job));
    }
}

fn reply_data(reply: ReplyData, data: Result<Vec<u8>, Errno>) {
    match data {
        Ok(data) => reply.data(&data),
        Err(error) => reply.error(error),
    }
}

/// A `size` of zero asks for the length.
fn reply_xattr(reply: ReplyXattr, size: u32, value: Result<Vec<u8>, Errno>) {
    match value.map(|value| (u32::try_from(value.len()).unwrap_or(u32::MAX), value)) {
        Ok((len, _)) if size == 0 => reply.size(len),
        Ok((len, value)) if len <= size => reply.data(&value),
        Ok(_) => reply.error(Errno::ERANGE),
        Err(error) => reply.error(error),
    }
}

impl Filesystem for Forwarder {
    fn lookup(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.as_bytes().to_vec();
        self.forward(move |server| match server.lookup(dir, &name) {
            Ok(attr) => reply.entry(&TTL, &attr, Generation(0)),
            Err(error) => reply.error(error),
        });
    }

    fn getattr(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.forward(move |server| match server.attr(node) {
            Ok(attr) => reply.attr(&TTL, &attr),
            Err(error) => reply.error(error),
        });
    }

    fn readlink(&self, _: &Request, node: INodeNo, reply: ReplyData) {
        self.forward(move |server| reply_data(reply, server.read_link(node)));
    }

    fn open(&self, _: &Request, node: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        self.forward(move |server| match server.read(node, 0, 0) {
            Ok(_) => reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE),
            Err(error) => reply.error(error),
        });
    }

    fn read(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.forward(move |server| reply_data(reply, server.read(node, offset, size)));
    }

    fn lseek(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        self.forward(move |server| match server.seek(node, offset, whence) {
            Ok(offset) => reply.offset(offset),
            Err(error) => reply.error(error),
        });
    }

    fn opendir(&self, _: &Request, node: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.forward(move |server| match server.open_dir(node) {
            Ok(handle) => reply.opened(handle, FopenFlags::empty()),
            Err(error) => reply.error(error),
        });
    }

    fn readdir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        self.forward(move |server| {
            for (next, (name, node, kind)) in (offset + 1..).zip(server.entries(handle, offset)) {
                if reply.add(node, next, kind, OsStr::from_bytes(name)) {
                    break;
                }
            }
            reply.ok();
        });
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.forward(move |server| {
            server.close_dir(handle);
            reply.ok();
        });
    }

    fn getxattr(&self, _: &Request, node: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let name = name.as_bytes().to_vec();
        self.forward(move |server| reply_xattr(reply, size, server.xattr(node, &name)));
    }

    fn listxattr(&self, _: &Request, node: INodeNo, size: u32, reply: ReplyXattr) {
        self.forward(move |server| reply_xattr(reply, size, server.xattr_names(node)));
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.forward(move |server| {
            let blocks = server.size / u64::from(BLOCK_SIZE);
            reply.statfs(blocks, 0, 0, 0, 0, BLOCK_SIZE, MAX_NAME, BLOCK_SIZE);
        });
    }
}
