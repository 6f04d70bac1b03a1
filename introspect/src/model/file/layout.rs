//! Where a file's content is stored, and whether two layouts have the same content.

use std::ops::Range;

use crate::model::error::Result;
use crate::model::span::Span;
use crate::model::to_usize;
use crate::model::volume::Reader;

/// The most bytes that are compared at once.
const STRIDE: u64 = 256 << 10;
/// The bytes of each extent that are still compared once the budget is spent.
const SAMPLE: u64 = 4 << 10;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Storage {
    /// At this offset of the volume.
    At(u64),
    /// Allocated, but reads as zeros.
    Unwritten,
    /// Within the file's metadata.
    Inline(Vec<u8>),
}

/// Marks an extent whose stored bytes are compressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Encoding {
    /// The file offset at which the decompressed bytes would start. It may wrap around.
    pub(crate) origin: u64,
    pub(crate) stored_len: u64,
}

/// A range of a file that is stored in one way.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct LayoutExtent {
    /// The range of the file.
    pub(crate) span: Span,
    pub(crate) stored: Storage,
    pub(crate) encoding: Option<Encoding>,
}

impl LayoutExtent {
    /// Fills `buf` with the stored bytes, starting `skip` bytes into the extent.
    fn read(&self, skip: u64, buf: &mut [u8], reader: &Reader<'_>) -> Result<()> {
        match &self.stored {
            Storage::At(start) => return reader.read_into(start.saturating_add(skip), buf),
            Storage::Unwritten => {}
            Storage::Inline(bytes) => crate::model::device::overlay(buf, skip, bytes, 0),
        }
        Ok(())
    }
}

/// The extents of a file. A range that none of them covers is a hole.
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct FileLayout {
    pub(crate) pieces: Vec<LayoutExtent>,
    /// All blocks allocated to the file: every copy, and the whole of each partly used extent.
    pub(crate) blocks: Vec<Span>,
    /// The ctime, in a format that has compressed extents.
    pub(crate) changed: Option<(i64, u32)>,
}

impl FileLayout {
    pub(crate) fn add(&mut self, span: Span, stored: Storage) {
        self.pieces.push(LayoutExtent {
            span,
            stored,
            encoding: None,
        });
    }

    pub(crate) fn add_inline(&mut self, bytes: Vec<u8>) {
        self.add(Span::new(0, bytes.len() as u64), Storage::Inline(bytes));
    }

    /// The extent at an offset of the file, and where that extent or hole ends.
    fn at(&self, byte: u64) -> (Option<&LayoutExtent>, u64) {
        let index = self.pieces.partition_point(|it| it.span.end() <= byte);
        match self.pieces.get(index) {
            Some(piece) if piece.span.start <= byte => (Some(piece), piece.span.end()),
            next => (None, next.map_or(u64::MAX, |next| next.span.start)),
        }
    }

    /// Whether `bytes` of the file have different content in `other`. Only data that has moved is read,
    /// and both versions of it must be on the disk.
    pub(crate) fn differs(
        &mut self,
        other: &mut Self,
        bytes: Range<u64>,
        reader: &Reader<'_>,
    ) -> Result<bool> {
        // Defragmenting may recompress the same content, and does not change the inode's times.
        let (compares_compressed, mut unlimited) = (self.changed != other.changed, u64::MAX);
        self.differs_within(other, bytes, reader, compares_compressed, &mut unlimited)
    }

    /// Like [`differs`](Self::differs), but after `budget` bytes it compares only the start of each
    /// extent. Compressed extents count as equal, unless `compares_compressed`: then their stored bytes
    /// must match.
    pub(crate) fn differs_within(
        &mut self,
        other: &mut Self,
        mut bytes: Range<u64>,
        reader: &Reader<'_>,
        compares_compressed: bool,
        budget: &mut u64,
    ) -> Result<bool> {
        for layout in [&mut *self, &mut *other] {
            layout.pieces.sort_by_key(|piece| piece.span);
        }
        while !bytes.is_empty() {
            let ((ours, our_end), (theirs, their_end)) =
                (self.at(bytes.start), other.at(bytes.start));
            let end = bytes.end.min(our_end).min(their_end).max(bytes.start + 1);
            let pieces = [ours, theirs];
            let is_different = match pieces.map(|piece| piece.and_then(|it| it.encoding)) {
                [None, None] => {
                    let skip = |piece: &LayoutExtent| bytes.start - piece.span.start;
                    let sides = pieces.map(|piece| piece.map(|piece| (piece, skip(piece))));
                    stored_differs(sides, end - bytes.start, reader, budget)?
                }
                _ if !compares_compressed => false,
                [Some(ours), Some(theirs)] if ours == theirs => {
                    let whole = pieces.map(|piece| piece.map(|piece| (piece, 0)));
                    stored_differs(whole, ours.stored_len, reader, budget)?
                }
                _ => true,
            };
            if is_different {
                return Ok(true);
            }
            bytes.start = end;
        }
        Ok(false)
    }
}

/// Compares `len` bytes of two extents or holes, each from the given offset into it.
fn stored_differs(
    sides: [Option<(&LayoutExtent, u64)>; 2],
    len: u64,
    reader: &Reader<'_>,
    budget: &mut u64,
) -> Result<bool> {
    let sides = sides.map(|side| side.filter(|(piece, _)| piece.stored != Storage::Unwritten));
    let place = |(piece, skip): (&LayoutExtent, u64)| match piece.stored {
        Storage::At(start) => Some(start.wrapping_add(skip)),
        _ => None,
    };
    match sides.map(|side| side.map(place)) {
        [None, None] => return Ok(false),
        [Some(Some(ours)), Some(Some(theirs))] if ours == theirs => return Ok(false),
        _ => {}
    }
    let len = len.min(SAMPLE.max(*budget));
    for done in (0..len).step_by(to_usize(STRIDE)) {
        let [ours, theirs] = sides.map(|side| {
            let mut buf = vec![0; to_usize(STRIDE.min(len - done))];
            let read = side.map(|(piece, skip)| piece.read(skip + done, &mut buf, reader));
            read.transpose().map(|_| buf)
        });
        *budget = budget.saturating_sub(STRIDE.min(len - done));
        if ours? != theirs? {
            return Ok(true);
        }
    }
    Ok(false)
}
