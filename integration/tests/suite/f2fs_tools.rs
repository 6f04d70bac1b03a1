//! What f2fs-tools write, and the kinds of F2FS that are served but not followed.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, ensure};
use blksight_spec::f2fs::{F2fsFeature, F2fsSuperBlock};
use blksight_spec::{Editor, Path, Place, View};
use blksight_vm_images::FileSystem::F2fs;
use blksight_vm_images::{Disk, Kernel, host, sparse_file};

use crate::rig::{self, Subject, blksight, each_with};

const SIZE: u64 = 256 << 20;

/// A tool's command on `$device`, and the event that it must give besides `fs.maintenance`.
const TOOLS: [(&str, Option<&str>); 3] = [
    (
        "mkdir -p /tmp/loaded/d; seq 9000 >/tmp/loaded/d/numbers; sload.f2fs -f /tmp/loaded $device",
        None,
    ),
    // A name is changed on the disk, which leaves its hash wrong.
    (
        "for at in $(dd if=$device bs=1M count=48 | grep -abo misspelt | cut -d: -f1); do
            printf M | dd of=$device bs=1 seek=$at conv=fsync
        done
        fsck.f2fs -f -y $device | grep 'FIX.*hash_code'",
        None,
    ),
    ("resize.f2fs $device", Some("fs.resize")),
];

/// The writes are replayed, so that a pause of the emulated tool is not taken for its end.
#[test]
fn events_match_across_sload_fsck_and_resize() -> Result<()> {
    let format = |index| {
        let subject = Subject::format(index, F2fs, SIZE, &[])?;
        for image in [&subject.image, &subject.pristine] {
            File::options()
                .write(true)
                .open(image)?
                .set_len(16 * SIZE)?;
        }
        Ok(subject)
    };
    let subjects = (0..TOOLS.len()).map(format).collect::<Result<Vec<_>>>()?;
    let vm = rig::vm(Kernel::V6_12, &subjects);
    let tools = ["sload.f2fs", "fsck.f2fs", "resize.f2fs", "grep"];
    let vm = tools.into_iter().fold(vm, |vm, tool| vm.program(tool));
    let disks = subjects.iter();
    let disks = disks.map(|s| Disk::recorded(&s.image, s.path("log")));
    let mut guest = disks.fold(vm, |vm, disk| vm.disk(disk)).boot()?;
    let listings = each_with(&subjects, TOOLS, |subject, (command, _)| {
        subject.mount(&mut guest, "")?;
        let script =
            "mkdir big; touch misspelt; seq 500 | (cd big; xargs touch); seq 900000 >big/1";
        subject.sh(&mut guest, script)?;
        subject.unmount(&mut guest)?;
        guest.sh(&format!("device={}; {command}", subject.device))?;
        subject.mount(&mut guest, "")?;
        subject.sh(&mut guest, "mv big/1 one; sync; rm big/2*; touch after")?;
        subject.unmount(&mut guest)
    })?;
    guest.power_off()?;

    each_with(&subjects, listings, |subject, listing| {
        let at_attach = subject.first_names()?;
        let report =
            blksight().replay(&subject.path("log"), &subject.pristine, &["--self-check"])?;
        report.check_events_match(&at_attach, &listing)?;
        report.check_self_checks(3)?;
        let names = report.events.iter().map(|event| event.name());
        let notices: Vec<_> = names.filter(|name| name.starts_with("fs.")).collect();
        let mut expected = vec!["fs.attach", "fs.maintenance"];
        expected.extend(TOOLS[subject.index].1);
        ensure!(notices == expected, "there were {notices:?}");
        subject.check_image(&listing)
    })
    .map(drop)
}

/// Edits the copy of the superblock in `block`, and leaves its checksum as it is.
fn edit_superblock(
    subject: &Subject,
    block: u64,
    edit: impl for<'a> Fn(&mut Editor<'a, F2fsSuperBlock<'a>>) -> blksight_spec::Result<()>,
) -> Result<()> {
    let image = File::options()
        .read(true)
        .write(true)
        .open(&subject.image)?;
    let (at, mut bytes) = (block * 4096 + 1024, [0; F2fsSuperBlock::FIXED_SIZE]);
    image.read_exact_at(&mut bytes, at)?;
    edit(&mut F2fsSuperBlock::edit(
        &mut bytes,
        Place::default(),
        Path::ROOT,
    ))?;
    Ok(image.write_all_at(&bytes, at)?)
}

#[test]
fn unsupported_layouts_are_blind_with_the_reason() -> Result<()> {
    let dir = rig::scratch()?;
    let second = dir.path().join("b");
    sparse_file(&second, SIZE)?;
    let mut cases = Vec::new();
    let options = ["-c", second.to_str().context("not UTF-8")?];
    cases.push((Subject::format(0, F2fs, SIZE, &options)?, "several devices"));
    for (field, value, reason) in [
        ("feature", F2fsFeature::BLKZONED.bits(), "zoned"),
        ("feature", 0x4000_0000, "feature 0x40000000"),
        ("log_blocksize", 14, "blocks of 16384 bytes"),
    ] {
        let subject = Subject::format(0, F2fs, SIZE, &[])?;
        for block in [0, 1] {
            edit_superblock(&subject, block, |sb| sb.set(field, value.into()).map(drop))?;
        }
        cases.push((subject, reason));
    }

    for (subject, reason) in cases {
        let daemon = blksight().serve(&subject.image, &[])?;
        daemon.wait_for("the first event", |events| !events.is_empty())?;
        let event = &daemon.stop()?.events[0];
        ensure!(
            event.name() == "fs.blind" && event.text("reason")?.contains(reason),
            "{event:?} does not say {reason:?}"
        );
        let volumes = blksight().inspect(&subject.image)?;
        ensure!(
            volumes[0]["fs"] == "f2fs" && volumes[0]["supported"] == false,
            "inspect gave {volumes:?}"
        );
    }
    Ok(())
}

/// The names that `ls` finds once `sload.f2fs` has put a small tree into the image.
fn load_and_list(subject: &Subject, then: impl Fn() -> Result<()>) -> Result<()> {
    let tree = subject.path("tree");
    fs::create_dir_all(tree.join("d"))?;
    for n in 0..300 {
        fs::write(tree.join(format!("d/{n}")), vec![b'x'; 50 * n])?;
    }
    let mut sload = host::command("sload.f2fs")?;
    host::bytes(sload.arg("-f").args([&tree, &subject.image]))?;
    then()?;
    let listing = blksight().ls(&subject.image, &[])?;
    ensure!(listing.entries.len() == 301, "ls gave {listing:?}");
    for n in 0..300 {
        let entry = listing.entries.get(&format!("/d/{n}").as_str().into());
        ensure!(entry.is_some_and(|e| e.size == 50 * n), "{n} is {entry:?}");
    }
    Ok(())
}

#[test]
fn second_superblock_is_used_if_the_first_is_damaged() -> Result<()> {
    let subject = Subject::format(0, F2fs, SIZE, &["-O", "sb_checksum"])?;
    load_and_list(&subject, || {
        edit_superblock(&subject, 0, |sb| sb.set("nat_blkaddr", 7).map(drop))
    })
}

#[test]
fn read_only_image_without_summaries_is_listed() -> Result<()> {
    load_and_list(&Subject::format(0, F2fs, SIZE, &["-O", "ro"])?, || Ok(()))
}
