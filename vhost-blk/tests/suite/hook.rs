//! What a hook sees, and what each of its answers does.

use std::sync::{Arc, Barrier, Mutex};
use std::thread;

use blksight_vhost_blk::DeviceEvent::{Connected, Disconnected, Reset};
use blksight_vhost_blk::{Decision, DeviceEvent, Engine, Held, Hook, Op, Request};
use vhost::vhost_user::VhostUserFrontend;

use crate::support::{
    Call, Driver, IOERR, MIB, OK, Scratch, Script, Setup, Tap, Verdict, Vmm, alone, assert_same,
    eventually, noise, pass, wait_until_idle,
};

#[test]
fn hook_sees_each_valid_request_and_can_peek_at_a_write() {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let log = Arc::clone(&seen);
    let script = Script::new(move |request| {
        let mut bytes = [0; 2];
        let peeked = [510, 511].map(|at| request.peek(at, &mut bytes).then_some(bytes));
        let entry = (request.op(), request.offset(), request.len(), peeked);
        log.lock().unwrap().push(entry);
        pass()
    });
    let disk = Scratch::sparse(MIB);
    let daemon = Setup::default().hook(&script).serve(&disk.path);
    let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
    let data = noise(1, 512);
    ring.run(&guest.write(1024, &data).cut(&[527, 1]));
    ring.run(&guest.read(512, 1024));
    ring.run(&guest.read(MIB as u64, 512));
    ring.run(&guest.flush());
    ring.run(&guest.discard(4096, 8192));
    ring.run(&guest.write_zeroes(8192, 512, true));
    let expected = [
        (Op::Write, 1024, 512, [Some([data[510], data[511]]), None]),
        (Op::Read, 512, 1024, [None; 2]),
        (Op::Flush, 0, 0, [None; 2]),
        (Op::Discard, 4096, 8192, [None; 2]),
        (Op::WriteZeroes, 8192, 512, [None; 2]),
    ];
    assert_eq!(*seen.lock().unwrap(), expected);
}

#[test]
fn refused_request_fails_and_changes_nothing() {
    let contents = noise(1, MIB);
    let disk = Scratch::with(&contents);
    let script = Script::new(|request| match request.offset() {
        0 => Decision::Refuse,
        _ => Decision::Hold,
    });
    let daemon = Setup::default().hook(&script).serve(&disk.path);
    let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
    assert_eq!(ring.status(&guest.write(0, &[1; 512])), IOERR);
    assert_eq!(ring.status(&guest.discard(0, 4096)), IOERR);
    let pending = ring.offer(&guest.write(512, &[1; 512]));
    script.next_held().refuse();
    assert_eq!(ring.wait(pending).status, IOERR);
    assert_same(&disk.contents(), &contents);
}

#[test]
fn held_write_stores_its_private_copy_and_answers_only_when_completed() {
    for setup in Setup::each() {
        let (disk, script) = (Scratch::sparse(MIB), Script::holding_from(0));
        let daemon = setup.hook(&script).serve(&disk.path);
        let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
        let data = noise(1, 4096);
        let request = guest.write(512, &data).cut(&[1000]);
        let pending = ring.offer(&request);
        let mut held = script.next_held();
        guest.put(request.data_address(), &[0xbd; 4096]);
        assert_eq!(
            (held.op(), held.offset(), held.len()),
            (Op::Write, 512, 4096)
        );
        assert_same(held.data(), &data);
        assert_same(&disk.contents(), &[0; MIB]);

        held.execute().unwrap();
        assert_same(&disk.contents()[512..][..4096], &data);
        assert!(!ring.is_answered(&pending));
        // It is not written a second time.
        daemon.image.write_at(b"later", 512).unwrap();
        held.complete();
        assert_eq!(ring.wait(pending).status, OK);
        assert_eq!(&disk.contents()[512..517], b"later");
    }
}

