//! What the write-back log gains on slow storage, and what it costs on fast storage.

use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use blksight_integration::bench::{SlowStorage, interleave, median, median_ratio, verdict};
use blksight_vm_images::FileSystem;

use crate::recording::{self, Recording, Request, Subject, Write};
use crate::trial::Bench;
use crate::workload::Workload;

const LOG: &str = "writeback";
const BANDWIDTH: u64 = 200 << 20;
/// A file system fills the first half of its image. The second stands for the blocks of large files.
pub(crate) const SPARE: std::ops::Range<u64> = 1 << 30..2 << 30;
/// The size of the paper's journal cache.
const SMALL_LOG: &str = "--writeback-size=8MiB";
/// How many flushes are replayed beside a large file.
const CONTENDED_FLUSHES: usize = 200;

struct Tables<'a> {
    bench: &'a Bench,
    latency: Duration,
    /// Further options for the daemons on slow storage.
    more: Vec<&'a str>,
    pairs: usize,
    missed: usize,
}

fn subject(dir: &Path, fs: FileSystem, workload: Workload) -> Result<Subject> {
    let (name, mkfs): (_, &[&str]) = match workload {
        Workload::Synchronous => ("ext2".into(), &["-t", "ext2", "-b", "4096"]),
        _ => (fs.to_string(), &[]),
    };
    let (pristine, partial) = (
        dir.join(format!("{name}-spare.img")),
        dir.join("partial.img"),
    );
    if !pristine.exists() {
        fs.create(&partial, SPARE.start, mkfs)?;
        fs::File::options()
            .write(true)
            .open(&partial)?
            .set_len(SPARE.end)?;
        fs::rename(partial, &pristine)?;
    }
    let image = dir.join(format!("{name}-spare-{}.img", workload.name()));
    Ok(Subject {
        fs,
        workload,
        pristine,
        image,
    })
}

fn log_option(subject: &Subject) -> String {
    format!(
        "--writeback={}",
        subject.image.with_file_name(LOG).display()
    )
}

/// Writes of `len` bytes to the spare half, and then a flush.
fn raw_writes(len: usize, offsets: impl Iterator<Item = u64>) -> Recording {
    let write = |at| {
        Request::Write(Write {
            offset: SPARE.start + at,
            len,
            data: 0,
        })
    };
    Recording {
        requests: offsets.map(write).chain([Request::Flush]).collect(),
        data: vec![b'x'; len],
    }
}

impl Tables<'_> {
    fn verdict(&mut self, is_met: bool) -> &'static str {
        self.missed += usize::from(!is_met);
        verdict(is_met)
    }

    /// The seconds that a recording takes on slow storage, and the MiB/s of a large file beside it.
    fn slow(
        &self,
        subject: &Subject,
        recording: &Recording,
        options: &[&str],
        has_large_file: bool,
    ) -> Result<(f64, f64)> {
        subject.restore(recording)?;
        let storage = SlowStorage::over(&subject.image, self.latency, BANDWIDTH)?;
        let options = [options, &self.more].concat();
        let (figures, _) = self.bench.serve(storage.path(), &options, |socket| {
            let mut player = crate::player::Player::connect(socket, recording)?;
            if has_large_file {
                player.start_large_file(SPARE);
            }
            let time = match subject.workload {
                // The guest waits for nearly every write.
                Workload::Synchronous => player.play_singly()?.iter().sum(),
                _ => player.play()?,
            };
            let seconds = time.as_secs_f64();
            Ok((seconds, player.large_file_mib() as f64 / seconds))
        })?;
        Ok(figures)
    }

    /// The slow run takes minutes and hardly varies, so it is made once.
    fn gain(&mut self, subject: &Subject) -> Result<()> {
        let (recording, log) = (subject.recording()?, log_option(subject));
        let history = format!("--history={}", subject.history().display());
        let (name, options, target) = match subject.workload {
            Workload::Synchronous => (
                "ext2, with `journal`".into(),
                vec![&log[..], &history, "--journal"],
                20.0,
            ),
            Workload::Postmark => (subject.fs.to_string(), vec![&log[..]], 12.0),
            _ => (subject.fs.to_string(), vec![&log[..]], 10.0),
        };
        let runs = (0..3).map(|_| Ok(self.slow(subject, &recording, &options, false)?.0));
        let with = median(runs.collect::<Result<Vec<_>>>()?);
        let without = self.slow(subject, &recording, &[], false)?.0;
        println!(
            "| {} | {name} | {} | {} | {without:.1} s | {with:.2} s | {:.1} | {target}: {} |",
            subject.workload.name(),
            recording.data.len() >> 20,
            recording.flushes(),
            without / with,
            self.verdict(without / with >= target),
        );
        Ok(())
    }

    fn beside_large_file(&mut self, subject: &Subject) -> Result<()> {
        let (mut recording, log) = (subject.recording()?, log_option(subject));
        subject.restore(&recording)?;
        recording.truncate(CONTENDED_FLUSHES);
        let options = [&log, SMALL_LOG, "--writeback-everything"];
        let everything = self.slow(subject, &recording, &options, true)?;
        let classes = self.slow(subject, &recording, &options[..2], true)?;
        let ratio = everything.0 / classes.0;
        let [everything, classes] =
            [everything, classes].map(|(time, rate)| format!("{time:.2} s, {rate:.0} MiB/s"));
        let verdict = self.verdict(ratio >= 2.0);
        println!(
            "| {} | {everything} | {classes} | {ratio:.1} | {verdict} |",
            subject.fs
        );
        Ok(())
    }

    fn cost(&mut self, name: &str, subject: &Subject, recording: &Recording) -> Result<()> {
        let log = log_option(subject);
        let [without, with] = interleave(self.pairs, |contender| {
            subject.restore(recording)?;
            let play = |socket: &Path| crate::player::Player::connect(socket, recording)?.play();
            let (time, _) = self
                .bench
                .serve(&subject.image, &[&log[..]][..contender], play)?;
            Ok(time.as_secs_f64() * 1e3)
        })?;
        let ratio = median_ratio(&with, &without, |it| *it);
        let verdict = self.verdict(ratio < 1.05);
        println!(
            "| {name} | {:.0} ms | {:.0} ms | {ratio:.2} | {verdict} |",
            median(without),
            median(with)
        );
        Ok(())
    }
}

