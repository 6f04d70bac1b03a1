//! Events on standard output, and readers that do not keep up.

use std::io::{self, Read};
use std::thread;

use anyhow::{Context, Result, anyhow};
use blksight_integration::{Event, oracle};
use blksight_vm_images::Kernel;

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
    let fs = rig::file_systems()?[0];
    let subjects = Subject::of(&[fs, fs])?;
    let (mut stalled, stalled_end) = io::pipe()?;
    let (closed, closed_end) = io::pipe()?;
    let daemons = [
        blksight().serve_into(&subjects[0].image, &[], stalled_end.into())?,
        blksight().serve_into(&subjects[1].image, &[], closed_end.into())?,
    ];
    drop(closed);

    let mut guest = rig::plug(rig::vm(Kernel::V6_1, &subjects), &daemons).boot()?;
    for (subject, rounds) in subjects.iter().zip([ROUNDS, 2]) {
        subject.mount_without_timer(&mut guest)?;
        let script = format!(
            "mkdir d; cd d; seq {FILES} | xargs touch; sync
            for round in $(seq {rounds}); do chown $round *; sync; done"
        );
        subject.sh(&mut guest, &script)?;
        subject.unmount(&mut guest)?;
    }
    guest.power_off()?;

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
    // The rest are the directory's creation, fs.attach, disk.connect and disk.disconnect.
    assert_eq!(delivered + dropped, FILES * (1 + ROUNDS) + 4);
    Ok(())
}