#[test]
fn dropped_request_of_any_kind_is_carried_out() {
    let (disk, script) = (Scratch::with(&[7; 8192]), Script::holding_from(0));
    let daemon = Setup::default().hook(&script).serve(&disk.path);
    let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
    let requests = [
        guest.write(0, &[1; 512]),
        guest.write_zeroes(512, 512, false),
        guest.discard(4096, 4096),
        guest.flush(),
        guest.read(0, 1536),
    ];
    let answers = requests.map(|request| {
        let pending = ring.offer(&request);
        drop(script.next_held());
        ring.wait(pending)
    });
    assert!(answers.iter().all(|answer| answer.status == OK));
    assert_same(
        &answers[4].data,
        [[1; 512], [0; 512], [7; 512]].as_flattened(),
    );
}

#[test]
fn held_write_dropped_on_the_queue_may_overlap_one_of_its_batch() {
    /// Drops each held request at once, and blocks the queue at a flush.
    struct DropsAtOnce(Barrier);

    impl Hook for DropsAtOnce {
        fn decide(&self, request: &Request<'_>) -> Decision {
            if request.op() == Op::Flush {
                self.0.wait();
                self.0.wait();
            }
            match request.offset() {
                0 => pass(),
                _ => Decision::Hold,
            }
        }
    }

    for setup in Setup::each() {
        let (disk, hook) = (Scratch::sparse(MIB), Arc::new(DropsAtOnce(Barrier::new(2))));
        let daemon = setup.hook(&hook).serve(&disk.path);
        let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
        let flush = ring.offer(&guest.flush());
        hook.0.wait();
        let [passed, held] = [0, 4096].map(|offset| ring.offer(&guest.write(offset, &[1; 8192])));
        hook.0.wait();
        assert_eq!(
            [flush, passed, held].map(|it| ring.wait(it).status),
            [OK; 3]
        );
        assert_same(&disk.contents()[..12288], &[1; 12288]);
    }
}

#[test]
fn held_request_stalls_no_other() {
    for setup in Setup::each() {
        let (disk, script) = (Scratch::sparse(MIB), Script::holding_from(4096));
        let daemon = setup.hook(&script).serve(&disk.path);
        let mut vm = Driver::boot(&daemon);
        let pending = vm.ring.offer(&vm.guest.write(4096, &[1; 512]));
        let held = script.next_held();
        vm.ring.round_trip();
        vm.add_ring(1).round_trip();
        assert_eq!(vm.ring.status(&vm.guest.flush()), OK);
        daemon.image.drain_writes();
        assert!(!vm.ring.is_answered(&pending));
        held.complete();
        assert_eq!(vm.ring.wait(pending).status, OK);
    }
}

#[test]
fn held_writes_beyond_the_budget_wait_in_order() {
    let (disk, script) = (Scratch::sparse(80 * MIB), Script::holding_from(4096));
    let daemon = Setup::default().hook(&script).serve(&disk.path);
    let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
    let large = guest.write(4096, &vec![1; 33 * MIB]);
    let small = guest.write(8192, &[1; 512]);
    let pending = [&large, &large, &small].map(|request| ring.offer(request));
    let first = script.next_held();
    ring.round_trip();
    assert!(script.try_next_held().is_none());

    first.refuse();
    let (second, third) = (script.next_held(), script.next_held());
    assert_eq!((second.offset(), third.offset()), (4096, 8192));
    second.refuse();
    third.complete();
    assert_eq!(pending.map(|it| ring.wait(it).status), [IOERR, IOERR, OK]);
}

#[test]
fn stopping_disabling_and_resetting_wait_for_a_held_request() {
    alone(|| {
        let ways: [fn(&mut Vmm); 3] = [
            |vmm| assert_eq!(vmm.stop(0), 1),
            |vmm| vmm.enable(0, false),
            |vmm| vmm.socket.reset_device().unwrap(),
        ];
        for halt in ways {
            let (disk, script) = (Scratch::sparse(MIB), Script::holding_from(0));
            let daemon = Setup::default().hook(&script).serve(&disk.path);
            let Driver { vmm, guest, ring } = &mut Driver::boot(&daemon);
            let pending = ring.offer(&guest.write(0, &[1; 512]));
            thread::scope(|scope| {
                let held = script.next_held();
                let halting = scope.spawn(|| halt(vmm));
                wait_until_idle();
                assert!(!halting.is_finished());
                assert!(!script.events().contains(&Reset));
                held.complete();
            });
            assert!(ring.is_answered(&pending));
        }
    });
}

