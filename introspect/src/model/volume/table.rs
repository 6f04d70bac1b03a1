//! Which partition table a disk has, if any.

use super::mbr::{self, Entry};
use super::{Reader, Scheme, gpt, signature};
use crate::model::error::Result;
use crate::model::span::Span;

/// Linux gives no partition a higher number.
pub(super) const MAX_NUMBER: usize = 255;

/// A partition that is not empty, and is within the disk.
pub(super) struct Partition {
    pub(super) number: usize,
    pub(super) span: Span,
}

/// The partitions in the order of their numbers. `None` if the disk has no table.
///
/// The first sector decides, as it does for Linux: a GPT without a protective MBR is stale.
pub(super) fn read(
    disk: &Reader<'_>,
    sector_size: u64,
) -> Result<Option<(Scheme, Vec<Partition>)>> {
    let Some(entries) = mbr::entries(disk, 0)? else {
        return Ok(None);
    };
    if let Some(protective) = entries.iter().find(|entry| entry.announces_gpt) {
        let partitions = gpt::partitions(disk, sector_size, protective.sectors)?;
        return Ok(partitions.map(|partitions| (Scheme::Gpt, partitions)));
    }
    if !entries.iter().all(|entry| entry.is_valid_in_mbr) {
        return Ok(None);
    }
    // A partitioner leaves an old boot sector's fields in place, and `mkfs.fat` may add an entry for
    // the whole disk. So where there are both, it is a table if the entries make sense as one.
    let is_inside = |entry: &Entry| {
        let span = entry.span(0, sector_size);
        span.len == 0 || (span.start > 0 && span.end() <= disk.size())
    };
    if !entries.iter().all(is_inside) && signature::boot_sector(disk)?.is_some() {
        return Ok(None);
    }
    let partitions = mbr::partitions(disk, sector_size, &entries)?;
    // An empty table cannot be distinguished from the boot code of a file system on the whole disk.
    Ok((!partitions.is_empty()).then_some((Scheme::Mbr, partitions)))
}
