//! Whatever happens, a read gives what the image contains.

use std::thread;

use blksight_vhost_blk::{Decision, Op};

use super::{BLOCK, cached, counters, ram, try_cache};
use crate::support::{
    Call, Driver, IOERR, MIB, OK, Scratch, Script, Tap, Verdict, assert_same, client, noise, pass,
};

#[test]
fn disks_that_share_a_cache_match_their_models() {
    let place = Scratch::sparse(0);
    let file = try_cache(12 * MIB, Some(&place.path)).unwrap();
    for cache in [ram(MIB), ram(32 * MIB), file] {
        thread::scope(|scope| {
            for (seed, direct) in [(1, false), (2, true)] {
                let mut setup = cached(&cache, &seed.to_string());
                setup.image.direct = direct;
                scope.spawn(move || {
                    let mut model = noise(seed, client::SIZE);
                    let disk = Scratch::with(&model);
                    let daemon = setup.serve(&disk.path);
                    client::exercise(&daemon, &mut model, seed);
                    assert_same(
                        &Driver::boot(&daemon).ring.read(0, 3 * MIB),
                        &model[..3 * MIB],
                    );
                    assert_same(&disk.contents(), &model);
                });
            }
        });
        assert_eq!(cache.failures(), 0);
        assert!(cache.size() == MIB as u64 || cache.tenant("1").counters()[0].hits > 0);
        assert_eq!(
            cache.tenant("1").counters()[0].bytes,
            0,
            "the disk is closed"
        );
    }
}

#[test]
fn overlapping_requests_on_many_queues_leave_the_cache_equal_to_the_image() {
    const SECTORS: usize = 64;
    let disk = Scratch::sparse(SECTORS * 512);
    let daemon = cached(&ram(MIB), "a").serve(&disk.path);
    let mut driver = Driver::boot(&daemon);
    let mut rings = [1, 2, 3].map(|index| driver.add_ring(index));
    let (guest, mut rng) = (&driver.guest, fastrand::Rng::with_seed(1));
    for round in 0..150 {
        let mut pending = Vec::new();
        for queue in [0, 1, 2, 0, 1, 2] {
            let first = rng.usize(..SECTORS);
            let (offset, len) = (first as u64 * 512, rng.usize(1..=SECTORS - first) * 512);
            let request = match rng.u8(..8) {
                0 => guest.discard(offset, len),
                1 => guest.write_zeroes(offset, len, true),
                2..5 => guest.write(offset, &noise(rng.u64(..), len)),
                _ => guest.read(offset, len),
            };
            pending.push((queue, rings[queue].offer(&request)));
        }
        let offset = rng.u64(..20_000);
        daemon.image.write_at(&noise(round, 9000), offset).unwrap();
        for (queue, pending) in pending {
            assert_eq!(rings[queue].wait(pending).status, OK);
        }
        let seen = (0..8).flat_map(|block| driver.ring.read(block * BLOCK as u64, BLOCK));
        assert_same(&seen.collect::<Vec<_>>(), &disk.contents());
    }
    assert!(counters(&daemon).hits > 0);
}

#[test]
fn hit_makes_no_call_and_a_partial_hit_reads_only_what_is_missing() {
    let (model, tap) = (noise(1, 5 * BLOCK + 512), Tap::new());
    let disk = Scratch::with(&model);
    let daemon = cached(&ram(MIB), "a").tap(&tap).serve(&disk.path);
    let Driver { ring, .. } = &mut Driver::boot(&daemon);
    ring.read(512, 512);
    ring.read(5 * BLOCK as u64, 512);
    tap.take_calls();
    assert_same(&ring.read(0, model.len()), &model);
    assert_same(&ring.read(1024, model.len() - 1024), &model[1024..]);
    assert_eq!(tap.take_calls(), [Call::Read(BLOCK as u64)]);
    let counters = counters(&daemon);
    assert_eq!((counters.hits, counters.misses), (2 + 6, 2 + 4));
}

