//! The MBR, and the chain of logical partitions within an extended one.

use blksight_spec::partitions::{MbrSector, MbrType};
use blksight_spec::{Path, Place, View};

use super::Reader;
use super::table::{MAX_NUMBER, Partition};
use crate::model::error::Result;
use crate::model::span::Span;

/// Logical partitions are numbered after the four entries of the MBR, used or not.
const FIRST_LOGICAL: usize = 5;

/// Most links describe one partition, so a longer chain can only be damage.
const MAX_LINKS: usize = 2 * MAX_NUMBER;

/// An entry of the MBR or of a link.
pub(super) struct Entry {
    first_sector: u64,
    pub(super) sectors: u64,
    is_extended: bool,
    pub(super) announces_gpt: bool,
    /// False if the entry shows that its sector is boot code, or the protective MBR of a GPT.
    pub(super) is_valid_in_mbr: bool,
}

impl Entry {
    /// The partition's bytes, if its start is relative to the offset `base`.
    pub(super) fn span(&self, base: u64, sector_size: u64) -> Span {
        let start = base.saturating_add(self.first_sector * sector_size);
        Span::new(start, self.sectors * sector_size)
    }
}

/// The four entries of the sector at `start`, if it has the magic number.
pub(super) fn entries(disk: &Reader<'_>, start: u64) -> Result<Option<Vec<Entry>>> {
    let Some(bytes) = disk.read_if_present(Span::new(start, MbrSector::FIXED_SIZE as u64))? else {
        return Ok(None);
    };
    let Ok(sector) = MbrSector::parse(&bytes, Place::default(), Path::ROOT)?.constrained() else {
        return Ok(None);
    };
    let entries = sector.entries()?.map(|entry| {
        let entry = entry?;
        Ok(Entry {
            first_sector: entry.first_sector().into(),
            sectors: entry.sectors().into(),
            is_extended: entry.is_extended(),
            announces_gpt: entry.announces_gpt(),
            is_valid_in_mbr: entry.has_valid_status() && entry.kind() != MbrType::PROTECTIVE,
        })
    });
    entries.collect::<Result<_>>().map(Some)
}

/// An extended partition contains no file system, and is left out.
pub(super) fn partitions(
    disk: &Reader<'_>,
    sector_size: u64,
    primary: &[Entry],
) -> Result<Vec<Partition>> {
    let (mut numbered, mut logical) = (Vec::new(), Vec::new());
    for (number, entry) in (1..).zip(primary).filter(|(_, entry)| entry.sectors > 0) {
        let span = entry.span(0, sector_size);
        if entry.is_extended {
            logical.extend(follow_chain(disk, sector_size, span)?);
        } else {
            numbered.push((number, span));
        }
    }
    numbered.extend((FIRST_LOGICAL..=MAX_NUMBER).zip(logical));
    // Linux cuts a partition off at the end of the disk.
    let clipped = numbered.into_iter().filter_map(|(number, span)| {
        let span = span.within(Span::new(0, disk.size()))?;
        Some(Partition { number, span })
    });
    Ok(clipped.collect())
}

fn follow_chain(disk: &Reader<'_>, sector_size: u64, extended: Span) -> Result<Vec<Span>> {
    let (mut found, mut visited) = (Vec::new(), Vec::new());
    let mut link = extended;
    while visited.len() < MAX_LINKS && !visited.contains(&link.start) {
        visited.push(link.start);
        let Some(entries) = entries(disk, link.start)? else {
            break;
        };
        let used = || entries.iter().enumerate().filter(|(_, e)| e.sectors > 0);
        for (index, entry) in used().filter(|(_, entry)| !entry.is_extended) {
            let span = entry.span(link.start, sector_size);
            // Some tools use only two entries, and do not clear the others.
            if index < 2 || span.end() <= link.end().min(extended.end()) {
                found.push(span);
            }
        }
        let Some((_, next)) = used().find(|(_, entry)| entry.is_extended) else {
            break;
        };
        link = next.span(extended.start, sector_size);
    }
    Ok(found)
}
