//! From the start of `serve --protect` to its refusal of a write to a protected block.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use blksight_client::Client;
use blksight_integration::bench::{images, interleave, median, median_ratio};
use blksight_integration::{Blksight, scratch_dir};
use blksight_vm_images::{FileSystem, host};

pub(crate) const HEAD: &str = "\
Protecting '/**' on Btrfs: time and peak memory

| Files | A tenth | All | Times as long | Target: 2 s, 200 MiB, 12 times |
|---|---|---|---|---|";

const MAX_SECONDS: f64 = 2.0;
const MAX_MIB: f64 = 200.0;
/// Ten times the size, and a margin for noise.
const MAX_GROWTH: f64 = 12.0;

const BLOCK: usize = 4096;
/// The first bytes of a protected block.
const MARK: &str = "protected";

struct Scenario {
    name: &'static str,
    title: &'static str,
    size: u32,
    /// It fills a file system to the size `$n`, and writes `$mark` to one file.
    script: &'static str,
}

const SCENARIOS: [Scenario; 3] = [
    Scenario {
        name: "snapshots",
        title: "200 snapshots of 20,000 files",
        size: 200,
        script: "btrfs -q subvolume create v
            for d in {1..20}; do mkdir v/$d; for f in {1..1000}; do printf %4096s >v/$d/$f; done; done
            for ((s = 1; s <= n; s++)); do
                ((s == n / 2)) && text=$mark || text=$s
                printf %-4096s $text >v/1/1; btrfs -q subvolume snapshot -r v s$s
            done",
    },
    Scenario {
        name: "reflinks",
        title: "60,000 reflinks of one extent",
        size: 60_000,
        script: "mkdir 1; printf %-8192s $mark >1/1; sync -f .
            for f in {2..200}; do cp --reflink=always 1/1 1/$f; done
            for ((d = 2; d <= n / 200; d++)); do cp -r --reflink=always 1 $d; done",
    },
    Scenario {
        name: "depth",
        title: "8,000 nested directories",
        size: 8000,
        script: "path=$(printf 'directory/%.0s' {1..100})
            for ((d = 0; d < n; d += 100)); do mkdir -p $path; cd -P $path; done
            printf %-4096s $mark >file",
    },
];

/// It is made on first use, and mounted on the host for that.
fn image(scenario: &Scenario, size: u32) -> Result<PathBuf> {
    let image = images::directory().join(format!("btrfs-{}-{size}.img", scenario.name));
    if !image.exists() {
        fs::create_dir_all(images::directory())?;
        let (partial, dir) = (
            image.with_extension("partial"),
            scratch_dir(&images::directory())?,
        );
        FileSystem::Btrfs.create(&partial, 2 << 30, &["-m", "single"])?;
        let script = format!(
            "mount -o loop,noatime \"$0\" \"$1\"; (cd \"$1\"; n={size} mark={MARK}; {}); umount \"$1\"",
            scenario.script
        );
        let mut fill = host::command("unshare")?;
        fill.args(["-m", "bash", "-ec", &script])
            .args([&partial, dir.path()]);
        host::bytes(&mut fill).context("these images need root, and Btrfs in the host's kernel")?;
        fs::rename(partial, &image)?;
    }
    Ok(image)
}

fn marked_block(image: &Path) -> Result<u64> {
    let (mut file, mut block) = (File::open(image)?, [0; BLOCK]);
    for offset in (0..file.metadata()?.len()).step_by(BLOCK) {
        file.read_exact(&mut block)?;
        if block.starts_with(MARK.as_bytes()) {
            return Ok(offset);
        }
    }
    bail!("{} has no marked block", image.display())
}

/// In seconds and MiB. Writes wait until the protected files are known.
fn cost(blksight: &Blksight, image: &Path, offset: u64) -> Result<[f64; 2]> {
    let start = Instant::now();
    let daemon = blksight.serve(image, &["--verify=enforce", "--protect=/**"])?;
    let (mut client, mut done) = (Client::connect(&daemon.socket(), 1, BLOCK)?, Vec::new());
    client.write(0, offset);
    client.send()?;
    while client.poll(&mut done).is_ok() {
        daemon.health().check()?;
        ensure!(
            done.is_empty(),
            "the protected block of {} is overwritten",
            image.display()
        );
        thread::sleep(Duration::from_millis(1));
    }
    let (seconds, kib) = (
        start.elapsed().as_secs_f64(),
        daemon.usage("status", "VmHWM")?,
    );
    drop(client);
    ensure!(
        daemon.stop()?.named("violation").len() == 1,
        "the write failed for another reason"
    );
    Ok([seconds, kib as f64 / 1024.0])
}

/// Prints the table's rows, and returns how many miss their targets.
pub(crate) fn rows(blksight: &Blksight, rounds: usize) -> Result<u32> {
    let mut missed = 0;
    for scenario in &SCENARIOS {
        let images = [
            image(scenario, scenario.size / 10)?,
            image(scenario, scenario.size)?,
        ];
        let offsets = [marked_block(&images[0])?, marked_block(&images[1])?];
        let [few, many] = interleave(rounds, |it| cost(blksight, &images[it], offsets[it]))?;
        let growth = median_ratio(&many, &few, |cost| cost[0]);
        let [few, many] =
            [few, many].map(|costs| [0, 1].map(|n| median(costs.iter().map(|it| it[n]))));
        let is_met = many[0] < MAX_SECONDS && many[1] < MAX_MIB && growth <= MAX_GROWTH;
        let [few, many] = [few, many].map(|[seconds, mib]| format!("{seconds:.2} s, {mib:.0} MiB"));
        let verdict = crate::verdict(is_met);
        println!(
            "| {} | {few} | {many} | {growth:.1} | {verdict} |",
            scenario.title
        );
        missed += u32::from(!is_met);
    }
    Ok(missed)
}
