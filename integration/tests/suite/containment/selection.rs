//! What patterns select among snapshots, deep trees and many links, and how much is read for that.

use std::collections::HashMap;
use std::fs;

use anyhow::{Context, Result, ensure};
use blksight_integration::oracle::number_after;
use blksight_vm_images::FileSystem::Btrfs;
use blksight_vm_images::{Disk, Kernel, Vm, wait_until};

use super::commits::Sample;
use crate::driver::{BLOCK, Driver, Write};
use crate::fleet::{Fleet, disk};
use crate::rig::{Subject, blksight};

const DEBUG: &str = "BLKSIGHT_LOG=debug";
const FILES: u64 = 500;
const SNAPSHOTS: u64 = 20;

/// How many files the first selection has read, and how many bytes of names it has matched.
fn work(fleet: &Fleet) -> Result<[u64; 2]> {
    let line = wait_until("the selection", || {
        let log = fleet.process.health().log();
        Ok(log
            .lines()
            .find(|it| it.contains("selected the files"))
            .map(String::from))
    })?;
    Ok([
        number_after(&line, "files=")?,
        number_after(&line, "name_bytes=")?,
    ])
}

/// `make PATH WORD` gives a file one block, by which it can be found in the image.
const MAKE: &str = "make() { printf '%-4096s' \"@@$2\" >$1; }
    snap() { btrfs subvolume snapshot $* >/dev/null; }";

/// The source matches no pattern. The blocks whose word begins with `kept` are in a snapshot's
/// `usr`.
const BEFORE: &str = "btrfs subvolume create live; mkdir snaps later; cd live
    mkdir -p usr/many home/dir/sub; for i in $(seq $files); do make usr/many/$i $i; done
    make usr/file kept-by-all; make home/file free-in-all; make home/dir/sub/file kept-since-moved
    make home/linked kept-since-linked
    for i in $(seq $snapshots); do
        make usr/version kept-by-$i; make home/version free-in-$i
        case $i in
            5) mv home/dir usr;; 6) mv usr/dir home;;
            8) ln home/linked usr;; 9) rm usr/linked;;
        esac
        snap . ../snaps/$i
    done
    btrfs subvolume delete ../snaps/3; snap ../snaps/4 ../snaps/second
    btrfs subvolume create ../snaps/7/usr/nested; make ../snaps/7/usr/nested/file kept-nested
    make usr/version kept-once-renamed; snap . ../later/one; make usr/version free-live; sync";

const AFTER: &str = "cd live
    make usr/new kept-by-new-snapshot; snap . ../snaps/new0; rm usr/new
    mv ../later/one ../snaps/renamed; sync
    make ../snaps/2/usr/added kept-added; make usr/version free-latest
    echo more >>../snaps/2/home/version; sync";

