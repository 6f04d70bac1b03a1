//! qcow2 images contain what was written, according to `qemu-img`.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::{fs, mem};

use blksight_storage::{Format, Image};
use blksight_vhost_blk::DeviceEvent::{Connected, Disconnected};
use blksight_vhost_blk::Error;

use crate::locks::is_locked_out;
use crate::support::qemu_img::{assert_consistent, assert_contents, convert, create, open, setup};
use crate::support::{
    Call, Driver, IOERR, MIB, OK, Scratch, Script, Tap, Verdict, alone, assert_same, attempt,
    client, command, noise, options, run, wait_until_idle,
};

const CLUSTER: usize = 64 << 10;
/// A refcount block of this image covers 64 clusters.
const TINY: &str = "-o size=64k,cluster_size=512,refcount_bits=64";

/// Random, and yet worth compressing.
fn text(seed: u64, len: usize) -> Vec<u8> {
    noise(seed, len).iter().map(|byte| byte % 16).collect()
}

fn qemu_io(path: &Path, steps: &[&str]) {
    let mut qemu_io = command("qemu-io -f qcow2", &[path]);
    qemu_io.args(steps.iter().flat_map(|step| ["-c", step]));
    assert!(attempt(qemu_io).status.success());
}

fn exercise(path: &Path, mut model: Vec<u8>, direct: bool) {
    let daemon = setup(direct).serve(path);
    client::exercise(&daemon, &mut model, 5);
    drop(daemon);
    assert_contents(path, &model);
}

fn blank_image_matches_the_model(flags: &str, direct: bool) {
    let disk = Scratch::with(&[]);
    let path = create(&disk, "top", &format!("-o size={},{flags}", client::SIZE));
    exercise(&path, vec![0; client::SIZE], direct);
}

#[test]
fn usual_image_matches_the_model_buffered_and_direct() {
    blank_image_matches_the_model("compat=1.1", false);
    blank_image_matches_the_model("compat=1.1", true);
}

#[test]
fn version_2_image_matches_the_model() {
    blank_image_matches_the_model("compat=0.10", false);
}

#[test]
fn preallocated_image_with_lazy_refcounts_matches_the_model() {
    blank_image_matches_the_model("preallocation=metadata,lazy_refcounts=on", false);
}

/// These overflow imago's caches, and make the refcount table grow.
#[test]
fn smallest_clusters_match_the_model() {
    blank_image_matches_the_model("cluster_size=512,refcount_bits=64", false);
}

#[test]
fn largest_clusters_match_the_model() {
    blank_image_matches_the_model("cluster_size=2M,refcount_bits=1", false);
}

#[test]
fn compressed_image_matches_the_model() {
    let model = text(1, client::SIZE);
    let disk = Scratch::with(&model);
    exercise(&convert(&disk, "top", "-c"), model, false);
}

#[test]
fn chain_matches_the_model_and_its_backing_files_do_not_change() {
    for (compat, direct) in [("1.1", true), ("0.10", false)] {
        // The base is shorter than the disk, and ends within a cluster.
        let base = noise(1, 5 * MIB + 512);
        let disk = Scratch::with(&base);
        let size = format!("size={}", client::SIZE);
        let flags = format!("-o {size},cluster_size=4k -F raw -b disk");
        let middle = create(&disk, "middle", &flags);
        qemu_io(&middle, &["write -P 7 1M 100k", "write -z 2M 300k"]);
        let before = fs::read(&middle).unwrap();

        let mut model = base.clone();
        model.resize(client::SIZE, 0);
        model[MIB..][..100 << 10].fill(7);
        model[2 * MIB..][..300 << 10].fill(0);
        let flags = format!("-o compat={compat} -F qcow2 -b middle");
        exercise(&create(&disk, "top", &flags), model, direct);
        assert_same(&fs::read(&middle).unwrap(), &before);
        assert_same(&disk.contents(), &base);
    }
}

#[test]
fn any_byte_range_works_and_dropping_the_image_stores_its_tables() {
    let mut model = text(1, 3 * MIB + 512);
    let disk = Scratch::with(&model);
    convert(&disk, "base", "-c");
    let path = create(&disk, "top", "-F qcow2 -b base");
    let image = open(&path, false).unwrap();
    crate::image::write_interleaved(&image, &mut model);
    crate::image::exercise(&image, &mut model);
    drop(image);
    assert_contents(&path, &model);
}

