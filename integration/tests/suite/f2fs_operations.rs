//! What only an F2FS driver does, and exactly the events that it must give.

use anyhow::{Result, ensure};
use blksight_integration::{Daemon, Event, Listing};
use blksight_vm_images::FileSystem::F2fs;
use blksight_vm_images::{Guest, Kernel};

use crate::rig::{self, Subject, each, each_with};

/// A script, and the events that it gives as name and path, in order. `None` if they do not matter.
type Step = (&'static str, Option<&'static [&'static str]>);

/// Each step ends with a file here, made in a commit of its own.
const MARKS: &str = "/marks/";

/// Leaves segments of data, of directories and of nodes partly in use.
const FRAGMENT: &str = "for d in $(seq 6); do
        mkdir d$d; seq 200 | (cd d$d; xargs touch); seq 200000 >d$d/even0; seq 200000 >d$d/odd1; sync
    done
    rm d*/*[13579]";

const COLLECT: &str = "echo 1 >$sys/gc_urgent_sleep_time; echo 1 >$sys/gc_urgent
    until [ $(cat $sys/moved_blocks_background) -gt 1500 ]; do sleep 0.1; sync; done
    sleep 0.5; echo 0 >$sys/gc_urgent";

#[rustfmt::skip]
const STEPS: &[Step] = &[
    ("seq 100000 >f; echo small >inline", Some(&["file.create /f", "file.create /inline"])),
    ("seq 5000 >>inline", Some(&["file.write /inline"])),
    // The block stays where it is, and fsync needs no checkpoint for that.
    ("before=$(f2fs_io fiemap 0 1 f); policy=$(cat $sys/ipu_policy); echo 1 >$sys/ipu_policy
      echo new | dd of=f conv=notrunc,fsync; echo $policy >$sys/ipu_policy
      test \"$(f2fs_io fiemap 0 1 f)\" = \"$before\"", Some(&["file.write /f"])),
    // The new blocks wait in an inode without a name, here across a checkpoint.
    ("f2fs_io write 1 0 40 inc_num atomic_commit f 700 & sleep 0.3; sync; wait $!", None),
    ("f2fs_io write 1 0 40 rand atomic_commit f", Some(&["file.write /f"])),
    ("f2fs_io write 1 0 40 rand atomic_abort f", None),
    // More orphans than fit in one block. Their directory is one too, and keeps stale entries.
    ("mkdir open; cd open; seq 1100 | xargs touch", None),
    ("cd open; ulimit -n 2000; tail -f * >/dev/null & holder=$!
      until [ $(ls /proc/$holder/fd | wc -l) -gt 1100 ]; do sleep 0.1; done
      cd ..; rm -r open; sync; echo $holder >/tmp/holder", None),
    ("kill $(cat /tmp/holder); while [ -e /proc/$(cat /tmp/holder)/fd/5 ]; do sleep 0.1; done", Some(&[])),
    ("echo '[c]log' >$sys/extension_list", Some(&[])),
    (FRAGMENT, None),
    (COLLECT, Some(&[])),
    ("for n in 1 2 3 4; do for f in a b; do head -c 16384 /dev/zero >>$f; sync; done; done", None),
    ("before=$(f2fs_io fiemap 0 1 a); f2fs_io defrag_file 0 65536 a; sync
      test \"$(f2fs_io fiemap 0 1 a)\" != \"$before\"", Some(&[])),
];

#[test]
fn only_changes_to_files_give_events_on_linux_6_1() -> Result<()> {
    run(Kernel::V6_1, &["-s", "2"])
}

#[test]
fn only_changes_to_files_give_events_on_linux_6_12() -> Result<()> {
    run(Kernel::V6_12, &[])
}

fn run(kernel: Kernel, mkfs: &[&str]) -> Result<()> {
    let subjects = [Subject::format(0, F2fs, 256 << 20, mkfs)?];
    let daemons = rig::serve(&subjects)?;
    // Linux 5.10 declines to defragment a file on so small an F2FS.
    let vm = rig::vm(kernel, &subjects)
        .since(Kernel::V6_1)
        .program("f2fs_io");
    let mut guest = rig::plug(vm, &daemons).boot()?;
    let listings = each(&subjects, |subject| take_steps(subject, &mut guest))?;
    guest.power_off()?;
    each_with(&subjects, daemons.into_iter().zip(listings), check_outcome).map(drop)
}

fn take_steps(subject: &Subject, guest: &mut Guest) -> Result<Listing> {
    subject.mount(guest, "")?;
    let sys = subject.device.replace("/dev", "/sys/fs/f2fs");
    let start =
        format!("echo 3600 >{sys}/cp_interval; mkdir .{MARKS}; sync; : >.{MARKS}start; sync");
    subject.sh(guest, &start)?;
    for (number, (script, _)) in STEPS.iter().enumerate() {
        let script = format!("sys={sys}; ({script}); sync; : >.{MARKS}{number}; sync");
        subject.sh(guest, &script)?;
    }
    subject.unmount(guest)
}

fn check_outcome(subject: &Subject, (daemon, listing): (Daemon, Listing)) -> Result<()> {
    let report = daemon.stop()?;
    report.check_events_match(&subject.first_names()?, &listing)?;
    report.check_self_checks(STEPS.len() as u64)?;
    let maintenance = report.named("fs.maintenance");
    ensure!(maintenance.is_empty(), "unexpected {maintenance:?}");

    let describe = |event: &Event| Ok(format!("{} {}", event.name(), event.text("path")?));
    let events = report.events.iter().filter(|e| e.changes_names_or_files());
    let events = events.map(describe).collect::<Result<Vec<_>>>()?;
    let groups: Vec<_> = events.split(|e| e.contains(MARKS)).skip(1).collect();
    ensure!(groups.len() == STEPS.len() + 1, "a mark is missing");
    for ((script, expected), found) in STEPS.iter().zip(groups) {
        ensure!(
            expected.is_none_or(|expected| expected == found),
            "`{script}` gave {found:?}, not {expected:?}"
        );
    }
    subject.check_image(&listing)
}
