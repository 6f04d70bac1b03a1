//! Which versions each sector of the disk may have. A version is a number that fills the sector.

use std::ops::Range;

use anyhow::{Result, bail};
use blksight_storage::Image;

use crate::to_usize;

pub(super) const SECTOR: u64 = 512;
pub(super) const SIZE: u64 = 384 << 10;

pub(super) fn content(version: u64, len: u64) -> Vec<u8> {
    version.to_le_bytes().repeat(to_usize(len / 8))
}

#[derive(Clone)]
struct Sector {
    /// One version, or several after a discard or a failed write.
    latest: Vec<u64>,
    /// Those at the last flush, and all that came after it.
    since_flush: Vec<u64>,
}

/// Which versions a check accepts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Accepts {
    Latest,
    SinceFlush,
}

#[derive(Clone)]
pub(super) struct Oracle(Vec<Sector>);

/// The version of each sector.
pub(super) fn read(image: &Image) -> Result<Vec<u64>> {
    let mut bytes = vec![0; to_usize(SIZE)];
    image.read_at(&mut bytes, 0)?;
    let version = |sector: &[u8]| match sector.first_chunk() {
        Some(first) if sector[8..] == sector[..sector.len() - 8] => u64::from_le_bytes(*first),
        _ => u64::MAX,
    };
    Ok(bytes.chunks(to_usize(SECTOR)).map(version).collect())
}

impl Oracle {
    pub(super) fn new(versions: Vec<u64>) -> Self {
        let sector = |version| Sector {
            latest: vec![version],
            since_flush: vec![version],
        };
        Self(versions.into_iter().map(sector).collect())
    }

    /// Records a change, which may not have been made unless `is_certain`.
    pub(super) fn change(&mut self, bytes: &Range<u64>, version: u64, is_certain: bool) {
        for sector in &mut self.0[to_usize(bytes.start / SECTOR)..to_usize(bytes.end / SECTOR)] {
            sector.latest.retain(|_| !is_certain);
            sector.latest.push(version);
            sector.since_flush.push(version);
        }
    }

    pub(super) fn flushed(&mut self) {
        (self.0.iter_mut()).for_each(|it| it.since_flush.clone_from(&it.latest));
    }

    /// Checks a disk at some moment between the states `before` and `self`.
    pub(super) fn check(&self, before: &Self, found: &[u64], accepts: Accepts) -> Result<()> {
        for (index, version) in found.iter().enumerate() {
            let allowed = [before, self].map(|it| match accepts {
                Accepts::Latest => &it.0[index].latest,
                Accepts::SinceFlush => &it.0[index].since_flush,
            });
            if !allowed.iter().any(|it| it.contains(version)) {
                bail!("sector {index} has version {version}, and not one of {allowed:?}");
            }
        }
        Ok(())
    }
}