#[test]
fn snapshots_are_read_only_where_they_differ_and_each_block_is_protected() -> Result<()> {
    let subject = Subject::format(0, Btrfs, 128 << 20, &["-m", "single"])?;
    let config = |keys| disk("d", &subject.image, &format!("verify = 'enforce'\n{keys}"));
    let fleet = Fleet::start_under(DEBUG, &config(""), |_| Ok(()))?;
    let vm = Vm::new(Kernel::V6_12).file_system(Btrfs).program("btrfs");
    let mut guest = vm.disk(Disk::vhost_user(fleet.path("d"))).boot()?;
    subject.mount(&mut guest, "commit=300,nodiscard")?;
    let sizes = format!("files={FILES} snapshots={SNAPSHOTS}");
    subject.sh(&mut guest, &format!("{MAKE}\n{sizes}\n{BEFORE}"))?;

    fleet.write_config(&config("protect = ['/snaps/*/usr/**']"))?;
    fleet.run("reload")?;
    let [files, name_bytes] = work(&fleet)?;
    ensure!(
        (FILES..FILES + 5 * SNAPSHOTS).contains(&files),
        "it read {files} files"
    );
    ensure!(
        name_bytes < 20 * FILES + 300 * SNAPSHOTS,
        "it matched {name_bytes} bytes"
    );

    subject.sh(&mut guest, &format!("{MAKE}\n{AFTER}"))?;
    guest.sh(&format!("umount {}", subject.mount_point))?;
    guest.power_off()?;
    let events = fs::read_to_string(fleet.path("events"))?;
    ensure!(!events.contains("violation") && !events.contains("fs.blind"));

    let (image, mut blocks) = (fs::read(&subject.image)?, HashMap::new());
    for (offset, block) in (0..).step_by(BLOCK).zip(image.chunks(BLOCK)) {
        let word = block.strip_prefix(b"@@").map(String::from_utf8_lossy);
        blocks.extend(word.map(|word| (word.trim().to_owned(), offset)));
    }
    let kept = "by-all since-moved since-linked by-1 by-4 by-11 by-20 nested once-renamed \
        by-new-snapshot added";
    let kept = kept.split(' ').map(|it| (format!("kept-{it}"), true));
    let free = "in-all in-1 in-20 latest"
        .split(' ')
        .map(|it| (format!("free-{it}"), false));
    let mut driver = fleet.driver("d")?;
    for (word, is_kept) in kept.chain(free) {
        let offset = *blocks
            .get(&word)
            .with_context(|| format!("no block has {word}"))?;
        let data = vec![0; BLOCK];
        let is_refused = driver.write(&[Write { offset, data }]).is_err();
        ensure!(is_refused == is_kept, "{word}: refused is {is_refused}");
    }
    Ok(())
}

/// Only a file that is new to the patterns may still receive its content.
#[test]
fn empty_file_stays_protected_when_it_gains_a_name() -> Result<()> {
    let before = "mkdir etc\nmkdir d\ncd etc\nwrite /dev/null f";
    let change = "ln etc/f d/f\nsif etc/f links_count 2\nln d etc/d\nunlink d\n\
        unlink etc/d/..\nln etc etc/d/..\nsif / links_count 4\nsif etc links_count 3";
    let mut sample = Sample::new(16, "", before, change)?;
    let keys = "verify = 'enforce'\nprotect = ['/etc/**']";
    let daemon = blksight().serve_configured(&sample.image("d")?, "d", keys)?;
    let mut driver = Driver::connect(&daemon.socket())?;
    driver.write(sample.all())?;
    sample.next_commit("sif etc/f uid 7")?;
    ensure!(driver.write(sample.all()).is_err(), "the change was made");
    assert_eq!(daemon.stop()?.named("violation")[0]["policy"], "protect");
    Ok(())
}

#[test]
fn deep_tree_is_matched_one_name_at_a_time() -> Result<()> {
    const DEPTH: usize = 1000;
    let sample = Sample::new(24, "", &"mkdir d\ncd d\n".repeat(DEPTH), "mkdir made")?;
    let config = disk("d", &sample.image("d")?, "protect = ['**/d']");
    let [files, name_bytes] = work(&Fleet::start_under(DEBUG, &config, |_| Ok(()))?)?;
    ensure!(
        files == DEPTH as u64 && name_bytes < 10 * files,
        "{files}, {name_bytes}"
    );
    Ok(())
}

#[test]
fn without_watch_patterns_an_inode_has_one_event_that_lists_its_names() -> Result<()> {
    const NAMES: usize = 20;
    let links: String = (1..NAMES).map(|name| format!("ln 0 {name}\n")).collect();
    let before = format!("mknod 0 p\n{links}sif 0 links_count {NAMES}");
    let sample = Sample::new(16, "", &before, "sif 0 uid 7")?;
    for (keys, count) in [("", 1), ("watch = ['/**']", NAMES)] {
        let daemon = blksight().serve_configured(&sample.image("d")?, "d", keys)?;
        Driver::connect(&daemon.socket())?.write(sample.all())?;
        let report = daemon.stop()?;
        let events = report.named("file.attr");
        let lists = events.iter().filter_map(|it| it["paths"].as_array());
        assert_eq!(events.len(), count);
        assert_eq!(lists.map(Vec::len).collect::<Vec<_>>(), [NAMES]);
    }
    Ok(())
}
