//! Each VMM's way of setting up, pausing, rebooting and reconnecting.

use blksight_vhost_blk::DeviceEvent::{Connected, Disconnected, Reset};
use vhost::vhost_user::{VhostUserFrontend, VhostUserProtocolFeatures as Protocol};
use vhost::{VhostBackend, VhostUserMemoryRegionInfo};
use virtio_bindings::virtio_blk::{VIRTIO_BLK_F_CONFIG_WCE, VIRTIO_BLK_T_IN};
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use vmm_sys_util::eventfd::{EFD_NONBLOCK, EventFd};

use crate::support::{
    Driver, EVENT_IDX, FLUSH, Guest, IOERR, LINUX, MIB, OK, PROTOCOL, Ring, Scratch, Script, Setup,
    Vmm, alone, assert_same, eventually, noise, wait_until_idle,
};

const FIRMWARE: u64 = 1 << VIRTIO_F_VERSION_1 | PROTOCOL;

/// The offsets are those of virtio 1.2, section 5.2.4.
#[track_caller]
fn assert_config(config: &[u8], queues: u16) {
    assert_eq!(config[..8], (MIB as u64 / 512).to_le_bytes(), "capacity");
    assert_eq!(config[20..24], 512u32.to_le_bytes(), "block size");
    assert_eq!(config[32], 1, "write-back cache");
    assert_eq!(config[34..36], queues.to_le_bytes(), "queues");
    assert_eq!(config[56], 1, "write-zeroes may unmap");
}

#[test]
fn qemu_starts_some_queues_pauses_and_reboots() {
    let (disk, script) = (Scratch::sparse(MIB), Script::passing());
    let daemon = Setup::default().hook(&script).serve(&disk.path);
    let (mut vmm, guest) = (Vmm::connect(&daemon), Guest::new());
    assert_eq!(vmm.offered & (FLUSH | 1 << VIRTIO_BLK_F_CONFIG_WCE), FLUSH);
    assert_eq!(vmm.socket.get_queue_num().unwrap(), 256);
    // Every vCPU's queue gets a masked interrupt long before the guest has a driver.
    let masked = EventFd::new(EFD_NONBLOCK).unwrap();
    for index in 0..96 {
        vmm.socket.set_vring_call(index, &masked).unwrap();
        vmm.socket.set_vring_err(index, &masked).unwrap();
    }
    assert_config(&vmm.config(0, 57), 256);

    let mut rings = [0, 1, 95].map(|index| (index, Ring::new(&guest, 128, true)));
    vmm.socket.set_features(vmm.offered).unwrap();
    for region in guest.regions() {
        vmm.socket.add_mem_region(&region).unwrap();
    }
    for (index, ring) in &rings {
        vmm.start(*index, ring, 0);
    }
    // The middle ring stays unused, so it resumes from zero like a new one.
    rings[0].1.round_trip();
    rings[2].1.round_trip();

    let bases = rings.each_ref().map(|(index, _)| vmm.stop(*index));
    assert_eq!(bases, [2, 0, 2]);
    vmm.socket.set_features(vmm.offered).unwrap();
    for ((index, ring), base) in rings.iter_mut().zip(bases) {
        vmm.start(*index, ring, base);
        ring.round_trip();
    }
    assert_eq!(script.events(), [Connected]);

    for (index, ring) in &mut rings {
        vmm.stop(*index);
        ring.clear();
    }
    for (index, ring) in &mut rings {
        vmm.start(*index, ring, 0);
        ring.round_trip();
    }
    assert_eq!(script.events(), [Connected, Reset]);
}

#[test]
fn reset_message_gives_one_reset() {
    let (disk, script) = (Scratch::sparse(MIB), Script::passing());
    let daemon = Setup::default().hook(&script).serve(&disk.path);
    let Driver { vmm, guest, ring } = &mut Driver::boot(&daemon);
    ring.round_trip();
    vmm.socket.reset_device().unwrap();
    assert_eq!(script.events(), [Connected, Reset]);
    ring.clear();
    vmm.prepare(LINUX, guest);
    vmm.start(0, ring, 0);
    ring.round_trip();
    assert_eq!(script.events(), [Connected, Reset]);
}

