//! What the tests share.

pub(crate) mod client;
mod daemon;
mod driver;
mod guest;
pub(crate) mod qemu_img;
mod ring;
mod script;
mod tap;
pub(crate) mod threads;

use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use blksight_storage::ImageOptions;
use tempfile::TempDir;

pub(crate) use self::daemon::{Daemon, Setup};
pub(crate) use self::driver::{Driver, EVENT_IDX, FLUSH, LINUX, LOG_ALL, PROTOCOL, Vmm};
pub(crate) use self::guest::{Answer, Guest, IOERR, OK, Request, Segment, UNSUPP};
pub(crate) use self::ring::{Descriptor, NEXT, Pending, Ring, WRITE};
pub(crate) use self::script::{Script, pass};
pub(crate) use self::tap::{Call, Tap, Verdict};
pub(crate) use self::threads::{wait_for_retry, wait_until_idle};

const ALONE: &str = "BLKSIGHT_TEST_ALONE";

pub(crate) const MIB: usize = 1 << 20;

/// Longer than anything takes unless it is stuck.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(60);

/// Polls for a condition that must become true.
#[track_caller]
pub(crate) fn eventually(what: &str, mut is_true: impl FnMut() -> bool) {
    let deadline = Instant::now() + TIMEOUT;
    while !is_true() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(2));
    }
}

/// Runs the current test again, in a process that runs no other. That is needed to inspect threads,
/// and for block devices: another test's child has a copy of each descriptor until it starts its
/// program, and so keeps a device claimed after it is closed.
pub(crate) fn alone(test: impl FnOnce()) {
    if env::var_os(ALONE).is_some() {
        return test();
    }
    let mut command = Command::new(env::current_exe().unwrap());
    let current = thread::current();
    command.args(["--exact", current.name().unwrap()]);
    command.env(ALONE, "1");
    let printed = String::from_utf8(attempt(command).stdout).unwrap();
    assert!(printed.contains("ok. 1 passed"), "{printed}");
}

pub(crate) fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Like `assert_eq!`, without printing megabytes.
#[track_caller]
pub(crate) fn assert_same(found: &[u8], expected: &[u8]) {
    assert_eq!(found.len(), expected.len(), "the lengths differ");
    if found != expected {
        let at = found.iter().zip(expected).position(|(a, b)| a != b);
        panic!("the bytes differ, first at {at:?}");
    }
}

pub(crate) fn options(change: impl FnOnce(&mut ImageOptions)) -> ImageOptions {
    let mut options = ImageOptions::default();
    change(&mut options);
    options
}

/// A file in a directory of its own.
pub(crate) struct Scratch {
    pub(crate) path: PathBuf,
    directory: TempDir,
}

impl Scratch {
    pub(crate) fn with(contents: &[u8]) -> Self {
        // The usual temporary directory may be a tmpfs, without direct I/O.
        let directory = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let path = directory.path().join("disk");
        fs::write(&path, contents).unwrap();
        Self { path, directory }
    }

    pub(crate) fn sparse(len: usize) -> Self {
        let scratch = Self::with(&[]);
        resize(&scratch.path, len);
        scratch
    }

    pub(crate) fn beside(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub(crate) fn contents(&self) -> Vec<u8> {
        fs::read(&self.path).unwrap()
    }
}

pub(crate) fn resize(path: &Path, len: usize) {
    let file = fs::File::options()
        .write(true)
        .create(true)
        .truncate(false)
        .open(path);
    file.unwrap().set_len(len as u64).unwrap();
}

/// A program's first arguments, which contain no spaces, and then its paths.
pub(crate) fn command(line: &str, paths: &[&Path]) -> Command {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().unwrap());
    command.args(words).args(paths);
    command
}

pub(crate) const INSTALL: &str = "apt-get install qemu-system-x86 qemu-utils e2fsprogs mount";

#[track_caller]
pub(crate) fn attempt(mut command: Command) -> Output {
    command
        .output()
        .unwrap_or_else(|error| panic!("cannot run {command:?}: {error}; try `{INSTALL}`"))
}

/// Runs a program that must succeed, and returns what it printed.
#[track_caller]
pub(crate) fn run(line: &str, paths: &[&Path]) -> String {
    let output = attempt(command(line, paths));
    let printed = String::from_utf8_lossy(&output.stdout).into_owned();
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{line}: {printed}{complaint}");
    printed
}
