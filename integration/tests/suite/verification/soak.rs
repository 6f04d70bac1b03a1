//! stress-ng's file-system stressors under `enforce`, with a commit as often as the guest can make one.
//!
//! The suite runs each stressor briefly. `make soak` sets `BLKSIGHT_SOAK_COMMITS`, and the stressors
//! then go round until each file system has made that many commits on Linux 6.1 and 6.12.

use std::env;

use anyhow::{Result, ensure};
use blksight_integration::Event;
use blksight_vm_images::Kernel;

use crate::rig::{self, Subject, blksight, each, each_with};

/// Those of the class `filesystem` that write to one, in groups that run side by side.
const STRESSORS: [&[&str]; 6] = [
    &["access", "chattr", "chdir", "chmod", "chown"],
    &["copy-file", "dentry", "dir", "dirdeep", "dirmany"],
    &["fallocate", "fiemap", "file-ioctl", "filename", "fpunch"],
    &["fsize", "hdd", "inode-flags", "iomix"],
    &["link", "mknod", "open", "rename", "symlink"],
    &["sync-file", "touch", "utime", "xattr", "msync"],
];

const LIMITS: &str = "--copy-file-bytes 128M --fallocate-bytes 8M --fiemap-bytes 8M --hdd-bytes 8M \
    --iomix-bytes 8M --sync-file-bytes 8M --msync-bytes 4M --chdir-dirs 200 --dentries 300 --dir-dirs 200 \
    --dirdeep-inodes 300 --open-max 200";

#[test]
fn stress_ng_raises_no_alarm() -> Result<()> {
    match env::var("BLKSIGHT_SOAK_COMMITS") {
        Ok(commits) => [Kernel::V6_1, Kernel::V6_12]
            .into_iter()
            .try_for_each(|kernel| soak(kernel, 10, commits.parse()?)),
        Err(_) => soak(Kernel::V6_12, 1, 1),
    }
}

fn soak(kernel: Kernel, seconds: u64, commits: u64) -> Result<()> {
    let subjects = Subject::all()?;
    let daemons = each(&subjects, |subject| {
        blksight().serve(&subject.image, &["--verify=enforce"])
    })?;
    let vm = rig::vm(kernel, &subjects)
        .program("stress-ng")
        .memory_mib(1024);
    let mut guest = rig::plug(vm, &daemons).boot()?;
    let listings = each_with(&subjects, &daemons, |subject, daemon| {
        subject.mount(&mut guest, "")?;
        let span = |events: Vec<Event>| {
            let mut numbers = events.iter().filter_map(|event| event["txn"].as_u64());
            numbers
                .next()
                .zip(numbers.next_back())
                .map_or(0, |(first, last)| last - first)
        };
        while span(daemon.events()?) < commits {
            for group in STRESSORS {
                let stressors: String = group.iter().map(|name| format!("--{name} 1 ")).collect();
                // Some stressors fail where a file system lacks a feature. Only the disk is being
                // tested.
                let script = format!(
                    "storm . --commit-loop & loop=$!
                    stress-ng --temp-path . {stressors} {LIMITS} --timeout {seconds} >/tmp/stress 2>&1 || true
                    kill $loop; cat /tmp/stress"
                );
                let output = subject.sh(&mut guest, &script)?;
                ensure!(output.contains("run completed"), "{output}");
            }
        }
        subject.unmount(&mut guest)
    })?;
    guest.power_off()?;
    each_with(&subjects, daemons, |subject, daemon| {
        let (report, listing) = (daemon.stop()?, &listings[subject.index]);
        println!(
            "{} on Linux {kernel}: {} commits",
            subject.fs,
            report.counter("commits")?
        );
        report.check_events_match(&subject.first_names()?, listing)?;
        ensure!(
            report.counter("commits")? >= commits,
            "there were too few commits"
        );
        subject.check_image(listing)
    })
    .map(drop)
}
