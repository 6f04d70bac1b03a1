//! The dirty log, the handover of the image, and the device's saved state.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{Read, Write, pipe};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use blksight_storage::Image;
use blksight_vhost_blk::DeviceEvent::{Arrived, Connected, Leaving, Restored};
use blksight_vhost_blk::{DeviceEvent, Hook, InflightFile};
use rustix::fs::{MemfdFlags, memfd_create};
use vhost::vhost_user::message::{
    VhostTransferStateDirection as Direction, VhostTransferStatePhase::STOPPED,
};
use vhost::vhost_user::{VhostUserFrontend, VhostUserProtocolFeatures};
use vhost::{VhostBackend, VhostUserDirtyLogRegion};

use crate::support::{
    Call, Driver, Guest, LINUX, LOG_ALL, MIB, OK, Request, Ring, Scratch, Script, Setup, Tap, Vmm,
    alone, assert_same, noise, qemu_img, wait_for_retry, wait_until_idle,
};

const PAGE: u64 = 4096;

/// One bit for each page of the guest.
struct Log(File);

impl Log {
    const LEN: u64 = Guest::END / PAGE / 8;

    fn begin(vmm: &Vmm) -> Self {
        let file = File::from(memfd_create("log", MemfdFlags::CLOEXEC).unwrap());
        file.set_len(Self::LEN).unwrap();
        let region = VhostUserDirtyLogRegion {
            mmap_size: Self::LEN,
            mmap_offset: 0,
            mmap_handle: file.as_raw_fd(),
        };
        vmm.socket.set_log_base(0, Some(region)).unwrap();
        vmm.socket.set_features(vmm.offered).unwrap();
        Self(file)
    }

    fn pages(&self) -> BTreeSet<u64> {
        let mut bits = vec![0; Self::LEN as usize];
        self.0.read_exact_at(&mut bits, 0).unwrap();
        let is_set = |page: &u64| bits[*page as usize / 8] >> (page % 8) & 1 == 1;
        (0..Self::LEN * 8).filter(is_set).collect()
    }
}

/// The pages that the device writes to, to answer these requests.
fn written(ring: &Ring, requests: &[&Request]) -> BTreeSet<u64> {
    let segments = requests.iter().flat_map(|request| &request.segments);
    let ranges = segments.filter(|it| it.writable);
    let ranges = ranges.map(|it| it.address..it.address + u64::from(it.len));
    let ranges = ranges.chain([ring.used_area()]);
    ranges
        .flat_map(|range| range.start / PAGE..range.end.div_ceil(PAGE))
        .collect()
}

#[test]
fn log_has_exactly_the_pages_that_were_written_to() {
    let disk = Scratch::with(&noise(1, MIB));
    for setup in Setup::each().chain([Setup::default().cached()]) {
        let script = Script::holding_from(MIB as u64 / 2);
        let daemon = setup.hook(&script).serve(&disk.path);
        let Driver { vmm, guest, ring } = &mut Driver::boot(&daemon);
        ring.read(0, 65536);
        let early = guest.read(MIB as u64 / 2, 8192);
        let (pending, held) = (ring.offer_indirect(&early), script.next_held());
        let region = guest.regions()[1];
        vmm.socket.remove_mem_region(&region).unwrap();

        let log = Log::begin(vmm);
        held.complete();
        assert_eq!(ring.wait(pending).status, OK);
        vmm.socket.add_mem_region(&region).unwrap();
        let (read, write) = (guest.read(0, 65536), guest.write(65536, &[1; 8192]));
        let mut plugged = guest.read(0, 8192);
        plugged.segments[1].address = Guest::END - 3 * PAGE + 512;
        for request in [&read, &write, &plugged] {
            assert_eq!(ring.status(request), OK);
        }

        // Cloud Hypervisor reads a log by replacing it.
        let (next, late) = (Log::begin(vmm), guest.flush());
        assert_eq!(ring.status(&late), OK);
        vmm.prepare(LINUX, guest);
        ring.round_trip();
        assert_eq!(
            log.pages(),
            written(ring, &[&early, &read, &write, &plugged])
        );
        assert_eq!(next.pages(), written(ring, &[&late]));
    }
}

/// Stops the ring as the end of a migration does, and returns its base.
pub(crate) fn stop_for_migration(vmm: &Vmm) -> u16 {
    let _log = Log::begin(vmm);
    vmm.stop(0)
}

