//! Detects sequential reads of files, for read-ahead.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use blksight_introspect::FileId;

/// The size of a disk's hash table of streams. Files that collide replace each other.
const STREAMS: usize = 64;
/// The largest read-ahead window. Below that, the window is twice what the stream has read.
const MAX_WINDOW: u64 = 1 << 20;
/// A stream this long has many requests in flight, which may arrive this far out of order.
const REORDER_WINDOW: u64 = 512 << 10;
/// A stream this long is a scan.
const MIN_SCAN_LEN: u64 = 2 << 20;

/// Queue threads update a stream without a lock. A race costs a needless or a missed read-ahead.
#[derive(Default)]
#[repr(align(64))]
struct Stream {
    file: AtomicU64,
    start: AtomicU64,
    next: AtomicU64,
    /// The file offset up to which read-ahead has been requested.
    fetched: AtomicU64,
}

pub(super) struct Streams([Stream; STREAMS]);

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct ReadPattern {
    pub(super) is_scan: bool,
    /// The part of the file to read ahead.
    pub(super) ahead: Range<u64>,
}

impl Default for Streams {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Stream::default()))
    }
}

impl Streams {
    fn of(&self, file: FileId) -> (&Stream, u64) {
        let tag = file.inode() ^ file.subvolume().unwrap_or(0).reverse_bits();
        let hash = tag.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        (&self.0[hash as usize % STREAMS], tag)
    }

    pub(super) fn read(&self, file: FileId, offset: u64, len: u64) -> ReadPattern {
        let ((stream, tag), end) = (self.of(file), offset.saturating_add(len));
        let (start, next) = (stream.start.load(Relaxed), stream.next.load(Relaxed));
        let is_near =
            next.saturating_sub(start) > REORDER_WINDOW && offset.abs_diff(next) <= REORDER_WINDOW;
        if stream.file.load(Relaxed) != tag || !(offset == next || is_near) {
            stream.file.store(tag, Relaxed);
            stream.start.store(offset, Relaxed);
            stream.next.store(end, Relaxed);
            stream.fetched.store(end, Relaxed);
            return ReadPattern::default();
        }
        let next = next.max(end);
        stream.next.store(next, Relaxed);
        let run = next.saturating_sub(start);
        let window = run.saturating_mul(2).min(MAX_WINDOW);
        let from = stream.fetched.load(Relaxed).max(next);
        // Waiting until half the window is used makes for few, large reads.
        let is_due = from - next <= window / 2;
        let to = next.saturating_add(window);
        ReadPattern {
            is_scan: run > MIN_SCAN_LEN,
            ahead: if is_due { from..to } else { from..from },
        }
    }

    pub(super) fn fetched(&self, file: FileId, offset: u64) {
        self.of(file).0.fetched.store(offset, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sequential_reads_have_each_byte_fetched_once_and_become_a_scan() {
        let (streams, file) = (Streams::default(), FileId::from_bits(12));
        let mut fetched = 2 * 4096;
        assert_eq!(streams.read(file, 0, 4096), ReadPattern::default());
        for end in (2..2000).map(|block| block * 4096) {
            let ReadPattern { is_scan, ahead } = streams.read(file, end - 4096, 4096);
            assert_eq!((is_scan, ahead.start), (end > MIN_SCAN_LEN, fetched));
            fetched = ahead.end;
            streams.fetched(file, fetched);
            assert!((end + 1..=end + MAX_WINDOW).contains(&fetched));
        }
    }

    #[test]
    fn scattered_and_repeated_reads_fetch_nothing() {
        let (streams, file) = (Streams::default(), FileId::from_bits(12));
        for block in [5, 5, 5, 4, 9, 2, 700] {
            assert_eq!(
                streams.read(file, block * 4096, 4096),
                ReadPattern::default()
            );
        }
    }
}
