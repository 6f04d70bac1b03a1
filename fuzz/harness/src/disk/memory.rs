//! A disk in memory that is cheap to copy.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, RwLock};

use blksight_introspect::{Device, DiskOffset};
use rustix::fs::{SeekFrom, seek};

use crate::input::to_usize;

pub(crate) const SECTOR: usize = 512;
const PAGE: usize = 4096;
static ZEROS: [u8; PAGE] = [0; PAGE];

/// One input that reads this many times the disk's size is in an endless loop. Unlike a time
/// limit, this fails on every machine alike.
const READS: u64 = 256;

type Pages = BTreeMap<usize, Arc<[u8; PAGE]>>;

pub(crate) struct Memory {
    size: u64,
    /// What it has in common with its copies. A page that is in neither map is zeros.
    shared: Arc<Pages>,
    own: RwLock<Pages>,
    bytes_read: AtomicU64,
}

/// For each page that a range meets: its number, the part of it, and where that begins in the range.
fn pieces(offset: u64, len: usize) -> impl Iterator<Item = (usize, Range<usize>, usize)> {
    let start = to_usize(offset);
    (start / PAGE..(start + len).div_ceil(PAGE)).map(move |page| {
        let (from, to) = (start.max(page * PAGE), (start + len).min((page + 1) * PAGE));
        (page, from - page * PAGE..to - page * PAGE, from - start)
    })
}

impl Memory {
    pub(crate) fn load(image: &Path) -> io::Result<Self> {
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
        Ok(Self::of(file.metadata()?.len(), Arc::new(pages)))
    }

    pub(crate) fn save(&self, image: &Path) -> io::Result<()> {
        let file = File::create(image)?;
        file.set_len(self.size)?;
        let copy = self.copy();
        let mut pages = copy.pages();
        pages.try_for_each(|(start, page)| file.write_all_at(page, start))
    }

    fn of(size: u64, shared: Arc<Pages>) -> Self {
        Self {
            size,
            shared,
            own: RwLock::default(),
            bytes_read: AtomicU64::new(0),
        }
    }

    /// It costs nothing for a disk that has not been written to since it was loaded or copied.
    pub(crate) fn copy(&self) -> Self {
        let (mut shared, own) = (Arc::clone(&self.shared), self.own.read().unwrap());
        if !own.is_empty() {
            Arc::make_mut(&mut shared).extend(own.clone());
        }
        Self::of(self.size, shared)
    }

    pub(crate) fn read(&self, offset: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.fill(&mut bytes, offset);
        bytes
    }

    fn fill(&self, buf: &mut [u8], offset: u64) {
        let own = self.own.read().unwrap();
        for (number, part, at) in pieces(offset, buf.len()) {
            let page = own.get(&number).or_else(|| self.shared.get(&number));
            buf[at..at + part.len()].copy_from_slice(&page.map_or(&ZEROS, |page| page)[part]);
        }
    }

    pub(crate) fn write(&self, offset: u64, bytes: &[u8]) {
        let mut own = self.own.write().unwrap();
        for (number, part, at) in pieces(offset, bytes.len()) {
            let old = || self.shared.get(&number).map_or(ZEROS, |page| **page).into();
            let page = Arc::make_mut(own.entry(number).or_insert_with(old));
            page[part.clone()].copy_from_slice(&bytes[at..at + part.len()]);
        }
    }

    pub(crate) fn erase(&self, offset: u64, len: u64) {
        let numbers = to_usize(offset) / PAGE..to_usize(offset + len).div_ceil(PAGE);
        let own = self.own.read().unwrap();
        let present = own.range(numbers.clone()).chain(self.shared.range(numbers));
        let starts: BTreeSet<_> = present.map(|(number, _)| (number * PAGE) as u64).collect();
        drop(own);
        for start in starts {
            let (from, to) = (start.max(offset), (start + PAGE as u64).min(offset + len));
            self.write(from, &ZEROS[..to_usize(to - from)]);
        }
    }

    /// Each sector that has changed since it was copied, and where it begins.
    pub(crate) fn changes(&self) -> Vec<(u64, Vec<u8>)> {
        let mut changes = Vec::new();
        for (number, new) in self.own.read().unwrap().iter() {
            let old = self.shared.get(number).map_or(&ZEROS, |page| page);
            let sectors = old.chunks(SECTOR).zip(new.chunks(SECTOR));
            for (start, (old, new)) in ((number * PAGE) as u64..).step_by(SECTOR).zip(sectors) {
                changes.extend((old != new).then(|| (start, new.to_vec())));
            }
        }
        changes
    }

    /// Where each page that holds anything begins, on a disk that has not been written to.
    pub(crate) fn pages(&self) -> impl Iterator<Item = (u64, &[u8])> {
        let all = self.shared.iter();
        all.map(|(number, page)| ((number * PAGE) as u64, page.as_slice()))
    }
}

impl Device for Memory {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, buf: &mut [u8], DiskOffset(offset): DiskOffset) -> io::Result<()> {
        let len = buf.len() as u64;
        assert!(offset + len <= self.size, "a read lies past the disk's end");
        let total = self.bytes_read.fetch_add(len, Ordering::Relaxed);
        assert!(total < READS * self.size, "the reading does not end");
        self.fill(buf, offset);
        Ok(())
    }
}
