//! Changes that are easy to miss: through another name, or with the time set back.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use blksight_integration::{Daemon, Event};
use blksight_vm_images::FileSystem::{self, Btrfs, Ext4, F2fs};
use blksight_vm_images::{Guest, Kernel};
use serde_json::json;

use crate::rig::{self, Subject, blksight};

/// A file system, the options for its mkfs, and those for mount.
type Variant = (FileSystem, &'static str, &'static str);

/// A script that runs in the watched directory, and the events that it gives.
type Step = (&'static str, &'static [&'static str]);

/// `commit` leaves dirty data in the page cache. `move` has the file system move a file's blocks.
fn prelude(subject: &Subject) -> String {
    let (commit, mover) = match subject.fs {
        // With `data=journal`, Linux declines to move blocks.
        Ext4 => (
            "sync .",
            r#"e4defrag $1 || grep " ${PWD%/w} .*data=journal" /proc/mounts"#,
        ),
        Btrfs => (
            "btrfs filesystem label .. $(cat /proc/sys/kernel/random/uuid)",
            "btrfs filesystem defragment -f $1; btrfs balance start -d ..",
        ),
        // Linux 5.10 declines to defragment a file on so small an F2FS.
        F2fs => (
            "mktemp -d -p ..; sync ..",
            "f2fs_io defrag_file 0 1048576 $1 || uname -r | grep ^5.10",
        ),
    };
    format!(
        "cd w
        old() {{ touch -t 202001010000 $*; }}
        poke() {{ printf $2 | dd of=$1 conv=notrunc; old $1; }}
        commit() {{ {commit}; }}
        move() {{ {mover}; }}"
    )
}

/// `big` is in pieces, so that defragmenting has something to do.
const SETUP: &str = "ln -sf /proc/mounts /etc/mtab; mkdir w; echo small >w/small
    for i in 1 2 3; do for f in big pad; do seq ${i}0000 ${i}9999 >>$f; sync; done; done
    rm pad; mv big w; truncate -s 1M w/sparse; touch -t 202001010000 w/*";

const BACKDATED: &[Step] = &[
    ("poke small A", &["write /w/small"]),
    ("poke big A", &["write /w/big"]),
    ("poke sparse A", &["write /w/sparse"]),
    ("touch -a big; sync; move big", &[]),
    (
        "touch -a big small; chmod 644 big small; cat big >/dev/null",
        &[],
    ),
    (
        "poke big B; chmod 600 big",
        &["write /w/big", "attr /w/big"],
    ),
];

/// The inode is committed before the data is written. Its ctime may have only whole seconds.
const LATE: &[Step] = &[
    ("sleep 1; poke small C; commit", &["write /w/small"]),
    ("poke big C; commit", &["write /w/big"]),
];

const LINKED: &[Step] = &[
    ("ln small ../a", &[]),
    ("echo more >>../a", &["write /w/small"]),
    ("ln small twin; ln small ignored", &["link /w/twin"]),
    ("old ../a", &["write /w/small", "write /w/twin"]),
    ("poke ../a D", &["write /w/small", "write /w/twin"]),
    ("chmod 666 ../a", &["attr /w/small", "attr /w/twin"]),
];

#[test]
fn backdated_writes_and_writes_through_other_names_are_reported() -> Result<()> {
    let variants = [
        (Ext4, "-b 4096 -O inline_data", "commit=300"),
        (Btrfs, "", "commit=300"),
        (F2fs, "", "background_gc=off"),
    ];
    run(Kernel::V5_10, &variants)
}

#[test]
#[ignore = "long"]
fn backdated_writes_are_reported_however_data_is_stored() -> Result<()> {
    let variants = [
        (Ext4, "-b 1024 -I 128", "commit=300"),
        (Ext4, "-b 4096", "commit=300,data=journal"),
        (Ext4, "-b 4096 -O ^has_journal", ""),
        (Ext4, "-b 4096", "noload"),
        (Btrfs, "", "commit=300,nodatacow"),
        (Btrfs, "", "commit=300,compress=zstd"),
        (F2fs, "", "background_gc=off,mode=lfs,noinline_data"),
    ];
    // Compressed data is not compared in a commit that also has a `chmod`. On Linux 5.10, the step
    // that does both sometimes gives no write.
    run(Kernel::V6_1, &variants)
}

fn run(oldest: Kernel, variants: &[Variant]) -> Result<()> {
    let chosen = rig::file_systems()?;
    let variants: Vec<_> = variants
        .iter()
        .filter(|it| chosen.contains(&it.0))
        .collect();
    let (mut subjects, mut daemons) = (Vec::new(), Vec::new());
    for (index, (fs, mkfs, _)) in variants.iter().enumerate() {
        let mkfs: Vec<_> = mkfs.split_whitespace().collect();
        let subject = Subject::format(index, *fs, 256 << 20, &mkfs)?;
        let keys = "verify = 'enforce'\nwatch = ['/w/**', '/mark*']\nignore = ['/w/ignored']";
        daemons.push(blksight().serve_configured(&subject.image, "d", keys)?);
        subjects.push(subject);
    }
    let programs = ["btrfs", "e4defrag", "f2fs_io"].into_iter();
    let vm = programs.fold(rig::vm(Kernel::V6_12, &subjects).since(oldest), |vm, it| {
        vm.program(it)
    });
    let mut guest = rig::plug(vm, &daemons).boot()?;
    let disks = subjects.iter().zip(&daemons).zip(variants);
    rig::all(disks.map(|((subject, daemon), variant)| {
        subject.mount(&mut guest, variant.2)?;
        let tried = try_steps(subject, daemon, &mut guest);
        tried.with_context(|| format!("on {variant:?}"))
    }))?;
    guest.power_off()?;
    rig::all(daemons.into_iter().map(|it| it.stop()?.check_healthy()))
}

fn try_steps(subject: &Subject, daemon: &Daemon, guest: &mut Guest) -> Result<()> {
    let mut marks = 0..;
    // Returns the events of the script. It waits for at least `count` before it commits any more.
    let mut events_of = |script: &str, count: usize| {
        let known = daemon.events()?.len();
        subject.sh(guest, &format!("{script}; sync"))?;
        let waited = daemon.wait_for("events", |events| events.len() >= known + count);
        waited.with_context(|| format!("after `{script}`"))?;
        let mark = format!("/mark{}", marks.next().unwrap_or(0));
        subject.sh(guest, &format!(": >.{mark}; sync"))?;
        let is_mark = |event: &Event| event["path"] == mark.as_str();
        let mut events = daemon.wait_for(&mark, |events| events.iter().any(is_mark))?;
        events.drain(..known);
        events.retain(|event| event.changes_names_or_files() && !is_mark(event));
        anyhow::Ok(events)
    };
    events_of(SETUP, 0)?;
    let (prelude, mut last) = (prelude(subject), Vec::new());
    for (script, expected) in [BACKDATED, LATE, LINKED].concat() {
        last = events_of(&format!("{prelude}\n{script}"), expected.len())?;
        let brief = |it: &Event| Ok(format!("{} {}", &it.name()[5..], it.text("path")?));
        let found = last.iter().map(brief).collect::<Result<Vec<_>>>()?;
        ensure!(found == expected, "`{script}` gives {last:#?}");
    }
    let names = ["/a", "/w/ignored", "/w/small", "/w/twin"].map(|it| json!(it).to_string());
    for event in last {
        let paths = event["paths"].as_array().context("no paths")?.iter();
        let paths: BTreeSet<_> = paths.map(ToString::to_string).collect();
        ensure!(paths.iter().eq(&names), "{event:?}");
    }
    subject.unmount(guest).map(drop)
}
