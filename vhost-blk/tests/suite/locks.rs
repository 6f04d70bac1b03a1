//! The image lock, against QEMU's programs and against ourselves.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, Stdio};

use blksight_storage::{Format, Image};
use blksight_vhost_blk::Error;

use crate::support::{INSTALL, MIB, Scratch, Setup, attempt, command, options, run};

const WRITER: &str = "qemu-io -f raw -c flush";
const READER: &str = "qemu-io -r -f raw -c length";

fn open(path: &Path, read_only: bool) -> Result<Image, Error> {
    let options = options(|it| (it.read_only, it.format) = (read_only, Some(Format::Raw)));
    Image::open(path, &options)
}

fn is_locked(path: &Path, read_only: bool) -> bool {
    match open(path, read_only) {
        Ok(_) => false,
        Err(Error::Locked { .. }) => true,
        Err(error) => panic!("{error}"),
    }
}

#[track_caller]
pub(crate) fn is_locked_out(line: &str, path: &Path) -> bool {
    let output = attempt(command(line, &[path]));
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success() || complaint.contains("lock"),
        "{complaint}"
    );
    !output.status.success()
}

/// A `qemu-io` that has an image open.
struct QemuIo(Child);

impl QemuIo {
    fn open(line: &str, path: &Path) -> Self {
        let mut command = command(line, &[path]);
        let spawned = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut child = spawned.unwrap_or_else(|error| panic!("{error}; try `{INSTALL}`"));
        writeln!(child.stdin.as_mut().unwrap(), "length").unwrap();
        let mut lines = BufReader::new(child.stdout.as_mut().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap().contains("MiB")));
        Self(child)
    }
}

impl Drop for QemuIo {
    fn drop(&mut self) {
        // This closes its input, which ends it.
        self.0.wait().unwrap();
    }
}

#[test]
fn served_image_keeps_qemus_tools_out_until_the_daemon_stops() {
    let disk = Scratch::sparse(MIB);
    let daemon = Setup::default().serve(&disk.path);
    assert!(is_locked_out(WRITER, &disk.path));
    let mut convert = command(
        "qemu-img convert -f raw",
        &[&disk.path, &disk.beside("copy")],
    );
    assert!(String::from_utf8_lossy(&convert.output().unwrap().stderr).contains("lock"));
    assert!(convert.arg("--force-share").status().unwrap().success());
    let mut resize = command("qemu-img resize -f raw", &[&disk.path]);
    resize.arg("2M");
    assert!(!attempt(resize).status.success());
    drop(daemon);
    assert!(!is_locked_out(WRITER, &disk.path));
}

#[test]
fn read_only_image_lets_qemu_read_and_not_write() {
    let disk = Scratch::sparse(MIB);
    let _image = open(&disk.path, true).unwrap();
    assert!(is_locked_out(WRITER, &disk.path));
    assert!(!is_locked_out(READER, &disk.path));
}

#[test]
fn writing_qemu_keeps_us_out_until_it_exits() {
    let disk = Scratch::sparse(MIB);
    let qemu = QemuIo::open("qemu-io -f raw", &disk.path);
    assert!(is_locked(&disk.path, false));
    assert!(is_locked(&disk.path, true));
    drop(qemu);
    assert!(!is_locked(&disk.path, false));
}

#[test]
fn qemu_that_forbids_writes_lets_us_only_read() {
    // QEMU lets others write a raw image that it reads, but not one that has tables.
    let disk = Scratch::with(&[]);
    run("qemu-img create -f qcow2 -o size=1M", &[&disk.path]);
    let _qemu = QemuIo::open("qemu-io -r -f qcow2", &disk.path);
    assert!(is_locked(&disk.path, false));
    assert!(!is_locked(&disk.path, true));
}

#[test]
fn second_daemon_is_refused_and_leaves_the_first_ones_lock() {
    let disk = Scratch::sparse(MIB);
    let _first = Setup::default().serve(&disk.path);
    let refusal = Setup::default().try_serve(&disk.path).err().unwrap();
    let path = disk.path.display();
    let expected = format!("cannot open {path} for writing: another process holds its lock");
    assert_eq!(refusal.to_string(), expected);
    assert!(refusal.help().is_some());
    assert!(is_locked(&disk.path, true));
    assert!(is_locked_out(WRITER, &disk.path));
}

#[test]
fn readers_share_an_image_and_keep_a_writer_out() {
    let disk = Scratch::sparse(MIB);
    let _reader = open(&disk.path, true).unwrap();
    assert!(!is_locked(&disk.path, true));
    assert!(is_locked(&disk.path, false));
}

#[test]
fn unlocked_reader_neither_needs_nor_takes_the_lock() {
    let disk = Scratch::sparse(MIB);
    let unlocked = options(|it| (it.read_only, it.unlocked) = (true, true));
    let _before = Image::open(&disk.path, &unlocked).unwrap();
    let writer = open(&disk.path, false).unwrap();
    writer.write_at(b"live", 0).unwrap();
    let mut found = [0; 4];
    let after = Image::open(&disk.path, &unlocked).unwrap();
    after.read_at(&mut found, 0).unwrap();
    assert_eq!(&found, b"live");

    let writable = Image::open(&disk.path, &options(|it| it.unlocked = true));
    assert!(matches!(writable, Err(Error::InvalidOption { .. })));
}
