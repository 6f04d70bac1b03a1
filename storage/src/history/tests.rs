//! Recovery in situations that the simulator does not make. Dropping an image stands for a kill.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, SystemTime};

use tempfile::TempDir;

use super::{BlockSet, HistoryOptions};
use crate::Layers;
use crate::{Buffers, Error, Image, ImageOptions, IoHint, RawFile, Store, SyncFailureFlag};

const SIZE: u64 = 4 << 20;

/// An image whose host can run out of space.
#[derive(Debug)]
struct Fillable(RawFile, Arc<AtomicBool>);

impl Store for Fillable {
    fn size(&self) -> u64 {
        SIZE
    }

    fn read(&self, into: &Buffers<'_>, offset: u64, hint: IoHint) -> io::Result<()> {
        self.0.read(into, offset, hint)
    }

    fn write(&self, from: &Buffers<'_>, offset: u64, hint: IoHint) -> io::Result<()> {
        match self.1.load(SeqCst) {
            true => Err(ErrorKind::StorageFull.into()),
            false => self.0.write(from, offset, hint),
        }
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync()
    }
}

#[derive(Default)]
struct Flag(AtomicBool);

impl SyncFailureFlag for Flag {
    fn has_failed_sync(&self) -> bool {
        self.0.load(SeqCst)
    }

    fn set_failed_sync(&self, has_failed: bool) {
        self.0.store(has_failed, SeqCst);
    }
}

struct Rig {
    dir: TempDir,
    options: HistoryOptions,
    is_full: Arc<AtomicBool>,
}

impl Rig {
    /// An image of ones, and its snapshot.
    fn new(history_size: u64) -> (Self, Image, u64) {
        let (dir, is_full) = (TempDir::new().unwrap(), Arc::default());
        let mut options = HistoryOptions::new(dir.path().join("history"));
        options.staging_file = Some(dir.path().join("staged"));
        options.retention.size = history_size;
        options.create_directory().unwrap();
        let rig = Self {
            dir,
            options,
            is_full,
        };
        fs::write(rig.path("image"), vec![1; 4 << 20]).unwrap();
        let image = rig.open().unwrap();
        let history = image.history().unwrap();
        let point = history.take_point(&image, |_| BlockSet::new(SIZE)).unwrap();
        history.name_point(&image, point, "ones").unwrap();
        (rig, image, point)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    fn open(&self) -> Result<Image, Error> {
        let (path, mut options) = (self.path("image"), ImageOptions::default());
        let store = Box::new(Fillable(
            RawFile::open(&path, &options)?,
            Arc::clone(&self.is_full),
        ));
        options.history = Some(self.options.clone());
        let layers = Layers::local(&path, &options)?;
        Image::with_layers(&path, store, |it| it, &options, layers)
    }

    fn first_byte(&self) -> u8 {
        fs::read(self.path("image")).unwrap()[0]
    }
}

#[test]
fn staged_writes_are_not_applied_to_a_changed_image_and_flushes_then_fail() {
    let (now, shift) = (SystemTime::now(), Duration::from_secs(30));
    for modified in [None, Some(now + shift), Some(now - shift)] {
        let (rig, image, _) = Rig::new(u64::MAX);
        image.write_at(&[2; 4096], 0).unwrap();
        drop(image);
        assert_eq!(rig.first_byte(), 1);
        let file = File::options().write(true).open(rig.path("image")).unwrap();
        modified.inspect(|time| file.set_modified(*time).unwrap());

        let (image, flag) = (rig.open().unwrap(), Arc::new(Flag::default()) as _);
        image.set_failure_flag(&flag);
        let expected = if modified.is_none() {
            (2, true)
        } else {
            (1, false)
        };
        assert_eq!((rig.first_byte(), image.flush().is_ok()), expected);
    }
}

#[test]
fn flush_succeeds_again_once_the_staged_writes_have_room() {
    let (rig, image, _) = Rig::new(u64::MAX);
    image.write_at(&[2; 4096], 0).unwrap();
    rig.is_full.store(true, SeqCst);
    assert_eq!(image.flush().unwrap_err().kind(), ErrorKind::StorageFull);
    rig.is_full.store(false, SeqCst);
    image.flush().unwrap();
    assert_eq!(rig.first_byte(), 2);
}

#[test]
fn rollback_is_refused_unless_its_undo_point_fits_beside_the_snapshots() {
    for (history_size, fits) in [(2 << 20, false), (3 << 20, true)] {
        let (rig, image, point) = Rig::new(history_size);
        let history = image.history().unwrap();
        image.write_at(&vec![2; 1 << 20], 0).unwrap();
        let done = history.roll_back(&image, point);
        assert_eq!((done.is_ok(), rig.first_byte() == 1), (fits, fits));
        history.step(&image);
        assert_eq!(history.take_losses(), []);
    }
}

#[test]
fn partly_restored_image_is_not_served_without_its_catalog() {
    let (rig, image, point) = Rig::new(u64::MAX);
    image.write_at(&vec![2; 1 << 20], 0).unwrap();
    rig.is_full.store(true, SeqCst);
    image
        .history()
        .unwrap()
        .roll_back(&image, point)
        .unwrap_err();
    drop(image);
    rig.is_full.store(false, SeqCst);
    fs::remove_file(rig.path("history/catalog")).unwrap();
    let error = format!("{:?}", rig.open().map(drop).unwrap_err());
    assert!(error.contains("a rollback cannot be finished"), "{error}");
}

#[test]
fn shredded_content_leaves_the_staging_file_and_the_marks_are_remembered() {
    let (rig, image, _) = Rig::new(u64::MAX);
    let has_secret = || {
        fs::read(rig.path("staged"))
            .unwrap()
            .windows(64)
            .any(|it| it == [7; 64])
    };
    let history = Arc::clone(image.history().unwrap());
    image.write_at(&[7; 4096], 0).unwrap();
    history.set_marked(&(0..4096), true);
    assert!(has_secret() && !history.has_had_marks());
    history.shred(&(0..4096));
    history.finish_shredding().unwrap();
    assert!(!has_secret());
    image.inactivate().unwrap();
    drop((image, history));
    assert!(rig.open().unwrap().history().unwrap().has_had_marks());
}

#[test]
fn block_that_was_saved_just_before_a_kill_keeps_its_mark() {
    let (rig, image, point) = Rig::new(u64::MAX);
    image.history().unwrap().set_marked(&(0..4096), true);
    image.write_at(&[2; 4096], 0).unwrap();
    drop(image);
    let (image, mut found) = (rig.open().unwrap(), [9; 4096]);
    let history = image.history().unwrap();
    history.shred(&(0..4096));
    history.finish_shredding().unwrap();
    let (point, into) = (
        history.read_point(&image, point).unwrap(),
        Buffers::from_mut_slice(&mut found),
    );
    point.read(&into, 0, IoHint::default()).unwrap();
    assert_eq!(found, [0; 4096]);
}

#[test]
fn takeover_waits_for_the_source_to_release_the_directory() {
    let (rig, image, point) = Rig::new(u64::MAX);
    image.inactivate().unwrap();
    let source = File::open(rig.path("history")).unwrap();
    source.lock().unwrap();
    thread::spawn(move || {
        thread::sleep(Duration::from_millis(50));
        drop(source);
    });
    image.activate().unwrap();
    assert_eq!(image.history().unwrap().named("ones").unwrap(), Some(point));
}
