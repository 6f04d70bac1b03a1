//! libblkio in the place of a guest, with one request in flight on each queue.

use std::mem::MaybeUninit;
use std::ops::Range;
use std::path::Path;

use anyhow::{Result, ensure};
use blkio::{Blkio, Blkioq, ReqFlags};
use blksight_vm_images::timeout;

use crate::images::Requests;

pub(crate) const MAX_REQUEST: u64 = 128 << 10;

pub(crate) struct Queue {
    queue: Blkioq,
    buffer: usize,
}

pub(crate) struct Client {
    pub(crate) queues: [Queue; 2],
    _connection: Blkio,
}

impl Client {
    pub(crate) fn connect(socket: &Path) -> Result<Self> {
        let mut blkio = Blkio::new("virtio-blk-vhost-user")?;
        blkio.set_str("path", &socket.to_string_lossy())?;
        blkio.connect()?;
        blkio.set_i32("num-queues", 2)?;
        let mut queues = blkio.start()?.queues;
        let mut queue = || -> Result<_> {
            let region = blkio.alloc_mem_region(MAX_REQUEST.try_into()?)?;
            blkio.map_mem_region(&region)?;
            Ok(Queue {
                queue: queues.remove(0),
                buffer: region.addr,
            })
        };
        Ok(Self {
            queues: [queue()?, queue()?],
            _connection: blkio,
        })
    }
}

impl Queue {
    /// The daemon's own count of errors says whether it succeeded.
    pub(crate) fn transfer(&mut self, bytes: &Range<u64>, is_write: bool) -> Result<()> {
        let (buffer, len) = (
            self.buffer as *mut u8,
            (bytes.end - bytes.start).try_into()?,
        );
        match is_write {
            true => self
                .queue
                .write(bytes.start, buffer, len, 0, ReqFlags::empty()),
            false => self
                .queue
                .read(bytes.start, buffer, len, 0, ReqFlags::empty()),
        }
        let mut completions = [MaybeUninit::uninit()];
        let done = self
            .queue
            .do_io(&mut completions, 1, Some(&mut timeout()), None)?;
        ensure!(done == 1, "a request was not answered");
        Ok(())
    }

    pub(crate) fn read_all(&mut self, files: &[Requests]) -> Result<()> {
        let mut requests = files.iter().flatten();
        requests.try_for_each(|bytes| self.transfer(bytes, false))
    }
}
