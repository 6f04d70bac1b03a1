//! Images of random data, and a client that keeps requests in flight.

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use blksight_client::Client;

pub(crate) const BLOCK: usize = 4096;

/// An image of `size` bytes, whose first `filled` are random and the rest a hole.
pub(crate) fn random_image(path: &Path, filled: u64, size: u64) -> Result<()> {
    let (mut file, mut block) = (File::create(path)?, [0; BLOCK]);
    fastrand::fill(&mut block);
    // Writes of single pages fill the page cache as a guest's small requests do.
    (0..filled)
        .step_by(BLOCK)
        .try_for_each(|_| file.write_all(&block))?;
    file.set_len(size)?;
    Ok(file.sync_all()?)
}

pub(crate) struct Load {
    pub(crate) is_write: bool,
    pub(crate) len: usize,
    pub(crate) depth: usize,
}

impl Load {
    /// Makes a request at each offset, and returns the time until the last is answered.
    pub(crate) fn run(
        &self,
        socket: &Path,
        mut offsets: impl Iterator<Item = u64>,
    ) -> Result<Duration> {
        let mut client = Client::connect(socket, self.depth, self.len)?;
        (0..self.depth).for_each(|slot| fastrand::fill(client.buffer(slot)));
        let (start, mut free) = (Instant::now(), Vec::from_iter(0..self.depth));
        loop {
            while !free.is_empty()
                && let Some(offset) = offsets.next()
            {
                match (free.pop(), self.is_write) {
                    (Some(slot), true) => client.write(slot, offset),
                    (slot, _) => client.read(slot.unwrap_or(0), offset),
                }
            }
            if free.len() == self.depth {
                return Ok(start.elapsed());
            }
            client.send()?;
            client.poll(&mut free)?;
        }
    }
}

/// The same `count` blocks within `size` bytes on every call.
pub(crate) fn random_offsets(size: u64, count: usize) -> impl Iterator<Item = u64> {
    let (mut rng, block) = (fastrand::Rng::with_seed(1), BLOCK as u64);
    std::iter::repeat_with(move || rng.u64(..size / block) * block).take(count)
}
