//! Finds swap files that contain a hibernation image.

use blksight_spec::signatures::HibernationSignature;
use blksight_spec::{Path, Place, View};

use crate::model::contract::Tree;
use crate::model::error::Result;
use crate::model::file::{FilePath, Kind, LayoutExtent, Storage};
use crate::model::namespace::Walk;
use crate::model::span::Span;
use crate::model::volume::Reader;
use crate::model::volume::signature::PAGE_SIZES;

const SIGNATURE_LEN: u64 = HibernationSignature::FIXED_SIZE as u64;

/// `mkswap` makes no smaller area.
const MIN_PAGES: u64 = 10;

/// Every path of every such file. Damaged files are skipped, since Linux cannot swap to them.
pub(crate) fn hibernation_files(tree: &dyn Tree, reader: &Reader<'_>) -> Result<Vec<FilePath>> {
    let mut candidates = Vec::new();
    for (path, file) in Walk::new(tree) {
        let places = file.and_then(|(file, stat)| {
            let pages = PAGE_SIZES.into_iter();
            let pages = pages.filter(|page| stat.size >= MIN_PAGES * page);
            if stat.kind != Kind::File || pages.clone().next().is_none() {
                return Ok(Vec::new());
            }
            let pieces = tree.layout(file)?.pieces;
            Ok(pages
                .filter_map(|page| signature_in(&pieces, page))
                .collect())
        });
        match places {
            Ok(places) => candidates.extend(places.into_iter().map(|span| (span, path.clone()))),
            Err(error) if error.is_damage() => {}
            Err(error) => return Err(error),
        }
    }
    candidates.retain(|(span, _)| span.end() <= reader.size());
    reader.prefetch(candidates.iter().map(|(span, _)| *span));
    let mut found = Vec::new();
    for (span, path) in candidates {
        let bytes = reader.read_once(span)?;
        let signature = HibernationSignature::parse(&bytes, Place::default(), Path::ROOT)?;
        found.extend(signature.check().is_ok().then_some(path));
    }
    Ok(found)
}

/// The location of the signature, at the end of the file's first page. Linux swaps only to plain
/// extents.
fn signature_in(pieces: &[LayoutExtent], page_size: u64) -> Option<Span> {
    let signature = Span::new(page_size - SIGNATURE_LEN, SIGNATURE_LEN);
    let piece = pieces.iter().find(|piece| piece.span.overlaps(signature))?;
    let (Storage::At(start), None) = (&piece.stored, piece.encoding) else {
        return None;
    };
    let skip = signature.start.checked_sub(piece.span.start)?;
    Some(Span::new(start.checked_add(skip)?, SIGNATURE_LEN))
}
