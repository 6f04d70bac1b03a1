//! Copies of the event stream for `blksight watch`. A watcher that is slow loses events, and is told.

use std::io::{self, Write};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, TrySendError, bounded};

use super::lock;

/// Writes of the stream that may wait for one watcher. Each is at most about 32 KiB.
const BACKLOG: usize = 256;
/// How long the daemon's end waits for watchers to take the last events.
const FAREWELL: Duration = Duration::from_secs(1);

struct Watcher {
    /// Whole lines, and how many were lost just before them.
    sender: Sender<(usize, Arc<[u8]>)>,
    lost: Arc<AtomicUsize>,
}

#[derive(Clone, Default)]
pub(super) struct Watchers(Arc<Mutex<Vec<Watcher>>>);

pub(super) struct Watch {
    receiver: Receiver<(usize, Arc<[u8]>)>,
    lost: Arc<AtomicUsize>,
}

impl Watchers {
    pub(super) fn join(&self) -> Watch {
        let ((sender, receiver), lost) = (bounded(BACKLOG), Arc::default());
        lock(&self.0).push(Watcher {
            sender,
            lost: Arc::clone(&lost),
        });
        Watch { receiver, lost }
    }

    /// An output that passes on to the watchers whatever `output` has taken.
    pub(super) fn tee<W: Write>(&self, output: W) -> impl Write + use<W> {
        Tee {
            output,
            watchers: self.clone(),
            line: Vec::new(),
        }
    }

    pub(super) fn close(&self) {
        let watchers = std::mem::take(&mut *lock(&self.0));
        let forwarding: Vec<_> = watchers.into_iter().map(|watcher| watcher.lost).collect();
        let deadline = Instant::now() + FAREWELL;
        while forwarding.iter().any(|lost| Arc::strong_count(lost) > 1) && Instant::now() < deadline
        {
            thread::sleep(FAREWELL / 100);
        }
    }

    fn send(&self, lines: &[u8]) {
        let mut shared = None::<Arc<[u8]>>;
        lock(&self.0).retain(|Watcher { sender, lost }| {
            let before = lost.swap(0, Ordering::Relaxed);
            let sent = sender.try_send((
                before,
                Arc::clone(shared.get_or_insert_with(|| lines.into())),
            ));
            if sent.is_err() {
                lost.fetch_add(
                    before + lines.iter().filter(|byte| **byte == b'\n').count(),
                    Ordering::Relaxed,
                );
            }
            !matches!(sent, Err(TrySendError::Disconnected(_)))
        });
    }
}

impl Watch {
    pub(super) fn forward(self, mut client: impl Write) -> io::Result<()> {
        let report = |client: &mut dyn Write, count: usize| match count {
            0 => Ok(()),
            _ => client.write_all(
                format!("{{\"v\":1,\"event\":\"events.dropped\",\"count\":{count}}}\n").as_bytes(),
            ),
        };
        for (lost, lines) in &self.receiver {
            report(&mut client, lost)?;
            client.write_all(&lines)?;
            if self.receiver.is_empty() {
                report(&mut client, self.lost.swap(0, Ordering::Relaxed))?;
            }
        }
        Ok(())
    }
}

struct Tee<W> {
    output: W,
    watchers: Watchers,
    /// What has been written of a line that is not whole yet.
    line: Vec<u8>,
}

impl<W: Write> Write for Tee<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let taken = self.output.write(bytes)?;
        self.line.extend_from_slice(&bytes[..taken]);
        if let Some(last) = self.line.iter().rposition(|byte| *byte == b'\n') {
            self.watchers.send(&self.line[..=last]);
            self.line.drain(..=last);
        }
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slow_watcher_is_told_how_many_events_it_lost() -> io::Result<()> {
        let watchers = Watchers::default();
        let (watch, mut tee) = (watchers.join(), watchers.tee(io::sink()));
        for _ in 0..BACKLOG + 7 {
            tee.write_all(b"{")?;
            tee.write_all(b"}\n")?;
        }
        lock(&watchers.0).clear();
        let mut seen = Vec::new();
        watch.forward(&mut seen)?;
        let expected =
            "{}\n".repeat(BACKLOG) + "{\"v\":1,\"event\":\"events.dropped\",\"count\":7}\n";
        assert_eq!(String::from_utf8_lossy(&seen), expected);
        Ok(())
    }
}