#[test]
fn backing_file_is_shared_with_readers_and_kept_from_writers() {
    let disk = Scratch::sparse(MIB);
    let overlays = ["one", "two"].map(|name| create(&disk, name, "-F raw -b disk"));
    let images = overlays.each_ref().map(|path| open(path, false).unwrap());
    assert!(is_locked_out("qemu-io -f raw -c flush", &disk.path));
    assert!(!is_locked_out("qemu-io -r -f raw -c length", &disk.path));
    assert!(is_locked_out("qemu-img check -f qcow2", &overlays[0]));

    drop(images);
    let _writer = Image::open(&disk.path, &options(|_| {})).unwrap();
    let Err(Error::Backing { cause, .. }) = open(&overlays[0], true) else {
        panic!("an overlay opened on a base that is being written");
    };
    assert!(matches!(*cause, Error::Locked { .. }));
}

#[test]
fn read_only_image_is_served_untouched() {
    let contents = text(1, MIB);
    let disk = Scratch::with(&contents);
    let path = convert(&disk, "top", "-c");
    let before = fs::read(&path).unwrap();
    let mut setup = setup(true);
    setup.image.read_only = true;
    let daemon = setup.serve(&path);
    let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
    assert_same(&ring.read(0, MIB), &contents);
    assert_eq!(ring.status(&guest.write(0, &[1; 512])), IOERR);
    assert_eq!(ring.status(&guest.flush()), OK);
    drop(daemon);
    assert_same(&fs::read(&path).unwrap(), &before);
}

#[test]
fn unlocked_reader_sees_what_a_vmm_left_on_a_served_image() {
    let (disk, script) = (Scratch::with(&[9; MIB]), Script::passing());
    let path = create(&disk, "top", "-F raw -b disk");
    let daemon = setup(false).hook(&script).serve(&path);
    Driver::boot(&daemon).ring.write(512, &[1; 512]);
    script.expect_events(&[Connected, Disconnected]);

    let mut unlocked = options(|it| (it.read_only, it.unlocked) = (true, true));
    unlocked.format = Some(Format::Qcow2);
    let mut found = [0; 1024];
    let image = Image::open(&path, &unlocked).unwrap();
    image.read_at(&mut found, 0).unwrap();
    assert_same(&found, [[9; 512], [1; 512]].as_flattened());
}

#[test]
fn discard_gives_space_back_and_its_clusters_are_used_again() {
    let disk = Scratch::with(&[]);
    let path = create(&disk, "top", "-o size=12M");
    let daemon = setup(false).serve(&path);
    let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
    let data = noise(1, 4 * MIB);
    ring.write(0, &data);
    let full = fs::metadata(&path).unwrap();
    assert_eq!(ring.status(&guest.discard(0, 2 * MIB)), OK);
    assert_eq!(ring.status(&guest.write_zeroes(2 << 20, 2 * MIB, true)), OK);
    assert!(fs::metadata(&path).unwrap().blocks() < full.blocks() / 4);

    ring.write(8 << 20, &data);
    assert_eq!(fs::metadata(&path).unwrap().len(), full.len());
    drop(daemon);
    assert_contents(&path, &[&vec![0; 8 * MIB][..], &data].concat());
}

#[test]
fn clearing_an_empty_disk_allocates_nothing() {
    let disk = Scratch::with(&[]);
    create(&disk, "base", "-o size=64G");
    let path = create(&disk, "top", "-F qcow2 -b base");
    let before = fs::read(&path).unwrap();
    let daemon = setup(false).serve(&path);
    let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
    for offset in (0..64).map(|gibibytes| gibibytes << 30) {
        assert_eq!(ring.status(&guest.discard(offset, 1 << 30)), OK);
        assert_eq!(ring.status(&guest.write_zeroes(offset, 1 << 30, false)), OK);
    }
    drop(daemon);
    assert_same(&fs::read(&path).unwrap(), &before);
}

#[test]
fn zeroing_in_place_leaves_no_old_data_in_the_file() {
    let disk = Scratch::with(&[0x5e; 4 * CLUSTER]);
    let path = convert(&disk, "top", "");
    open(&path, false)
        .unwrap()
        .zero(0, 4 * CLUSTER as u64)
        .unwrap();
    assert!(
        !fs::read(&path)
            .unwrap()
            .windows(8)
            .any(|it| it == [0x5e; 8])
    );
}

