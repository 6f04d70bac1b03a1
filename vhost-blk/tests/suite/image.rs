//! An image used directly, as the rest of the daemon and the offline commands do.

use std::io::ErrorKind;
use std::thread;

use blksight_storage::{Image, ImageOptions};
use blksight_vhost_blk::Error;

use crate::support::{MIB, Scratch, assert_same, noise, options, run};

/// Reads, writes and zeroes at random bytes, and keeps `model` in step.
pub(crate) fn exercise(image: &Image, model: &mut [u8]) {
    let mut rng = fastrand::Rng::with_seed(1);
    for step in 0..200 {
        let offset = rng.usize(..model.len());
        let most = rng.choice([600, 9000, 9000, 2 * MIB]).unwrap();
        let len = rng.usize(..=most.min(model.len() - offset));
        let (part, mut bytes) = (&mut model[offset..][..len], noise(step, len));
        match rng.u8(..3) {
            0 => {
                image.read_at(&mut bytes, offset as u64).unwrap();
                assert_same(&bytes, part);
            }
            1 => {
                image.write_at(&bytes, offset as u64).unwrap();
                part.copy_from_slice(&bytes);
            }
            _ => {
                image.zero(offset as u64, len as u64).unwrap();
                part.fill(0);
            }
        }
    }
}

/// Has eight threads write the bytes of the first 64 KiB in turns of 128.
pub(crate) fn write_interleaved(image: &Image, model: &mut [u8]) {
    let data = noise(77, 64 << 10);
    thread::scope(|scope| {
        for first in 0..8 {
            let pieces = data.chunks(128).zip(0..).skip(first).step_by(8);
            scope.spawn(|| pieces.for_each(|(piece, at)| image.write_at(piece, at * 128).unwrap()));
        }
    });
    model[..data.len()].copy_from_slice(&data);
}

#[test]
fn any_byte_range_works_buffered_and_direct() {
    for direct in [false, true] {
        let mut model = noise(1, 3 * MIB + 512);
        let disk = Scratch::with(&model);
        let image = Image::open(&disk.path, &options(|it| it.direct = direct)).unwrap();
        exercise(&image, &mut model);
        assert_same(&disk.contents(), &model);
    }
}

#[test]
fn direct_writes_that_share_a_block_do_not_undo_each_other() {
    let mut model = vec![0; MIB];
    let disk = Scratch::with(&model);
    let image = Image::open(&disk.path, &options(|it| it.direct = true)).unwrap();
    write_interleaved(&image, &mut model);
    assert_same(&disk.contents(), &model);
}

#[test]
fn range_past_the_end_is_an_error() {
    let disk = Scratch::sparse(4096);
    let image = Image::open(&disk.path, &ImageOptions::default()).unwrap();
    let results = [
        image.read_at(&mut [0; 2], 4095),
        image.write_at(&[0; 2], 4095),
        image.zero(u64::MAX, 2),
    ];
    for result in results {
        assert_eq!(result.unwrap_err().kind(), ErrorKind::UnexpectedEof);
    }
    assert_eq!(disk.contents().len(), 4096);
}

#[test]
fn read_only_image_cannot_be_changed() {
    let disk = Scratch::with(&[1; 4096]);
    let image = Image::open(&disk.path, &options(|it| it.read_only = true)).unwrap();
    for result in [image.write_at(&[0], 0), image.zero(0, 1)] {
        assert_eq!(result.unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
    }
}

#[test]
fn missing_file_directory_and_pipe_are_refused() {
    let disk = Scratch::with(&[]);
    run("mkfifo", &[&disk.beside("pipe")]);
    let open = |name| Image::open(&disk.beside(name), &ImageOptions::default());
    assert!(matches!(open("missing"), Err(Error::Open { .. })));
    assert!(matches!(open("."), Err(Error::NotAnImage { .. })));
    assert!(matches!(open("pipe"), Err(Error::NotAnImage { .. })));
    assert_eq!(open("disk").unwrap().size(), 0);
}
