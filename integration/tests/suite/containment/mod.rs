//! The sandbox and the limits, with libblkio in the place of a guest.

mod commits;
mod erasure;
mod limits;
mod sandbox;
mod selection;
mod vmm;

use std::fs;
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use blksight_client::Client;
use blksight_vm_images::{host, wait_until};

use self::commits::{BLOCK, Write};
use crate::fleet::Fleet;

/// Runs a program whose arguments contain no spaces.
fn run(line: &str) -> Result<String> {
    let mut words = line.split_whitespace();
    host::text(host::command(words.next().unwrap_or_default())?.args(words))
}

/// A connection that makes one request at a time.
struct Driver(Client);

impl Driver {
    fn connect(socket: &Path) -> Result<Self> {
        Client::connect(socket, 1, BLOCK).map(Self)
    }

    fn wait(&mut self) -> Result<()> {
        self.0.send()?;
        wait_until("an answer", || {
            let mut done = Vec::new();
            thread::sleep(Duration::from_micros(200));
            self.0.poll(&mut done)?;
            Ok(done.pop().map(drop))
        })
    }

    fn read(&mut self, offset: u64) -> Result<Vec<u8>> {
        self.0.read(0, offset);
        self.wait()?;
        Ok(self.0.buffer(0).to_vec())
    }

    fn write(&mut self, writes: &[Write]) -> Result<()> {
        writes.iter().try_for_each(|write| {
            self.0.buffer(0).copy_from_slice(&write.data);
            self.0.write(0, write.offset);
            self.wait()
        })
    }
}

impl Fleet {
    fn driver(&self, disk: &str) -> Result<Driver> {
        Driver::connect(&self.path(disk))
    }

    /// See `blksight-under-test`.
    fn inject(&self, fault: &str) -> Result<()> {
        Ok(fs::write(self.path(fault), "")?)
    }

    fn clear_fault(&self, fault: &str) -> Result<()> {
        Ok(fs::remove_file(self.path(fault))?)
    }

    fn wait_for_state(&self, disk: &str, state: &str) -> Result<()> {
        wait_until(&format!("{disk} to be {state}"), || {
            self.process.health().check()?;
            thread::sleep(Duration::from_millis(50));
            Ok((self.status(disk)?["volumes"][0]["state"] == state).then_some(()))
        })
    }
}
