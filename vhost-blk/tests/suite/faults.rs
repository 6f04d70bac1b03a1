//! Storage that is slow, fails, or has to be told to make writes durable.

use blksight_vhost_blk::{Engine, Error};

use crate::support::{
    Call, Driver, FLUSH, IOERR, LINUX, MIB, OK, Scratch, Script, Setup, Tap, Verdict, alone,
    assert_same, noise, resize, wait_until_idle,
};

const SLOW: u64 = 64 << 10;

/// Stalls everything from `SLOW` on, none of which is cached, and every sync.
fn stall(call: Call) -> Verdict {
    match call {
        Call::ReadCached(SLOW..) => Verdict::Fail(libc::EAGAIN),
        Call::Read(SLOW..) | Call::Write(SLOW..) | Call::Fallocate(SLOW..) | Call::Sync => {
            Verdict::Stall
        }
        _ => Verdict::Run,
    }
}

#[test]
fn stuck_requests_stall_no_others() {
    for setup in Setup::each() {
        let (disk, tap) = (Scratch::sparse(MIB), Tap::new());
        let daemon = setup.clone().tap(&tap).serve(&disk.path);
        let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
        ring.round_trip();
        tap.set(stall);
        // Odd segments keep a direct transfer out of io_uring, where the tap could not stall it.
        let mut requests = vec![
            guest.write(SLOW, &[1; 4096]).cut(&[1001]),
            guest.write(2 * SLOW, &[1; 4096]).cut(&[1001]),
            guest.flush(),
            guest.discard(3 * SLOW, 4096),
            guest.write_zeroes(4 * SLOW, 4096, false),
        ];
        if setup.image.direct || setup.server.engine == Engine::Threads {
            requests.push(guest.read(5 * SLOW, 4096).cut(&[1001]));
        }
        let mut stuck = Vec::new();
        for request in &requests {
            stuck.push(ring.offer(request));
            tap.wait_for_stalls(stuck.len());
            ring.round_trip();
        }
        assert!(!stuck.iter().any(|pending| ring.is_answered(pending)));
        tap.clear_faults();
        for pending in stuck {
            assert_eq!(ring.wait(pending).status, OK);
        }
    }
}

#[test]
fn many_stuck_flushes_leave_threads_for_reads_and_writes() {
    let (disk, tap) = (Scratch::sparse(MIB), Tap::new());
    let daemon = Setup::new(Engine::Threads, true)
        .tap(&tap)
        .serve(&disk.path);
    let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
    tap.set(stall);
    let flushes: Vec<_> = (0..100).map(|_| ring.offer(&guest.flush())).collect();
    tap.wait_for_stalls(1);
    ring.round_trip();
    tap.clear_faults();
    for pending in flushes {
        assert_eq!(ring.wait(pending).status, OK);
    }
}

#[test]
fn read_stalls_no_other_where_the_cache_cannot_be_asked() {
    let (disk, tap) = (Scratch::sparse(MIB), Tap::new());
    let daemon = Setup::default().tap(&tap).serve(&disk.path);
    let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
    tap.set(|call| match call {
        Call::ReadCached(_) => Verdict::Fail(libc::EOPNOTSUPP),
        call => stall(call),
    });
    ring.round_trip();
    let stuck = ring.offer(&guest.read(SLOW, 512));
    tap.wait_for_stalls(1);
    ring.round_trip();
    tap.clear_faults();
    assert_eq!(ring.wait(stuck).status, OK);
}

#[test]
fn read_that_misses_the_cache_is_served() {
    let contents = noise(1, MIB);
    let disk = Scratch::with(&contents);
    for engine in [Engine::IoUring, Engine::Threads] {
        let tap = Tap::new();
        let daemon = Setup::new(engine, false).tap(&tap).serve(&disk.path);
        tap.on(Call::ReadCached(0), Verdict::Fail(libc::EAGAIN));
        let mut vm = Driver::boot(&daemon);
        tap.take_calls();
        assert_same(&vm.ring.read(0, 4096), &contents[..4096]);
        let used_a_thread = tap.take_calls().contains(&Call::Read(0));
        assert_eq!(used_a_thread, engine == Engine::Threads);
    }
}

#[test]
fn host_error_reaches_the_guest_and_the_disk_goes_on() {
    for (direct, errno) in [(false, libc::EIO), (true, libc::EIO), (false, libc::ENOSPC)] {
        let (disk, tap) = (Scratch::sparse(MIB), Tap::new());
        let daemon = Setup::new(Engine::Threads, direct)
            .tap(&tap)
            .serve(&disk.path);
        let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
        tap.set(move |_| Verdict::Fail(errno));
        let failed = ring.run(&guest.read(0, 512));
        assert_eq!((failed.status, failed.len), (IOERR, 1));
        assert_same(&failed.data, &[0; 512]);
        assert_eq!(ring.status(&guest.write(0, &[1; 512])), IOERR);
        assert_eq!(ring.status(&guest.discard(0, 4096)), IOERR);
        assert_eq!(ring.status(&guest.write_zeroes(0, 4096, true)), IOERR);
        tap.clear_faults();
        ring.round_trip();
        assert_eq!(ring.status(&guest.flush()), OK);
    }
}

