//! A disk in memory that remembers its writes, and what a power cut could leave of them.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Arc, LazyLock, Mutex, MutexGuard};

use anyhow::Result;
use blksight_convert::Target;
use blksight_introspect::{Device, DiskOffset};
use fastrand::Rng;

const PAGE: usize = 64 << 10;
const SECTOR: usize = 512;

static BLANK: LazyLock<Arc<Vec<u8>>> = LazyLock::new(|| Arc::new(vec![0; PAGE]));

/// The bytes of a disk. Copies share their pages.
#[derive(Clone, PartialEq)]
pub(super) struct Bytes(Vec<Arc<Vec<u8>>>);

impl Bytes {
    pub(super) fn load(image: &Path) -> Result<Self> {
        let (mut file, mut page, mut pages) = (
            BufReader::new(File::open(image)?),
            vec![0; PAGE],
            Vec::new(),
        );
        for _ in 0..image.metadata()?.len() / PAGE as u64 {
            file.read_exact(&mut page)?;
            pages.push(if page == **BLANK {
                BLANK.clone()
            } else {
                Arc::new(page.clone())
            });
        }
        Ok(Self(pages))
    }

    pub(super) fn store(&self, image: &Path) -> Result<()> {
        // Truncating a file that has contents makes some hosts sync it.
        let _ = std::fs::remove_file(image);
        let file = File::create(image)?;
        file.set_len((self.0.len() * PAGE) as u64)?;
        for (number, page) in self
            .0
            .iter()
            .enumerate()
            .filter(|(_, page)| **page != *BLANK)
        {
            file.write_all_at(page, (number * PAGE) as u64)?;
        }
        Ok(())
    }

    /// Both ends are those of a sector.
    fn write(&mut self, start: usize, bytes: &[u8], mut survives: impl FnMut() -> bool) {
        for (at, sector) in (start..).step_by(SECTOR).zip(bytes.chunks(SECTOR)) {
            let page = &mut self.0[at / PAGE];
            if page[at % PAGE..][..SECTOR] != *sector && survives() {
                Arc::make_mut(page)[at % PAGE..][..SECTOR].copy_from_slice(sector);
            }
        }
    }
}

/// The writes before one flush, and the disk as the flush before them left it.
pub(super) struct Epoch {
    durable: Bytes,
    writes: Vec<(usize, Vec<u8>)>,
}

impl Epoch {
    pub(super) fn durable(&self) -> &Bytes {
        &self.durable
    }

    /// A cut during the flush. An even seed drops whole writes, and an odd one sectors.
    pub(super) fn cut(&self, seed: u64) -> Bytes {
        let (mut rng, mut bytes) = (Rng::with_seed(seed), self.durable.clone());
        for (start, data) in &self.writes {
            match seed % 2 {
                0 if rng.bool() => {}
                0 => bytes.write(*start, data, || true),
                _ => bytes.write(*start, data, || rng.bool()),
            }
        }
        bytes
    }
}

pub(super) struct Recorder(Mutex<(Bytes, Vec<Epoch>)>);

impl Recorder {
    pub(super) fn new(bytes: Bytes) -> Self {
        let recorder = Self(Mutex::new((bytes, Vec::new())));
        recorder.begin_epoch();
        recorder
    }

    fn state(&self) -> MutexGuard<'_, (Bytes, Vec<Epoch>)> {
        self.0.lock().unwrap()
    }

    fn begin_epoch(&self) {
        let (bytes, epochs) = &mut *self.state();
        epochs.push(Epoch {
            durable: bytes.clone(),
            writes: Vec::new(),
        });
    }

    /// What is durable at the end, and an epoch for each flush.
    pub(super) fn end(self) -> (Bytes, Vec<Epoch>) {
        let (_, mut epochs) = self.0.into_inner().unwrap();
        (epochs.pop().unwrap().durable, epochs)
    }
}

impl Device for Recorder {
    fn size(&self) -> u64 {
        (self.state().0.0.len() * PAGE) as u64
    }

    fn read_at(&self, mut buf: &mut [u8], offset: DiskOffset) -> io::Result<()> {
        let (state, mut at) = (self.state(), usize::try_from(offset.0).unwrap());
        while !buf.is_empty() {
            let len = (&state.0.0[at / PAGE][at % PAGE..]).read(buf)?;
            (buf, at) = (&mut buf[len..], at + len);
        }
        Ok(())
    }
}

impl Target for Recorder {
    fn write_at(&self, buf: &[u8], offset: DiskOffset) -> io::Result<()> {
        let ((bytes, epochs), start) = (&mut *self.state(), usize::try_from(offset.0).unwrap());
        assert!(
            (start | buf.len()).is_multiple_of(SECTOR),
            "a write splits a sector"
        );
        bytes.write(start, buf, || true);
        epochs.last_mut().unwrap().writes.push((start, buf.into()));
        Ok(())
    }

    fn zero(&self, offset: DiskOffset, len: u64) -> io::Result<()> {
        self.write_at(&vec![0; usize::try_from(len).unwrap()], offset)
    }

    fn flush(&self) -> io::Result<()> {
        self.begin_epoch();
        Ok(())
    }
}