#[test]
fn full_host_disk_fails_the_write_and_leaves_the_image_clean() {
    let (disk, tap) = (Scratch::with(&[]), Tap::new());
    let path = create(&disk, "top", "-o size=1M");
    let daemon = setup(false).tap(&tap).serve(&path);
    let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
    let mut model = vec![0; MIB];
    // The first needs an L2 table, and the second only a cluster.
    for offset in [0, CLUSTER] {
        let end = fs::metadata(&path).unwrap().len();
        tap.set(move |call| match call {
            Call::Write(at) if at >= end => Verdict::Fail(libc::ENOSPC),
            _ => Verdict::Run,
        });
        assert_eq!(ring.status(&guest.write(offset as u64, &[1; 512])), IOERR);
        assert_eq!(ring.status(&guest.flush()), OK);
        assert_same(&ring.read(0, MIB), &model);
        tap.clear_faults();
        ring.write(offset as u64, &[2; 512]);
        model[offset..][..512].fill(2);
    }
    drop(daemon);
    assert_contents(&path, &model);
}

#[test]
fn sync_that_fails_between_tables_fails_the_next_flush() {
    let (disk, tap) = (Scratch::with(&[]), Tap::new());
    let path = create(&disk, "top", "-o size=1M");
    let mut daemon = setup(false).tap(&tap).serve(&path);
    let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
    tap.on(Call::Sync, Verdict::Fail(libc::EIO));
    assert_eq!(ring.status(&guest.write(0, &[1; 512])), IOERR);
    tap.clear_faults();
    assert_eq!(ring.status(&guest.flush()), IOERR);
    assert!(daemon.stop().is_err());
}

#[test]
fn stuck_allocation_stalls_no_read_or_overwrite() {
    let (disk, tap) = (Scratch::with(&[]), Tap::new());
    let path = create(&disk, "top", "-o size=1M");
    let daemon = setup(false).tap(&tap).serve(&path);
    let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
    ring.round_trip();
    tap.on(
        Call::Write(fs::metadata(&path).unwrap().len()),
        Verdict::Stall,
    );
    let stuck = ring.offer(&guest.write(CLUSTER as u64, &[1; 512]));
    tap.wait_for_stalls(1);
    ring.round_trip();
    tap.clear_faults();
    assert_eq!(ring.wait(stuck).status, OK);
}

#[test]
fn refcount_block_whose_link_could_not_be_written_is_linked_before_it_is_used() {
    let (disk, tap) = (Scratch::with(&[]), Tap::new());
    let path = create(&disk, "top", TINY);
    let daemon = setup(false).tap(&tap).serve(&path);
    let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
    // The refcount table follows the header. While it cannot be written, clusters may leak.
    tap.on(Call::Write(512 + 8), Verdict::Fail(libc::ENOSPC));
    let model = noise(1, 64 << 10);
    assert_eq!(ring.status(&guest.write(0, &model)), IOERR);
    tap.clear_faults();
    ring.write(0, &model);
    drop(daemon);
    assert_consistent(&path);
    run("qemu-img convert -f qcow2", &[&path, &disk.path]);
    assert_same(&disk.contents(), &model);
}

#[test]
fn power_cut_at_any_moment_leaves_a_consistent_image_with_every_flushed_write() {
    let disk = Scratch::with(&vec![9; 4 * MIB]);
    let path = create(&disk, "top", "-o cluster_size=4k -F raw -b disk");
    // New L2 tables, clusters that are partly inherited, and a freed cluster that is used again.
    let rounds: [&[Change]; _] = [
        &[(512, 512, 1), (3 * MIB, 4096, 2)],
        &[(4096 + 512, 512, 3), (1024, 512, 4)],
        &[(3 * MIB, 4096, 0), (MIB, 4096, 5)],
    ];
    cut_power_throughout(&path, 4096, disk.contents(), &rounds);
}

#[test]
fn new_table_does_not_land_on_a_compressed_cluster_that_the_disk_still_points_to() {
    let mut model = text(1, 4096);
    model.resize(4 * MIB, 0);
    let disk = Scratch::with(&model);
    let path = convert(&disk, "top", "-c -o cluster_size=4k");
    cut_power_throughout(&path, 4096, model, &[&[(0, 512, 1), (3 * MIB, 512, 2)]]);
}

