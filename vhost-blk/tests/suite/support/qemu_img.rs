//! qcow2 images, made and checked by `qemu-img`.

use std::fs;
use std::path::{Path, PathBuf};

use blksight_storage::{Format, Image};
use blksight_vhost_blk::{Engine, Error};

use super::{Scratch, Setup, attempt, command, options, run};

/// Makes an image beside `disk`. A backing file in `flags` is named from there.
pub(crate) fn create(disk: &Scratch, name: &str, flags: &str) -> PathBuf {
    let path = disk.beside(name);
    run(&format!("qemu-img create -f qcow2 {flags}"), &[&path]);
    path
}

/// Makes an image with the contents of `disk`.
pub(crate) fn convert(disk: &Scratch, name: &str, flags: &str) -> PathBuf {
    let path = disk.beside(name);
    let line = format!("qemu-img convert -f raw -O qcow2 {flags}");
    run(&line, &[&disk.path, &path]);
    path
}

pub(crate) fn open(path: &Path, read_only: bool) -> Result<Image, Error> {
    let options = options(|it| (it.format, it.read_only) = (Some(Format::Qcow2), read_only));
    Image::open(path, &options)
}

pub(crate) fn setup(direct: bool) -> Setup {
    let mut setup = Setup::new(Engine::Auto, direct);
    setup.image.format = Some(Format::Qcow2);
    setup
}

/// The image has no error and no leak, and contains `model`.
#[track_caller]
pub(crate) fn assert_contents(path: &Path, model: &[u8]) {
    run("qemu-img check -f qcow2", &[path]);
    let expected = path.with_extension("expected");
    fs::write(&expected, model).unwrap();
    run("qemu-img compare -f qcow2 -F raw", &[path, &expected]);
}

/// The image has no error. A crash may leak clusters, which only wastes space.
#[track_caller]
pub(crate) fn assert_consistent(path: &Path) {
    let output = attempt(command("qemu-img check -f qcow2", &[path]));
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(matches!(output.status.code(), Some(0 | 3)), "{complaint}");
}
