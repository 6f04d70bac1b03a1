//! The thread that formats and writes events.

use std::io::{self, ErrorKind, Write};
use std::sync::Arc;
use std::time::Duration;
use std::{mem, thread};

use serde_json::json;

use super::json::{Header, write_event};
use super::queue::{Item, Losses, Queue};
use super::{Batch, Body};

/// Lines are gathered up to this size, and a write ends only where a line does.
const CHUNK_LEN: usize = 32 << 10;

/// How long to wait before retrying a non-blocking output that is full.
const WOULD_BLOCK_DELAY: Duration = Duration::from_millis(10);

/// How long events accumulate once the queue is empty. Waking this thread for every commit of a
/// busy guest would take the processor just when that guest is waiting.
const BATCH_DELAY: Duration = Duration::from_millis(5);

pub(super) fn run(queue: &Queue, output: impl Write) {
    let mut writer = Writer {
        queue,
        output,
        seq: 0,
        losses: Losses::new(),
        is_failing: false,
        has_partial_line: false,
    };
    while let Some(item) = queue.pop() {
        match item {
            Item::Gap(losses) => {
                for (disk, count) in losses {
                    writer.add_loss(disk, count);
                }
                writer.report_losses();
            }
            Item::Events(batch) if writer.report_losses() => writer.write_batch(&batch),
            Item::Events(batch) => writer.drop_rest(&batch, 0),
        }
        if queue.is_idle() {
            thread::sleep(BATCH_DELAY);
        }
    }
    if !writer.report_losses() && writer.is_failing {
        let count: usize = writer.losses.values().sum();
        tracing::debug!(count, "events were never written");
    }
    queue.note_finished();
}

struct Writer<'a, W> {
    queue: &'a Queue,
    output: W,
    /// The number of the last event that was written.
    seq: u64,
    /// What has been lost and not yet reported.
    losses: Losses,
    is_failing: bool,
    /// A failure left half a line in the output.
    has_partial_line: bool,
}

impl<W: Write> Writer<'_, W> {
    fn add_loss(&mut self, disk: Arc<str>, count: usize) {
        *self.losses.entry(disk).or_default() += count;
    }

    fn drop_rest(&mut self, batch: &Batch, written: usize) {
        self.queue.note_unwritten(batch.len() - written);
        self.add_loss(Arc::clone(&batch.disk), batch.len() - written);
    }

    /// False if a gap is still unreported, so that no later event may be written.
    fn report_losses(&mut self) -> bool {
        while let Some((disk, count)) = self.losses.pop_first() {
            let body = Body::Other("events.dropped", json!({ "count": count }));
            let (batch, mut line) = (Batch::new(&disk, None, body), Vec::new());
            write_event(&mut line, &Header::new(self.seq + 1, &batch), &batch, 0);
            if self.write_lines(&line) == 0 {
                self.add_loss(disk, count);
                return false;
            }
        }
        true
    }

    fn write_batch(&mut self, batch: &Batch) {
        let (mut chunk, mut written) = (Vec::new(), 0);
        let mut header = Header::new(self.seq, batch);
        for index in 0..batch.len() {
            header.seq += 1;
            write_event(&mut chunk, &header, batch, index);
            if chunk.len() >= CHUNK_LEN || index + 1 == batch.len() {
                written += self.write_lines(&mem::take(&mut chunk));
                if written <= index {
                    return self.drop_rest(batch, written);
                }
            }
        }
    }

    /// Returns how many lines were written completely.
    fn write_lines(&mut self, lines: &[u8]) -> usize {
        let mut rest = lines;
        let result = (|| {
            if self.has_partial_line {
                self.write_all(&mut &b"\n"[..])?;
            }
            self.write_all(&mut rest)?;
            self.output.flush()
        })();
        match &result {
            Err(error) if !self.is_failing => {
                tracing::warn!(%error, "cannot write events; they are dropped until that changes")
            }
            Ok(()) if self.is_failing => tracing::info!("events are written again"),
            _ => {}
        }
        self.is_failing = result.is_err();
        let written = &lines[..lines.len() - rest.len()];
        let whole = written.iter().filter(|byte| **byte == b'\n').count();
        self.seq += whole as u64;
        whole
    }

    fn write_all(&mut self, rest: &mut &[u8]) -> io::Result<()> {
        while !rest.is_empty() {
            match self.output.write(rest) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(taken) => {
                    self.has_partial_line = rest[taken - 1] != b'\n';
                    *rest = &rest[taken..];
                    self.queue.note_progress();
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    thread::sleep(WOULD_BLOCK_DELAY)
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}
