//! A sync that has failed once, across flushes, drivers, restarts and migrations.

use std::sync::Arc;

use blksight_vhost_blk::{Error, InflightFile};
use vhost::vhost_user::VhostUserFrontend;

use crate::migration::{save, stop_for_migration};
use crate::support::{
    Call, Daemon, Driver, IOERR, LINUX, MIB, OK, Scratch, Setup, Tap, Verdict, Vmm, qemu_img,
};

/// Every server of one disk has the same in-flight file.
fn with_inflight_file(disk: &Scratch, mut setup: Setup) -> Setup {
    setup.server.record = Some(Arc::new(
        InflightFile::open(&disk.beside("socket")).unwrap(),
    ));
    setup
}

fn reconnect(vm: &mut Driver, daemon: &Daemon) {
    vm.vmm = Vmm::connect(daemon);
    vm.vmm.prepare(LINUX, &vm.guest);
    vm.vmm.start(0, &vm.ring, vm.ring.used_index());
}

fn flush(vm: &mut Driver) -> u8 {
    vm.ring.status(&vm.guest.flush())
}

fn stop_with_flush_error(mut daemon: Daemon) {
    assert!(matches!(daemon.stop(), Err(Error::Flush { .. })));
}

#[test]
fn failed_sync_fails_every_later_flush_of_that_server() {
    let (disk, tap) = (Scratch::sparse(MIB), Tap::new());
    let daemon = Setup::default().tap(&tap).serve(&disk.path);
    let mut vm = Driver::boot(&daemon);
    assert_eq!(flush(&mut vm), OK);
    tap.on(Call::Sync, Verdict::Fail(libc::EIO));
    assert_eq!(flush(&mut vm), IOERR);
    tap.clear_faults();
    assert_eq!(flush(&mut vm), IOERR);

    drop(vm);
    let mut vm = Driver::boot(&daemon);
    vm.ring.round_trip();
    assert_eq!(flush(&mut vm), IOERR);
    stop_with_flush_error(daemon);
}

#[test]
fn sync_that_fails_unseen_outlives_restarts_until_the_driver_is_reset() {
    let (disk, tap) = (Scratch::sparse(MIB), Tap::new());
    let daemon = with_inflight_file(&disk, Setup::default().tap(&tap)).serve(&disk.path);
    let mut vm = Driver::boot(&daemon);
    vm.ring.round_trip();
    tap.on(Call::Sync, Verdict::Fail(libc::EIO));
    stop_with_flush_error(daemon);

    let (socket, tap) = (disk.beside("socket"), Tap::new());
    tap.watch(|| InflightFile::wait_for_stale_io(&socket, &disk.path).unwrap());
    assert_eq!(tap.take_calls().last(), Some(&Call::DropPageCache));
    for _ in 0..2 {
        let daemon = with_inflight_file(&disk, Setup::default()).serve(&disk.path);
        reconnect(&mut vm, &daemon);
        vm.ring.round_trip();
        assert_eq!(flush(&mut vm), IOERR);
        stop_with_flush_error(daemon);
    }

    let daemon = with_inflight_file(&disk, Setup::default()).serve(&disk.path);
    vm.ring.clear();
    reconnect(&mut vm, &daemon);
    assert_eq!(flush(&mut vm), OK);
    drop(daemon);
    assert!(!disk.beside("socket.inflight").exists());
}

#[test]
fn sync_that_fails_between_two_drivers_costs_the_second_nothing() {
    let (disk, tap) = (Scratch::sparse(MIB), Tap::new());
    let daemon = with_inflight_file(&disk, Setup::default().tap(&tap)).serve(&disk.path);
    let mut vm = Driver::boot(&daemon);
    vm.ring.round_trip();
    vm.vmm.socket.reset_device().unwrap();
    tap.on(Call::Sync, Verdict::Fail(libc::EIO));
    stop_with_flush_error(daemon);

    let daemon = with_inflight_file(&disk, Setup::default()).serve(&disk.path);
    assert_eq!(flush(&mut Driver::boot(&daemon)), OK);
}

#[test]
fn sync_that_fails_between_two_qcow2_tables_is_recorded_before_the_answer() {
    let (disk, tap) = (Scratch::sparse(MIB), Tap::new());
    let image = qemu_img::convert(&disk, "disk.qcow2", "");
    let mut setup = with_inflight_file(&disk, qemu_img::setup(false).tap(&tap));
    setup.image.eager_tables = true;
    let daemon = setup.serve(&image);
    let mut vm = Driver::boot(&daemon);
    tap.on(Call::Sync, Verdict::Fail(libc::EIO));
    assert_eq!(vm.ring.status(&vm.guest.write(0, &[1; 512])), IOERR);
    let record = std::fs::read(disk.beside("socket.inflight")).unwrap();
    assert_eq!(record[5 * 8..][..8], 1u64.to_ne_bytes());
    stop_with_flush_error(daemon);
}

#[test]
fn image_that_has_lost_writes_is_not_handed_over() {
    let (disk, tap) = (Scratch::sparse(MIB), Tap::new());
    let daemon = Setup::default().tap(&tap).serve(&disk.path);
    let vm = Driver::boot(&daemon);
    tap.on(Call::Sync, Verdict::Fail(libc::EIO));
    stop_for_migration(&vm.vmm);
    tap.clear_faults();
    assert_eq!(save(&vm.vmm), None);
    assert!(!daemon.image.is_inactive());
    stop_with_flush_error(daemon);
}