/// Stalls the first such call alone.
fn stall_once(tap: &Tap, chosen: Call) {
    let mut chosen = Some(chosen);
    tap.set(move |call| match chosen.take_if(|it| *it == call) {
        Some(_) => Verdict::Stall,
        None => Verdict::Run,
    });
}

#[test]
fn nothing_that_raced_with_a_write_is_kept() {
    let (disk, tap) = (Scratch::sparse(MIB), Tap::new());
    let daemon = cached(&ram(MIB), "a").tap(&tap).serve(&disk.path);
    let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);

    stall_once(&tap, Call::Read(0));
    let read = ring.offer(&guest.read(0, BLOCK));
    tap.wait_for_stalls(1);
    ring.write(512, &[1; 512]);
    tap.clear_faults();
    assert_eq!(ring.wait(read).status, OK);
    assert_eq!(counters(&daemon).bytes, 0);

    stall_once(&tap, Call::Write(0));
    let write = ring.offer(&guest.write(0, &[2; BLOCK]));
    tap.wait_for_stalls(1);
    ring.read(0, BLOCK);
    ring.write(0, &[3; BLOCK]);
    tap.clear_faults();
    assert_eq!(ring.wait(write).status, OK);
    assert_eq!(counters(&daemon).bytes, 0);
    assert_same(&ring.read(0, BLOCK), &[2; BLOCK]);
}

#[test]
fn guest_that_changes_its_buffers_cannot_make_the_cache_differ_from_the_image() {
    let (disk, tap) = (Scratch::sparse(MIB), Tap::new());
    let daemon = cached(&ram(MIB), "a").tap(&tap).serve(&disk.path);
    let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
    stall_once(&tap, Call::Write(0));
    let request = guest.write(0, &[1; BLOCK]);
    let write = ring.offer(&request);
    tap.wait_for_stalls(1);
    guest.put(request.data_address(), &[2; BLOCK]);
    tap.clear_faults();
    assert_eq!(ring.wait(write).status, OK);
    assert_same(&disk.contents()[..BLOCK], &[1; BLOCK]);
    assert_same(&ring.read(0, BLOCK), &[1; BLOCK]);
    assert_eq!(counters(&daemon).hits, 1);
}

#[test]
fn failed_writes_and_flushes_leave_nothing_cached() {
    let (disk, tap) = (Scratch::sparse(MIB), Tap::new());
    let mut daemon = cached(&ram(MIB), "a").tap(&tap).serve(&disk.path);
    let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
    ring.write(0, &[1; BLOCK]);
    tap.on(Call::Write(0), Verdict::Fail(libc::EIO));
    assert_eq!(ring.status(&guest.write(0, &[2; BLOCK])), IOERR);
    assert_eq!(counters(&daemon).bytes, 0);
    assert_same(&ring.read(0, BLOCK), &[1; BLOCK]);

    tap.on(Call::Sync, Verdict::Fail(libc::EIO));
    assert_eq!(ring.status(&guest.flush()), IOERR);
    assert_eq!(counters(&daemon).bytes, 0);
    daemon.stop().unwrap_err();
}

#[test]
fn held_write_shows_once_it_is_executed_and_never_if_it_is_refused() {
    let disk = Scratch::sparse(MIB);
    let hook = Script::new(|request| match request.op() {
        Op::Write => Decision::Hold,
        _ => pass(),
    });
    let daemon = cached(&ram(MIB), "a").hook(&hook).serve(&disk.path);
    let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
    let write = ring.offer(&guest.write(0, &[1; BLOCK]));
    let mut held = hook.next_held();
    assert_same(&ring.read(0, BLOCK), &[0; BLOCK]);
    held.execute().unwrap();
    assert_same(&ring.read(0, BLOCK), &[1; BLOCK]);
    held.complete();
    assert_eq!(ring.wait(write).status, OK);

    let write = ring.offer(&guest.write(0, &[2; BLOCK]));
    hook.next_held().refuse();
    assert_eq!(ring.wait(write).status, IOERR);
    assert_same(&ring.read(0, BLOCK), &[1; BLOCK]);

    daemon.image.zero(7, 100).unwrap();
    assert_same(&ring.read(0, BLOCK), &disk.contents()[..BLOCK]);
}
