//! Plays a recording through a daemon's socket, with no time for thought.

use std::fs::File;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use blkio::{Blkio, Blkioq, ReqFlags};
use blksight_vm_images::timeout;

use crate::recording::{Recording, Request, Write};

const DEPTH: usize = 32;
const CHUNK: usize = 128 << 10;
/// The writes of a large file: their length, and how many are in flight.
const LARGE_WRITE: usize = 1 << 20;
const LARGE_DEPTH: usize = 8;

pub(crate) struct Player<'a> {
    recording: &'a Recording,
    queue: Blkioq,
    /// The address of the recording's data, in memory that the daemon shares.
    data: usize,
    in_flight: usize,
    /// Where a large file is written again and again, and how many of its writes were made.
    large_file: (Range<u64>, u64),
    large_file_queue: Blkioq,
    _connection: Blkio,
}

impl<'a> Player<'a> {
    pub(crate) fn connect(socket: &Path, recording: &'a Recording) -> Result<Self> {
        let mut blkio = Blkio::new("virtio-blk-vhost-user")?;
        blkio.set_str("path", &socket.to_string_lossy())?;
        blkio.connect()?;
        blkio.set_i32("num-queues", 0)?;
        blkio.set_i32("num-poll-queues", 2)?;
        let mut queues = blkio.start()?.poll_queues;
        let (queue, large_file_queue) = (queues.remove(0), queues.remove(0));
        let region = blkio.alloc_mem_region(recording.data.len().next_multiple_of(CHUNK))?;
        blkio.map_mem_region(&region)?;
        let last_chunk = blkio.get_u64("capacity")? - CHUNK as u64;
        let mut player = Self {
            recording,
            queue,
            data: region.addr,
            in_flight: 0,
            large_file: (0..0, 0),
            large_file_queue,
            _connection: blkio,
        };
        // A guest uses its pages again and again, so the daemon has them mapped already.
        for address in (region.addr..region.addr + region.len).step_by(CHUNK) {
            let (queue, flags) = (&mut player.queue, ReqFlags::empty());
            queue.read(last_chunk, address as *mut u8, CHUNK, 0, flags);
            player.in_flight += 1;
            player.wait(0)?;
        }
        let memory = format!("/proc/self/fd/{}", region.fd);
        let memory = File::options().write(true).open(memory)?;
        memory.write_all_at(&recording.data, 0)?;
        Ok(player)
    }

    /// The writes between two flushes are in flight together, unless they overlap. A flush waits
    /// for all before it, and all after it wait for the flush.
    pub(crate) fn play(&mut self) -> Result<Duration> {
        let (start, mut unordered) = (Instant::now(), Vec::<Write>::new());
        for request in &self.recording.requests {
            let is_barrier = match request {
                Request::Flush => true,
                Request::Write(write) => unordered.iter().any(|it| it.overlaps(write)),
            };
            if is_barrier {
                self.wait(0)?;
                unordered.clear();
            }
            self.submit(request);
            match request {
                Request::Flush => self.wait(0)?,
                Request::Write(write) => unordered.push(*write),
            }
            self.wait(DEPTH - 1)?;
        }
        self.wait(0)?;
        Ok(start.elapsed())
    }

    /// Plays one request at a time, and says how long each took to be answered.
    pub(crate) fn play_singly(&mut self) -> Result<Vec<Duration>> {
        let requests = &self.recording.requests;
        let time = |request| {
            let start = Instant::now();
            self.submit(request);
            self.wait(0).map(|()| start.elapsed())
        };
        requests.iter().map(time).collect()
    }

    /// Keeps writing to `bytes`, without regard to the recording's flushes.
    pub(crate) fn start_large_file(&mut self, bytes: Range<u64>) {
        self.large_file.0 = bytes;
        (0..LARGE_DEPTH).for_each(|_| self.extend_large_file());
    }

    pub(crate) fn large_file_mib(&self) -> u64 {
        (self.large_file.1 * LARGE_WRITE as u64) >> 20
    }

    fn extend_large_file(&mut self) {
        let (bytes, count) = &mut self.large_file;
        let offset = bytes.start + *count * LARGE_WRITE as u64 % (bytes.end - bytes.start);
        (self.large_file_queue).write(
            offset,
            self.data as *const u8,
            LARGE_WRITE,
            0,
            ReqFlags::empty(),
        );
        *count += 1;
    }

    fn submit(&mut self, request: &Request) {
        match *request {
            Request::Flush => self.queue.flush(0, ReqFlags::empty()),
            Request::Write(Write { offset, len, data }) => {
                let data = (self.data + data) as *const u8;
                self.queue.write(offset, data, len, 0, ReqFlags::empty());
            }
        }
        self.in_flight += 1;
    }

    /// Spins until at most `limit` are in flight. The daemon's log says whether any has failed.
    fn wait(&mut self, limit: usize) -> Result<()> {
        let (mut completions, start) = ([const { MaybeUninit::uninit() }; DEPTH], Instant::now());
        while self.in_flight > limit {
            self.in_flight -= self.queue.do_io(&mut completions, 0, None, None)?;
            if !self.large_file.0.is_empty() {
                let done = (self.large_file_queue).do_io(&mut completions, 0, None, None)?;
                (0..done).for_each(|_| self.extend_large_file());
            }
            let waited = start.elapsed();
            ensure!(
                waited.as_secs() == 0 || waited < timeout(),
                "a request was not answered"
            );
        }
        Ok(())
    }
}
