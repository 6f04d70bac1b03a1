//! A cache in a file, whose contents are never trusted.

use std::fs;
use std::os::unix::fs::{FileExt, PermissionsExt};

use blksight_storage::{Image, ImageOptions};

use super::{BLOCK, cached, counters, try_cache};
use crate::support::{Driver, MIB, Scratch, assert_same, noise, resize};

#[test]
fn damage_to_the_file_costs_only_hits() {
    let model = noise(1, 16 * BLOCK);
    let disk = Scratch::with(&model);
    let path = disk.beside("cache");
    let cache = try_cache(MIB, Some(&path)).unwrap();
    let daemon = cached(&cache, "a").serve(&disk.path);
    let Driver { ring, .. } = &mut Driver::boot(&daemon);
    let overwrite = || {
        let file = fs::File::options().write(true).open(&path).unwrap();
        file.write_all_at(b"damage", 3 * BLOCK as u64).unwrap();
    };
    ring.read(0, model.len());
    for damage in [&overwrite as &dyn Fn(), &|| resize(&path, 0)] {
        let (failures, hits) = (cache.failures(), counters(&daemon).hits);
        damage();
        assert_same(&ring.read(0, model.len()), &model);
        assert!(cache.failures() > failures);
        assert_same(&ring.read(0, model.len()), &model);
        assert_eq!(counters(&daemon).hits, hits + 16);
    }
}

#[test]
fn file_that_a_killed_daemon_left_is_taken_over_empty() {
    let disk = Scratch::with(&[1; BLOCK]);
    let (path, left) = (disk.beside("cache"), disk.beside("left"));
    {
        let daemon = cached(&try_cache(MIB, Some(&path)).unwrap(), "a").serve(&disk.path);
        Driver::boot(&daemon).ring.read(0, BLOCK);
        fs::copy(&path, &left).unwrap();
    }
    assert_eq!(fs::metadata(&path).unwrap().len(), BLOCK as u64);
    fs::write(&disk.path, [2; BLOCK]).unwrap();
    let daemon = cached(&try_cache(MIB, Some(&left)).unwrap(), "a").serve(&disk.path);
    assert!(fs::read(&left).unwrap()[BLOCK..].iter().all(|it| *it == 0));
    assert_eq!(fs::metadata(&left).unwrap().permissions().mode() & 0o77, 0);
    assert_same(&Driver::boot(&daemon).ring.read(0, BLOCK), &[2; BLOCK]);
}

#[test]
fn file_that_is_not_ours_is_left_alone() {
    let newer = b"blksight cache\n\0\x02\0\0\0".to_vec();
    for (contents, cause) in [
        (noise(1, MIB), "something else"),
        (b"short".to_vec(), "something else"),
        (newer, "another version"),
    ] {
        let file = Scratch::with(&contents);
        let error = try_cache(MIB, Some(&file.path)).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
        assert_same(&file.contents(), &contents);
    }
}

#[test]
fn file_in_use_keeps_out_other_caches_and_images() {
    let file = Scratch::sparse(0);
    let cache = try_cache(MIB, Some(&file.path)).unwrap();
    let error = try_cache(MIB, Some(&file.path)).unwrap_err();
    assert!(error.to_string().contains("lock"), "{error}");
    Image::open(&file.path, &ImageOptions::default()).unwrap_err();
    drop(cache);
    try_cache(2 * MIB, Some(&file.path)).unwrap();
}
