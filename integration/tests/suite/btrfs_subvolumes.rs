//! Btrfs-specific operations: subvolumes, snapshots, and moving blocks under a mounted file system.

use std::fs;

use anyhow::{Context, Result, ensure};
use blksight_integration::{Event, Listing, oracle};
use blksight_vm_images::FileSystem::Btrfs;
use blksight_vm_images::{Disk, Kernel, host};
use serde_json::{Value, json};

use crate::operations::{MARKS, Step, check_steps};
use crate::rig::{self, Subject, blksight};

const SIZE: u64 = 512 << 20;
/// Enough for a tree of three levels, with blocks of 4 KiB.
const FILES: u32 = 1500;
/// The inode of the empty directory that a snapshot has in place of a subvolume.
const STUB: u64 = 2;

fn event(name: &str, path: &str) -> Value {
    json!({"event": name, "path": path})
}

fn subvolume(path: &str, source: Option<&str>) -> Vec<Value> {
    vec![json!({"event": "subvolume.create", "path": path, "source": source})]
}

#[rustfmt::skip]
fn subvolumes() -> Vec<Step> {
    let names = (1..=FILES).map(|n| n.to_string()).chain(["f".into(), "g".into()]);
    let paths = names.map(|name| format!("/a/d/{name}")).chain(["/a/d".into()]);
    let filled = paths.map(|path| json!({"event": "file.create", "path": path, "subvolume": 256}));
    vec![
        ("btrfs subvolume create a", subvolume("/a", None)),
        ("mkdir a/d; cd a/d; seq $FILES | xargs touch; seq 90000 >f; seq 9000 >g", filled.collect()),
        ("btrfs subvolume snapshot a s", subvolume("/s", Some("/a"))),
        ("echo >>s/d/f", vec![json!({"event": "file.write", "path": "/s/d/f", "subvolume": 257})]),
        ("rm a/d/g", vec![event("file.delete", "/a/d/g")]),
        ("chmod 700 a", vec![event("file.attr", "/a")]),
        ("btrfs subvolume create a/one", subvolume("/a/one", None)),
        ("btrfs subvolume create a/d/two", subvolume("/a/d/two", None)),
        ("btrfs subvolume create a/d/three", subvolume("/a/d/three", None)),
        ("btrfs subvolume snapshot -r a a/one/inner", subvolume("/a/one/inner", Some("/a"))),
        ("btrfs subvolume snapshot a t", subvolume("/t", Some("/a"))),
        ("rmdir t/one", vec![event("file.delete", "/t/one")]),
        ("btrfs subvolume snapshot t u", subvolume("/u", Some("/t"))),
        ("btrfs subvolume snapshot . top", subvolume("/top", Some("/"))),
        ("mv s a/d/two/s", vec![json!({"event": "file.rename", "old_path": "/s", "path": "/a/d/two/s"})]),
        ("btrfs property set t ro true; btrfs subvolume set-default a; btrfs subvolume set-default .", vec![]),
        ("rmdir a/d/three", vec![event("subvolume.delete", "/a/d/three")]),
    ]
}

#[rustfmt::skip]
fn moves() -> Vec<Step> {
    vec![
        ("for n in $(seq 0 2 20); do dd if=/dev/urandom of=a/d/f bs=4096 seek=$n count=1 conv=notrunc; done",
            vec![event("file.write", "/a/d/f")]),
        ("btrfs filesystem defragment -f -czstd a/d/f; btrfs filesystem defragment a", vec![]),
        ("btrfs balance start --full-balance .", vec![]),
        ("btrfs balance start -f -mconvert=single -dconvert=dup .", vec![]),
        ("btrfs scrub start -B .; fstrim .", vec![]),
        ("btrfs filesystem resize 448M .; sync; btrfs filesystem resize max .", vec![]),
    ]
}

/// The blocks that `a` wrote outlive it in its snapshots.
#[rustfmt::skip]
fn deletions() -> Vec<Step> {
    vec![
        ("touch a/one/brief; rm a/d/1; mv a/d/two/s s; btrfs subvolume delete a/one/inner a/one a/d/two a", vec![
            json!({"event": "file.rename", "old_path": "/a/d/two/s", "path": "/s"}),
            event("subvolume.delete", "/a/one/inner"), event("subvolume.delete", "/a/one"),
            event("subvolume.delete", "/a/d/two"), event("subvolume.delete", "/a"),
        ]),
        ("btrfs filesystem sync .; btrfs subvolume sync .", vec![]),
        ("rm u/d/2", vec![event("file.delete", "/u/d/2")]),
    ]
}

#[test]
fn subvolumes_and_moved_blocks_give_exactly_their_events_on_linux_6_1() -> Result<()> {
    exact_events(Kernel::V6_1)
}

#[test]
fn subvolumes_and_moved_blocks_give_exactly_their_events_on_linux_6_12() -> Result<()> {
    exact_events(Kernel::V6_12)
}

