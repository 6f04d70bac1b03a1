//! Measures what `enforce` costs a guest that commits, and fails if a target is missed.

mod history;
mod player;
mod recording;
mod trial;
mod workload;
mod write_back;

use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Result, ensure};
use blksight_integration::Blksight;
use blksight_integration::bench::verdict;
use blksight_integration::bench::{images, interleave, median};
use blksight_vm_images::FileSystem;
use clap::Parser;

use recording::Subject;
use trial::{Bench, Mode};
use workload::Workload;

/// Recordings of other workloads, or in another form, need another name.
const RECORDINGS: &str = "commit-v1";
const SIZES: [u64; 2] = [10_000, 1_000_000];

const MOST_OVERHEAD: f64 = 1.1;
const LONGEST_HOLD_MICROS: f64 = 200.0;
const MOST_GROWTH: f64 = 1.5;

/// Plays recorded guests through the daemon, under `enforce` and under `--no-introspect`
#[derive(Parser)]
struct Options {
    /// The blksight program; by default, the one built along with the benchmark
    #[arg(long)]
    program: Option<PathBuf>,
    /// The file systems to measure
    #[arg(long, value_delimiter = ',', default_value = "ext4,btrfs,f2fs")]
    fs: Vec<FileSystem>,
    /// The workloads to play
    #[arg(long, value_delimiter = ',', default_value = "mail,bulk,single")]
    workload: Vec<Workload>,
    /// How many pairs of runs each workload gets; with 0, it is only recorded
    #[arg(long, default_value_t = 9)]
    pairs: usize,
    /// Compare `enforce` with and without history instead
    #[arg(long)]
    history: bool,
    /// Measure the write-back log instead, for these tables. It needs root
    #[arg(long, value_delimiter = ',', num_args = 0.., default_missing_value = "gain,large,cost")]
    write_back: Option<Vec<write_back::Table>>,
    /// What each write and flush of the slow storage takes
    #[arg(long, default_value_t = 5)]
    latency_ms: u64,
    /// An option for each daemon on slow storage, such as --serve-option=--direct
    #[arg(long)]
    serve_option: Vec<String>,

    #[arg(long, hide = true)]
    in_guest: Option<Workload>,
}

fn on_empty_disk(dir: &Path, fs: FileSystem, workload: Workload) -> Result<Subject> {
    let (pristine, partial) = (dir.join(format!("{fs}.img")), dir.join("partial.img"));
    if !pristine.exists() {
        fs.create(&partial, 1 << 30, &[])?;
        fs::rename(partial, &pristine)?;
    }
    Ok(Subject {
        fs,
        workload,
        pristine,
        image: dir.join(format!("{fs}-{}.img", workload.name())),
    })
}

fn on_full_disk(dir: &Path, fs: FileSystem, files: u64) -> Result<Subject> {
    Ok(Subject {
        fs,
        workload: Workload::Single,
        pristine: images::populated(fs, files)?,
        image: dir.join(format!("{fs}-single-{files}.img")),
    })
}

/// Prints a row, and says whether its target is met.
fn throughput(bench: &Bench, subject: &Subject, pairs: usize) -> Result<bool> {
    let (recording, mut commits) = (subject.recording()?, 0);
    let [plain, enforced] = interleave(pairs, |contender| {
        let mode = [Mode::Plain, Mode::Enforce][contender];
        let (time, count) = bench.run(subject, &recording, mode, |player| player.play())?;
        commits = commits.max(count);
        Ok(time.as_secs_f64() * 1e3)
    })?;
    let ratios = || {
        enforced
            .iter()
            .zip(&plain)
            .map(|(ours, plain)| ours / plain)
    };
    let (least, most) = (
        ratios().fold(f64::MAX, f64::min),
        ratios().fold(0.0, f64::max),
    );
    let is_met = median(ratios()) <= MOST_OVERHEAD;
    println!(
        "| {} | {} | {} | {} | {commits} | {:.0} ms | {:.0} ms | {:.2} ({least:.2} to {most:.2}) | {} |",
        subject.workload.name(),
        subject.fs,
        recording.data.len() >> 20,
        recording.flushes(),
        median(plain.iter().copied()),
        median(enforced.iter().copied()),
        median(ratios()),
        verdict(is_met),
    );
    Ok(is_met)
}

