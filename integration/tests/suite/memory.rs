//! A disk in memory that is cheap to copy.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Arc, RwLock};

use blksight_introspect::{Device, DiskOffset, HeldRequest, Op, Tracker};

const PAGE: usize = 4096;

pub(crate) struct Memory {
    size: u64,
    /// The pages that are not all zeros.
    pages: RwLock<BTreeMap<usize, Arc<[u8; PAGE]>>>,
}

/// For each page that a range overlaps: its number, the part of it, and where that begins in the
/// range.
fn pieces(offset: u64, len: usize) -> impl Iterator<Item = (usize, std::ops::Range<usize>, usize)> {
    let start = usize::try_from(offset).unwrap();
    (start / PAGE..(start + len).div_ceil(PAGE)).map(move |page| {
        let (from, to) = (start.max(page * PAGE), (start + len).min((page + 1) * PAGE));
        (page, from - page * PAGE..to - page * PAGE, from - start)
    })
}

impl Memory {
    pub(crate) fn load(image: &Path) -> io::Result<Self> {
        let bytes = fs::read(image)?;
        let memory = Self {
            size: bytes.len() as u64,
            pages: RwLock::default(),
        };
        memory.write(0, &bytes);
        Ok(memory)
    }

    pub(crate) fn save(&self, image: &Path) -> io::Result<()> {
        let (file, pages) = (File::create(image)?, self.pages.read().unwrap());
        file.set_len(self.size)?;
        let pages: Vec<_> = pages.iter().collect();
        pages.chunk_by(|a, b| a.0 + 1 == *b.0).try_for_each(|run| {
            let bytes: Vec<_> = run.iter().map(|(_, page)| page.as_slice()).collect();
            file.write_all_at(&bytes.concat(), (run[0].0 * PAGE) as u64)
        })
    }

    pub(crate) fn write(&self, offset: u64, bytes: &[u8]) {
        let mut pages = self.pages.write().unwrap();
        for (number, part, at) in pieces(offset, bytes.len()) {
            let mut page = pages.remove(&number).map_or([0; PAGE], |page| *page);
            page[part.clone()].copy_from_slice(&bytes[at..at + part.len()]);
            if page != [0; PAGE] {
                pages.insert(number, Arc::new(page));
            }
        }
    }

    /// Writes as the daemon does: through `tracker`, if its gate holds the request.
    pub(crate) fn submit_write(&self, tracker: &mut Tracker, offset: u64, data: &[u8]) {
        self.submit(tracker, Op::Write, offset, data);
    }

    pub(crate) fn submit_flush(&self, tracker: &mut Tracker) {
        self.submit(tracker, Op::Flush, 0, &[]);
    }

    fn submit(&self, tracker: &mut Tracker, op: Op, offset: u64, data: &[u8]) {
        let mut request = Request {
            disk: self,
            op,
            offset,
            data,
        };
        let peek = |at, buf: &mut [u8]| request.peek(at, buf);
        match (tracker.gate()).holds(op, request.offset(), request.len(), &peek) {
            true => tracker.handle(&mut request),
            false => self.write(offset, data),
        }
    }
}

impl Clone for Memory {
    fn clone(&self) -> Self {
        Self {
            size: self.size,
            pages: RwLock::new(self.pages.read().unwrap().clone()),
        }
    }
}

impl Device for Memory {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, buf: &mut [u8], offset: DiskOffset) -> io::Result<()> {
        let pages = self.pages.read().unwrap();
        for (number, part, at) in pieces(offset.0, buf.len()) {
            let page = pages.get(&number).map_or(&[0; PAGE], |page| page);
            buf[at..at + part.len()].copy_from_slice(&page[part]);
        }
        Ok(())
    }
}

struct Request<'a> {
    disk: &'a Memory,
    op: Op,
    offset: u64,
    data: &'a [u8],
}

impl HeldRequest for Request<'_> {
    fn op(&self) -> Op {
        self.op
    }

    fn offset(&self) -> DiskOffset {
        DiskOffset(self.offset)
    }

    fn len(&self) -> u64 {
        self.data.len() as u64
    }

    fn data(&self) -> &[u8] {
        self.data
    }

    fn execute(&mut self) -> io::Result<()> {
        self.disk.write(self.offset, self.data);
        Ok(())
    }

    fn refuse(&mut self) {}
}
