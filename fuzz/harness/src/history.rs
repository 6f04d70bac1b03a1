//! Edits to the files of a history whose daemon was killed.
//!
//! The image must still be served. Unless an edit has recomputed a checksum, a point that can be
//! read must be exact.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{LazyLock, Mutex};
use std::time::{Duration, SystemTime};

use blksight_storage::sync::lock;
use blksight_storage::{
    BlockSet, Buffers, Error, HistoryOptions, Image, ImageOptions, IoHint, Retention, Store,
};

use crate::frames::{Original, edit};
use crate::input::{Choices, to_usize};
use crate::watch;

const SIZE: u64 = 40 * 4096;

struct Base {
    directory: PathBuf,
    image: (Vec<u8>, SystemTime),
    files: Vec<Original>,
    /// The content of the points 1, 2 and so on.
    points: Vec<Vec<u8>>,
}

fn open(directory: &Path) -> Result<Image, Error> {
    let (mut options, mut history) = (
        ImageOptions::default(),
        HistoryOptions::new(directory.join("files")),
    );
    history.staging_file = Some(directory.join("files/staged"));
    history.retention = Retention::new(1 << 20, Duration::MAX);
    options.history = Some(history);
    Image::open(&directory.join("image"), &options)
}

fn make_base() -> io::Result<Base> {
    // The fuzzer ends without running destructors, so the directory has one name, and is used again.
    let directory = blksight_vm_images::target_dir().join("tmp/fuzz-history");
    let _ = fs::remove_dir_all(&directory);
    fs::create_dir_all(directory.join("files"))?;
    let mut content = vec![0; to_usize(SIZE)];
    content[..30 * 4096].fill(1);
    fs::write(directory.join("image"), &content)?;
    let image = open(&directory).map_err(io::Error::other)?;
    let (history, mut points) = (image.history().expect("it has one"), Vec::new());
    for round in 2..8u8 {
        let (mut unused, free) = (BlockSet::new(SIZE), u64::from(round) * 8192);
        unused.insert_within(&(free..free + 8192));
        let number = history.take_point(&image, |_| unused)?;
        history.name_point(&image, number, &format!("s{round}"))?;
        points.push(content.clone());
        points[usize::from(round) - 2][to_usize(free)..][..8192].fill(0);
        history.set_marked(&(0..4096), true);
        for offset in (0..SIZE).step_by(usize::from(round) * 4096) {
            content[to_usize(offset)..][..4096].fill(round);
            image.write_at(&[round; 4096], offset)?;
        }
    }
    let original = |entry: io::Result<fs::DirEntry>| {
        let name = entry?.path();
        fs::read(&name).map(|bytes| Original::new(name, bytes))
    };
    let mut files = fs::read_dir(directory.join("files"))?
        .map(original)
        .collect::<io::Result<Vec<_>>>()?;
    files.sort_by(|a, b| a.name.cmp(&b.name));
    let path = directory.join("image");
    Ok(Base {
        image: (fs::read(&path)?, fs::metadata(path)?.modified()?),
        directory,
        files,
        points,
    })
}

impl Base {
    /// Writes the files with the edits, and returns whether a checksum was recomputed.
    fn restore(&self, choices: Choices<'_>) -> io::Result<bool> {
        let (files, has_forgery) = edit(&self.files, choices);
        fs::remove_dir_all(self.directory.join("files"))?;
        fs::create_dir(self.directory.join("files"))?;
        for (original, bytes) in self.files.iter().zip(files) {
            bytes.map_or(Ok(()), |it| fs::write(&original.name, it))?;
        }
        let path = self.directory.join("image");
        fs::write(&path, &self.image.0)?;
        File::options()
            .write(true)
            .open(path)?
            .set_modified(self.image.1)?;
        Ok(has_forgery)
    }

    /// Returns how many points could be read.
    fn check_points(&self, image: &Image, has_forgery: bool) -> usize {
        let (history, mut found) = (
            image.history().expect("it has one"),
            vec![0; to_usize(SIZE)],
        );
        let points = history.points(image).unwrap_or_default();
        let is_readable = |number: &u64| {
            let read = history.read_point(image, *number).and_then(|it| {
                it.next_data(0..SIZE)?;
                it.read(&Buffers::from_mut_slice(&mut found), 0, IoHint::default())
            });
            let is_exact = || self.points.get(to_usize(*number) - 1) == Some(&found);
            assert!(
                read.is_err() || has_forgery || is_exact(),
                "point {number} is wrong"
            );
            read.is_ok()
        };
        points
            .iter()
            .map(|it| it.number)
            .filter(is_readable)
            .count()
    }
}

/// Each seven bytes are an edit.
pub fn history(input: &[u8]) {
    static BASE: LazyLock<Mutex<Base>> =
        LazyLock::new(|| make_base().expect("cannot make a history").into());
    let base = lock(&BASE);
    watch::run(|| {
        let has_forgery = base
            .restore(Choices::new(input))
            .expect("cannot write the files");
        let image = match open(&base.directory) {
            // Another version, another image's path, or a rollback that cannot be finished.
            Err(Error::History { .. }) if !input.is_empty() => return,
            image => image.expect("the image is not served"),
        };
        let readable = base.check_points(&image, has_forgery);
        assert!(!input.is_empty() || readable == base.points.len());
        let (history, mut found) = (image.history().expect("it has one"), [0; 8192]);
        let _ = history.delete_name("s3");
        history.step(&image);
        let written = image
            .write_at(&[9; 8192], 4096)
            .and_then(|()| image.flush());
        written
            .and_then(|()| image.read_at(&mut found, 4096))
            .expect("a request has failed");
        assert_eq!(found, [9; 8192]);
        base.check_points(&image, has_forgery);
    });
}
