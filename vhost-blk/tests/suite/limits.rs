//! Limits on requests and bytes.

use std::num::NonZeroU64;
use std::sync::Arc;

use blksight_vhost_blk::Limits;

use crate::support::{Driver, MIB, OK, Scratch, Setup, alone, wait_for_retry, wait_until_idle};

/// One 4 KiB request uses up more than an hour of this limit.
fn one_byte_a_second() -> Limits {
    let mut limits = Limits::default();
    limits.bandwidth = NonZeroU64::new(1);
    limits
}

#[test]
fn queues_share_one_limit() {
    alone(|| {
        let (disk, setup) = (Scratch::sparse(MIB), Setup::default());
        let limiter = Arc::clone(&setup.server.limiter);
        let daemon = setup.serve(&disk.path);
        let mut vm = Driver::boot(&daemon);
        let mut other = vm.add_ring(1);
        limiter.set(one_byte_a_second());
        vm.ring.read(0, 4096);
        // A flush has no bytes to charge, and each queue takes one request before it sees the deficit.
        assert_eq!(other.status(&vm.guest.flush()), OK);
        let waiting = other.offer(&vm.guest.flush());
        wait_for_retry("blk-queue-1");
        assert!(!other.is_answered(&waiting));
        limiter.set(Limits::default());
        assert_eq!(other.wait(waiting).status, OK);
    });
}

#[test]
fn waiting_queue_answers_what_it_took_and_obeys_new_limits() {
    alone(|| {
        for setup in Setup::each() {
            let (disk, limiter) = (Scratch::sparse(MIB), Arc::clone(&setup.server.limiter));
            let daemon = setup.serve(&disk.path);
            let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
            ring.round_trip();
            limiter.set(one_byte_a_second());
            ring.read(0, 4096);
            let waiting = ring.offer(&guest.read(0, 4096));
            wait_until_idle();
            assert!(!ring.is_answered(&waiting));
            limiter.set(Limits::default());
            assert_eq!(ring.wait(waiting).status, OK);
        }
    });
}

#[test]
fn limit_delays_no_drain_and_loses_no_request() {
    alone(|| {
        let (disk, setup) = (Scratch::sparse(MIB), Setup::default());
        let limiter = Arc::clone(&setup.server.limiter);
        limiter.set(one_byte_a_second());
        let daemon = setup.serve(&disk.path);
        let Driver { vmm, guest, ring } = &mut Driver::boot(&daemon);
        ring.write(0, &[1; 4096]);
        let waiting = ring.offer(&guest.read(0, 4096));
        assert_eq!(vmm.stop(0), 1);
        vmm.start(0, ring, 1);
        wait_until_idle();
        assert!(!ring.is_answered(&waiting), "the debt is forgotten");
        limiter.set(Limits::default());
        assert_eq!(ring.wait(waiting).data, [1; 4096]);
    });
}