#[test]
fn write_held_when_the_vmm_exits_lands_before_the_disconnect() {
    alone(|| {
        let (disk, script) = (Scratch::sparse(MIB), Script::holding_from(0));
        let daemon = Setup::default().hook(&script).serve(&disk.path);
        let mut vm = Driver::boot(&daemon);
        let _pending = vm.ring.offer(&vm.guest.write(0, &[1; 512]));
        let held = script.next_held();
        drop(vm);
        wait_until_idle();
        assert_eq!(script.events(), [Connected]);
        held.complete();
        script.expect_events(&[Connected, Disconnected]);
        assert_same(&disk.contents()[..512], &[1; 512]);
    });
}

#[test]
fn drain_waits_for_a_write_that_is_still_being_decided() {
    alone(|| {
        let gate = Arc::new(Barrier::new(2));
        let inside = Arc::clone(&gate);
        let script = Script::new(move |_| {
            inside.wait();
            inside.wait();
            pass()
        });
        for setup in Setup::each() {
            let disk = Scratch::sparse(MIB);
            let daemon = setup.hook(&script).serve(&disk.path);
            let mut vm = Driver::boot(&daemon);
            let _pending = vm.ring.offer(&vm.guest.write(0, &[1; 512]));
            gate.wait();
            let image = Arc::clone(&daemon.image);
            let drain = thread::spawn(move || {
                image.drain_writes();
                disk.contents()
            });
            wait_until_idle();
            gate.wait();
            assert_same(&drain.join().unwrap()[..512], &[1; 512]);
        }
    });
}

#[test]
fn drain_waits_for_earlier_changes_while_later_ones_flow() {
    alone(|| {
        let (disk, script, tap) = (Scratch::sparse(MIB), Script::passing(), Tap::new());
        let setup = Setup::new(Engine::Threads, false).hook(&script).tap(&tap);
        let daemon = setup.serve(&disk.path);
        let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
        let changes = [
            (guest.write(8192, &[1; 512]), Call::Write(8192)),
            (guest.discard(8192, 4096), Call::Fallocate(8192)),
            (guest.write_zeroes(8192, 4096, false), Call::Fallocate(8192)),
        ];
        for (request, call) in changes {
            tap.on(call, Verdict::Stall);
            let earlier = ring.offer(&request);
            tap.wait_for_stalls(1);
            let image = Arc::clone(&daemon.image);
            let drain = thread::spawn(move || image.drain_writes());
            wait_until_idle();
            ring.round_trip();
            assert!(!drain.is_finished());
            tap.clear_faults();
            eventually("the drain ends", || drain.is_finished());
            assert_eq!(ring.wait(earlier).status, OK);
        }
    });
}

#[test]
fn panic_in_the_hook_neither_stops_nor_alters_io() {
    struct Faulty;

    impl Hook for Faulty {
        fn decide(&self, request: &Request<'_>) -> Decision {
            assert_ne!(request.offset(), 0, "a fault in decide");
            Decision::Hold
        }

        fn hold(&self, _request: Held) {
            panic!("a fault in hold");
        }

        fn notify(&self, _event: DeviceEvent) {
            panic!("a fault in notify");
        }
    }

    let disk = Scratch::sparse(MIB);
    let daemon = Setup::default().hook(&Arc::new(Faulty)).serve(&disk.path);
    for byte in [1, 2] {
        let mut vm = Driver::boot(&daemon);
        vm.ring.round_trip();
        vm.ring.write(4096, &[byte; 512]);
        assert_same(&vm.ring.read(4096, 512), &[byte; 512]);
        daemon.image.drain_writes();
    }
}
