//! Races between requests and the background work. The simulator has only one thread.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use super::WriteBackOptions;
use crate::{Buffers, HistoryOptions, Image, ImageOptions, IoClass, IoHint};

const THREADS: usize = 4;
const SHARE: usize = 1 << 20;

/// Changes and reads one thread's share of the disk, and returns what that should contain.
fn work(image: &Image, index: usize) -> Vec<u8> {
    let (mut rng, mut expected) = (fastrand::Rng::with_seed(index as u64), vec![0; SHARE]);
    for _ in 0..400 {
        let longest = [8, 64, 1024][rng.usize(..3)];
        let start = rng.usize(..SHARE / 512) * 512;
        let part = &mut expected[start..SHARE.min(start + rng.usize(1..=longest) * 512)];
        let (offset, mut hint) = ((index * SHARE + start) as u64, IoHint::default());
        match rng.u8(..12) {
            0 => {
                part.fill(0);
                image.zero(offset, part.len() as u64).unwrap();
            }
            1 | 2 => image.flush().unwrap(),
            3..7 => {
                let mut found = vec![0; part.len()];
                image.read_at(&mut found, offset).unwrap();
                assert!(found == part, "a stale read at {offset}");
            }
            _ => {
                rng.fill(part);
                hint.io_class = [IoClass::Data, IoClass::Journal][rng.usize(..2)];
                (image.write_on_thread(&Buffers::from_slice(part), offset, hint, None)).unwrap();
            }
        }
    }
    expected
}

#[test]
fn threads_see_their_writes_while_the_log_is_written_back_and_restarted() {
    for has_history in [false, true] {
        let (dir, mut options) = (tempfile::tempdir().unwrap(), ImageOptions::default());
        let path = dir.path().join("image");
        fs::write(&path, vec![0; THREADS * SHARE]).unwrap();
        let log = options
            .write_back
            .insert(WriteBackOptions::new(dir.path().join("log")));
        log.size = WriteBackOptions::MIN_SIZE;
        options.history = has_history.then(|| HistoryOptions::new(dir.path().into()));
        let (image, is_done) = (
            &Image::open(&path, &options).unwrap(),
            AtomicBool::new(false),
        );
        let log = image.write_back().unwrap();
        log.step(image);
        let expected = thread::scope(|scope| {
            scope.spawn(|| {
                for round in (0..).take_while(|_| !is_done.load(SeqCst)) {
                    log.set_witnesses([round / 8 * 4096 % image.size()]);
                    log.start_logging();
                    log.step(image);
                    image.history().map(|it| it.step(image));
                    thread::sleep(Duration::from_millis(1));
                }
            });
            let workers: [_; THREADS] =
                std::array::from_fn(|it| scope.spawn(move || work(image, it)));
            let shares = workers.map(|it| it.join());
            is_done.store(true, SeqCst);
            shares.map(Result::unwrap).concat()
        });
        assert!(log.status().logged_bytes > 4 * WriteBackOptions::MIN_SIZE);
        image.inactivate().unwrap();
        assert!(fs::read(path).unwrap() == expected);
        assert!(image.history().is_none_or(|it| it.take_losses().is_empty()));
    }
}
