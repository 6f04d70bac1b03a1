//! Events on standard output, and readers that do not keep up.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::thread;

use anyhow::{Context, Result, anyhow};
use blksight_integration::{Event, oracle};
use blksight_vm_images::FileSystem;

use crate::driver::{Driver, debugfs_writes};
use crate::rig::{self, Subject, blksight};

const FILES: u64 = 5000;
/// Each round changes every file, for more events in all than the daemon may queue.
const ROUNDS: u64 = 20;

#[test]
fn dash_names_standard_output() -> Result<()> {
    let subject = &Subject::of(&rig::file_systems()?[..1])?[0];
    let (stream, end) = io::pipe()?;
    let daemon = blksight().serve_into(&subject.image, &["--events", "-"], end.into())?;
    daemon.stop()?;
    assert!(io::read_to_string(stream)?.contains(r#""event":"fs.attach""#));
    Ok(())
}

#[test]
fn stalled_or_closed_reader_never_stalls_the_guest() -> Result<()> {
    let format = |index| {
        let options = ["-t", "ext2", "-b", "4096", "-I", "128", "-N", "6000"];
        Subject::format(index, FileSystem::Ext4, 16 << 20, &options)
    };
    let subjects = [format(0)?, format(1)?];
    // Without a journal, each round is reported at the latest when its driver disconnects.
    let for_each_file = |line: &dyn Fn(u64) -> String| {
        let script: String = (0..FILES).map(line).collect();
        debugfs_writes(&subjects[0].pristine, &script)
    };
    let files = for_each_file(&|file| format!("mknod {file} p\n"))?;
    let chown = |uid| for_each_file(&|file| format!("sif {file} uid {uid}\n"));
    let owners = [chown(1)?, chown(2)?];
    for subject in &subjects {
        let image = File::options().write(true).open(&subject.image)?;
        (files.iter()).try_for_each(|it| image.write_all_at(&it.data, it.offset))?;
    }

    let (mut stalled, stalled_end) = io::pipe()?;
    let (closed, closed_end) = io::pipe()?;
    let daemons = [
        blksight().serve_into(&subjects[0].image, &[], stalled_end.into())?,
        blksight().serve_into(&subjects[1].image, &[], closed_end.into())?,
    ];
    drop(closed);

    for (daemon, rounds) in daemons.iter().zip([ROUNDS, 2]) {
        for writes in owners.iter().cycle().take(rounds.try_into()?) {
            Driver::connect(&daemon.socket())?.write(writes)?;
        }
    }

    let reader = thread::spawn(move || {
        let mut stream = Vec::new();
        stalled.read_to_end(&mut stream).map(|_| stream)
    });
    for (subject, daemon) in subjects.iter().zip(daemons) {
        daemon.stop()?;
        oracle::fsck(subject.fs, &subject.image)?;
    }
    let stream = reader
        .join()
        .map_err(|_| anyhow!("the reader panicked"))??;

    let (mut delivered, mut dropped) = (0, 0);
    for event in Event::parse_all(&stream)? {
        match event.name() {
            "events.dropped" => dropped += event.number("count").context("in events.dropped")?,
            _ => delivered += 1,
        }
    }
    assert!(dropped > 0, "all {delivered} events were queued");
    // Each round also has disk.connect, fs.maintenance and disk.disconnect. The other two events
    // are fs.attach and policy.inactive.
    assert_eq!(delivered + dropped, (FILES + 3) * ROUNDS + 2);
    Ok(())
}
