//! Host power cuts and failed syncs, checked against what has reached the backing store.

mod history;
mod recorder;

use std::sync::Arc;
use std::{env, fs, thread};

use blksight_storage::Format;
use blksight_vhost_blk::{Decision, Engine, Error, Held, Hook, Request};
use fastrand::Rng;

use self::history::{BLANK, History, SIZE, after_cut};
use self::recorder::{Entry, Recorder};
use crate::support::{Driver, FLUSH, IOERR, LINUX, Scratch, Setup, pass, qemu_img, run};

/// Holds every flush and some changes, and completes each on a thread of its own.
struct Holder;

impl Hook for Holder {
    fn decide(&self, request: &Request<'_>) -> Decision {
        match request.offset() / 4096 % 2 {
            0 => Decision::Hold,
            _ => pass(),
        }
    }

    fn hold(&self, request: Held) {
        thread::spawn(|| request.complete());
    }
}

fn held(setup: Setup) -> Setup {
    setup.hook(&Arc::new(Holder))
}

fn seeds() -> impl Iterator<Item = Rng> {
    let count = env::var("BLKSIGHT_CUTS").map_or(1, |count| count.parse().unwrap());
    (0..count).map(Rng::with_seed)
}

fn record(setup: Setup, start: &[u8], features: u64, rng: &mut Rng) -> (History, Vec<Entry>) {
    let disk = Recorder::with(start);
    let daemon = setup.serve(&disk.path);
    let mut vm = Driver::boot_with(&daemon, features);
    let history = History::make(&mut vm, &disk, features & FLUSH != 0, rng);
    // What is written and synced on the way out is left out.
    let entries = std::mem::take(&mut disk.recording().entries);
    (history, entries)
}

/// Cuts the power after every entry.
fn check_raw(history: &History, entries: &[Entry], rng: &mut Rng) -> Result<(), String> {
    (0..=entries.len())
        .try_for_each(|cut| history.check(&after_cut(&[BLANK; SIZE], &entries[..cut], rng), cut))
}

fn assert_raw_is_durable(change: fn(Setup) -> Setup, features: u64) {
    for mut rng in seeds() {
        for setup in Setup::each().map(change) {
            let (history, entries) = record(setup, &[BLANK; SIZE], features, &mut rng);
            check_raw(&history, &entries, &mut rng).unwrap();
        }
    }
}

#[test]
fn power_cut_loses_no_flushed_write() {
    assert_raw_is_durable(|setup| setup, LINUX);
}

#[test]
fn power_cut_loses_no_flushed_write_that_was_held() {
    assert_raw_is_durable(held, LINUX);
}

#[test]
fn power_cut_loses_no_flushed_write_behind_a_cache() {
    assert_raw_is_durable(Setup::cached, LINUX);
}

#[test]
fn power_cut_loses_no_answered_write_of_a_driver_without_flush() {
    assert_raw_is_durable(held, LINUX & !FLUSH);
    assert_raw_is_durable(Setup::cached, LINUX & !FLUSH);
}

#[test]
fn oracle_detects_storage_that_stops_syncing() {
    let rng = &mut Rng::with_seed(0);
    let (history, mut entries) = record(Setup::default(), &[BLANK; SIZE], LINUX, rng);
    let is_sync = |entry: &Entry| matches!(entry, Entry::Sync);
    let half = entries.len() / 2;
    for entry in entries[half..].iter_mut().filter(|entry| is_sync(entry)) {
        *entry = Entry::Write(0, Vec::new());
    }
    assert!(check_raw(&history, &entries, rng).is_err());
}

/// Small clusters make for many tables. `qemu-img` reads what each cut leaves.
#[test]
fn power_cut_leaves_qcow2_consistent_and_with_every_flushed_write() {
    let scratch = Scratch::with(&[BLANK; SIZE]);
    let flags = format!("-o cluster_size=1k -F raw -b {}", scratch.path.display());
    let start = fs::read(qemu_img::create(&scratch, "top", &flags)).unwrap();
    let (file, found) = (scratch.beside("cut"), scratch.beside("found"));
    for mut rng in seeds() {
        for (setup, features) in [
            (qemu_img::setup(false), LINUX),
            (held(qemu_img::setup(true).cached()), LINUX),
            (qemu_img::setup(false), LINUX & !FLUSH),
        ] {
            let (history, entries) = record(setup, &start, features, &mut rng);
            // Just before a sync, the most writes are not yet durable.
            let syncs = (0..entries.len()).filter(|at| matches!(entries[*at], Entry::Sync));
            for cut in rng.choose_multiple(syncs, 30) {
                fs::write(&file, after_cut(&start, &entries[..cut], &mut rng)).unwrap();
                qemu_img::assert_consistent(&file);
                run("qemu-img convert -f qcow2", &[&file, &found]);
                history.check(&fs::read(&found).unwrap(), cut).unwrap();
            }
        }
    }
}

#[test]
fn no_flush_on_any_queue_or_connection_hides_a_failed_sync() {
    let scratch = Scratch::with(&[BLANK; SIZE]);
    let qcow2 = fs::read(qemu_img::convert(&scratch, "top", "")).unwrap();
    for setup in [
        Setup::new(Engine::IoUring, true),
        held(Setup::new(Engine::Threads, false)),
        Setup::default().cached(),
        qemu_img::setup(false),
    ] {
        let disk = match setup.image.format {
            Some(Format::Qcow2) => Recorder::with(&qcow2),
            _ => Recorder::with(&scratch.contents()),
        };
        let mut daemon = setup.serve(&disk.path);
        let mut vm = Driver::boot(&daemon);
        let mut rings: Vec<_> = (1..4).map(|index| vm.add_ring(index)).collect();
        vm.ring.write(0, &[1; 4096]);
        disk.recording().fails_once = true;
        let pending: Vec<_> = (0..12)
            .map(|turn| rings[turn % 3].offer(&vm.guest.flush()))
            .collect();
        for (turn, pending) in pending.into_iter().enumerate() {
            assert_eq!(rings[turn % 3].wait(pending).status, IOERR);
        }

        drop((vm, rings));
        let mut vm = Driver::boot(&daemon);
        assert_eq!(vm.ring.status(&vm.guest.flush()), IOERR);
        drop(vm);
        let mut vm = Driver::boot_with(&daemon, LINUX & !FLUSH);
        assert_eq!(vm.ring.status(&vm.guest.write(0, &[2; 4096])), IOERR);
        assert!(matches!(daemon.stop(), Err(Error::Flush { .. })));
    }
}
