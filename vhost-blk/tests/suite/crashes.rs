//! Servers that are killed under a driver, and what they leave beside their sockets.

use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{env, fs, process, thread};

use blksight_storage::Image;
use blksight_vhost_blk::{Decision, Error, InflightFile, Server};
use fastrand::Rng;
use vhost::VhostBackend;
use vhost::vhost_user::VhostUserProtocolFeatures as Protocol;
use virtio_bindings::virtio_blk::{VIRTIO_BLK_T_IN, VIRTIO_BLK_T_OUT};

use crate::support::{
    Driver, Guest, LINUX, MIB, OK, Pending, Ring, Scratch, Script, Setup, Vmm, alone, assert_same,
    noise, pass, qemu_img, wait_for_retry, wait_until_idle,
};

const KILLS: usize = 50;
const BLOCK: usize = 4096;
/// Each request in flight has this many blocks of the disk to itself.
const SPAN: usize = 64;
const DEPTH: usize = 24;
const SIZE: usize = (DEPTH * SPAN + 1) * BLOCK;
/// Only the last server answers a request for this block.
const STUCK: u64 = (SIZE - BLOCK) as u64;

const IMAGE: &str = "BLKSIGHT_TEST_IMAGE";
const LIFE: &str = "BLKSIGHT_TEST_LIFE";

/// The current test, run again as a server. Dropping it is a `kill -9`.
struct ServerProcess(Child);

impl ServerProcess {
    fn start(image: &Path, life: usize) -> Self {
        let mut command = Command::new(env::current_exe().unwrap());
        command.args(["--nocapture", "--exact", thread::current().name().unwrap()]);
        command.env(IMAGE, image).env(LIFE, life.to_string());
        let command = command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.as_mut().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap().ends_with("listening")));
        Self(child)
    }

    /// Does not return if this process is the server.
    fn serve_if_asked() {
        let (Some(image), Ok(life)) = (env::var_os(IMAGE), env::var(LIFE)) else {
            return;
        };
        let (image, life) = (PathBuf::from(image), life.parse::<usize>().unwrap());
        let mut setup = match image.extension() {
            Some(_) => qemu_img::setup(false),
            None => Setup::each().nth(life % 4).unwrap(),
        };
        setup.image.eager_tables = true;
        let socket = socket_of(&image);
        InflightFile::wait_for_stale_io(&socket, &image).unwrap();
        let image = Arc::new(Image::open(&image, &setup.image).unwrap());
        let inflight = InflightFile::open(&socket).unwrap();
        assert_eq!(inflight.was_abandoned(), life > 0);
        setup.server.record = Some(Arc::new(inflight));
        let script = Script::new(|request| match request.offset() / BLOCK as u64 % 4 {
            0 => Decision::Hold,
            _ => pass(),
        });
        let server = Server::bind(&socket, image, Some(script.clone()), &setup.server).unwrap();
        thread::spawn(|| server.run());
        thread::spawn(|| {
            let _ = io::read_to_string(io::stdin());
            process::exit(0)
        });
        println!("listening");
        loop {
            let held = script.next_held();
            match held.offset() == STUCK && life < KILLS {
                true => std::mem::forget(held),
                // Some requests are then held when the kill comes.
                false => thread::sleep(Duration::from_micros(50)),
            }
        }
    }
}

impl Drop for ServerProcess {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

/// An image's own directory may have too long a name for a socket.
fn socket_of(image: &Path) -> PathBuf {
    let directory = image.parent().unwrap().file_name().unwrap();
    env::temp_dir().join(directory).join("socket")
}

/// A driver that keeps its ring busy, and checks every answer against a model of the disk.
struct Load {
    guest: Guest,
    ring: Ring,
    rng: Rng,
    model: Vec<u8>,
    spans: Vec<Span>,
}

/// A buffer, and the request that is using it with what that must read.
type Span = (u64, Option<(Pending, Vec<u8>)>);

impl Load {
    fn new() -> Self {
        let guest = Guest::new();
        let buffer = |_| (guest.allocate(3 * BLOCK) + BLOCK as u64, None);
        Self {
            ring: Ring::new(&guest, 256, true),
            rng: Rng::with_seed(1),
            model: vec![0; SIZE],
            spans: (0..DEPTH).map(buffer).collect(),
            guest,
        }
    }

    fn collect(&mut self, span: usize) {
        if let Some((pending, expected)) = self.spans[span].1.take() {
            let answer = self.ring.wait(pending);
            assert_eq!(answer.status, OK);
            assert_same(&answer.data, &expected);
        }
    }

