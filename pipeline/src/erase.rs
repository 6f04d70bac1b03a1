//! Connects shred and reclaim to an image.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use blksight_policies::{Backing, DiskEvents, Eraser};
use blksight_storage::Image;

struct ImageBacking(Arc<Image>);

impl Backing for ImageBacking {
    fn overwrite(&self, pattern: &[u8], offset: u64) -> io::Result<()> {
        self.0.write_uncached(pattern, offset)
    }

    fn discard(&self, bytes: Range<u64>) -> io::Result<()> {
        self.0.discard(bytes.start, bytes.end - bytes.start)
    }

    fn flush(&self) -> io::Result<()> {
        self.0.flush()?;
        (self.0.history()).map_or(Ok(()), |it| it.finish_shredding())?;
        (self.0.write_back()).map_or(Ok(()), |it| it.finish_shredding())
    }

    fn is_shared(&self) -> bool {
        self.0.is_device()
    }

    fn set_marked(&self, bytes: Range<u64>, is_marked: bool) {
        self.0
            .history()
            .inspect(|it| it.set_marked(&bytes, is_marked));
        (self.0.write_back().filter(|_| is_marked)).inspect(|it| it.note_secret());
    }

    fn shred_versions(&self, bytes: Range<u64>) {
        self.0.history().inspect(|it| it.shred(&bytes));
        self.0.write_back().inspect(|it| it.note_shredding());
    }
}

/// [Starts](Eraser::start) an eraser that writes to `image`.
pub fn start_eraser(image: &Arc<Image>, pending: &Path, events: DiskEvents) -> io::Result<Eraser> {
    Eraser::start(Arc::new(ImageBacking(Arc::clone(image))), pending, events)
}
