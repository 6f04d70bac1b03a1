//! What is not opened, and what the operator is told.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;

use blksight_storage::{Format, Image, ImageOptions};
use blksight_vhost_blk::Error;

use crate::support::qemu_img::{convert, create, open};
use crate::support::{MIB, Scratch, assert_same, attempt, command, noise, options, resize, run};

/// The refusal says why and what to do, and leaves the image as it was.
#[track_caller]
fn assert_refused(path: &Path, read_only: bool, why: &str, help: &str) {
    let before = fs::read(path).unwrap();
    let refusal = open(path, read_only).unwrap_err();
    assert!(refusal.to_string().contains(why), "{refusal}");
    assert!(
        refusal.help().unwrap().contains(help),
        "{:?}",
        refusal.help()
    );
    assert_same(&fs::read(path).unwrap(), &before);
}

fn patch(path: &Path, offset: u64, bytes: &[u8]) {
    let file = fs::File::options().write(true).open(path).unwrap();
    file.write_all_at(bytes, offset).unwrap();
}

#[test]
fn format_is_never_guessed() {
    let disk = Scratch::sparse(MIB);
    let path = create(&disk, "top", "-o size=1G");
    let refusal = Image::open(&path, &ImageOptions::default()).unwrap_err();
    assert!(matches!(refusal, Error::FormatNeeded { .. }));
    assert!(refusal.help().unwrap().contains("--format"));

    let raw = Image::open(&path, &options(|it| it.format = Some(Format::Raw)));
    assert!(raw.unwrap().size() < MIB as u64);
    assert_eq!(open(&path, false).unwrap().size(), 1 << 30);
    assert_refused(&disk.path, false, "not a qcow2 image", "--format raw");
}

#[test]
fn raw_backing_file_that_looks_like_qcow2_is_read_as_raw() {
    let disk = Scratch::with(&[]);
    create(&disk, "base", "-o size=1G");
    let image = open(&create(&disk, "top", "-F raw -b base"), true).unwrap();
    let mut start = [0; 3];
    image.read_at(&mut start, 0).unwrap();
    assert_eq!(&start, b"QFI");
}

#[test]
fn backing_file_without_a_format_is_refused() {
    let disk = Scratch::sparse(MIB);
    let path = create(&disk, "top", "-F raw -b disk");
    let bytes = fs::read(&path).unwrap();
    let extension = bytes.windows(4).position(|it| it == b"\xe2\x79\x2a\xca");
    // An extension of an unknown type is skipped.
    patch(&path, extension.unwrap() as u64, b"none");
    assert_refused(&path, true, "backing file's format", "rebase");
}

#[test]
fn fault_in_the_chain_names_the_file_and_its_overlay() {
    let disk = Scratch::sparse(MIB);
    let middle = create(&disk, "middle", "-F raw -b disk");
    let top = create(&disk, "top", "-F qcow2 -b middle");
    fs::remove_file(&disk.path).unwrap();
    let why = format!(
        "of {}: cannot open {}",
        middle.display(),
        disk.path.display()
    );
    assert_refused(&top, false, &why, "rebase");

    run("qemu-img rebase -u -f qcow2 -F vmdk -b disk", &[&middle]);
    assert_refused(&top, false, "vmdk format", "convert");
    run("qemu-img rebase -u -f qcow2 -F qcow2 -b top", &[&middle]);
    assert_refused(&top, false, "leads back", "qemu-img");
}

#[test]
fn features_that_we_lack_are_refused_even_for_reading() {
    let disk = Scratch::with(&[]);
    let data_file = format!("data_file={}", disk.beside("data").display());
    let cases = [
        (
            "--object secret,id=key,data=word -o encrypt.format=aes,encrypt.key-secret=key",
            "encrypted",
        ),
        (&format!("-o {data_file}"), "external file"),
        ("-o compression_type=zstd", "compressed"),
        ("-o extended_l2=on", "extended L2"),
    ];
    for (flags, why) in cases {
        let path = create(&disk, "top", &format!("-o size=1M {flags}"));
        assert_refused(&path, true, why, "convert");
    }
}

#[test]
fn marked_or_damaged_header_is_refused() {
    let cases: [(u64, &[u8], &str, &str); _] = [
        (79, &[1], "dirty", "check -r all"),
        (79, &[2], "corrupt", "check -r all"),
        (78, &[2], "unknown feature 9", "convert"),
        (7, &[4], "version 4", "convert"),
        (23, &[40], "cluster size", "check"),
        (39, &[0], "too small", "check"),
        (40, &[0xff], "ends before", "check"),
        (46, &[1], "damaged", "check"),
        (100, &[0xff], "first cluster", "check"),
    ];
    let disk = Scratch::with(&[]);
    for (offset, bytes, why, help) in cases {
        let path = create(&disk, "top", "-o size=1M");
        patch(&path, offset, bytes);
        assert_refused(&path, false, why, help);
    }
    let path = create(&disk, "top", "-o size=1M");
    resize(&path, 4096);
    assert_refused(&path, true, "ends before", "check");
}

#[test]
fn snapshots_and_bitmaps_allow_reading_and_overlays_but_no_writing() {
    let contents = noise(1, MIB);
    let disk = Scratch::with(&contents);
    let cases = [
        ("qemu-img snapshot -c first", None, "snapshots"),
        ("qemu-img bitmap --add", Some("first"), "bitmaps"),
    ];
    for (line, name, why) in cases {
        let base = convert(&disk, "base", "");
        let mut add = command(line, &[&base]);
        add.args(name);
        assert!(attempt(add).status.success());
        assert_refused(&base, false, why, "--read-only");

        let top = create(&disk, "top", "-F qcow2 -b base");
        for image in [open(&base, true), open(&top, false)] {
            let mut found = vec![0; MIB];
            image.unwrap().read_at(&mut found, 0).unwrap();
            assert_same(&found, &contents);
        }
    }
}

#[test]
fn random_damage_gives_errors_and_no_panic() {
    let disk = Scratch::with(&noise(1, 64 << 10));
    let path = convert(&disk, "top", "-o cluster_size=4k");
    let intact = fs::read(&path).unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    let mut outcomes = [0; 2];
    for _ in 0..1000 {
        let mut bytes = intact.clone();
        // The header and the tables are the first clusters, and use only their first bytes.
        for _ in 0..3 {
            bytes[rng.usize(..5) * 4096 + rng.usize(..112)] = rng.u8(..);
        }
        fs::write(&path, bytes).unwrap();
        let read = open(&path, true).map(|image| image.read_at(&mut [0; 64 << 10], 0));
        outcomes[usize::from(matches!(read, Ok(Ok(()))))] += 1;
    }
    assert!(outcomes.iter().all(|&count| count > 0), "{outcomes:?}");
}
