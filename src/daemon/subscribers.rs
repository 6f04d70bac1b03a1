//! Copies the event stream to `blksight watch` clients. A slow client loses events, and gets an
//! `events.dropped` event with their number.

use std::io::{self, Write};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, TrySendError, bounded};

use super::lock;

/// How many chunks of the stream may be queued for one subscriber. Each is at most about 32 KiB.
const BACKLOG: usize = 256;
/// How long shutdown waits for subscribers to read the last events.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(1);

struct Subscriber {
    /// Carries the number of events lost since the previous chunk, and a chunk of whole lines.
    sender: Sender<(usize, Arc<[u8]>)>,
    lost: Arc<AtomicUsize>,
}

#[derive(Clone, Default)]
pub(super) struct Subscribers(Arc<Mutex<Vec<Subscriber>>>);

pub(super) struct Subscription {
    receiver: Receiver<(usize, Arc<[u8]>)>,
    lost: Arc<AtomicUsize>,
}

impl Subscribers {
    pub(super) fn subscribe(&self) -> Subscription {
        let ((sender, receiver), lost) = (bounded(BACKLOG), Arc::default());
        lock(&self.0).push(Subscriber {
            sender,
            lost: Arc::clone(&lost),
        });
        Subscription { receiver, lost }
    }

    /// Wraps `output`, so that every line written to it also goes to the subscribers.
    pub(super) fn tee<W: Write>(&self, output: W) -> impl Write + use<W> {
        Tee {
            output,
            subscribers: self.clone(),
            line: Vec::new(),
        }
    }

    /// Ends all subscriptions, and waits up to [`DRAIN_TIMEOUT`] for their queues to drain.
    pub(super) fn close(&self) {
        let subscribers = std::mem::take(&mut *lock(&self.0));
        let forwarding: Vec<_> = subscribers.into_iter().map(|it| it.lost).collect();
        let deadline = Instant::now() + DRAIN_TIMEOUT;
        while forwarding.iter().any(|lost| Arc::strong_count(lost) > 1) && Instant::now() < deadline
        {
            thread::sleep(DRAIN_TIMEOUT / 100);
        }
    }

    fn send(&self, lines: &[u8]) {
        let mut shared = None::<Arc<[u8]>>;
        lock(&self.0).retain(|Subscriber { sender, lost }| {
            let before = lost.swap(0, Ordering::Relaxed);
            let chunk = shared.get_or_insert_with(|| lines.into());
            let sent = sender.try_send((before, Arc::clone(chunk)));
            if sent.is_err() {
                let count = lines.iter().filter(|byte| **byte == b'\n').count();
                lost.fetch_add(before + count, Ordering::Relaxed);
            }
            !matches!(sent, Err(TrySendError::Disconnected(_)))
        });
    }
}

impl Subscription {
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
    subscribers: Subscribers,
    /// The start of a line whose newline has not been written yet.
    line: Vec<u8>,
}

impl<W: Write> Write for Tee<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.output.write(bytes)?;
        self.line.extend_from_slice(&bytes[..written]);
        if let Some(last) = self.line.iter().rposition(|byte| *byte == b'\n') {
            self.subscribers.send(&self.line[..=last]);
            self.line.drain(..=last);
        }
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slow_subscriber_gets_a_count_of_dropped_events() -> io::Result<()> {
        let subscribers = Subscribers::default();
        let (subscription, mut tee) = (subscribers.subscribe(), subscribers.tee(io::sink()));
        for _ in 0..BACKLOG + 7 {
            tee.write_all(b"{")?;
            tee.write_all(b"}\n")?;
        }
        lock(&subscribers.0).clear();
        let mut seen = Vec::new();
        subscription.forward(&mut seen)?;
        let expected =
            "{}\n".repeat(BACKLOG) + "{\"v\":1,\"event\":\"events.dropped\",\"count\":7}\n";
        assert_eq!(String::from_utf8_lossy(&seen), expected);
        Ok(())
    }
}
