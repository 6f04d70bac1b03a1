//! What history costs the recorded guests.

use anyhow::Result;
use blksight_integration::bench::{interleave, median, median_ratio};

use crate::recording::Subject;
use crate::trial::{Bench, Mode};
use crate::verdict;
use crate::workload::Workload;

/// The default, and one that gives several points within a recording, which takes under a second.
const INTERVALS: [&str; 2] = ["5s", "100ms"];
const MOST_SAVED_BY_UNPACKING: f64 = 0.05;

pub(crate) const HEAD: &str = "\
| Workload | File system | Without history | With | Ratio | Saved | Target | Ratio with a point every 100 ms | Saved |
|---|---|--:|--:|--:|--:|---|--:|--:|";

/// Prints a row, and says whether its targets are met.
pub(crate) fn row(bench: &Bench, subject: &Subject, pairs: usize) -> Result<bool> {
    let recording = subject.recording()?;
    let [off, usual, frequent] = interleave(pairs, |contender| {
        let interval = contender.checked_sub(1).map(|at| INTERVALS[at]);
        let mode = interval.map_or(Mode::Enforce, Mode::History);
        let (time, _) = bench.run(subject, &recording, mode, |player| player.play())?;
        let saved = subject.history_size()? as f64 / recording.data.len() as f64;
        Ok((time.as_secs_f64() * 1e3, saved))
    })?;
    let figures = |runs: &[(f64, f64)]| {
        (
            median_ratio(runs, &off, |it| it.0),
            median(runs.iter().map(|it| it.1)),
        )
    };
    let ((ratio, saved), (frequent_ratio, frequent_saved)) = (figures(&usual), figures(&frequent));
    let is_met = match subject.workload {
        Workload::Bulk => ratio < 1.1 && saved < MOST_SAVED_BY_UNPACKING,
        _ => ratio < 1.15,
    };
    println!(
        "| {} | {} | {:.0} ms | {:.0} ms | {ratio:.2} | {:.1}% | {} | {frequent_ratio:.2} | {:.1}% |",
        subject.workload.name(),
        subject.fs,
        median(off.iter().map(|it| it.0)),
        median(usual.iter().map(|it| it.0)),
        saved * 100.0,
        verdict(is_met),
        frequent_saved * 100.0,
    );
    Ok(is_met)
}
