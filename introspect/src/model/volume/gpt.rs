//! The GUID partition table.

use blksight_spec::partitions::{GPT_PRIMARY_SECTOR, GptHeader, GptTable};
use blksight_spec::{Path, Place, View};

use super::table::{MAX_NUMBER, Partition};
use super::{Reader, mbr};
use crate::model::error::{Error, Result};
use crate::model::span::Span;

const SECTOR_SIZES: [u64; 2] = [512, 4096];

/// The partitions of the first valid copy of the table.
///
/// The backup is used if the primary is damaged or half written. Firmware and `partx` do the same, as
/// does Linux when it is booted with `gpt`. On a disk that has grown, the backup is still at the old
/// end, which is `protective_sectors`, the length of the protective MBR entry.
pub(super) fn partitions(
    disk: &Reader<'_>,
    sector_size: u64,
    protective_sectors: u64,
) -> Result<Option<Vec<Partition>>> {
    // A header's location shows its sector size, so an image can be read without an option.
    let mut sizes = SECTOR_SIZES;
    sizes.sort_by_key(|size| *size != sector_size);
    let primaries = sizes.map(|size| (size, GPT_PRIMARY_SECTOR));
    let last = |size: u64| (disk.size() / size).saturating_sub(1);
    let backups = sizes.map(|size| [(size, last(size)), (size, protective_sectors)]);
    for (size, sector) in primaries.into_iter().chain(backups.into_iter().flatten()) {
        if let Some(partitions) = read_copy(disk, size, sector)? {
            return Ok(Some(partitions));
        }
    }
    Ok(None)
}

/// Fails for a disk that has no partitions only because it is shorter than its table says.
pub(crate) fn check_gpt_not_truncated(disk: &Reader<'_>) -> Result<()> {
    let has_protective = |entries: Vec<mbr::Entry>| entries.iter().any(|it| it.announces_gpt);
    if !disk.is_whole_disk() || !mbr::entries(disk, 0)?.is_some_and(has_protective) {
        return Ok(());
    }
    for sector_size in SECTOR_SIZES {
        let place = Span::new(GPT_PRIMARY_SECTOR * sector_size, sector_size);
        if let Some(bytes) = disk.read_if_present(place)?
            && let Some(header) = valid_header(&bytes, GPT_PRIMARY_SECTOR)
            && header.last_usable() >= disk.size() / sector_size
        {
            let last = header.other_sector().max(header.last_usable());
            return Err(Error::TruncatedGpt {
                size: disk.size(),
                expected: last.saturating_add(1).saturating_mul(sector_size),
            });
        }
    }
    Ok(())
}

fn valid_header(bytes: &[u8], id: u64) -> Option<GptHeader<'_>> {
    let place = Place { id, index: 0 };
    let header = GptHeader::parse(bytes, place, Path::ROOT).ok()?;
    header.check().is_ok().then_some(header)
}

fn read_copy(disk: &Reader<'_>, sector_size: u64, sector: u64) -> Result<Option<Vec<Partition>>> {
    let sectors = disk.size() / sector_size;
    let at = |sector: u64, len| Span::new(sector.saturating_mul(sector_size), len);
    let Some(bytes) = disk.read_if_present(at(sector, sector_size))? else {
        return Ok(None);
    };
    let Some(header) = valid_header(&bytes, sector).filter(|it| it.last_usable() < sectors) else {
        return Ok(None);
    };
    let Some(bytes) = disk.read_if_present(at(header.entries_sector(), header.entries_size()))?
    else {
        return Ok(None);
    };
    let table = GptTable::parse(&bytes, Place::default(), header.path())?;
    if table.node().check_checksums().is_err() {
        return Ok(None);
    }
    let mut partitions = Vec::new();
    for (number, entry) in (1..=MAX_NUMBER).zip(table.entries()?) {
        let entry = entry?;
        let (first, last) = (entry.first_sector(), entry.last_sector());
        if entry.is_used() && first <= last && last < sectors {
            let span = at(first, (last - first + 1) * sector_size);
            partitions.push(Partition { number, span });
        }
    }
    Ok(Some(partitions))
}
