//! A qcow2 image that is closed while it is away, since any of its tables may change meanwhile.

use std::io;
use std::path::Path;
use std::sync::{PoisonError, RwLock};

use crate::Error;
use crate::buffers::Buffers;
use crate::qcow2::Qcow2;
use crate::raw::handover::{away, check_size, drop_page_cache};
use crate::{ImageOptions, Raw, Store};

#[derive(Debug)]
pub(crate) struct Reopening {
    open: RwLock<Option<Qcow2>>,
    size: u64,
    alignment: usize,
}

impl Reopening {
    pub(crate) fn open(raw: Raw, path: &Path, options: &ImageOptions) -> Result<Self, Error> {
        // Opening an image for writing may write to it.
        let first = ImageOptions {
            read_only: options.read_only || options.incoming,
            ..options.clone()
        };
        let image = Qcow2::open(raw, path, &first)?;
        Ok(Self {
            size: image.size(),
            alignment: image.alignment(),
            open: RwLock::new((!options.incoming).then_some(image)),
        })
    }

    fn with<T>(&self, call: impl FnOnce(&Qcow2) -> T) -> Option<T> {
        let open = self.open.read().unwrap_or_else(PoisonError::into_inner);
        open.as_ref().map(call)
    }

    fn access(&self, call: impl FnOnce(&Qcow2) -> io::Result<()>) -> io::Result<()> {
        self.with(call).unwrap_or_else(|| Err(away()))
    }

    fn set(&self, image: Option<Qcow2>) {
        *self.open.write().unwrap_or_else(PoisonError::into_inner) = image;
    }
}

impl Store for Reopening {
    fn size(&self) -> u64 {
        self.size
    }

    fn alignment(&self) -> usize {
        self.alignment
    }

    fn read(&self, into: &Buffers<'_>, offset: u64) -> io::Result<()> {
        self.access(|image| image.read(into, offset))
    }

    fn write(&self, from: &Buffers<'_>, offset: u64) -> io::Result<()> {
        self.access(|image| image.write(from, offset))
    }

    fn zero(&self, offset: u64, len: u64, unmap: bool) -> io::Result<()> {
        self.access(|image| image.zero(offset, len, unmap))
    }

    fn discard(&self, offset: u64, len: u64) -> io::Result<()> {
        self.access(|image| image.discard(offset, len))
    }

    fn sync(&self) -> io::Result<()> {
        self.with(Qcow2::sync).unwrap_or(Ok(()))
    }

    fn as_raw(&self) -> Option<&Raw> {
        None
    }

    fn has_unstored_tables(&self) -> bool {
        self.with(Qcow2::has_unstored_tables) == Some(true)
    }

    fn leave(&self, _: &Path, _: &ImageOptions) {
        self.set(None);
    }

    fn arrive(&self, path: &Path, options: &ImageOptions) -> Result<(), Error> {
        let raw = Raw::open(path, options)?;
        drop_page_cache(path, &raw.file)?;
        let image = Qcow2::open(raw, path, options)?;
        check_size(path, self.size, image.size())?;
        self.set(Some(image));
        Ok(())
    }
}
