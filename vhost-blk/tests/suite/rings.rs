//! The virtqueue itself: indirect tables, notifications, wrapping indices, and a corrupt ring.

use std::time::Duration;

use blksight_vhost_blk::DeviceEvent::Connected;
use vhost::VhostBackend;

use crate::support::{
    Descriptor, Driver, EVENT_IDX, LINUX, MIB, OK, Ring, Scratch, Script, Setup, alone,
    assert_same, eventually, noise, wait_until_idle,
};

#[test]
fn ring_can_be_filled_with_indirect_requests() {
    let contents = noise(1, MIB);
    let disk = Scratch::with(&contents);
    for setup in Setup::each() {
        let daemon = setup.serve(&disk.path);
        let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
        let pending: Vec<_> = (0..u64::from(ring.size))
            .map(|block| ring.offer_indirect(&guest.read(block * 4096, 4096)))
            .collect();
        for (pending, block) in pending.into_iter().zip(contents.chunks(4096)) {
            assert_same(&ring.wait(pending).data, block);
        }
    }
}

#[test]
fn direct_descriptors_may_lead_to_an_indirect_table() {
    let disk = Scratch::with(&[5; 4096]);
    let daemon = Setup::default().serve(&disk.path);
    let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
    let mut request = guest.read(0, 512);
    let header = Descriptor::chain(&request)[0];
    request.segments.remove(0);
    let rest = Descriptor::indirect(guest, &Descriptor::chain(&request));
    let pending = ring.offer_chain(&request, &[header, rest]);
    assert_same(&ring.wait(pending).data, &[5; 512]);
}

#[test]
fn event_idx_interrupts_only_at_the_entry_asked_for() {
    alone(|| {
        let disk = Scratch::sparse(MIB);
        let daemon = Setup::default().serve(&disk.path);
        let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
        ring.set_used_event(3);
        for _ in 0..3 {
            let pending = ring.offer(&guest.read(0, 512));
            eventually("it is answered", || ring.is_answered(&pending));
        }
        wait_until_idle();
        assert_eq!(ring.take_interrupts(), 0);
        let pending = ring.offer(&guest.read(0, 512));
        eventually("it interrupts", || ring.take_interrupts() > 0);
        assert!(ring.is_answered(&pending));
    });
}

#[test]
fn no_interrupt_flag_is_honoured_without_event_idx() {
    alone(|| {
        let disk = Scratch::sparse(MIB);
        let daemon = Setup::default().serve(&disk.path);
        let Driver { guest, ring, .. } = &mut Driver::boot_with(&daemon, LINUX & !EVENT_IDX);
        ring.set_no_interrupt(true);
        let pending = ring.offer(&guest.read(0, 512));
        eventually("it is answered", || ring.is_answered(&pending));
        wait_until_idle();
        assert_eq!(ring.take_interrupts(), 0);
        ring.set_no_interrupt(false);
        let _pending = ring.offer(&guest.read(0, 512));
        eventually("it interrupts", || ring.take_interrupts() > 0);
    });
}

#[test]
fn no_notification_is_lost_with_or_without_polling() {
    let disk = Scratch::sparse(MIB);
    for poll in [None, Some(Duration::ZERO)] {
        for features in [LINUX, LINUX & !EVENT_IDX] {
            let mut setup = Setup::default();
            setup.server.poll = poll;
            let daemon = setup.serve(&disk.path);
            let Driver { guest, ring, .. } = &mut Driver::boot_with(&daemon, features);
            let requests = [
                guest.read(0, 512),
                guest.write(512, &[1; 512]),
                guest.discard(8192, 512),
            ];
            for request in requests.iter().cycle().take(1500) {
                assert_eq!(ring.status(request), OK);
            }
        }
    }
}

#[test]
fn pause_just_as_the_index_wraps_is_not_a_reset() {
    let (disk, script) = (Scratch::sparse(MIB), Script::passing());
    let daemon = Setup::default().hook(&script).serve(&disk.path);
    let Driver { vmm, guest, ring } = &mut Driver::boot(&daemon);
    let request = guest.read(0, 512);
    for _ in 0..1024 {
        let batch: Vec<_> = (0..64).map(|_| ring.offer(&request)).collect();
        for pending in batch {
            assert_eq!(ring.wait(pending).len, 513);
        }
    }
    assert_eq!(vmm.stop(0), 0);
    vmm.start(0, ring, 0);
    ring.round_trip();
    assert_eq!(script.events(), [Connected]);
}

#[test]
fn head_outside_the_table_costs_only_that_request() {
    let disk = Scratch::sparse(MIB);
    let daemon = Setup::default().serve(&disk.path);
    let Driver { vmm, ring, .. } = &mut Driver::boot(&daemon);
    ring.offer_head(ring.size);
    ring.round_trip();
    // The used index now lags, which must not make a resumed ring repeat a request.
    let base = vmm.stop(0);
    vmm.start(0, ring, base);
    ring.round_trip();
    assert_eq!(ring.used_index(), 4);
}

#[test]
fn corrupt_ring_stops_alone_and_works_after_a_reset() {
    alone(|| {
        let disk = Scratch::sparse(MIB);
        let daemon = Setup::default().serve(&disk.path);
        let mut vm = Driver::boot(&daemon);
        let mut other = vm.add_ring(1);
        vm.ring.set_avail_index(30_000);
        vm.ring.kick.write(1).unwrap();
        wait_until_idle();
        other.round_trip();
        assert_eq!(vm.ring.used_index(), 0);

        vm.vmm.stop(0);
        vm.ring.clear();
        vm.vmm.start(0, &vm.ring, 0);
        vm.ring.round_trip();
    });
}

#[test]
fn ring_whose_size_is_no_power_of_two_is_left_untouched() {
    alone(|| {
        let disk = Scratch::sparse(MIB);
        let daemon = Setup::default().serve(&disk.path);
        let Driver { vmm, guest, ring } = &mut Driver::boot(&daemon);
        let mut odd = Ring::new(guest, 100, true);
        // A ring of the default size would reach this far.
        let beyond = guest.allocate(16 << 10);
        // The front end checks the size in a ring's addresses, though it does not send it.
        let mut addresses = odd.addresses();
        (addresses.queue_size, addresses.queue_max_size) = (128, 128);
        vmm.socket.set_vring_num(1, odd.size).unwrap();
        vmm.socket.set_vring_addr(1, &addresses).unwrap();
        vmm.socket.set_vring_kick(1, &odd.kick).unwrap();
        vmm.enable(1, true);
        let _pending = odd.offer(&guest.read(0, 512));
        ring.round_trip();
        wait_until_idle();
        assert_eq!(vmm.stop(1), 0);
        assert_same(&guest.get(beyond, 16 << 10), &[0; 16 << 10]);
    });
}

#[test]
fn chain_offered_over_and_over_cannot_pile_up() {
    alone(|| {
        let (disk, script) = (Scratch::sparse(MIB), Script::holding_from(0));
        let daemon = Setup::default().hook(&script).serve(&disk.path);
        let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
        // A new ring's first chain has the last descriptor.
        let _pending = ring.offer_indirect(&guest.read(0, 512));
        let mut held = Vec::new();
        for _ in 0..ring.size {
            held.push(script.next_held());
            ring.offer_head(ring.size - 1);
        }
        wait_until_idle();
        assert!(script.try_next_held().is_none());
    });
}
