//! Files that wrap a disk, and are given in place of a raw image by mistake.
//!
//! A guest can write any of these signatures to a raw disk. So they only name what has no file
//! system, and nothing is ever opened as one of them for a guest.

use crate::model::container::{CONTAINERS, Container, VHD, VHD_MAGIC};
use crate::model::error::Result;
use crate::model::span::Span;
use crate::model::volume::Reader;

const SECTOR: u64 = 512;

/// The container whose header begins the volume, if that is a whole disk.
pub(super) fn by_header(reader: &Reader<'_>) -> Result<Option<&'static str>> {
    if !reader.is_whole_disk() {
        return Ok(None);
    }
    let sector = reader.read_if_present(Span::new(0, SECTOR))?;
    Ok(sector.and_then(|sector| {
        let begins = |it: &&Container| {
            it.magics
                .iter()
                .any(|magic| sector[it.at..].starts_with(magic))
        };
        CONTAINERS.iter().find(begins).map(|it| it.name)
    }))
}

/// A VHD of fixed size is a raw image with one more sector.
pub(super) fn by_footer(reader: &Reader<'_>) -> Result<Option<&'static str>> {
    if !reader.is_whole_disk() {
        return Ok(None);
    }
    let last = Span::new(reader.size().saturating_sub(SECTOR), SECTOR);
    let footer = reader.read_if_present(last)?;
    Ok(footer.filter(|it| it.starts_with(VHD_MAGIC)).map(|_| VHD))
}