#[test]
fn image_that_has_shrunk_gives_errors_and_not_zeros() {
    for setup in Setup::each() {
        let disk = Scratch::with(&noise(1, MIB));
        let daemon = setup.serve(&disk.path);
        let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
        resize(&disk.path, 8192);
        assert_eq!(ring.status(&guest.read(4096, 8192)), IOERR);
        assert_eq!(ring.status(&guest.read(SLOW, 512)), IOERR);
        ring.round_trip();
    }
}

#[test]
fn zeroes_are_written_out_where_the_storage_has_no_better_way() {
    for setup in Setup::each() {
        let mut model = noise(1, 3 * MIB);
        let (disk, tap) = (Scratch::with(&model), Tap::new());
        let daemon = setup.tap(&tap).serve(&disk.path);
        tap.on(Call::Fallocate(512), Verdict::Fail(libc::EOPNOTSUPP));
        let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
        assert_eq!(ring.status(&guest.discard(512, MIB)), OK);
        assert_same(&disk.contents(), &model);
        assert_eq!(
            ring.status(&guest.write_zeroes(512, 2 * MIB + 512, true)),
            OK
        );
        model[512..][..2 * MIB + 512].fill(0);
        assert_same(&disk.contents(), &model);
    }
}

#[test]
fn flush_does_not_rely_on_a_sync_that_began_before_it() {
    alone(|| {
        let (disk, tap) = (Scratch::sparse(MIB), Tap::new());
        let daemon = Setup::default().tap(&tap).serve(&disk.path);
        let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
        tap.on(Call::Sync, Verdict::Stall);
        let first = ring.offer(&guest.flush());
        tap.wait_for_stalls(1);
        ring.write(0, &[1; 512]);
        let second = ring.offer(&guest.flush());
        wait_until_idle();
        tap.take_calls();
        tap.clear_faults();
        assert_eq!([first, second].map(|it| ring.wait(it).status), [OK; 2]);
        assert_eq!(tap.take_calls(), [Call::Sync]);
    });
}

#[test]
fn driver_without_flush_is_answered_only_after_a_sync() {
    for setup in Setup::each() {
        let (disk, tap) = (Scratch::sparse(MIB), Tap::new());
        let daemon = setup.tap(&tap).serve(&disk.path);
        let Driver { guest, ring, .. } = &mut Driver::boot_with(&daemon, LINUX & !FLUSH);
        let changes = [
            (guest.write(0, &[1; 4096]), 1),
            (guest.write_zeroes(0, 4096, false), 0),
        ];
        for (request, byte) in changes {
            tap.on(Call::Sync, Verdict::Stall);
            let pending = ring.offer(&request);
            tap.wait_for_stalls(1);
            assert_same(&disk.contents()[..4096], &[byte; 4096]);
            assert!(!ring.is_answered(&pending));
            tap.clear_faults();
            assert_eq!(ring.wait(pending).status, OK);
        }
    }
}

#[test]
fn held_write_of_a_driver_without_flush_is_synced_too() {
    let (disk, script) = (Scratch::sparse(MIB), Script::holding_from(0));
    let daemon = Setup::default().hook(&script).serve(&disk.path);
    let Driver { guest, ring, .. } = &mut Driver::boot_with(&daemon, LINUX & !FLUSH);
    let pending = ring.offer(&guest.write(0, &[1; 512]));
    let held = script.next_held();
    let tap = Tap::new();
    tap.watch(|| held.complete());
    assert_eq!(tap.take_calls(), [Call::Write(0), Call::Sync]);
    assert_eq!(ring.wait(pending).status, OK);
}

#[test]
fn driver_with_flush_pays_for_no_sync_until_it_asks() {
    let (disk, tap) = (Scratch::sparse(MIB), Tap::new());
    let daemon = Setup::default().tap(&tap).serve(&disk.path);
    let mut vm = Driver::boot(&daemon);
    vm.ring.round_trip();
    assert!(!tap.take_calls().contains(&Call::Sync));
    assert_eq!(vm.ring.status(&vm.guest.flush()), OK);
    assert_eq!(tap.take_calls(), [Call::Sync]);
}

#[test]
fn threads_take_over_where_io_uring_is_forbidden() {
    let disk = Scratch::sparse(MIB);
    let forbidding = |engine| {
        let tap = Tap::new();
        tap.on(Call::IoUringSetup, Verdict::Fail(libc::EPERM));
        Setup::new(engine, true).tap(&tap).try_serve(&disk.path)
    };
    let refusal = forbidding(Engine::IoUring).err().unwrap();
    assert!(matches!(refusal, Error::IoUringUnavailable { .. }));
    let daemon = forbidding(Engine::Auto).unwrap();
    Driver::boot(&daemon).ring.round_trip();
}
