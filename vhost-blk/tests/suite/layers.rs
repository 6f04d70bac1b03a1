//! Storage layers under a device: the routes that they leave open, and the classes that they see.

use std::sync::{Arc, Mutex};
use std::{io, mem, thread};

use blksight_storage::{Buffers, CacheHint, Image, IoClass, IoHint, Route, Store, Transfer};
use blksight_vhost_blk::{Decision, Engine, Op};

use crate::support::{
    Call, Daemon, Driver, MIB, OK, Scratch, Script, Setup, Tap, assert_same, noise,
};

/// The first layer skips this much of the file, so that a route's offset is not the request's.
const SHIFT: u64 = 8192;

/// Each call's layer, method and class.
type Log = Arc<Mutex<Vec<(usize, &'static str, IoClass)>>>;

#[derive(Debug)]
struct PassThrough {
    number: usize,
    shift: u64,
    log: Log,
    below: Box<dyn Store>,
}

impl PassThrough {
    fn record(&self, method: &'static str, hint: IoHint) {
        let entry = (self.number, method, hint.io_class);
        self.log.lock().unwrap().push(entry);
    }
}

impl Store for PassThrough {
    fn size(&self) -> u64 {
        self.below.size() - self.shift
    }

    fn read(&self, into: &Buffers<'_>, offset: u64, hint: IoHint) -> io::Result<()> {
        self.record("read", hint);
        self.below.read(into, offset + self.shift, hint)
    }

    fn write(&self, from: &Buffers<'_>, offset: u64, hint: IoHint) -> io::Result<()> {
        let on_queue = thread::current().name() == Some("blk-queue-0");
        self.record(if on_queue { "inline write" } else { "write" }, hint);
        self.below.write(from, offset + self.shift, hint)
    }

    fn sync(&self) -> io::Result<()> {
        self.below.sync()
    }

    fn route(&self, transfer: &Transfer<'_>) -> Route<'_> {
        self.record("route", transfer.hint);
        let offset = transfer.offset + self.shift;
        self.below.route(&Transfer {
            offset,
            ..*transfer
        })
    }

    fn below(&self) -> Option<&dyn Store> {
        Some(&*self.below)
    }
}

fn serve_under_two_layers(setup: Setup, disk: &Scratch) -> (Daemon, Log) {
    let log = Log::default();
    let image = Image::open_layered(&disk.path, &setup.image, |mut below| {
        for (number, shift) in [(1, SHIFT), (2, 0)] {
            let log = Arc::clone(&log);
            below = Box::new(PassThrough {
                number,
                shift,
                log,
                below,
            });
        }
        below
    });
    (setup.serve_image(image.unwrap()).unwrap(), log)
}

#[track_caller]
fn assert_both_saw(log: &Log, method: &'static str, class: IoClass) {
    let calls = mem::take(&mut *log.lock().unwrap());
    assert_eq!(calls, [(2, method, class), (1, method, class)]);
}

fn hint(class: IoClass) -> CacheHint {
    let mut hint = CacheHint::default();
    hint.io_class = class;
    hint
}

/// Passes reads as metadata and writes as data, and holds whatever begins at offset 0.
fn classifier() -> Arc<Script> {
    Script::new(|request| match (request.op(), request.offset()) {
        (_, 0) => Decision::Hold,
        (Op::Read, _) => Decision::Pass(hint(IoClass::Metadata)),
        _ => Decision::Pass(hint(IoClass::Data)),
    })
}

#[test]
fn direct_transfers_under_layers_go_through_io_uring() {
    let disk = Scratch::sparse(MIB);
    let setup = Setup::new(Engine::IoUring, true).hook(&classifier());
    let (daemon, log) = serve_under_two_layers(setup, &disk);
    let (mut vm, data) = (Driver::boot(&daemon), noise(1, 4096));
    vm.ring.write(4096, &data);
    assert_both_saw(&log, "route", IoClass::Data);
    assert_same(&vm.ring.read(4096, 4096), &data);
    assert_both_saw(&log, "route", IoClass::Metadata);
    assert_same(&disk.contents()[SHIFT as usize + 4096..][..4096], &data);
}

#[test]
fn buffered_transfers_under_layers_stay_on_the_queue() {
    let (disk, tap) = (Scratch::sparse(MIB), Tap::new());
    let setup = Setup::new(Engine::Threads, false).hook(&classifier());
    let (daemon, log) = serve_under_two_layers(setup.tap(&tap), &disk);
    let mut vm = Driver::boot(&daemon);
    // Writes go to the pool until the standby thread has started.
    crate::support::eventually("a write is made inline", || {
        vm.ring.write(4096, &[1; 4096]);
        (log.lock().unwrap()).contains(&(1, "inline write", IoClass::Data))
    });
    tap.take_calls();
    assert_same(&vm.ring.read(4096, 4096), &[1; 4096]);
    assert_eq!(tap.take_calls()[0], Call::ReadCached(SHIFT + 4096));
}

#[test]
fn layers_see_the_class_of_a_held_write() {
    for setup in [Setup::default(), Setup::default().cached()] {
        let (disk, script) = (Scratch::sparse(MIB), classifier());
        let (daemon, log) = serve_under_two_layers(setup.hook(&script), &disk);
        let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
        let pending = ring.offer(&guest.write(0, &[1; 4096]));
        let mut held = script.next_held();
        held.set_hint(&hint(IoClass::Journal));
        held.complete();
        assert_eq!(ring.wait(pending).status, OK);
        assert_both_saw(&log, "write", IoClass::Journal);
    }
}

#[test]
fn layers_under_the_cache_see_the_class_of_writes_and_misses() {
    let disk = Scratch::sparse(MIB);
    let setup = Setup::default().cached().hook(&classifier());
    let (daemon, log) = serve_under_two_layers(setup, &disk);
    let mut vm = Driver::boot(&daemon);
    vm.ring.write(4096, &[1; 4096]);
    assert_both_saw(&log, "write", IoClass::Data);
    vm.ring.read(4096, 4096);
    vm.ring.read(8192, 4096);
    assert_both_saw(&log, "read", IoClass::Metadata);
}
