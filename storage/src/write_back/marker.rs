//! The sectors of the image that the log relies on.
//!
//! The *marker* is a sector that says which log the image needs. It is inside the disk, so it works
//! on a block device, on another host, and in a copy. It takes the place of a sector of zeros if
//! there is one, so that losing the log loses no old data. The guest never sees it.
//!
//! A *witness* is a sector whose checksum the log keeps. It shows a change by another host, which
//! a block device's stamp does not. Writes to both kinds always go through the log.

use std::io;
use std::ops::Range;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::frame::{self, HEADER_LEN, Magic};
use crate::{Buffers, Error, IoHint, SECTOR, Store, overlaps, span, to_usize};

const MAGIC: &Magic = b"blksight-mrk";
const MAX_PATH: usize = 400;
const MAX_WITNESSES: usize = 256;

/// Where a marker may be, in order of preference: the boot sector, which a file system on a whole
/// disk leaves empty, the last sector before an aligned first partition, and the rest of the start.
const PLACES: [Range<u64>; 3] = [0..SECTOR, (1 << 20) - SECTOR..1 << 20, SECTOR..64 << 10];

/// Whether a marker could be in these bytes.
pub(super) fn may_have_marker(bytes: &Range<u64>) -> bool {
    PLACES.iter().any(|it| overlaps(it, bytes))
}

pub(super) fn sector_at(offset: u64) -> Range<u64> {
    offset..offset + SECTOR
}

pub(super) fn read(disk: &dyn Store, bytes: &Range<u64>) -> io::Result<Vec<u8>> {
    let mut data = vec![0; to_usize(span(bytes))];
    let into = Buffers::from_mut_slice(&mut data);
    disk.read(&into, bytes.start, IoHint::uncached())?;
    Ok(data)
}

/// Each sector in which a marker may be, with its offset.
fn places(disk: &dyn Store) -> io::Result<Vec<(u64, Vec<u8>)>> {
    let mut sectors = Vec::new();
    for place in PLACES.iter().filter(|it| it.start < disk.size()) {
        let data = read(disk, &(place.start..place.end.min(disk.size())))?;
        let data = data.chunks(to_usize(SECTOR)).map(Vec::from);
        sectors.extend(place.clone().step_by(to_usize(SECTOR)).zip(data));
    }
    Ok(sectors)
}

pub(super) fn is_zeros(data: &[u8]) -> bool {
    data.iter().all(|byte| *byte == 0)
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Marker {
    /// Differs each time that an image is marked.
    id: u64,
    pub(super) offset: u64,
    /// The sector had only zeros when it was chosen.
    pub(super) was_empty: bool,
    pub(super) has_history: bool,
    /// The log's path, for messages alone: a guest can forge a marker.
    pub(super) log: String,
}

impl Marker {
    /// Chooses a sector, and returns the marker for it and the sector's content.
    pub(super) fn place(
        disk: &dyn Store,
        id: u64,
        log: &Path,
        has_history: bool,
    ) -> io::Result<(Self, Vec<u8>)> {
        let mut places = places(disk)?.into_iter();
        let empty = places.clone().find(|(_, data)| is_zeros(data));
        let chosen = empty.or_else(|| places.next_back());
        let (offset, displaced) = chosen.ok_or_else(|| io::Error::other("the image is empty"))?;
        let mut log = log.to_string_lossy().into_owned();
        log.truncate(log.floor_char_boundary(MAX_PATH));
        let marker = Self {
            id,
            offset,
            was_empty: is_zeros(&displaced),
            has_history,
            log,
        };
        Ok((marker, displaced))
    }

    pub(super) fn find(disk: &dyn Store) -> io::Result<Option<Self>> {
        for (offset, data) in places(disk)?.iter().filter(|it| it.1.starts_with(MAGIC)) {
            frame::check_header(&&data[..], MAGIC)?;
            let found = frame::read::<Self>(&&data[..], HEADER_LEN, SECTOR)?;
            if let Some((marker, _)) = found.filter(|it| it.0.offset == *offset) {
                return Ok(Some(marker));
            }
        }
        Ok(None)
    }

    pub(super) fn encode(&self) -> io::Result<Vec<u8>> {
        let mut bytes = frame::header(MAGIC);
        frame::push(&mut bytes, self)?;
        bytes.resize(to_usize(SECTOR), 0);
        Ok(bytes)
    }
}

/// Fails if some of a disk's content is in a log. `is_served` says that a daemon has the image.
pub(crate) fn check_unmarked(disk: &dyn Store, path: &Path, is_served: bool) -> Result<(), Error> {
    match Marker::find(disk).map_err(|cause| Error::open(path, cause))? {
        None => Ok(()),
        Some(Marker { log, .. }) => Err(Error::NotDrained {
            path: path.into(),
            log,
            is_served,
        }),
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Witness {
    pub(super) offset: u64,
    /// The CRC-32C of the image's sector at the checkpoint.
    pub(super) crc: u32,
}

impl Witness {
    pub(super) fn read(disk: &dyn Store, offset: u64) -> io::Result<Self> {
        let crc = crc32c::crc32c(&read(disk, &sector_at(offset))?);
        Ok(Self { offset, crc })
    }
}

/// The offsets of the sectors that contain `offsets`, sorted.
pub(super) fn witness_sectors(offsets: impl IntoIterator<Item = u64>, size: u64) -> Vec<u64> {
    let inside = offsets.into_iter().filter(|it| *it < size);
    let mut sectors: Vec<_> = (inside.map(|it| it - it % SECTOR).take(MAX_WITNESSES)).collect();
    sectors.sort_unstable();
    sectors.dedup();
    sectors
}
