//! The socket, one VMM after another, and stopping.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use blksight_storage::{Image, ImageOptions};
use blksight_vhost_blk::DeviceEvent::{Connected, Disconnected, Reset};
use blksight_vhost_blk::{Error, Server, ServerOptions};
use tempfile::TempDir;

use crate::support::{
    Call, Driver, MIB, OK, Scratch, Script, Setup, Tap, alone, assert_same, eventually,
    wait_until_idle,
};

fn bind(socket: &Path) -> Result<Server, Error> {
    let disk = Scratch::sparse(MIB);
    let image = Arc::new(Image::open(&disk.path, &ImageOptions::default())?);
    Server::bind(socket, image, None, &ServerOptions::default())
}

#[test]
fn new_vmm_waits_for_the_old_one_and_counts_as_a_reset() {
    alone(|| {
        let (disk, script) = (Scratch::sparse(MIB), Script::passing());
        let daemon = Setup::default().hook(&script).serve(&disk.path);
        thread::scope(|scope| {
            let mut old = Driver::boot(&daemon);
            let new = scope.spawn(|| Driver::boot(&daemon).ring.read(0, 512));
            wait_until_idle();
            old.ring.write(0, &[1; 512]);
            drop(old);
            assert_same(&new.join().unwrap(), &[1; 512]);
        });
        script.expect_events(&[Connected, Disconnected, Connected, Reset, Disconnected]);
    });
}

#[test]
fn server_survives_a_vmm_that_exits_under_load() {
    for setup in Setup::each() {
        let disk = Scratch::sparse(MIB);
        let daemon = setup.serve(&disk.path);
        for _ in 0..5 {
            let mut vm = Driver::boot(&daemon);
            vm.ring.round_trip();
            for block in 1..60 {
                let _abandoned = vm.ring.offer(&vm.guest.write(block * 4096, &[1; 4096]));
            }
        }
    }
}

#[test]
fn peer_that_is_no_vmm_is_dropped_unannounced() {
    let (disk, script) = (Scratch::sparse(MIB), Script::passing());
    let daemon = Setup::default().hook(&script).serve(&disk.path);
    drop(UnixStream::connect(&daemon.socket).unwrap());
    let mut stranger = UnixStream::connect(&daemon.socket).unwrap();
    stranger.write_all(b"not a header").unwrap();
    assert_eq!(stranger.read(&mut [0]).unwrap_or(0), 0);
    let mut vm = Driver::boot(&daemon);
    vm.ring.round_trip();
    assert_eq!(script.events(), [Connected]);
}

#[test]
fn stopping_answers_what_was_taken_then_syncs_and_removes_the_socket() {
    alone(|| {
        let (disk, script, tap) = (Scratch::sparse(MIB), Script::holding_from(0), Tap::new());
        let mut daemon = Setup::default().hook(&script).tap(&tap).serve(&disk.path);
        let mut vm = Driver::boot(&daemon);
        let pending = vm.ring.offer(&vm.guest.write(0, &[1; 512]));
        let held = script.next_held();
        daemon.stopper.stop();
        wait_until_idle();
        assert!(daemon.is_running());
        tap.take_calls();
        held.complete();
        daemon.stop().unwrap();
        assert_eq!(vm.ring.wait(pending).status, OK);
        assert!(tap.take_calls().contains(&Call::Sync));
        assert!(!daemon.socket.exists());
        assert_eq!(script.events(), [Connected, Disconnected]);
    });
}

#[test]
fn stop_may_come_before_run() {
    let directory = TempDir::new().unwrap();
    let server = bind(&directory.path().join("socket")).unwrap();
    server.stopper().stop();
    server.run().unwrap();
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 0);
}

#[test]
fn live_socket_is_left_to_its_owner() {
    let disk = Scratch::sparse(MIB);
    let daemon = Setup::default().serve(&disk.path);
    assert!(matches!(
        bind(&daemon.socket),
        Err(Error::SocketInUse { .. })
    ));
    Driver::boot(&daemon).ring.round_trip();
}

#[test]
fn stale_socket_is_replaced_and_any_other_file_is_not() {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("socket");
    drop(UnixListener::bind(&path).unwrap());
    // Another test's child process may have the listener until it has started its program.
    eventually("the socket is replaced", || bind(&path).is_ok());

    fs::write(&path, "precious").unwrap();
    assert!(matches!(bind(&path), Err(Error::NotASocket { .. })));
    assert_eq!(fs::read(&path).unwrap(), b"precious");
}

#[test]
fn socket_path_may_be_as_long_as_an_address_and_no_longer() {
    let directory = TempDir::new().unwrap();
    let room = 107 - directory.path().as_os_str().len() - "//s".len();
    let parent = directory.path().join("d".repeat(room));
    fs::create_dir(&parent).unwrap();
    let _server = bind(&parent.join("s")).unwrap();
    UnixStream::connect(parent.join("s")).unwrap();
    let refusal = bind(&parent.join("ss")).unwrap_err();
    assert!(refusal.help().unwrap().contains("107"));
}

#[test]
fn option_out_of_range_is_named() {
    type Change = fn(&mut ServerOptions);
    let cases: [(Change, &str); _] = [
        (|it| it.queues = Some(0), "queues"),
        (|it| it.queues = Some(257), "queues"),
        (|it| it.serial = "x".repeat(21), "serial"),
        (|it| it.sector_size = Some(1024), "sector size"),
        (|it| it.sector_size = Some(4096), "not a multiple"),
        (|it| it.poll = Some(Duration::from_secs(1)), "polling"),
    ];
    let disk = Scratch::sparse(MIB + 512);
    for (change, words) in cases {
        let mut setup = Setup::default();
        change(&mut setup.server);
        let message = setup.try_serve(&disk.path).err().unwrap().to_string();
        assert!(message.contains(words), "{message}");
    }
}
