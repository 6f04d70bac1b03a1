//! What a format provides so that the contents and attributes of its files can be read.

use super::{Attribute, Tree};
use crate::model::error::Result;
use crate::model::file::{Entry, FileId, FileLayout, Storage, Time};
use crate::model::span::Span;

/// What a [`FileReader`](crate::FileReader) needs beyond a [`Tree`].
pub(crate) trait FileSource: Tree {
    /// Like [`lookup`](Tree::lookup), but it trusts the directory's index, as a driver does.
    fn search(&self, dir: FileId, name: &[u8]) -> Result<Option<Entry>>;

    fn metadata(&self, file: FileId) -> Result<Metadata>;

    /// Copies the content at `offset` into `buf`, which is all zeros and ends within the file.
    fn read_content(&self, file: FileId, offset: u64, buf: &mut [u8]) -> Result<()>;

    /// The parts of a file that are not holes. They may overlap, and reach past the file's end.
    fn data_spans(&self, file: FileId) -> Result<Vec<Span>> {
        Ok(written_spans(&self.layout(file)?).collect())
    }

    /// Whether a mount would replay changes that `fsync` logged after this state.
    fn has_fsync_log(&self) -> Result<bool>;
}

/// The parts of a file that have stored data.
pub(crate) fn written_spans(layout: &FileLayout) -> impl Iterator<Item = Span> {
    let written = (layout.pieces.iter()).filter(|piece| piece.stored != Storage::Unwritten);
    written.map(|piece| piece.span)
}

/// The attributes of a file that are not in its [`Stat`](crate::Stat).
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Metadata {
    /// The access time (atime).
    pub accessed: Time,
    /// The creation time, or zero.
    pub born: Time,
    /// The major and minor number of a device.
    pub device: (u32, u32),
    /// The extended attributes, including ACLs.
    pub attributes: Vec<Attribute>,
}
