//! A qcow2 image that is closed while it is inactive, since any of its tables may change meanwhile.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{PoisonError, RwLock};

use super::Qcow2;
use super::space::Clearing;
use crate::error::inactive_error;
use crate::raw::check_size;
use crate::{Buffers, Error, ImageOptions, IoHint, RawFile, Store, drop_page_cache};

#[derive(Debug)]
pub(crate) struct Qcow2Store {
    open: RwLock<Option<Qcow2>>,
    path: PathBuf,
    options: ImageOptions,
    size: u64,
    alignment: usize,
}

impl Qcow2Store {
    pub(crate) fn open(raw: RawFile, path: &Path, options: &ImageOptions) -> Result<Self, Error> {
        // Opening an image for writing may write to it.
        let first = ImageOptions {
            read_only: options.read_only || options.incoming,
            ..options.clone()
        };
        let image = Qcow2::open(raw, path, &first)?;
        Ok(Self {
            path: path.to_owned(),
            options: options.for_activation(),
            size: image.header.size,
            alignment: image.alignment,
            open: RwLock::new((!options.incoming).then_some(image)),
        })
    }

    fn with<T>(&self, call: impl FnOnce(&Qcow2) -> T) -> Option<T> {
        let open = self.open.read().unwrap_or_else(PoisonError::into_inner);
        open.as_ref().map(call)
    }

    fn access<T>(&self, call: impl FnOnce(&Qcow2) -> io::Result<T>) -> io::Result<T> {
        self.with(call).unwrap_or_else(|| Err(inactive_error()))
    }

    fn set(&self, image: Option<Qcow2>) {
        *self.open.write().unwrap_or_else(PoisonError::into_inner) = image;
    }
}

impl Store for Qcow2Store {
    fn size(&self) -> u64 {
        self.size
    }

    fn alignment(&self) -> usize {
        self.alignment
    }

    fn read(&self, into: &Buffers<'_>, offset: u64, _: IoHint) -> io::Result<()> {
        self.access(|image| image.read(into, offset))
    }

    fn write(&self, from: &Buffers<'_>, offset: u64, _: IoHint) -> io::Result<()> {
        self.access(|image| image.write(from, offset))
    }

    fn zero(&self, offset: u64, len: u64, unmap: bool, _: IoHint) -> io::Result<()> {
        self.access(|image| image.clear(offset..offset + len, Clearing::Zero { unmap }))
    }

    fn discard(&self, offset: u64, len: u64, _: IoHint) -> io::Result<()> {
        self.access(|image| image.clear(offset..offset + len, Clearing::Discard))
    }

    fn next_data(&self, bytes: Range<u64>) -> io::Result<u64> {
        self.access(|image| image.next_data(bytes))
    }

    fn sync(&self) -> io::Result<()> {
        self.with(Qcow2::sync).unwrap_or(Ok(()))
    }

    fn has_dirty_tables(&self) -> bool {
        self.with(|image| image.has_dirty_tables.load(SeqCst)) == Some(true)
    }

    fn inactivate(&self) {
        self.set(None);
    }

    fn activate(&self) -> Result<(), Error> {
        let (path, options) = (&self.path, &self.options);
        let raw = RawFile::open(path, options)?;
        drop_page_cache(path, &raw.file)?;
        let image = Qcow2::open(raw, path, options)?;
        check_size(path, self.size, image.header.size)?;
        self.set(Some(image));
        Ok(())
    }
}
