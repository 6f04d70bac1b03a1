//! A volume that is between two file systems.

use blksight_spec::conversion::ConversionRecord;
use blksight_spec::{Path, Place, View};

use crate::model::error::{Error, Result};
use crate::model::span::Span;
use crate::model::volume::Reader;

/// Fails if the record of a conversion lies at that byte.
pub(super) fn check_absent(reader: &Reader<'_>, record: u64) -> Result<()> {
    let span = Span::new(record, ConversionRecord::FIXED_SIZE as u64);
    match reader.read_if_present(span)? {
        Some(bytes)
            if ConversionRecord::parse(&bytes, Place::default(), Path::ROOT)?.has_magic() =>
        {
            Err(Error::Unfinished { record })
        }
        _ => Ok(()),
    }
}
