//! Detects an unfinished conversion to F2FS.

use blksight_spec::conversion::ConversionRecord;
use blksight_spec::{Path, Place, View};

use crate::model::error::{Error, Result};
use crate::model::span::Span;
use crate::model::volume::Reader;

/// Fails if there is a conversion record at byte `record`.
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