/// The microseconds until the answer to each commit's write is seen: from its submission, and from
/// that of the flush before it, during which most of the work is done.
fn commit_times(bench: &Bench, subject: &Subject, mode: Mode) -> Result<Vec<[f64; 2]>> {
    let recording = subject.recording()?;
    let (times, count) = bench.run(subject, &recording, mode, |player| player.play_singly())?;
    let commits = recording.commits();
    // A few other blocks look the same, too few to move the median.
    ensure!(
        mode == Mode::Plain || count.abs_diff(commits.len() as u64) <= count / 20,
        "{} writes look like commits, and the daemon has counted {count}",
        commits.len()
    );
    let micros = |index: usize| {
        let with_flush = times[recording.since_flush(index)].iter().sum();
        [times[index], with_flush].map(|time| time.as_secs_f64() * 1e6)
    };
    Ok(commits.into_iter().map(micros).collect())
}

/// Prints a row, and says whether its targets are met.
fn holds(bench: &Bench, [small, large]: &[Subject; 2], pairs: usize) -> Result<bool> {
    let times = interleave(pairs.div_ceil(3), |contender| match contender {
        0 => commit_times(bench, small, Mode::Plain),
        1 => commit_times(bench, small, Mode::Enforce),
        _ => commit_times(bench, large, Mode::Enforce),
    })?;
    let medians = |column: usize| {
        let sides = times.each_ref();
        sides.map(|runs| median(runs.iter().flatten().map(|it| it[column])))
    };
    let ([plain, few, many], [flushed_plain, flushed_few, _]) = (medians(0), medians(1));
    let is_met = few.max(many) < LONGEST_HOLD_MICROS && many <= MOST_GROWTH * few;
    println!(
        "| {} | {plain:.0} µs | {few:.0} µs | {many:.0} µs | {:.2} | {} | {flushed_plain:.0} / {flushed_few:.0} µs |",
        small.fs,
        many / few,
        verdict(is_met),
    );
    Ok(is_met)
}

fn main() -> Result<()> {
    let options = Options::parse();
    if let Some(workload) = options.in_guest {
        return workload.run(Path::new("."));
    }
    let dir = images::directory().join(RECORDINGS);
    fs::create_dir_all(&dir)?;
    let sibling = env::current_exe()?.with_file_name("blksight-under-test");
    let bench = Bench::new(Blksight::at(options.program.clone().unwrap_or(sibling)))?;
    if options.write_back.is_some() {
        return write_back::run(&bench, &dir, &options);
    }
    let (mut whole, mut single) = (Vec::new(), Vec::new());
    let is_wanted = |it: &&Workload| !options.history || **it != Workload::Single;
    for &workload in options.workload.iter().filter(is_wanted) {
        for &fs in &options.fs {
            if workload == Workload::Single {
                let [small, large] = SIZES.map(|files| on_full_disk(&dir, fs, files));
                single.push([small?, large?]);
            } else {
                whole.push(on_empty_disk(&dir, fs, workload)?);
            }
        }
    }
    recording::record(whole.iter().chain(single.as_flattened()))?;
    if options.pairs == 0 {
        return Ok(());
    }

    let mut missed = 0;
    if options.history {
        println!("{}", history::HEAD);
    } else if !whole.is_empty() {
        println!(
            "| Workload | File system | MiB | Flushes | Commits | `--no-introspect` | `enforce` | Ratio | At most {MOST_OVERHEAD} |\n\
             |---|---|--:|--:|--:|--:|--:|--:|---|"
        );
    }
    for subject in &whole {
        let row = if options.history {
            history::row
        } else {
            throughput
        };
        missed += usize::from(!row(&bench, subject, options.pairs)?);
    }
    if !single.is_empty() {
        println!(
            "\n| A one-file commit | `--no-introspect` | 10,000 files | 1,000,000 files | Ratio | Under {LONGEST_HOLD_MICROS} µs, at most {MOST_GROWTH} | With the flush |\n\
             |---|--:|--:|--:|--:|---|--:|"
        );
    }
    for subjects in &single {
        missed += usize::from(!holds(&bench, subjects, options.pairs)?);
    }
    ensure!(missed == 0, "{missed} targets were missed");
    Ok(())
}