/// Moves a VM from one server to another and back, each of which has read what the other changes.
pub(crate) fn migrate_back_and_forth(setup: impl Fn() -> Setup, image: &Path) {
    let is_free = || Image::open(image, &setup().image).is_ok();
    let (mut incoming, script) = (setup(), Script::passing());
    incoming.image.incoming = true;
    let daemons = [setup().hook(&script).serve(image), incoming.serve(image)];
    let Driver { vmm, guest, ring } = &mut Driver::boot(&daemons[0]);
    let mut model = noise(0, 4096);
    ring.write(0, &model);

    let base = vmm.stop(0);
    assert!(!is_free(), "a pause gave the image up");
    vmm.start(0, ring, base);
    let base = stop_for_migration(vmm);
    assert!(is_free());
    vmm.start(0, ring, base);
    assert!(!is_free(), "a failed migration left the image unlocked");
    assert_eq!(script.events(), [Connected, Leaving, Arrived]);

    for round in 1..5 {
        let mut next = Vmm::connect(&daemons[round % 2]);
        assert_eq!(next.config(0, 8), (MIB as u64 / 512).to_le_bytes());
        assert_same(&ring.read(0, model.len()), &model);
        let base = stop_for_migration(vmm);
        next.prepare(LINUX, guest);
        next.start(0, ring, base);
        *vmm = next;

        assert_same(&ring.read(0, model.len()), &model);
        assert!(!is_free());
        model = noise(round as u64, round * (128 << 10));
        ring.write(0, &model);
    }
}

#[test]
fn raw_image_moves_between_servers_without_stale_cache_blocks() {
    let disk = Scratch::sparse(MIB);
    migrate_back_and_forth(|| Setup::default().cached(), &disk.path);
}

#[test]
fn qcow2_image_moves_between_servers_without_stale_tables() {
    let disk = Scratch::sparse(MIB);
    let image = qemu_img::convert(&disk, "disk.qcow2", "");
    migrate_back_and_forth(|| qemu_img::setup(false), &image);
    qemu_img::assert_contents(&image, &[noise(4, MIB / 2), vec![0; MIB / 2]].concat());
}

#[test]
fn guest_waits_for_the_lock_and_its_vmm_does_not() {
    alone(|| {
        let disk = Scratch::sparse(MIB);
        let (owner, mut setup) = (Setup::default().serve(&disk.path), Setup::default());
        setup.image.incoming = true;
        let daemon = setup.serve(&disk.path);
        let Driver { vmm, guest, ring } = &mut Driver::boot(&daemon);
        let pending = ring.offer(&guest.write(0, &[1; 512]));
        assert_eq!(vmm.stop(0), 0);
        vmm.start(0, ring, 0);
        wait_for_retry("blk-takeover");
        assert!(!ring.is_answered(&pending));
        assert_same(&disk.contents(), &vec![0; MIB]);
        drop(owner);
        assert_eq!(ring.wait(pending).status, OK);
    });
}

#[test]
fn hook_writes_are_flushed_before_the_image_leaves_and_fail_afterwards() {
    struct WritesOnLeaving(OnceLock<Arc<Image>>);
    impl Hook for WritesOnLeaving {
        fn notify(&self, event: DeviceEvent) {
            if event == Leaving {
                self.0.wait().write_at(&[1; 512], 512).unwrap();
            }
        }
    }

    let (disk, tap) = (Scratch::sparse(MIB), Tap::new());
    let hook = Arc::new(WritesOnLeaving(OnceLock::new()));
    let daemon = Setup::default().hook(&hook).tap(&tap).serve(&disk.path);
    let image = hook.0.get_or_init(|| Arc::clone(&daemon.image));
    let vm = Driver::boot(&daemon);
    stop_for_migration(&vm.vmm);
    assert!(tap.take_calls().ends_with(&[Call::Write(512), Call::Sync]));
    assert!(image.write_at(&[2; 512], 512).is_err() && image.zero(512, 512).is_err());
    assert_same(&disk.contents()[512..1024], &[1; 512]);
}

pub(crate) fn save(vmm: &Vmm) -> Option<Vec<u8>> {
    let (mut reader, writer) = pipe().unwrap();
    let socket = &vmm.socket;
    let channel = socket.set_device_state_fd(Direction::SAVE, STOPPED, writer.into());
    assert!(channel.ok()?.is_none());
    let mut state = Vec::new();
    reader.read_to_end(&mut state).unwrap();
    socket.check_device_state().unwrap();
    Some(state)
}

