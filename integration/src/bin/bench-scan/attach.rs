//! From the start of `serve` to its `fs.attach`.

use std::io::{self, BufRead, BufReader, PipeReader};
use std::path::Path;
use std::thread;
use std::time::Instant;

use anyhow::{Result, anyhow, bail, ensure};
use blksight_integration::bench::{images, interleave, median, median_ratio};
use blksight_integration::{Blksight, Event};
use blksight_vm_images::FileSystem;

pub(crate) const FILES: [u64; 2] = [100_000, 1_000_000];

pub(crate) const HEAD: &str = "\
Attaching, to files of 100 bytes and one in sixteen of 5 KB: time and peak memory

| File system | 100,000 files | 1,000,000 files | Times as long | Target: 3 s, 128 MiB, 12 times |
|---|---|---|---|---|";

const MAX_SECONDS: f64 = 3.0;
const MAX_MIB: f64 = 128.0;
/// Ten times the files, and a margin for noise.
const MAX_GROWTH: f64 = 12.0;

struct Cost {
    seconds: f64,
    mib: f64,
}

fn time_of_attach(stream: &PipeReader) -> Result<Instant> {
    for line in BufReader::new(stream).lines() {
        for event in Event::parse_all(line?.as_bytes())? {
            ensure!(event.name() != "fs.blind", "the daemon says {event:?}");
            if event.name() == "fs.attach" {
                return Ok(Instant::now());
            }
        }
    }
    bail!("the daemon ended without attaching")
}

fn cost(blksight: &Blksight, image: &Path) -> Result<Cost> {
    let (stream, stdout) = io::pipe()?;
    thread::scope(|scope| {
        let attached = scope.spawn(|| time_of_attach(&stream));
        let start = Instant::now();
        let daemon = blksight.serve_into(image, &[], stdout.into())?;
        let attached = attached
            .join()
            .map_err(|_| anyhow!("the reader panicked"))??;
        let kib = daemon.usage("status", "VmHWM")?;
        daemon.stop()?;
        Ok(Cost {
            seconds: (attached - start).as_secs_f64(),
            mib: kib as f64 / 1024.0,
        })
    })
}

/// Prints a row of the table, and says whether its targets are met.
pub(crate) fn row(blksight: &Blksight, fs: FileSystem, rounds: usize) -> Result<bool> {
    let [few, many] = interleave(rounds, |size| {
        cost(blksight, &images::populated(fs, FILES[size])?)
    })?;
    let growth = median_ratio(&many, &few, |cost| cost.seconds);
    let [few, many] = [few, many].map(|costs| Cost {
        seconds: median(costs.iter().map(|cost| cost.seconds)),
        mib: median(costs.iter().map(|cost| cost.mib)),
    });
    let is_met = many.seconds < MAX_SECONDS && many.mib < MAX_MIB && growth <= MAX_GROWTH;
    let [few, many] = [few, many].map(|it| format!("{:.2} s, {:.0} MiB", it.seconds, it.mib));
    let verdict = crate::verdict(is_met);
    println!("| {fs} | {few} | {many} | {growth:.1} | {verdict} |");
    Ok(is_met)
}
