//! Notices files that are read from front to back.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use blksight_introspect::FileId;

/// How many files of one disk can be followed at once, at best.
const STREAMS: usize = 64;
/// The furthest that is read ahead. Before that, it is twice what has been read.
const MAX_WINDOW: u64 = 1 << 20;
/// A stream this long has many requests in flight, which may arrive this far out of order.
const SLACK: u64 = 512 << 10;
/// A stream this long is a scan.
const SCAN: u64 = 2 << 20;

/// Queues race on these without a lock. The loser costs a needless read, or a missed one.
#[derive(Default)]
#[repr(align(64))]
struct Stream {
    file: AtomicU64,
    start: AtomicU64,
    next: AtomicU64,
    /// What lies before this has been asked for.
    fetched: AtomicU64,
}

pub(super) struct Streams([Stream; STREAMS]);

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Pattern {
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

    pub(super) fn read(&self, file: FileId, offset: u64, len: u64) -> Pattern {
        let ((stream, tag), end) = (self.of(file), offset.saturating_add(len));
        let (start, next) = (stream.start.load(Relaxed), stream.next.load(Relaxed));
        let is_near = next.saturating_sub(start) > SLACK && offset.abs_diff(next) <= SLACK;
        if stream.file.load(Relaxed) != tag || !(offset == next || is_near) {
            stream.file.store(tag, Relaxed);
            stream.start.store(offset, Relaxed);
            stream.next.store(end, Relaxed);
            stream.fetched.store(end, Relaxed);
            return Pattern::default();
        }
        let next = next.max(end);
        stream.next.store(next, Relaxed);
        let run = next.saturating_sub(start);
        let window = run.saturating_mul(2).min(MAX_WINDOW);
        let from = stream.fetched.load(Relaxed).max(next);
        // Waiting until half the window is used makes for few, large reads.
        let is_due = from - next <= window / 2;
        Pattern {
            is_scan: run > SCAN,
            ahead: from..if is_due {
                next.saturating_add(window)
            } else {
                from
            },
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
        assert_eq!(streams.read(file, 0, 4096), Pattern::default());
        for end in (2..2000).map(|block| block * 4096) {
            let Pattern { is_scan, ahead } = streams.read(file, end - 4096, 4096);
            assert_eq!((is_scan, ahead.start), (end > SCAN, fetched));
            fetched = ahead.end;
            streams.fetched(file, fetched);
            assert!((end + 1..=end + MAX_WINDOW).contains(&fetched));
        }
    }

    #[test]
    fn scattered_and_repeated_reads_fetch_nothing() {
        let (streams, file) = (Streams::default(), FileId::from_bits(12));
        for block in [5, 5, 5, 4, 9, 2, 700] {
            assert_eq!(streams.read(file, block * 4096, 4096), Pattern::default());
        }
    }
}
