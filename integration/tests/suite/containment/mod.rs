//! The sandbox and the limits, with libblkio in the place of a guest.

mod commits;
mod erasure;
mod limits;
mod sandbox;
mod selection;
mod vmm;

use std::fs;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use blksight_vm_images::{host, wait_until};

use crate::driver::Driver;
use crate::fleet::Fleet;

/// Runs a program whose arguments contain no spaces.
fn run(line: &str) -> Result<String> {
    let mut words = line.split_whitespace();
    host::text(host::command(words.next().unwrap_or_default())?.args(words))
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
