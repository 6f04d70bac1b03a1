//! The stream of events, as JSON Lines.
//!
//! The interpreter only queues events. A dedicated thread formats and writes them, so a slow or
//! absent reader loses events and never delays a guest.

mod filter;
mod json;
mod queue;
#[cfg(test)]
mod tests;
mod writer;

use std::io::{self, Write};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, SystemTime};

use blksight_introspect::{FileOperation, Notice, Source, Transaction};
use serde_json::{Value, json};

pub use filter::PathFilter;
pub use json::{FileFields, OperationFields, PathFields, ViolationFields};
use queue::Queue;
pub use queue::WhenFull;

use crate::{Finding, Policy};

/// The most events in the queue. A larger transaction is accepted if the queue is empty.
const CAPACITY: usize = 1 << 16;

/// How long closing the stream waits for a reader that makes no progress.
const STALL_TIMEOUT: Duration = Duration::from_secs(5);

/// The names of a volume and of its file system's type.
type VolumeAndFs<'a> = (&'a str, Option<&'static str>);

/// Events that are queued, written or dropped together.
struct Batch {
    time: SystemTime,
    disk: Arc<str>,
    volume: Option<(String, Option<&'static str>)>,
    body: Body,
}

enum Body {
    Notice(Notice),
    Finding(Finding),
    Files(u64, Vec<FileOperation>),
    /// An event's name, and an object with its fields.
    Other(&'static str, Value),
}

impl Batch {
    fn new(disk: &Arc<str>, volume: Option<VolumeAndFs<'_>>, body: Body) -> Self {
        Self {
            time: SystemTime::now(),
            disk: Arc::clone(disk),
            volume: volume.map(|(name, fs)| (name.into(), fs)),
            body,
        }
    }

    fn len(&self) -> usize {
        match &self.body {
            Body::Files(_, operations) => operations.len(),
            _ => 1,
        }
    }
}

/// One stream, which any number of disks write to.
pub struct EventStream {
    queue: Arc<Queue>,
}

impl EventStream {
    /// Starts the thread that writes to `output`.
    pub fn start(output: impl Write + Send + 'static, when_full: WhenFull) -> io::Result<Self> {
        Self::with_queue(output, Queue::new(CAPACITY, when_full))
    }

    fn with_queue(output: impl Write + Send + 'static, queue: Queue) -> io::Result<Self> {
        let queue = Arc::new(queue);
        let for_writer = Arc::clone(&queue);
        thread::Builder::new()
            .name("events".into())
            .spawn(move || writer::run(&for_writer, output))?;
        Ok(Self { queue })
    }

    /// The policy that puts the events of the disk `name` into this stream.
    pub fn disk(&self, name: &str) -> DiskEvents {
        DiskEvents {
            queue: Arc::clone(&self.queue),
            disk: name.into(),
            filter: PathFilter::default(),
        }
    }

    /// The number of events lost to a slow reader or a failing output.
    pub fn dropped(&self) -> u64 {
        self.queue.dropped()
    }

    /// Writes the queued events, unless the reader stalls. Dropping the stream does the same.
    pub fn close(&self) {
        if !self.queue.close(STALL_TIMEOUT) {
            tracing::warn!("the reader of the events has stalled, and the last of them are lost");
        }
    }
}

impl Drop for EventStream {
    fn drop(&mut self) {
        self.close();
    }
}

/// Puts the events of one disk into an [`EventStream`].
#[derive(Clone)]
pub struct DiskEvents {
    queue: Arc<Queue>,
    disk: Arc<str>,
    filter: PathFilter,
}

impl DiskEvents {
    /// Leaves out the file events that `filter` does not want.
    #[must_use]
    pub fn filtered(self, filter: PathFilter) -> Self {
        Self { filter, ..self }
    }

    /// Reports that the disk cannot be served.
    pub fn failed(&self, reason: String) {
        self.emit(None, "disk.error", json!({ "reason": reason }));
    }

    /// Reports that a VMM has connected.
    pub fn connected(&self) {
        self.emit(None, "disk.connect", json!({}));
    }

    /// Reports that the VMM has disconnected.
    pub fn disconnected(&self) {
        self.emit(None, "disk.disconnect", json!({}));
    }

    /// Reports that the last daemon died, with events that it may not have written.
    pub fn missed(&self) {
        self.emit(None, "events.missed", json!({}));
    }

    /// Reports that the disk has been handed over to another daemon.
    pub fn handed_over(&self) {
        self.emit(None, "disk.handover", json!({}));
    }

    /// Reports that this daemon has taken the disk over.
    pub fn taken_over(&self) {
        self.emit(None, "disk.takeover", json!({}));
    }

    /// Reports that history has given up points, with the numbers of the first and the last.
    pub fn history_lost(&self, reason: &str, points: Option<(u64, u64)>) {
        let mut fields = json!({ "reason": reason });
        if let Some((first, last)) = points {
            (fields["first"], fields["last"]) = (first.into(), last.into());
        }
        self.emit(None, "history.lost", fields);
    }

    /// Reports a rollback to `point`. The point `undo` has the disk as it was before.
    pub fn rolled_back(&self, point: u64, undo: u64) {
        self.emit(
            None,
            "disk.rollback",
            json!({ "point": point, "undo": undo }),
        );
    }

    /// Like [`rolled_back`](Self::rolled_back), for one volume.
    pub fn volume_rolled_back(&self, volume: &str, point: u64, undo: u64) {
        let fields = json!({ "point": point, "undo": undo });
        self.emit(Some((volume, None)), "disk.rollback", fields);
    }

    /// Reports an `event` about a volume or the whole disk. `fields` is an object.
    pub(crate) fn emit(&self, volume: Option<VolumeAndFs<'_>>, event: &'static str, fields: Value) {
        let body = Body::Other(event, fields);
        self.queue.push(Batch::new(&self.disk, volume, body));
    }

    fn push_for(&self, source: &Source<'_>, body: Body) {
        let volume = Some((source.volume, source.fs));
        self.queue.push(Batch::new(&self.disk, volume, body));
    }
}

impl Policy for DiskEvents {
    fn name(&self) -> &'static str {
        "events"
    }

    fn committed(&mut self, source: &Source<'_>, transaction: &Transaction) {
        let operations = self.filter.events(&transaction.operations);
        if !operations.is_empty() {
            self.push_for(source, Body::Files(transaction.number, operations));
        }
    }

    fn found(&mut self, source: &Source<'_>, finding: &Finding) {
        self.push_for(source, Body::Finding(finding.clone()));
    }

    fn notice(&mut self, source: &Source<'_>, notice: &Notice) {
        self.push_for(source, Body::Notice(notice.clone()));
    }
}