#[test]
fn qemu_reconnects_from_the_used_index() {
    let (disk, script) = (Scratch::sparse(MIB), Script::passing());
    let daemon = Setup::default().hook(&script).serve(&disk.path);
    let mut vm = Driver::boot(&daemon);
    vm.ring.round_trip();
    drop(vm.vmm);
    script.expect_events(&[Connected, Disconnected]);
    let meanwhile = vm.ring.offer(&vm.guest.write(0, &[3; 512]));

    let mut vmm = Vmm::connect(&daemon);
    vmm.prepare(LINUX, &vm.guest);
    vmm.start(0, &vm.ring, vm.ring.used_index());
    assert_eq!(vm.ring.wait(meanwhile).status, OK);
    assert_eq!(script.events(), [Connected, Disconnected, Connected]);
}

#[test]
fn settings_repeated_on_a_live_ring_lose_nothing() {
    let (disk, script) = (Scratch::sparse(MIB), Script::holding_from(4096));
    let daemon = Setup::default().hook(&script).serve(&disk.path);
    let Driver { vmm, guest, ring } = &mut Driver::boot(&daemon);
    let pending = ring.offer(&guest.write(4096, &[1; 512]));
    let held = script.next_held();
    ring.round_trip();

    vmm.prepare(LINUX, guest);
    vmm.socket.set_vring_addr(0, &ring.addresses()).unwrap();
    ring.call = EventFd::new(EFD_NONBLOCK).unwrap();
    vmm.socket.set_vring_call(0, &ring.call).unwrap();
    ring.round_trip();
    held.complete();
    assert_eq!(ring.wait(pending).status, OK);
    assert_eq!(script.events(), [Connected]);
}

#[test]
fn request_keeps_its_memory_mapped_when_it_is_unplugged() {
    let contents = noise(1, MIB);
    let (disk, script) = (Scratch::with(&contents), Script::holding_from(4096));
    let daemon = Setup::default().hook(&script).serve(&disk.path);
    let Driver { vmm, guest, ring } = &mut Driver::boot(&daemon);
    let into_second_region = |offset| {
        let mut request = guest.read(offset, 4096);
        request.segments[1].address = Guest::SECOND_REGION;
        request
    };
    let pending = ring.offer(&into_second_region(4096));
    let held = script.next_held();
    let region = guest.regions()[1];
    vmm.socket.remove_mem_region(&region).unwrap();
    let late = into_second_region(0);
    eventually("the region has gone", || ring.status(&late) == IOERR);

    held.complete();
    assert_eq!(ring.wait(pending).status, OK);
    let found = guest.get(Guest::SECOND_REGION, 4096);
    assert_same(&found, &contents[4096..8192]);
    vmm.socket.add_mem_region(&region).unwrap();
    assert_eq!(ring.status(&into_second_region(0)), OK);
}

/// QEMU splits a region by removing it and adding each part, while the guest runs.
#[test]
fn requests_outlive_the_splitting_of_their_region() {
    let contents = noise(1, MIB);
    let (disk, script) = (Scratch::with(&contents), Script::holding_from(4096));
    let daemon = Setup::default().hook(&script).serve(&disk.path);
    let Driver { vmm, guest, ring } = &mut Driver::boot(&daemon);
    let read =
        |address, sector| guest.request_at(address, VIRTIO_BLK_T_IN, sector, &[0; 512], true);
    let whole = guest.regions()[1];
    let half = whole.memory_size / 2;
    let halves = [0, half].map(|at| VhostUserMemoryRegionInfo {
        guest_phys_addr: whole.guest_phys_addr + at,
        userspace_addr: whole.userspace_addr + at,
        mmap_offset: at,
        memory_size: half,
        ..whole
    });
    let before = ring.offer(&read(Guest::END - 8192, 8));
    let held = script.next_held();

    vmm.socket.remove_mem_region(&whole).unwrap();
    held.complete();
    assert_eq!(ring.wait(before).status, OK);
    for part in &halves {
        let between = ring.run(&read(Guest::END - 4096, 0));
        assert_eq!(between.status, OK);
        assert_same(&between.data, &contents[..512]);
        vmm.socket.add_mem_region(part).unwrap();
    }
    assert_eq!(ring.status(&read(Guest::END - 4096, 0)), OK);
}