fn load(vmm: &Vmm, state: &[u8]) -> bool {
    let (reader, mut writer) = pipe().unwrap();
    let socket = &vmm.socket;
    let channel = socket.set_device_state_fd(Direction::LOAD, STOPPED, reader.into());
    assert!(channel.unwrap().is_none());
    writer.write_all(state).unwrap();
    drop(writer);
    socket.check_device_state().is_ok()
}

#[test]
fn cloud_hypervisor_moves_the_image_and_the_note_with_the_saved_state() {
    let (disk, script) = (Scratch::sparse(MIB), Script::passing());
    let records = ["a", "b"].map(|name| Arc::new(InflightFile::open(&disk.beside(name)).unwrap()));
    let [source, destination] = [0, 1].map(|index| {
        let mut setup = Setup::default();
        setup.server.record = Some(Arc::clone(&records[index]));
        setup.image.incoming = index == 1;
        setup
    });
    let source = source.serve(&disk.path);
    let destination = destination.hook(&script).serve(&disk.path);
    // The feature by itself, with no log, is no sign of a migration.
    let Driver { vmm, guest, ring } = &mut Driver::boot_with(&source, LINUX | LOG_ALL);
    ring.round_trip();
    assert!(records[0].set_note(b"for the next hook"));

    vmm.enable(0, false);
    let base = vmm.stop(0);
    assert!(!source.image.is_inactive());
    let state = save(vmm).unwrap();

    let mut next = Vmm::connect(&destination);
    assert!(!load(&next, &state[..state.len() - 1]));
    assert!(!load(&next, &noise(1, state.len())));
    assert!(load(&next, &state));
    next.prepare(LINUX, guest);
    next.start(0, ring, base);
    ring.round_trip();
    assert_eq!(records[1].note(), b"for the next hook");
    assert_eq!(script.events(), [Connected, Restored, Arrived]);
}

/// Pauses, takes a snapshot and resumes as Cloud Hypervisor v52 and v53 do. Once they have stopped
/// a ring to save the device's state, they send nothing on resuming.
fn snapshot_and_resume(vmm: &mut Vmm) {
    vmm.enable(0, false);
    let offered = vmm.socket.get_protocol_features().unwrap();
    if offered.contains(VhostUserProtocolFeatures::DEVICE_STATE) {
        vmm.stop(0);
        save(vmm).unwrap();
    } else {
        vmm.enable(0, true);
    }
}

#[test]
fn cloud_hypervisor_52_resumes_after_a_snapshot_only_without_device_state() {
    alone(|| {
        let disk = Scratch::sparse(MIB);
        let daemon = Setup::default().serve(&disk.path);
        let Driver { vmm, guest, ring } = &mut Driver::boot(&daemon);
        snapshot_and_resume(vmm);
        let pending = ring.offer(&guest.read(0, 512));
        wait_until_idle();
        assert!(!ring.is_answered(&pending));

        // It sets the ring up anew for a server that has been restarted.
        drop(daemon);
        let mut setup = Setup::default();
        setup.server.no_device_state = true;
        let daemon = setup.serve(&disk.path);
        let mut vmm = Vmm::connect(&daemon);
        vmm.prepare(LINUX, guest);
        vmm.start(0, ring, ring.next_avail);
        assert_eq!(ring.wait(pending).status, OK);

        snapshot_and_resume(&mut vmm);
        ring.round_trip();

        // A migration pauses with the log on, which hands the image over without any saved state.
        let _log = Log::begin(&vmm);
        vmm.enable(0, false);
        assert!(daemon.image.is_inactive());
    });
}

#[test]
fn vm_that_returns_with_other_rings_is_not_reset_and_so_keeps_its_note() {
    let (disk, script) = (Scratch::sparse(MIB), Script::passing());
    let daemon = Setup::default().hook(&script).serve(&disk.path);
    let mut first = Driver::boot(&daemon);
    first.ring.round_trip();
    first.vmm.stop(0);
    let state = save(&first.vmm).unwrap();
    drop(first);

    // It was rebooted elsewhere, and has not used this ring since.
    let (mut vmm, guest) = (Vmm::connect(&daemon), Guest::new());
    let mut ring = Ring::new(&guest, 64, true);
    assert!(load(&vmm, &state));
    vmm.prepare(LINUX, &guest);
    vmm.start(0, &ring, 0);
    ring.round_trip();
    assert!(script.events().ends_with(&[Connected, Restored, Arrived]));
}
