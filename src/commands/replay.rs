//! `blksight replay`

use std::io::{self, BufWriter};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result};
use blksight_introspect::{Datum, Notice, Source, Transaction};
use blksight_pipeline::{Player, Settings, write_log};
use blksight_policies::{EventStream, Finding, Policy, WhenFull};
use blksight_vhost_blk::Reply;
use clap::Args;

use super::{Outcome, TrackerArgs};
use crate::event_text::EventText;
use crate::image::ImageArgs;
use crate::output::{Help, Style};
use crate::verification::VerifyArgs;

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
        let review = ReplayPolicy {
            logs_changes: self.changes,
            has_findings: Arc::clone(&has_findings),
        };
        let policies = policies.with(stream.disk(&self.image.name())).with(review);

        let mut settings = Settings::new(policies);
        settings.self_check = self.tracker.self_check;
        let mut player = Player::new(disk.device.clone(), settings);
        let mut advice =
            "give the log first, and then the image as it was when the recording began";
        let played = write_log::read(&self.log, disk.image().size(), |it| {
            advice = "part of the log was applied to the image: start again from a fresh copy";
            match player.play(it.op, it.offset, it.len, it.data) {
                Reply::Failed(error) => Err(error).context("cannot write to the image"),
                _ => Ok(()),
            }
        });
        played.context(Help(advice))?;
        let counters = player.finish();
        disk.image().flush().context("cannot write to the image")?;

        drop(stream);
        tracing::info!(
            commits = counters.commits,
            rehearsed = counters.rehearsed,
            self_checks = counters.self_checks,
            "replayed"
        );
        Ok(if has_findings.load(Ordering::Relaxed) {
            Outcome::Findings
        } else {
            Outcome::Success
        })
    }
}

/// Logs the changed fields, and notes whether anything was found.
struct ReplayPolicy {
    logs_changes: bool,
    has_findings: Arc<AtomicBool>,
}

impl Policy for ReplayPolicy {
    fn name(&self) -> &'static str {
        "replay"
    }

    fn wants_records(&self) -> bool {
        self.logs_changes
    }

    fn committed(&mut self, source: &Source<'_>, transaction: &Transaction) {
        // An array may contain a small file's content, so only its size is logged.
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