/// A table of this benchmark.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum Table {
    Gain,
    Large,
    Cost,
}

/// Prints the tables, and fails if a target is missed.
pub(crate) fn run(bench: &Bench, dir: &Path, options: &crate::Options) -> Result<()> {
    let of = |workload| (options.fs.iter()).map(move |fs| subject(dir, *fs, workload));
    let ext2 = subject(dir, FileSystem::Ext4, Workload::Synchronous);
    let all = (of(Workload::Create)
        .chain(of(Workload::Postmark))
        .chain([ext2]))
    .collect::<Result<Vec<_>>>()?;
    let bulk = of(Workload::Bulk).collect::<Result<Vec<_>>>()?;
    recording::record(all.iter().chain(&bulk))?;
    // An interrupted run leaves a log that belongs to its image.
    let _ = fs::remove_file(dir.join(LOG));
    let creates = &all[..options.fs.len()];
    let mut tables = Tables {
        bench,
        latency: Duration::from_millis(options.latency_ms),
        more: options.serve_option.iter().map(String::as_str).collect(),
        pairs: options.pairs,
        missed: 0,
    };
    for table in options.write_back.iter().flatten() {
        match table {
            Table::Gain => {
                println!(
                    "\n| Slow storage | File system | MiB | Flushes | Without the log | With | Ratio | Target |\n\
                     |---|---|--:|--:|--:|--:|--:|---|"
                );
                all.iter().try_for_each(|it| tables.gain(it))?;
            }
            Table::Large => {
                println!(
                    "\n| Beside a large file | Logging everything | By class | Ratio | At least 2 |\n|---|--:|--:|--:|---|"
                );
                creates
                    .iter()
                    .try_for_each(|it| tables.beside_large_file(it))?;
            }
            Table::Cost => {
                println!(
                    "\n| Fast storage | Without the log | With | Ratio | Under 1.05 |\n|---|--:|--:|--:|---|"
                );
                for subject in creates.iter().chain(&bulk) {
                    let name = format!("{} on {}", subject.workload.name(), subject.fs);
                    tables.cost(&name, subject, &subject.recording()?)?;
                }
                let mut rng = fastrand::Rng::with_seed(1);
                let random = raw_writes(4096, (0..100_000).map(|_| rng.u64(..1 << 18) << 12));
                let sequential = raw_writes(1 << 20, (0..1 << 10).map(|it| it << 20));
                tables.cost("100,000 random writes of 4 KiB", &all[0], &random)?;
                tables.cost("1 GiB in writes of 1 MiB", &all[0], &sequential)?;
            }
        }
    }
    ensure!(tables.missed == 0, "{} targets were missed", tables.missed);
    Ok(())
}
