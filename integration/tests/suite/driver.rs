//! libblkio in the place of a guest, and writes for it that `debugfs` has made.

use std::path::Path;
use std::time::Duration;
use std::{fs, thread};

use anyhow::Result;
use blksight_client::Client;
use blksight_vm_images::{host, wait_until};

pub(crate) const BLOCK: usize = 4096;

#[derive(Clone)]
pub(crate) struct Write {
    pub(crate) offset: u64,
    pub(crate) data: Vec<u8>,
}

/// The writes that turn the disk `old` into `new`.
pub(crate) fn writes_between(old: &[u8], new: &[u8]) -> Vec<Write> {
    let blocks = (0..).zip(old.chunks(BLOCK).zip(new.chunks(BLOCK)));
    let changed = blocks.filter(|(_, (old, new))| old != new);
    let write = |(number, (_, new)): (u64, (_, &[u8]))| Write {
        offset: number * BLOCK as u64,
        data: new.into(),
    };
    changed.map(write).collect()
}

/// Runs `script` on `image`, and returns the blocks that it changed.
pub(crate) fn debugfs_writes(image: &Path, script: &str) -> Result<Vec<Write>> {
    let old = fs::read(image)?;
    debugfs(image, script)?;
    Ok(writes_between(&old, &fs::read(image)?))
}

pub(crate) fn debugfs(image: &Path, script: &str) -> Result<()> {
    let file = image.with_extension("script");
    fs::write(&file, script)?;
    host::bytes(host::command("debugfs")?.arg("-wf").args([&file, image])).map(drop)
}

/// A connection that makes one request at a time.
pub(crate) struct Driver(pub(crate) Client);

impl Driver {
    pub(crate) fn connect(socket: &Path) -> Result<Self> {
        Client::connect(socket, 1, BLOCK).map(Self)
    }

    pub(crate) fn wait(&mut self) -> Result<()> {
        self.0.send()?;
        let mut done = Vec::new();
        wait_until("an answer", || {
            // Most answers come much sooner than `wait_until` asks again.
            for _ in 0..50 {
                thread::sleep(Duration::from_micros(100));
                self.0.poll(&mut done)?;
                if !done.is_empty() {
                    return Ok(Some(()));
                }
            }
            Ok(None)
        })
    }

    pub(crate) fn flush(&mut self) -> Result<()> {
        self.0.flush(0);
        self.wait()
    }

    pub(crate) fn read(&mut self, offset: u64) -> Result<Vec<u8>> {
        self.0.read(0, offset);
        self.wait()?;
        Ok(self.0.buffer(0).to_vec())
    }

    pub(crate) fn write(&mut self, writes: &[Write]) -> Result<()> {
        writes.iter().try_for_each(|write| {
            self.0.buffer(0).copy_from_slice(&write.data);
            self.0.write(0, write.offset);
            self.wait()
        })
    }
}