    /// Waits for a span's request, and offers its next.
    fn renew(&mut self, span: usize) {
        self.collect(span);
        let offset = (span * SPAN + self.rng.usize(..SPAN)) * BLOCK;
        let (block, is_read) = (&mut self.model[offset..][..BLOCK], self.rng.bool());
        let (kind, data, expected) = if is_read {
            let blank = vec![Guest::UNTOUCHED; BLOCK];
            (VIRTIO_BLK_T_IN, blank, block.to_vec())
        } else {
            self.rng.fill(block);
            (VIRTIO_BLK_T_OUT, block.to_vec(), Vec::new())
        };
        let (buffer, sector) = (self.spans[span].0, offset as u64 / 512);
        let request = self.guest.request_at(buffer, kind, sector, &data, is_read);
        let pending = match span % 2 {
            0 => self.ring.offer(&request),
            _ => self.ring.offer_indirect(&request),
        };
        self.spans[span].1 = Some((pending, expected));
    }
}

/// Returns what the disk must contain.
fn survive(image: &Path, connect: fn(&Path, &Guest, &Ring) -> Vmm) -> Vec<u8> {
    let socket = socket_of(image);
    fs::create_dir(socket.parent().unwrap()).unwrap();
    let mut load = Load::new();
    let last = noise(1, BLOCK);
    load.model[SIZE - BLOCK..].copy_from_slice(&last);
    let stuck = load.ring.offer(&load.guest.write(STUCK, &last));

    for life in 0..KILLS {
        let server = ServerProcess::start(image, life);
        let _vmm = connect(&socket, &load.guest, &load.ring);
        // Some die while they recover.
        let steps = load.rng.usize(1..120) * usize::from(life % 5 != 2);
        for _ in 0..steps {
            let span = load.rng.usize(..DEPTH);
            load.renew(span);
        }
        drop(server);
        // The guest goes on without a backend.
        for span in 0..DEPTH {
            let pending = load.spans[span].1.as_ref();
            if pending.is_none_or(|(it, _)| load.ring.is_answered(it)) && load.rng.bool() {
                load.renew(span);
            }
        }
        assert!(!load.ring.is_answered(&stuck));
    }

    let server = ServerProcess::start(image, KILLS);
    let vmm = connect(&socket, &load.guest, &load.ring);
    assert_eq!(load.ring.wait(stuck).status, OK);
    (0..DEPTH).for_each(|span| load.collect(span));
    assert_eq!(vmm.stop(0), load.ring.next_avail);
    assert_eq!(load.ring.used_index(), load.ring.next_avail);
    drop(server);
    fs::remove_dir_all(socket.parent().unwrap()).unwrap();
    load.model
}

fn qemu(socket: &Path, guest: &Guest, ring: &Ring) -> Vmm {
    let mut vmm = Vmm::connect_to(socket, Protocol::all());
    vmm.prepare(LINUX, guest);
    vmm.start(0, ring, ring.used_index());
    vmm
}

fn cloud_hypervisor(socket: &Path, guest: &Guest, ring: &Ring) -> Vmm {
    let protocol = Protocol::all() - Protocol::RESET_DEVICE;
    from_the_avail_index(Vmm::connect_to(socket, protocol), guest, ring)
}

fn firecracker(socket: &Path, guest: &Guest, ring: &Ring) -> Vmm {
    let mut vmm = Vmm::connect_to(socket, Protocol::CONFIG);
    vmm.config(0, 60);
    from_the_avail_index(vmm, guest, ring)
}

fn from_the_avail_index(mut vmm: Vmm, guest: &Guest, ring: &Ring) -> Vmm {
    vmm.prepare(LINUX, guest);
    vmm.socket.set_vring_num(0, ring.size).unwrap();
    vmm.socket.set_vring_addr(0, &ring.addresses()).unwrap();
    vmm.socket.set_vring_base(0, ring.next_avail).unwrap();
    vmm.socket.set_vring_call(0, &ring.call).unwrap();
    vmm.socket.set_vring_kick(0, &ring.kick).unwrap();
    vmm.enable(0, true);
    vmm
}

#[test]
fn each_request_is_answered_once_across_kills_whichever_vmm_reconnects() {
    ServerProcess::serve_if_asked();
    for connect in [qemu, cloud_hypervisor, firecracker] {
        let disk = Scratch::sparse(SIZE);
        let model = survive(&disk.path, connect);
        assert_same(&disk.contents(), &model);
    }
}

#[test]
fn answered_writes_to_new_qcow2_clusters_outlive_kills() {
    ServerProcess::serve_if_asked();
    let disk = Scratch::sparse(SIZE);
    let image = qemu_img::convert(&disk, "disk.qcow2", "-o cluster_size=16384");
    let model = survive(&image, qemu);
    qemu_img::assert_consistent(&image);
    let mut found = vec![0; SIZE];
    let reopened = qemu_img::open(&image, true).unwrap();
    reopened.read_at(&mut found, 0).unwrap();
    assert_same(&found, &model);
}

#[test]
fn inflight_file_survives_a_server_that_stops_before_the_vmm_returns() {
    ServerProcess::serve_if_asked();
    let (disk, guest) = (Scratch::sparse(SIZE), Guest::new());
    let (socket, mut ring) = (socket_of(&disk.path), Ring::new(&guest, 16, true));
    fs::create_dir(socket.parent().unwrap()).unwrap();
    let server = ServerProcess::start(&disk.path, 0);
    let _vmm = qemu(&socket, &guest, &ring);
    let stuck = ring.offer(&guest.write(STUCK, &[1; BLOCK]));
    ring.write(BLOCK as u64, &[2; BLOCK]);
    drop(server);

    assert!(InflightFile::open(&socket).unwrap().was_abandoned());
    let mut setup = Setup::default();
    setup.server.record = Some(Arc::new(InflightFile::open(&socket).unwrap()));
    let daemon = setup.serve(&disk.path);
    let _vmm = qemu(&daemon.socket, &guest, &ring);
    assert_eq!(ring.wait(stuck).status, OK);
    drop(daemon);
    fs::remove_file(&socket).unwrap();
    fs::remove_dir(socket.parent().unwrap()).expect("the record is left");
}

/// An open image simulates the transfers that keep a dead process's file open.
#[test]
fn next_server_waits_for_stale_io_even_on_a_read_only_image() {
    alone(|| {
        let (disk, mut setup) = (Scratch::sparse(MIB), Setup::default());
        let socket = disk.beside("socket");
        let inflight = Arc::new(InflightFile::open(&socket).unwrap());
        assert!(inflight.set_note(b"keeps the file"));
        (setup.server.record, setup.image.read_only) = (Some(inflight), true);
        let image = Arc::clone(&setup.serve(&disk.path).image);
        thread::scope(|scope| {
            let waiting =
                scope.spawn(|| InflightFile::wait_for_stale_io(&socket, &disk.path).unwrap());
            wait_until_idle();
            assert!(!waiting.is_finished());
            drop(image);
        });
        assert_eq!(
            InflightFile::open(&socket).unwrap().note(),
            b"keeps the file"
        );
    });
}

#[test]
fn next_server_that_does_not_wait_answers_its_vmm_and_starts_no_ring() {
    alone(|| {
        for read_only in [false, true] {
            let disk = Scratch::sparse(MIB);
            let socket = disk.beside("socket");
            let setup = |incoming| {
                let (inflight, mut setup) =
                    (InflightFile::open(&socket).unwrap(), Setup::default());
                assert!(inflight.set_note(b"keeps the file"));
                setup.server.record = Some(Arc::new(inflight));
                (setup.image.read_only, setup.image.incoming) = (read_only, incoming);
                setup
            };
            let transfer = Arc::clone(&setup(false).serve(&disk.path).image);
            assert!(
                !InflightFile::wait_for_stale_io_until(&socket, &disk.path, Instant::now())
                    .unwrap()
            );

            let daemon = setup(true).serve(&disk.path);
            let Driver { vmm, guest, ring } = &mut Driver::boot(&daemon);
            let pending = ring.offer(&guest.read(0, 512));
            wait_for_retry("blk-takeover");
            assert_eq!(vmm.config(0, 8), (MIB as u64 / 512).to_le_bytes());
            assert!(!ring.is_answered(&pending));
            drop(transfer);
            assert_eq!(ring.wait(pending).status, OK);
        }
    });
}

#[test]
fn inflight_file_that_is_in_use_or_not_understood_is_left_alone() {
    let disk = Scratch::sparse(0);
    let (socket, path) = (disk.beside("socket"), disk.beside("socket.inflight"));
    let inflight = InflightFile::open(&socket).unwrap();
    let second = InflightFile::open(&socket);
    assert!(matches!(second, Err(Error::SocketInUse { .. })));
    let mut later = fs::read(&path).unwrap();
    later[8..16].copy_from_slice(&2u64.to_ne_bytes());
    drop(inflight);

    for (contents, words) in [(&later[..], "version 2"), (b"precious", "another kind")] {
        fs::write(&path, contents).unwrap();
        let refusal = InflightFile::open(&socket).unwrap_err().to_string();
        assert!(refusal.contains(words), "{refusal}");
        assert_same(&fs::read(&path).unwrap(), contents);
    }
}
