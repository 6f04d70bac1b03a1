//! Reports the progress of stages that take a while.

use std::io::{self, IsTerminal, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use blksight_convert::Progress;
use crossbeam_channel::RecvTimeoutError;

use crate::output::Size;

const CLEAR_LINE: &str = "\r\x1b[K";

pub(super) struct ProgressMeter {
    is_terminal: bool,
    started: Instant,
}

impl ProgressMeter {
    pub(super) fn new() -> Self {
        Self {
            is_terminal: io::stderr().is_terminal(),
            started: Instant::now(),
        }
    }

    /// Runs `work` and shows its progress: one updating line on a terminal, or else a log line
    /// every two seconds.
    pub(super) fn during<T>(&self, stage: &str, work: impl FnOnce(Progress<'_>) -> T) -> T {
        let (done, total, started) = (AtomicU64::new(0), AtomicU64::new(0), Instant::now());
        let period = Duration::from_millis(if self.is_terminal { 200 } else { 2000 });
        let (working, ended) = crossbeam_channel::bounded::<()>(0);
        let show = || {
            while ended.recv_timeout(period) == Err(RecvTimeoutError::Timeout) {
                let share = match (done.load(Relaxed), total.load(Relaxed)) {
                    (_, 0) => String::new(),
                    (done, total) => format!(": {}% of {}", done * 100 / total, Size(total)),
                };
                let seconds = self.started.elapsed().as_secs();
                match self.is_terminal {
                    true => drop(write!(
                        io::stderr(),
                        "{CLEAR_LINE}[{seconds} s] {stage}{share}"
                    )),
                    false => tracing::info!("{stage}{share}"),
                }
            }
            if self.is_terminal {
                drop(write!(io::stderr(), "{CLEAR_LINE}"));
            }
        };
        let result = thread::scope(|scope| {
            scope.spawn(show);
            let _working = working;
            work(&mut |now, all| {
                done.store(now, Relaxed);
                total.store(all, Relaxed);
            })
        });
        tracing::debug!("{stage} took {:.1?}", started.elapsed());
        result
    }
}
