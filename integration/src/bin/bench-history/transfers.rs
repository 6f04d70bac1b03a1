//! Random reads beside a disk without history, and random overwrites beside QEMU's filter.

use std::fs::File;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::Result;
use blksight_integration::bench::pin;
use blksight_integration::bench::{interleave, median, median_ratio};
use blksight_vm_images::{Process, host, sparse_file, wait_until};

use crate::load::{BLOCK, Load, random_image, random_offsets};
use crate::{Bench, verdict};

const SIZE: u64 = 1 << 30;
const BLOCKS: usize = 1 << 18;
/// A difference of this much between two runs of one program is noise.
const NOISE: f64 = 0.03;

/// qemu-storage-daemon with its copy-before-write filter, which never syncs the copies.
fn peer(bench: &Bench, image: &Path, socket: &Path) -> Result<Process> {
    let target = bench.path("target");
    sparse_file(&target, SIZE)?;
    let mut command = host::command("qemu-storage-daemon")?;
    command.args(["--object", "iothread,id=io"]);
    for (name, path) in [("source", image), ("target", &target)] {
        let node = format!(
            "file,node-name={name},aio=io_uring,filename={}",
            path.display()
        );
        command.args(["--blockdev", &node]);
    }
    command.args([
        "--blockdev",
        "copy-before-write,node-name=d,file=source,target=target",
    ]);
    command.arg("--export").arg(format!(
        "vhost-user-blk,id=e,node-name=d,writable=on,iothread=io,addr.type=unix,addr.path={}",
        socket.display()
    ));
    let process = Process::spawn(&command, Stdio::null(), &bench.path("peer.log"))?;
    wait_until("the peer", || {
        process
            .health()
            .check()
            .map(|()| socket.exists().then_some(()))
    })?;
    Ok(process)
}

fn run(
    bench: &Bench,
    image: &Path,
    load: &Load,
    count: usize,
    has_history: bool,
) -> Result<Duration> {
    File::open(image)?.sync_all()?;
    // The client has one core, and the daemon another.
    pin("1")?;
    let measure =
        |socket: &Path| pin("0").and_then(|()| load.run(socket, random_offsets(SIZE, count)));
    if load.is_write && !has_history {
        let sockets = tempfile::tempdir()?;
        let socket = sockets.path().join("socket");
        let _peer = peer(bench, image, &socket)?;
        return measure(&socket);
    }
    let daemon = match has_history {
        true => bench.serve_with_history(image)?,
        false => bench.serve(image, "")?,
    };
    let time = measure(&daemon.socket())?;
    daemon.stop()?.check_healthy().map(|()| time)
}

pub(crate) fn table(bench: &Bench) -> Result<bool> {
    let (image, mut are_met) = (bench.path("image"), true);
    random_image(&image, SIZE, SIZE)?;
    println!(
        "| 4 KiB at random, in 1 GiB | Requests | Compared with | Its IOPS | With history | Ratio | Target |"
    );
    println!("|---|--:|---|--:|--:|--:|---|");
    for (is_write, count) in [
        (false, BLOCKS),
        (true, BLOCKS / 16),
        (true, BLOCKS),
        (true, 4 * BLOCKS),
    ] {
        for depth in [1, 32] {
            let load = Load {
                is_write,
                len: BLOCK,
                depth,
            };
            let [other, ours] = interleave(bench.rounds, |contender| {
                Ok(count as f64 / run(bench, &image, &load, count, contender == 1)?.as_secs_f64())
            })?;
            let ratio = median_ratio(&ours, &other, |it| *it);
            let (name, peer, least) = match is_write {
                true => ("Overwrites", "QEMU's filter", 1.0),
                false => ("Reads", "No history", 1.0 - NOISE),
            };
            let (other, ours, verdict) = (median(other), median(ours), verdict(ratio >= least));
            println!(
                "| {name}, depth {depth} | {count} | {peer} | {other:.0} | {ours:.0} | {ratio:.2} | {verdict} |"
            );
            are_met &= ratio >= least;
        }
    }
    pin("0,1")?;
    Ok(are_met)
}