fn exact_events(kernel: Kernel) -> Result<()> {
    let steps = [subvolumes(), moves(), deletions()].concat();
    let subjects = [Subject::format(0, Btrfs, SIZE, &["-n", "4096"])?];
    let (subject, mut daemons) = (&subjects[0], rig::serve(&subjects)?);
    let vm = rig::vm(kernel, &subjects).program("btrfs");
    let mut guest = rig::plug(vm, &daemons).boot()?;
    subject.mount_without_timer(&mut guest)?;
    let start = format!("mkdir .{MARKS}; sync; : >.{MARKS}start; sync");
    subject.sh(&mut guest, &start)?;
    for (number, (script, _)) in steps.iter().enumerate() {
        let script = format!("FILES={FILES}; ({script}); sync; : >.{MARKS}{number}; sync");
        subject.sh(&mut guest, &script)?;
    }
    let listing = with_timeless_stubs(subject.unmount(&mut guest)?)?;
    guest.power_off()?;

    let report = daemons.remove(0).stop()?;
    report.check_healthy()?;
    let events = report.events.iter();
    let events: Vec<_> = events.filter(|e| e.changes_names_or_files()).collect();
    check_steps(&steps, &events)?;
    report.check_events_match(&subject.first_names()?, &listing)?;
    report.check_self_checks(2 * steps.len() as u64)?;

    let sizes = report.named("fs.resize").into_iter();
    let sizes: Vec<_> = sizes.map(|event| event["size"].as_u64()).collect();
    ensure!(
        sizes == [Some(448 << 20), Some(SIZE)],
        "resized to {sizes:?}"
    );
    let unexplained = report.named("fs.maintenance");
    ensure!(unexplained.is_empty(), "unexpected {unexplained:?}");
    let dump = oracle::dump_btrfs(&subject.image)?;
    for sign in [
        "shared block backref",
        "shared data backref",
        "type DATA|DUP",
    ] {
        ensure!(dump.contains(sign), "the disk has no {sign:?}");
    }
    subject.check_image(&listing)
}

/// Linux gives a stub the time at which it was looked up.
fn with_timeless_stubs(mut listing: Listing) -> Result<Listing> {
    let stubs = listing.entries.values_mut().filter(|e| e.inode == STUB);
    let count = stubs.map(|e| (e.mtime, e.mtime_ns) = (0, 0)).count();
    ensure!(count > 1, "the snapshots have {count} stubs");
    Ok(listing)
}

#[test]
fn snapshot_is_followed_without_reading_its_files_and_a_log_gives_no_events() -> Result<()> {
    // No two of these files fit in one leaf.
    const LEAVES: u64 = 4000;
    let dir = rig::scratch()?;
    for n in 0..LEAVES {
        fs::write(dir.path().join(format!("{n:0200}")), [b'x'; 2000])?;
    }
    let files = dir.path().to_str().context("the path is not UTF-8")?;
    let subjects = [Subject::format(
        0,
        Btrfs,
        SIZE,
        &["-n", "4096", "--rootdir", files],
    )?];
    let (subject, log) = (&subjects[0], subjects[0].path("log"));
    let vm = rig::vm(Kernel::V6_12, &subjects).program("btrfs");
    let mut guest = vm.disk(Disk::recorded(&subject.image, &log)).boot()?;
    subject.mount_without_timer(&mut guest)?;
    let script = "btrfs subvolume snapshot . s; echo new >s/new; sync s/new; sync
        btrfs subvolume delete s; btrfs filesystem sync .; btrfs subvolume sync .; sync
        echo only in the log >logged; sync logged";
    subject.sh(&mut guest, script)?;
    guest.kill();
    let claims = oracle::check_owners(&blksight(), Btrfs, &subject.image, &Listing::default())?;
    let is_logged = claims.iter().any(|claim| claim.owner["class"] == "journal");
    ensure!(is_logged, "the fsync left no log");

    // A shell is charged with the reads of the children that it has waited for.
    let (replay, mut sh) = (blksight().command("replay")?, host::command("sh")?);
    let script = r#""$0" replay --json --changes "$1" "$2" >"$3" 2>"$4"; cat /proc/$$/io"#;
    let (events, changes) = (subject.path("events"), subject.path("changes"));
    sh.args(["-ec", script]).arg(replay.get_program());
    let io = host::text(sh.args([&log, &subject.pristine, &events, &changes]))?;
    let read: u64 = io.split_whitespace().nth(1).context("no rchar")?.parse()?;
    ensure!(
        read < LEAVES * 4096,
        "it read {read} bytes, the log among them"
    );

    let events = Event::parse_all(&fs::read(events)?)?;
    let names: Vec<_> = events.iter().map(Event::name).collect();
    let expected = [
        "fs.attach",
        "subvolume.create",
        "file.create",
        "subvolume.delete",
    ];
    ensure!(names == expected, "the events are {events:#?}");
    let changes = fs::read_to_string(changes)?;
    for change in [
        "btrfs_root_item 256 refs: 1 -> 0",
        "entries[0].name_len: - -> 3",
    ] {
        ensure!(changes.contains(change), "no record says {change:?}");
    }
    Ok(())
}
