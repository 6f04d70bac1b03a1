//! Recognises container files (VMDK, gzip and others) that were given in place of a raw image.
//!
//! A guest can write any of these signatures to a raw disk. So they only name a disk that has no file
//! system, and a container is never opened for a guest.

use crate::model::container::{CONTAINERS, Container, VHD, VHD_MAGIC};
use crate::model::error::Result;
use crate::model::span::Span;
use crate::model::volume::Reader;

const SECTOR: u64 = 512;

/// The container whose header is at the start of the volume. Only a whole disk can be one.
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
