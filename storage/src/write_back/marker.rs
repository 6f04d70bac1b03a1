//! The sectors of the image that the log relies on.
//!
//! The *marker* is a sector that says which log the image needs. It is inside the disk, so it works
//! on a block device, on another host, and in a copy. It takes the place of a sector of zeros if
//! there is one, so that losing the log loses no old data. The guest never sees it.
//!
//! A *witness* is a sector whose checksum the log keeps. It shows a change by another host, which
//! a block device's count of written sectors does not. Writes to both kinds always go through the log.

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

pub(super) fn real_path_crc(path: &Path) -> u32 {
    let path = std::fs::canonicalize(path).unwrap_or_else(|_| path.into());
    crc32c::crc32c(path.as_os_str().as_encoded_bytes())
}

/// The part of the marker's sector that changes.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Progress {
    /// At least the position of the checkpoint's tail. An older copy of the image has less.
    pub(super) written_back: u64,
    /// The image has the newest records of a failed log. A replay that ends before this position
    /// would put older ones over them.
    pub(super) must_reach: Option<u64>,
}

impl Progress {
    pub(super) fn at(written_back: u64) -> Self {
        Self {
            written_back,
            must_reach: None,
        }
    }
}

/// A later version may only add fields after the [`Progress`], so that every version sees its marker.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Marker {
    /// Differs each time that an image is marked.
    id: u64,
    pub(super) offset: u64,
    /// The sector had only zeros when it was chosen.
    pub(super) was_empty: bool,
    /// If the image has a history, its [`real_path_crc`]. A copy of the image has none.
    pub(super) history_of: Option<u32>,
    /// The log's path, for messages alone: a guest can forge a marker.
    pub(super) log: String,
}

impl Marker {
    /// Chooses a sector, and returns the marker for it and the sector's content.
    pub(super) fn place(
        disk: &dyn Store,
        id: u64,
        log: &Path,
        history_of: Option<u32>,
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
            history_of,
            log,
        };
        Ok((marker, displaced))
    }

    pub(super) fn find(disk: &dyn Store) -> io::Result<Vec<(Self, Progress)>> {
        let parse = |(offset, data): &(u64, Vec<u8>)| {
            let (found, _) =
                frame::read::<(Self, Progress)>(&&data[..], HEADER_LEN, SECTOR).ok()??;
            (found.0.offset == *offset).then_some(found)
        };
        let places = places(disk)?;
        let marked = places.iter().filter(|it| it.1.starts_with(MAGIC));
        Ok(marked.filter_map(parse).collect())
    }

    pub(super) fn encode(&self, progress: Progress) -> io::Result<Vec<u8>> {
        let mut bytes = frame::header(MAGIC);
        frame::push(&mut bytes, &(self, progress))?;
        bytes.resize(to_usize(SECTOR), 0);
        Ok(bytes)
    }
}

/// Fails if some of a disk's content is in a log. `is_served` says that a daemon has the image.
pub(crate) fn check_unmarked(disk: &dyn Store, path: &Path, is_served: bool) -> Result<(), Error> {
    match Marker::find(disk)
        .map_err(|cause| Error::open(path, cause))?
        .pop()
    {
        None => Ok(()),
        Some((Marker { log, .. }, _)) => Err(Error::NotDrained {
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
