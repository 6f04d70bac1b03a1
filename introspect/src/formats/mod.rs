//! The file system formats, one folder each, and the registry that finds a volume's format.
//!
//! To add a format, implement the [contract](crate::model::contract) in a new folder. Then list the
//! format in [`FORMATS`], and its relations in [`Relation::all`].

mod btrfs;
mod compression;
mod container;
mod conversion;
mod ext4;
mod f2fs;
mod foreign;
mod helpers;
mod name_hash;

use blksight_spec::conversion::{CONVERSION_HOME, CONVERSION_SECOND_PLACE};
pub use btrfs::Metadump;
pub use name_hash::f2fs_name_hash;

use crate::model::contract::Format;
use crate::model::error::{Error, Result};
use crate::model::evidence::{Relation, common};
use crate::model::volume::{Reader, check_gpt_not_truncated};

/// In probing order. A format whose signature survives another's `mkfs` comes after that one.
static FORMATS: &[&Format] = &[&ext4::FORMAT, &f2fs::FORMAT, &btrfs::FORMAT];

impl Relation {
    /// The relations that every format has, followed by those of each format.
    pub fn all() -> impl Iterator<Item = &'static Self> {
        let formats = [ext4::RELATIONS, btrfs::RELATIONS, f2fs::RELATIONS]
            .into_iter()
            .flatten();
        common::ALL.iter().chain(formats).copied()
    }
}

/// Finds the format of a volume. If it is none of [`FORMATS`], the error says what the volume contains.
pub(crate) fn identify(reader: &Reader<'_>) -> Result<&'static Format> {
    if let Some(name) = reader.unreadable_as() {
        return Err(Error::Foreign(name));
    }
    if let Some(name) = foreign::in_first_sector(reader)? {
        return Err(Error::Foreign(name));
    }
    conversion::check_absent(reader, CONVERSION_HOME)?;
    let container = container::by_header(reader)?;
    for format in FORMATS {
        // A sparse container may happen to store a superblock in its usual place.
        if (format.recognises)(reader)? && (container.is_none() || fits(format, reader)) {
            return Ok(format);
        }
    }
    // Not every `mkfs` clears this place, so a record here may be older than a superblock.
    conversion::check_absent(reader, CONVERSION_SECOND_PLACE)?;
    if let Some(name) = foreign::beyond_first_sector(reader)?.or(container) {
        return Err(Error::Foreign(name));
    }
    check_gpt_not_truncated(reader)?;
    Err(container::by_footer(reader)?.map_or(Error::NoFileSystem, Error::Foreign))
}

fn fits(format: &Format, reader: &Reader<'_>) -> bool {
    !(format.describe)(reader).is_ok_and(|summary| summary.size > reader.size())
}

fn format_uuid(bytes: &[u8]) -> String {
    let digits = |(i, byte): (usize, &u8)| {
        format!(
            "{}{byte:02x}",
            if matches!(i, 4 | 6 | 8 | 10) { "-" } else { "" }
        )
    };
    bytes.iter().enumerate().map(digits).collect()
}

fn format_label(padded: &[u8]) -> String {
    String::from_utf8_lossy(padded.split(|byte| *byte == 0).next().unwrap_or_default()).into_owned()
}