#[test]
fn refcount_block_is_not_linked_before_it_is_counted() {
    let disk = Scratch::with(&[]);
    let path = create(&disk, "top", TINY);
    // The last cluster that the first refcount block covers is kept for a range of zeros, which
    // goes on beyond it. An earlier cluster is free.
    let steps = ["write -P 7 0 30208", "write -z 29696 1024", "discard 0 512"];
    qemu_io(&path, &steps);
    assert_eq!(fs::metadata(&path).unwrap().len(), 64 * 512);
    let mut model = vec![0; 64 << 10];
    model[512..29696].fill(7);
    cut_power_throughout(&path, 512, model, &[&[(29696, 1024, 1)]]);
}

/// A new refcount block could otherwise take that cluster, and be linked before it is counted.
#[test]
fn no_cluster_is_freed_during_an_allocation() {
    alone(|| {
        let (disk, tap) = (Scratch::with(&[]), Tap::new());
        let path = create(&disk, "top", TINY);
        qemu_io(&path, &["write 0 512", "write 32k 512"]);
        let daemon = setup(false).tap(&tap).serve(&path);
        let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
        let end = fs::metadata(&path).unwrap().len();
        tap.on(Call::Write(end), Verdict::Stall);
        let write = ring.offer(&guest.write(512, &[1; 512]));
        tap.wait_for_stalls(1);
        let discard = ring.offer(&guest.discard(32 << 10, 512));
        wait_until_idle();
        assert!(!ring.is_answered(&discard));
        tap.clear_faults();
        assert_eq!([write, discard].map(|it| ring.wait(it).status), [OK; 2]);
    });
}

fn copy_at_each_sync(tap: &Tap, path: &Path) -> Arc<Mutex<Vec<Vec<u8>>>> {
    let copies = Arc::new(Mutex::new(Vec::new()));
    let (log, watched) = (Arc::clone(&copies), path.to_owned());
    tap.set(move |call| {
        if call == Call::Sync {
            log.lock().unwrap().push(fs::read(&watched).unwrap());
        }
        Verdict::Run
    });
    copies
}

/// An offset, a length, and the byte to fill them with. Zeros also free the range.
type Change = (usize, usize, u8);

/// The file is copied at every sync. A power cut leaves the last copy with any of the clusters that
/// differ in the next: this tries each of them alone, and all but each. A flush ends each round.
fn cut_power_throughout(path: &Path, size: usize, mut model: Vec<u8>, rounds: &[&[Change]]) {
    let (tap, mut durable) = (Tap::new(), fs::read(path).unwrap());
    let copies = copy_at_each_sync(&tap, path);
    let daemon = setup(false).tap(&tap).serve(path);
    let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
    let cut = path.with_file_name("cut");
    for &changes in rounds {
        let flushed = model.clone();
        for &(offset, len, byte) in changes {
            let request = match byte {
                0 => guest.write_zeroes(offset as u64, len, true),
                _ => guest.write(offset as u64, &vec![byte; len]),
            };
            assert_eq!(ring.status(&request), OK);
            model[offset..][..len].fill(byte);
        }
        assert_eq!(ring.status(&guest.flush()), OK);

        for next in mem::take(&mut *copies.lock().unwrap()) {
            durable.resize(next.len(), 0);
            let pairs = durable.chunks(size).zip(next.chunks(size)).enumerate();
            for (cluster, (old, new)) in pairs.filter(|(_, (old, new))| old != new) {
                for (rest, odd_one) in [(&durable, new), (&next, old)] {
                    let mut bytes = rest.clone();
                    bytes[cluster * size..][..odd_one.len()].copy_from_slice(odd_one);
                    fs::write(&cut, bytes).unwrap();
                    assert_consistent(&cut);
                    let found = path.with_file_name("found");
                    run("qemu-img convert -f qcow2", &[&cut, &found]);
                    let found = fs::read(found).unwrap();
                    let choices = flushed.chunks(512).zip(model.chunks(512));
                    for (found, (old, new)) in found.chunks(512).zip(choices) {
                        assert!(found == old || found == new, "{changes:?}, {cluster}");
                    }
                }
            }
            durable = next;
        }
        fs::write(&cut, &durable).unwrap();
        assert_contents(&cut, &model);
    }
}