#[test]
fn other_memory_takes_the_place_of_a_removed_region_at_once() {
    let disk = Scratch::with(&[7; 4096]);
    let daemon = Setup::default().serve(&disk.path);
    let Driver { vmm, guest, ring } = &mut Driver::boot(&daemon);
    let other = Guest::new();
    let smaller = VhostUserMemoryRegionInfo {
        memory_size: MIB as u64,
        ..other.regions()[1]
    };
    vmm.socket.remove_mem_region(&guest.regions()[1]).unwrap();
    vmm.socket.add_mem_region(&smaller).unwrap();
    let mut request = guest.read(0, 512);
    request.segments[1].address = Guest::SECOND_REGION;
    assert_eq!(ring.status(&request), OK);
    assert_same(&other.get(Guest::SECOND_REGION, 512), &[7; 512]);
    assert_same(&guest.get(Guest::SECOND_REGION, 512), &[0; 512]);
}

#[test]
fn ring_without_a_kick_descriptor_is_polled_until_it_is_stopped() {
    alone(|| {
        let disk = Scratch::sparse(MIB);
        let daemon = Setup::default().serve(&disk.path);
        let Driver { vmm, guest, ring } = &mut Driver::boot(&daemon);
        ring.round_trip();
        vmm.ask_for_polling(0);
        ring.round_trip();

        let base = vmm.stop(0);
        let stopped = ring.offer(&guest.read(0, 512));
        // The library starts any ring that has a kick descriptor when it is given this one.
        vmm.socket.set_vring_call(0, &ring.call).unwrap();
        assert!(!wait_until_idle().iter().any(|it| it.name == "blk-queue-0"));
        assert!(!ring.is_answered(&stopped));
        vmm.socket.set_vring_base(0, base).unwrap();
        vmm.ask_for_polling(0);
        assert_eq!(ring.wait(stopped).status, OK);
        ring.round_trip();
    });
}

#[test]
fn ring_outlives_the_replacement_of_its_own_region() {
    alone(|| {
        let (disk, script) = (Scratch::sparse(MIB), Script::holding_from(4096));
        let daemon = Setup::default().hook(&script).serve(&disk.path);
        let Driver { vmm, guest, ring } = &mut Driver::boot(&daemon);
        let before = ring.offer(&guest.read(4096, 512));
        let held = script.next_held();

        let region = guest.regions()[0];
        vmm.socket.remove_mem_region(&region).unwrap();
        held.complete();
        let between = ring.offer(&guest.read(0, 512));
        wait_until_idle();
        vmm.socket.add_mem_region(&region).unwrap();
        assert_eq!(ring.wait(before).status, OK);
        assert_eq!(ring.wait(between).status, OK);
        ring.round_trip();
    });
}

#[test]
fn cloud_hypervisor_reads_config_at_either_offset_and_pauses_by_disabling() {
    alone(|| {
        let (disk, script) = (Scratch::sparse(MIB), Script::passing());
        let daemon = Setup::default().hook(&script).serve(&disk.path);
        let Driver { vmm, guest, ring } = &mut Driver::boot(&daemon);
        assert_config(&vmm.config(0, 60), 256);
        assert_config(&vmm.config(0x100, 60), 256);
        assert_eq!(vmm.config(34, 2), 256u16.to_le_bytes());
        assert_eq!(vmm.config(0, 200).len(), 200);
        ring.round_trip();

        vmm.enable(0, false);
        let paused = ring.offer(&guest.write(0, &[1; 512]));
        wait_until_idle();
        assert!(!ring.is_answered(&paused));
        vmm.enable(0, true);
        assert_eq!(ring.wait(paused).status, OK);
        assert_eq!(script.events(), [Connected]);
    });
}

