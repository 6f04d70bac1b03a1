//! Limits on requests and bytes. A loaded machine can only make these waits longer.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::{Duration, Instant};

use blksight_vhost_blk::Limits;

use crate::support::{Driver, MIB, OK, Scratch, Setup, settle};

/// One 4 KiB request takes over an hour to pay off.
const CRAWL: Limits = Limits {
    iops: None,
    bandwidth: NonZeroU64::new(1),
};

#[test]
fn queues_share_one_limit() {
    let (disk, setup) = (Scratch::sparse(MIB), Setup::default());
    setup.server.limiter.set(Limits {
        iops: NonZeroU64::new(100),
        bandwidth: None,
    });
    let daemon = setup.serve(&disk.path);
    let mut driver = Driver::boot(&daemon);
    let mut rings = [1, 2].map(|index| driver.add_ring(index));
    let began = Instant::now();
    let offer = |n: usize| (n % 2, rings[n % 2].offer(&driver.guest.read(0, 512)));
    for (queue, pending) in (0..42).map(offer).collect::<Vec<_>>() {
        assert_eq!(rings[queue].wait(pending).status, OK);
    }
    // Ten are the burst, and each queue has one on credit.
    assert!(began.elapsed() >= Duration::from_millis(300));
}

#[test]
fn waiting_queue_answers_what_it_took_and_obeys_new_limits() {
    for setup in Setup::each() {
        let (disk, limiter) = (Scratch::sparse(MIB), Arc::clone(&setup.server.limiter));
        let daemon = setup.serve(&disk.path);
        let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
        ring.round_trip();
        limiter.set(CRAWL);
        ring.read(0, 4096);
        let waiting = ring.offer(&guest.read(0, 4096));
        settle();
        assert!(!ring.is_answered(&waiting));
        limiter.set(Limits::default());
        assert_eq!(ring.wait(waiting).status, OK);
    }
}

#[test]
fn limit_holds_up_no_drain_and_loses_no_request() {
    let (disk, setup) = (Scratch::sparse(MIB), Setup::default());
    let limiter = Arc::clone(&setup.server.limiter);
    limiter.set(CRAWL);
    let daemon = setup.serve(&disk.path);
    let Driver { vmm, guest, ring } = &mut Driver::boot(&daemon);
    ring.write(0, &[1; 4096]);
    let waiting = ring.offer(&guest.read(0, 4096));
    assert_eq!(vmm.stop(0), 1);
    vmm.start(0, ring, 1);
    settle();
    assert!(!ring.is_answered(&waiting), "the debt is forgotten");
    limiter.set(Limits::default());
    assert_eq!(ring.wait(waiting).data, [1; 4096]);
}
