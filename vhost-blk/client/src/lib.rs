//! libblkio in the place of a guest: one queue, which is polled and never sleeps.
//!
//! It shares no code with the device, so it is fair to any backend.

#![allow(
    unsafe_code,
    reason = "libblkio hands out completions and memory uninitialised"
)]

use std::mem::MaybeUninit;
use std::path::Path;
use std::slice;

use anyhow::{Context, Result, ensure};
use blkio::{Blkio, Blkioq, Completion, ReqFlags};

/// A connection with a number of slots, each for one request in flight and its buffer.
pub struct Client {
    queue: Blkioq,
    completions: Vec<MaybeUninit<Completion>>,
    buffers: usize,
    buffer_len: usize,
    _connection: Blkio,
}

impl Client {
    /// Connects, with `slots` buffers of `buffer_len` bytes.
    pub fn connect(socket: &Path, slots: usize, buffer_len: usize) -> Result<Self> {
        let mut blkio = Blkio::new("virtio-blk-vhost-user")?;
        blkio.set_str("path", &socket.to_string_lossy())?;
        blkio.connect()?;
        blkio.set_i32("num-queues", 0)?;
        blkio.set_i32("num-poll-queues", 1)?;
        let queue = blkio.start()?.poll_queues.pop().context("no queue")?;
        let region = blkio.alloc_mem_region(slots * buffer_len)?;
        blkio.map_mem_region(&region)?;
        Ok(Self {
            queue,
            completions: (0..slots).map(|_| MaybeUninit::uninit()).collect(),
            buffers: region.addr,
            buffer_len,
            _connection: blkio,
        })
    }

    fn address(&self, slot: usize) -> *mut u8 {
        assert!(slot < self.completions.len());
        (self.buffers + slot * self.buffer_len) as *mut u8
    }

    /// The buffer of a slot that has no request in flight.
    pub fn buffer(&mut self, slot: usize) -> &mut [u8] {
        // SAFETY: the slot is inside the region, which is zeroed and lives as long as the
        // connection.
        unsafe { slice::from_raw_parts_mut(self.address(slot), self.buffer_len) }
    }

    /// Queues a read that fills the slot's buffer.
    pub fn read(&mut self, slot: usize, offset: u64) {
        let (buffer, len) = (self.address(slot), self.buffer_len);
        (self.queue).read(offset, buffer, len, slot, ReqFlags::empty());
    }

    /// Queues a write of the slot's buffer.
    pub fn write(&mut self, slot: usize, offset: u64) {
        let (buffer, len) = (self.address(slot), self.buffer_len);
        (self.queue).write(offset, buffer, len, slot, ReqFlags::empty());
    }

    /// Queues a flush, which completes as the slot.
    pub fn flush(&mut self, slot: usize) {
        self.queue.flush(slot, ReqFlags::empty());
    }

    /// Sends what is queued.
    pub fn send(&mut self) -> Result<()> {
        self.queue.do_io(&mut [], 0, None, None)?;
        Ok(())
    }

    /// Adds the slots whose requests have succeeded to `done`.
    pub fn poll(&mut self, done: &mut Vec<usize>) -> Result<()> {
        let count = self.queue.do_io(&mut self.completions, 0, None, None)?;
        for completion in &self.completions[..count] {
            // SAFETY: libblkio has filled in as many as it says.
            let completion = unsafe { completion.assume_init_ref() };
            ensure!(completion.ret == 0, "a request failed: {}", completion.ret);
            done.push(completion.user_data);
        }
        Ok(())
    }
}
