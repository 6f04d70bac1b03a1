//! The features of Ext2, Ext3 and Ext4. Each test has e2fsprogs confirm that its feature was used.

mod blind;
mod case;
mod encrypted;
mod features;
mod journals;
mod large;
mod pauses;
mod power_cuts;
mod rollbacks;
mod unjournalled;

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};
use blksight_vm_images::{FileSystem, host};

use crate::rig::{Subject, all};

const MIB: u64 = 1 << 20;

fn format(index: usize, size: u64, mkfs: &str) -> Result<Subject> {
    let options: Vec<_> = mkfs.split_whitespace().collect();
    Subject::format(index, FileSystem::Ext4, size, &options)
}

/// Takes the image as it is now for the one that a daemon will attach to.
fn keep_as_pristine(subject: &Subject) -> Result<()> {
    let mut copy = host::command("cp")?;
    host::bytes(copy.args([&subject.image, &subject.pristine])).map(drop)
}

/// The output of a debugfs request. It does not replay the journal.
fn debugfs(image: &Path, request: &str) -> Result<String> {
    host::text(host::command("debugfs")?.args(["-R", request]).arg(image))
}

/// Has debugfs change an image, with one request on each line.
fn edit(image: &Path, requests: &str) -> Result<()> {
    let script = tempfile::NamedTempFile::new()?;
    fs::write(&script, requests)?;
    let mut debugfs = host::command("debugfs")?;
    let output = debugfs.arg("-wf").args([script.path(), image]).output()?;
    // A request that fails leaves the exit status at 0. The first line is the version.
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(errors.lines().count() == 1, "debugfs failed: {errors}");
    Ok(())
}

/// Fails unless debugfs, or dumpe2fs for the request "dumpe2fs", answers with `expected` somewhere.
/// All white space is alike.
fn confirm(image: &Path, request: &str, expected: &str) -> Result<()> {
    let answer = match request {
        "dumpe2fs" => host::text(host::command("dumpe2fs")?.arg(image))?,
        _ => debugfs(image, request)?,
    };
    let words: Vec<_> = answer.split_whitespace().collect();
    ensure!(
        (words.join(" ") + " ").contains(expected),
        "`{request}` does not show {expected:?}:\n{answer:.3000}"
    );
    Ok(())
}
