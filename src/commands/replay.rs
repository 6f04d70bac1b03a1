//! `blksight replay`

use std::io::{self, BufWriter};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use anyhow::{Context, Result};
use blksight_introspect::{
    Datum, DiskOffset, HeldRequest, Notice, Op, Source, Tracker, Transaction,
};
use blksight_policies::{EventStream, Finding, Policy, WhenFull};
use clap::Args;

use super::{Outcome, TrackerArgs};
use crate::event_text::EventText;
use crate::image::{Disk, ImageArgs};
use crate::output::{Help, Style};
use crate::verification::VerifyArgs;
use crate::write_log::{self, Logged};

#[derive(Args)]
pub(crate) struct Replay {
    /// A log from dm-log-writes, or from QEMU's blklogwrites driver.
    log: PathBuf,

    #[command(flatten)]
    image: ImageArgs,

    /// Also log each field that each transaction changes, on standard error.
    #[arg(long)]
    changes: bool,

    #[command(flatten)]
    verify: VerifyArgs,

    #[command(flatten)]
    tracker: TrackerArgs,

    #[command(flatten)]
    style: Style,
}

impl Replay {
    pub(super) fn run(self) -> Result<Outcome> {
        let (policies, disk) = (self.verify.policies()?, self.image.open(|_| ())?);
        let stream = match self.style.json {
            true => EventStream::start(io::stdout(), WhenFull::Wait)?,
            false => {
                EventStream::start(EventText::new(BufWriter::new(io::stdout())), WhenFull::Wait)?
            }
        };
        let has_findings = Arc::new(AtomicBool::new(false));
        let review = Review {
            logs_changes: self.changes,
            has_findings: Arc::clone(&has_findings),
        };
        let policies = policies.with(stream.disk(&self.image.name())).with(review);

        // The clock stands still, so that the events depend on the log alone.
        let start = Instant::now();
        let mut tracker = Tracker::new(
            Arc::new(disk.clone()),
            Box::new(policies),
            self.tracker.options(),
        );
        let gate = tracker.gate();
        let mut advice =
            "give the log first, and then the image as it was when the recording began";
        let played = write_log::read(&self.log, disk.image.size(), |logged| {
            advice = "the image has a part of the log: start again from a fresh copy";
            tracker.poll(start);
            let mut request = Replayed {
                disk: &disk,
                logged,
                outcome: Ok(()),
            };
            let Logged {
                op, offset, len, ..
            } = request.logged;
            if op == Op::Flush && gate.expects_commit() {
                tracker.rehearse();
            }
            if gate.holds(op, offset, len, &|at, buf| request.peek(at, buf)) {
                tracker.handle(&mut request);
            } else {
                let _ = request.execute();
            }
            request.outcome.context("cannot write to the image")
        });
        played.context(Help(advice))?;
        tracker.settle();
        disk.image.flush().context("cannot write to the image")?;

        drop(stream);
        let counters = tracker.counters();
        tracing::info!(
            commits = counters.commits,
            rehearsed = counters.rehearsed,
            self_checks = counters.self_checks,
            "replayed"
        );
        Ok(if has_findings.load(Ordering::Relaxed) {
            Outcome::Findings
        } else {
            Outcome::Fine
        })
    }
}

struct Replayed<'a> {
    disk: &'a Disk,
    logged: Logged<'a>,
    outcome: io::Result<()>,
}

impl HeldRequest for Replayed<'_> {
    fn op(&self) -> Op {
        self.logged.op
    }

    fn offset(&self) -> DiskOffset {
        self.logged.offset
    }

    fn len(&self) -> u64 {
        self.logged.len
    }

    fn data(&self) -> &[u8] {
        self.logged.data
    }

    fn refuse(&mut self) {}

    fn execute(&mut self) -> io::Result<()> {
        let Logged {
            op,
            offset,
            len,
            data,
        } = self.logged;
        self.outcome = match op {
            Op::Write => self.disk.image.write_at(data, offset.0),
            Op::Erase => self.disk.image.zero(offset.0, len),
            // Nothing waits on the log's flushes. One at the end does for all.
            _ => Ok(()),
        };
        self.outcome
            .as_ref()
            .copied()
            .map_err(|error| error.kind().into())
    }
}

struct Review {
    logs_changes: bool,
    has_findings: Arc<AtomicBool>,
}

impl Policy for Review {
    fn name(&self) -> &'static str {
        "replay"
    }

    fn wants_records(&self) -> bool {
        self.logs_changes
    }

    fn committed(&mut self, source: &Source<'_>, transaction: &Transaction) {
        // An array may hold a small file's content, so it is given only by its size.
        let value = |datum: &Option<Datum>| match datum {
            Some(Datum::Int(number)) => number.to_string(),
            Some(Datum::Bytes(bytes)) => format!("[{} bytes]", bytes.len()),
            _ => "-".into(),
        };
        for record in &transaction.records {
            let (old, new) = (value(&record.old), value(&record.new));
            tracing::info!(
                volume = source.volume,
                txn = transaction.number,
                "{} {} {}: {old} -> {new}",
                record.ty,
                record.id,
                record.field
            );
        }
    }

    fn found(&mut self, _: &Source<'_>, _: &Finding) {
        self.has_findings.store(true, Ordering::Relaxed);
    }

    fn notice(&mut self, _: &Source<'_>, notice: &Notice) {
        self.has_findings
            .fetch_or(matches!(notice, Notice::Blind { .. }), Ordering::Relaxed);
    }
}
