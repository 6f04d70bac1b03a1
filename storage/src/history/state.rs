//! The file `state`: how to recognise that nothing else has written to the image, and how much of
//! the other files must exist. It is one sector, and is overwritten in place.
//!
//! While the image is idle, the file has its exact [`Stamp`]. Before a write, it gets a *lease*: a
//! time that the image's modification time will not pass. Both are written without a sync, so they
//! count only until the host reboots. A longer lease is synced, for the case of a power cut.

use std::io;

use serde::{Deserialize, Serialize};

use crate::frame::{self, HEADER_LEN, Magic, damaged};
use crate::host::{Expected, HostFile, Stamp};
use crate::{Buffers, IoHint, Store, to_usize};

const MAGIC: &Magic = b"blksight-sta";
pub(super) const STATE: &str = "state";
const SECTOR: usize = 512;

/// A fingerprint covers this much of each volume, which includes the superblock or the checkpoint
/// that a mount rewrites.
const VOLUME_HEAD: u64 = 8 << 20;
pub(super) const MAX_VOLUMES: usize = 32;
/// It also covers this many blocks that are spread over the disk.
const SAMPLES: u64 = 256;

/// A checksum of parts of a block device, which has no modification time.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Fingerprint {
    pub(super) volume_starts: Vec<u64>,
    crc: u32,
}

impl Fingerprint {
    pub(super) fn of(disk: &dyn Store, volume_starts: Vec<u64>) -> io::Result<Self> {
        let size = disk.size();
        let heads = [0]
            .iter()
            .chain(&volume_starts)
            .map(|at| (*at, VOLUME_HEAD));
        let samples = (0..SAMPLES).map(|index| (size / SAMPLES * index / 4096 * 4096, 4096));
        let mut crc = 0;
        for (start, len) in heads.chain(samples).filter(|(start, _)| *start < size) {
            let mut bytes = vec![0; to_usize(len.min(size - start))];
            let into = Buffers::from_mut_slice(&mut bytes);
            disk.read(&into, start, IoHint::uncached())?;
            crc = crc32c::crc32c_append(crc, &bytes);
        }
        Ok(Self { volume_starts, crc })
    }
}

/// How the last process left the history.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Ending {
    /// It is still running, or was killed.
    Open,
    Closed,
    /// It was closed, and the image had not been written since the last point.
    ClosedAtPoint,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct State {
    /// The CRC-32C of the image's path, to tell a changed image from another one.
    pub(super) path: u32,
    pub(super) size: u64,
    pub(super) boot_id: u64,
    pub(super) this_boot: Expected,
    pub(super) any_boot: Expected,
    /// Set when a block device is closed.
    pub(super) fingerprint: Option<Fingerprint>,
    pub(super) ending: Ending,
    /// The catalog says so too, but may become unreadable.
    pub(super) is_rolling_back: bool,
    /// Some block has been [marked](super::shred) for shredding.
    pub(super) has_had_marks: bool,
    /// The catalog's generation and durable length.
    pub(super) catalog: (u64, u64),
    /// The open segment's id and durable length.
    pub(super) segment: (u64, u64),
}

impl State {
    pub(super) fn read(file: &dyn HostFile) -> io::Result<Self> {
        frame::check_header(file, MAGIC)?;
        Ok(frame::expect(file, HEADER_LEN, file.size()?)?.0)
    }

    pub(super) fn write(&self, file: &dyn HostFile) -> io::Result<()> {
        let mut bytes = frame::header(MAGIC);
        frame::push(&mut bytes, self)?;
        if bytes.len() > SECTOR {
            return Err(damaged("the state does not fit in a sector"));
        }
        bytes.resize(SECTOR, 0);
        file.write_at(&bytes, 0)
    }

    /// What shows that something else has changed the image, if anything does.
    pub(super) fn foreign_change(
        &self,
        disk: &dyn Store,
        stamp: Stamp,
        boot_id: u64,
    ) -> io::Result<Option<&'static str>> {
        if self.size != disk.size() {
            return Ok(Some("the image has been resized"));
        }
        let expected = match boot_id == self.boot_id {
            true => &self.this_boot,
            false => &self.any_boot,
        };
        let has_fingerprint = match &self.fingerprint {
            Some(old) => *old == Fingerprint::of(disk, old.volume_starts.clone())?,
            None => true,
        };
        Ok((!expected.allows(stamp) || !has_fingerprint).then_some(FOREIGN_WRITE))
    }
}

pub(super) const FOREIGN_WRITE: &str = "something else has written to the image";
