//! A sparse disk in memory that is cheap to clone.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use blksight_introspect::{Device, DiskOffset};
use rustix::fs::{SeekFrom, seek};

use crate::to_usize;

pub(crate) const SECTOR: usize = 512;
const PAGE: usize = 4096;
static ZEROS: [u8; PAGE] = [0; PAGE];

type Pages = BTreeMap<usize, Arc<[u8; PAGE]>>;

/// A sparse disk in memory. Clones share the pages that neither has changed.
#[derive(Clone)]
pub struct MemoryDisk {
    size: u64,
    /// The image as it was loaded. A page that is in neither map reads as zeros.
    base: Arc<Pages>,
    written: Pages,
}

/// Splits a range at pages: the page's number, the bytes within it, and their offset in the range.
fn pieces(offset: u64, len: usize) -> impl Iterator<Item = (usize, Range<usize>, usize)> {
    let start = to_usize(offset);
    (start / PAGE..(start + len).div_ceil(PAGE)).map(move |page| {
        let (from, to) = (start.max(page * PAGE), (start + len).min((page + 1) * PAGE));
        (page, from - page * PAGE..to - page * PAGE, from - start)
    })
}

impl MemoryDisk {
    pub(crate) fn zeroed(size: u64) -> Self {
        Self {
            size,
            base: Arc::default(),
            written: Pages::new(),
        }
    }

    /// The first of `bytes` that is in a page with data, or else their end.
    pub(crate) fn next_data(&self, bytes: Range<u64>) -> u64 {
        let first = to_usize(bytes.start) / PAGE;
        let next = [&*self.base, &self.written].map(|pages| pages.range(first..).next());
        let starts = next
            .into_iter()
            .flatten()
            .map(|(number, _)| (number * PAGE) as u64);
        starts.fold(bytes.end, u64::min).max(bytes.start)
    }

    /// Reads a raw image.
    pub fn load(image: &Path) -> io::Result<Self> {
        let file = File::open(image)?;
        let (mut pages, mut end) = (Pages::new(), 0);
        while let Ok(start) = seek(&file, SeekFrom::Data(end)) {
            end = seek(&file, SeekFrom::Hole(start))?;
            for number in to_usize(start) / PAGE..to_usize(end).div_ceil(PAGE) {
                let mut page = ZEROS;
                file.read_exact_at(&mut page, (number * PAGE) as u64)?;
                pages.extend((page != ZEROS).then(|| (number, Arc::new(page))));
            }
        }
        Ok(Self {
            size: file.metadata()?.len(),
            base: Arc::new(pages),
            written: Pages::new(),
        })
    }

    /// Writes a sparse raw image.
    pub fn save(&self, image: &Path) -> io::Result<()> {
        let file = File::create(image)?;
        file.set_len(self.size)?;
        let mut pages = self.base.iter().chain(&self.written);
        pages.try_for_each(|(number, page)| file.write_all_at(&**page, (number * PAGE) as u64))
    }

    fn page(&self, number: usize) -> &[u8; PAGE] {
        let page = self.written.get(&number).or_else(|| self.base.get(&number));
        page.map_or(&ZEROS, |page| page)
    }

    /// Fills `buf` from `offset`.
    pub fn read(&self, buf: &mut [u8], offset: u64) {
        assert!(offset + buf.len() as u64 <= self.size, "read past the end");
        for (number, part, at) in pieces(offset, buf.len()) {
            buf[at..at + part.len()].copy_from_slice(&self.page(number)[part]);
        }
    }

    /// Writes `bytes` at `offset`.
    pub fn write(&mut self, bytes: &[u8], offset: u64) {
        for (number, part, at) in pieces(offset, bytes.len()) {
            let old = || self.base.get(&number).map_or(ZEROS, |page| **page).into();
            let page = Arc::make_mut(self.written.entry(number).or_insert_with(old));
            page[part.clone()].copy_from_slice(&bytes[at..at + part.len()]);
        }
    }

    /// Makes a range read as zeros.
    pub fn write_zeroes(&mut self, offset: u64, len: u64) {
        let numbers = to_usize(offset) / PAGE..to_usize(offset + len).div_ceil(PAGE);
        let present = (self.written.range(numbers.clone())).chain(self.base.range(numbers));
        let starts: BTreeSet<_> = present.map(|(number, _)| (number * PAGE) as u64).collect();
        for start in starts {
            let (from, to) = (start.max(offset), (start + PAGE as u64).min(offset + len));
            self.write(&ZEROS[..to_usize(to - from)], from);
        }
    }

    /// The offset and content of each page that differs in `other`, a clone of the same image.
    pub(crate) fn pages_unlike<'a>(&'a self, other: &Self) -> Vec<(u64, &'a [u8; PAGE])> {
        let numbers: BTreeSet<_> = self.written.keys().chain(other.written.keys()).collect();
        let differing = numbers
            .into_iter()
            .filter(|it| self.page(**it) != other.page(**it));
        let describe = |&number: &usize| ((number * PAGE) as u64, self.page(number));
        differing.map(describe).collect()
    }

    /// The offset and content of each sector that differs in `other`, a clone of the same image.
    pub fn sectors_unlike(&self, other: &Self) -> Vec<(u64, &[u8])> {
        let mut sectors = Vec::new();
        for (start, page) in self.pages_unlike(other) {
            let pairs =
                (page.chunks(SECTOR)).zip(other.page(to_usize(start) / PAGE).chunks(SECTOR));
            for (offset, (ours, theirs)) in (start..).step_by(SECTOR).zip(pairs) {
                sectors.extend((ours != theirs).then_some((offset, ours)));
            }
        }
        sectors
    }
}

impl Device for MemoryDisk {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, buf: &mut [u8], offset: DiskOffset) -> io::Result<()> {
        self.read(buf, offset.0);
        Ok(())
    }
}
