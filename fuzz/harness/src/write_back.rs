//! Edits to the write-back log and the image's marker, as a killed daemon left them.
//!
//! The log may be refused. Otherwise, unless an edit has recomputed a checksum, the disk must be as it
//! was after some write, and a drain must not change it.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{LazyLock, Mutex};
use std::time::SystemTime;

use blksight_storage::sync::lock;
use blksight_storage::{Error, Image, ImageOptions, Recovery, WriteBackOptions};

use crate::frames::{Original, edit};
use crate::input::{Choices, to_usize};
use crate::watch;

const SIZE: usize = 128 << 10;

struct Base {
    directory: PathBuf,
    image: (Vec<u8>, SystemTime),
    /// The log, and the marker's sector.
    files: [Original; 2],
    /// The disk before the first write, and after each.
    states: Vec<Vec<u8>>,
}

fn open(directory: &Path, recovery: Recovery) -> Result<Image, Error> {
    let mut options = ImageOptions::default();
    let log = options
        .write_back
        .insert(WriteBackOptions::new(directory.join("log")));
    (log.size, log.recovery) = (WriteBackOptions::MIN_SIZE, recovery);
    Image::open(&directory.join("image"), &options)
}

fn make_base() -> io::Result<Base> {
    // The fuzzer ends without running destructors, so the directory has one name, and is used again.
    let directory = blksight_vm_images::target_dir().join("tmp/fuzz-write-back");
    let _ = fs::remove_dir_all(&directory);
    fs::create_dir_all(&directory)?;
    let (path, mut content) = (directory.join("image"), vec![0; SIZE]);
    fs::write(&path, &content)?;
    let image = open(&directory, Recovery::Checked).map_err(io::Error::other)?;
    let log = image.write_back().expect("it has one");
    log.set_witnesses([1024, 64 << 10]);
    log.step(&image);
    let mut states = vec![content.clone()];
    for round in 1..=24u8 {
        let (offset, len) = (
            u64::from(round) * 13 % 20 * 4608,
            usize::from(round) % 7 * 1536 + 512,
        );
        content[to_usize(offset)..][..len].fill(round);
        image.write_at(&vec![round; len], offset)?;
        states.push(content.clone());
        if round % 3 == 0 {
            image.flush()?;
        }
    }
    let (bytes, log) = (fs::read(&path)?, directory.join("log"));
    Ok(Base {
        files: [
            Original::new(log.clone(), fs::read(log)?),
            Original::new(path.clone(), bytes[..512].into()),
        ],
        image: (bytes, fs::metadata(path)?.modified()?),
        directory,
        states,
    })
}

impl Base {
    /// Writes the files with the edits, and returns whether the disk's content can be predicted.
    fn restore(&self, choices: Choices<'_>) -> io::Result<bool> {
        let (files, has_forgery) = edit(&self.files, choices);
        let [log, path] = [0, 1].map(|index| &self.files[index].name);
        let _ = fs::remove_file(log);
        files[0].as_ref().map_or(Ok(()), |it| fs::write(log, it))?;
        let (mut image, marker) = (
            self.image.0.clone(),
            files[1].as_deref().unwrap_or_default(),
        );
        image[..512].fill(0);
        image[..marker.len()].copy_from_slice(marker);
        fs::write(path, &image)?;
        File::options()
            .write(true)
            .open(path)?
            .set_modified(self.image.1)?;
        Ok(!has_forgery && image == self.image.0)
    }
}

/// Each seven bytes are an edit.
pub fn write_back(input: &[u8]) {
    static BASE: LazyLock<Mutex<Base>> =
        LazyLock::new(|| make_base().expect("cannot make a log").into());
    let base = lock(&BASE);
    watch::run(|| {
        let is_predictable = (base.restore(Choices::new(input))).expect("cannot write the files");
        let opened = open(&base.directory, Recovery::Checked);
        assert!(opened.is_ok() || !input.is_empty(), "{opened:?}");
        let Ok(image) = opened.or_else(|_| open(&base.directory, Recovery::Forced)) else {
            return;
        };
        let mut found = vec![0; SIZE];
        image.read_at(&mut found, 0).expect("a read has failed");
        assert!(
            !is_predictable || base.states.contains(&found),
            "the disk is wrong"
        );
        assert!(!input.is_empty() || base.states.last() == Some(&found));
        found[4096..8192].fill(99);
        let written = image.write_at(&[99; 4096], 4096);
        written
            .and_then(|()| image.inactivate())
            .expect("the drain has failed");
        let drained = fs::read(image.path()).expect("it exists");
        assert!(drained == found, "the drain has changed the disk");
    });
}
