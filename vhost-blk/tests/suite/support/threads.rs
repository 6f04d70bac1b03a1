//! The states of this process's threads, with which a test shows that something does not happen.
//!
//! A kick, a message or a futex wake makes its target runnable before the call returns. So once
//! every other thread is asleep, the server has done all that it will do about earlier events.

use std::path::{Path, PathBuf};
use std::{env, fs};

use super::{ALONE, eventually};

/// A thread, as `/proc` showed it at one moment.
#[derive(Debug, PartialEq)]
pub(crate) struct Thread {
    pub(crate) path: PathBuf,
    pub(crate) name: String,
    /// `R` for runnable, `S` for asleep, `D` for waiting on I/O, and so on.
    pub(crate) state: String,
    /// How often it has gone to sleep.
    sleeps: u64,
}

impl Thread {
    /// `None` if the thread has ended.
    pub(crate) fn at(path: &Path) -> Option<Self> {
        let status = fs::read_to_string(path.join("status")).ok()?;
        let field = |name| {
            let line = status.lines().find_map(|line| line.strip_prefix(name));
            line?.split_whitespace().next()
        };
        Some(Self {
            path: path.to_owned(),
            name: field("Name:")?.into(),
            state: field("State:")?.into(),
            sleeps: field("voluntary_ctxt_switches:")?.parse().ok()?,
        })
    }
}

/// The calling thread's directory in `/proc`.
pub(crate) fn current() -> PathBuf {
    fs::canonicalize("/proc/thread-self").unwrap()
}

fn others() -> Option<Vec<Thread>> {
    let current = current();
    let paths = fs::read_dir(current.parent()?).ok()?.flatten();
    let paths = paths.map(|task| task.path()).filter(|it| *it != current);
    paths.map(|path| Thread::at(&path)).collect()
}

/// Waits until all other threads are asleep at the same moment, and returns them. The test must
/// run [`alone`](super::alone).
#[track_caller]
pub(crate) fn wait_until_idle() -> Vec<Thread> {
    assert!(env::var_os(ALONE).is_some(), "the test must run alone");
    let mut threads = None;
    eventually("all other threads sleep", || {
        threads = others().filter(|all| all.iter().all(|it| it.state == "S"));
        // A thread may have been woken behind the first scan, by one that it had yet to reach.
        threads.is_some() && threads == others()
    });
    threads.unwrap()
}

/// Waits until the thread of this name, which sleeps on a timer, has tried once more.
#[track_caller]
pub(crate) fn wait_for_retry(name: &str) {
    let sleeps = || {
        let threads = wait_until_idle().into_iter().filter(|it| it.name == name);
        threads.map(|thread| thread.sleeps).sum::<u64>()
    };
    let before = sleeps();
    eventually("the thread retries", || sleeps() > before);
}
