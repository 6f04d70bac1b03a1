//! What a daemon costs while idle, and how it serves many disks at once.

use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use blksight_integration::bench::images::directory;
use blksight_integration::bench::{interleave, median_ratio};
use blksight_integration::scratch_dir;

use crate::Bench;
use crate::backend::Backend;
use crate::contest::{best_peer, both};
use crate::image::{BLOCK, Contents, Image};
use crate::load::{Driver, Load};

pub(crate) const SMALL: Contents = Contents {
    large_file: 16 << 20,
    small_files: 500,
};
const DISKS: usize = 64;
const IDLE: Duration = Duration::from_secs(3);

fn reads(depth: usize) -> Load {
    Load {
        is_write: false,
        len: BLOCK,
        depth,
        pause: Duration::ZERO,
    }
}

pub(crate) fn run(bench: &Bench, image: &Image) -> Result<()> {
    let dir = scratch_dir(&directory())?;
    let copy = |disk: usize| image.copy_to(dir.path().join(disk.to_string()));
    let copies: Vec<_> = (0..DISKS).map(copy).collect::<Result<_>>()?;
    copies.iter().try_for_each(Image::sync)?;
    let paths: Vec<&Path> = copies.iter().map(|copy| &*copy.path).collect();
    let places = image.places(BLOCK);

    println!("\n| Idle, after a load | CPU a second, µs | Resident, MiB |\n|---|---|---|");
    for disks in [1, DISKS] {
        let idle = |backend: Backend| -> Result<_> {
            let running = backend.start(&bench.blksight, &paths[..disks], false)?;
            let mut driver = Driver::connect(&running, disks, reads(4), &places)?;
            driver.measure(&running, bench.turn)?;
            thread::sleep(bench.turn);
            let before = running.cpu_time()?;
            thread::sleep(IDLE);
            let cpu = running.cpu_time()?.saturating_sub(before);
            Ok((cpu.div_duration_f64(IDLE) * 1e6, running.mebibytes()?))
        };
        let (ours, peer) = (idle(Backend::Verdict)?, idle(Backend::Peer("io_uring"))?);
        let disks = format!("{disks} disk{}", if disks == 1 { "" } else { "s" });
        println!(
            "| {disks} | {:.0} / {:.0} | {:.1} / {:.1} |",
            ours.0, peer.0, ours.1, peer.1
        );
    }

    println!(
        "\n| {DISKS} disks, 4 KiB read | Ratio | Thousand IOPS | p99, µs | CPU a request, µs \
         | Slowest disk over fastest |\n|---|---|---|---|---|---|"
    );
    for depth in [1, 8] {
        copies.iter().try_for_each(|copy| copy.warm(false))?;
        let turn = |backend: Backend| {
            let running = backend.start(&bench.blksight, &paths, false)?;
            let mut driver = Driver::connect(&running, DISKS, reads(depth), &places)?;
            driver.measure(&running, bench.turn / 8)?;
            let figures = driver.measure(&running, bench.turn)?;
            drop(driver);
            running.finish().map(|()| figures)
        };
        let peer = best_peer(false, turn)?;
        let figures = interleave(bench.rounds, |side| turn([Backend::Verdict, peer][side]))?;
        println!(
            "| depth {depth} on each | {:.2} | {} | {} | {} | {} |",
            median_ratio(&figures[0], &figures[1], |it| it.iops),
            both(&figures, |it| it.iops / 1000.0),
            both(&figures, |it| it.p99),
            both(&figures, |it| it.cpu),
            both(&figures, |it| it.fairness),
        );
    }
    Ok(())
}