#[test]
fn cloud_hypervisor_reconnects_from_the_avail_index_and_loses_nothing() {
    let disk = Scratch::sparse(MIB);
    let daemon = Setup::default().serve(&disk.path);
    let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
    ring.round_trip();
    drop(daemon);
    let meanwhile = [0, 512].map(|offset| ring.offer(&guest.write(offset, &[3; 512])));

    let daemon = Setup::default().serve(&disk.path);
    let mut vmm = Vmm::connect(&daemon);
    vmm.prepare(LINUX, guest);
    vmm.start(0, ring, ring.next_avail);
    assert_eq!(meanwhile.map(|it| ring.wait(it).status), [OK; 2]);
    assert_same(&ring.read(0, 1024), &[3; 1024]);
    assert_eq!(ring.used_index(), ring.next_avail);
}

#[test]
fn firecracker_needs_only_config_and_one_queue() {
    let disk = Scratch::sparse(MIB);
    let daemon = Setup::default().serve(&disk.path);
    let mut vmm = Vmm::connect_with(&daemon, Protocol::CONFIG);
    assert_config(&vmm.config(0, 60), 256);
    let guest = Guest::new();
    let mut ring = Ring::new(&guest, 256, true);
    vmm.prepare(FIRMWARE | FLUSH | EVENT_IDX, &guest);
    vmm.socket.set_vring_num(0, ring.size).unwrap();
    vmm.socket.set_vring_addr(0, &ring.addresses()).unwrap();
    vmm.socket.set_vring_base(0, 0).unwrap();
    vmm.socket.set_vring_call(0, &ring.call).unwrap();
    vmm.socket.set_vring_kick(0, &ring.kick).unwrap();
    vmm.enable(0, true);
    ring.round_trip();
    assert_eq!(ring.status(&guest.flush()), OK);
}

#[test]
fn ring_needs_no_enabling_without_protocol_features() {
    let disk = Scratch::sparse(MIB);
    let daemon = Setup::default().serve(&disk.path);
    let (vmm, guest) = (Vmm::connect_with(&daemon, Protocol::empty()), Guest::new());
    let mut ring = Ring::new(&guest, 64, true);
    vmm.prepare(LINUX & !PROTOCOL, &guest);
    vmm.describe(0, &ring, 0);
    ring.round_trip();
}

#[test]
fn kernel_takes_over_from_firmware_whether_or_not_the_ring_was_stopped() {
    for stopped in [true, false] {
        let (disk, script) = (Scratch::sparse(MIB), Script::passing());
        let daemon = Setup::default().hook(&script).serve(&disk.path);
        let (mut vmm, guest) = (Vmm::connect(&daemon), Guest::new());
        let mut small = Ring::new(&guest, 16, false);
        vmm.prepare(FIRMWARE, &guest);
        vmm.start(0, &small, 0);
        (0..20).for_each(|_| small.round_trip());
        if stopped {
            assert_eq!(vmm.stop(0), 40);
        }

        let mut large = Ring::new(&guest, 1024, true);
        vmm.prepare(LINUX, &guest);
        vmm.start(0, &large, 0);
        large.round_trip();
        assert_eq!(large.used_index(), 2);
        assert_eq!(script.events(), [Connected, Reset]);
    }
}

#[test]
fn kick_before_the_ring_is_enabled_is_not_lost() {
    alone(|| {
        let disk = Scratch::sparse(MIB);
        let daemon = Setup::default().serve(&disk.path);
        let (mut vmm, guest) = (Vmm::connect(&daemon), Guest::new());
        let mut ring = Ring::new(&guest, 16, false);
        vmm.prepare(FIRMWARE, &guest);
        vmm.describe(0, &ring, 0);
        let early = ring.offer(&guest.read(0, 512));
        wait_until_idle();
        assert!(!ring.is_answered(&early));
        vmm.enable(0, true);
        assert_eq!(ring.wait(early).status, OK);
    });
}
