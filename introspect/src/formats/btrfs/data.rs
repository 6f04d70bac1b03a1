//! Reads the data of one extent: verifies its checksums, and decompresses it.

use blksight_spec::btrfs::{
    BTRFS_CSUM_TREE, BTRFS_EXTENT_CSUM_OBJECTID, BtrfsCompression, BtrfsCsumType, BtrfsDiskExtent,
    BtrfsExtentKind, BtrfsInlineExtent, BtrfsKeyType,
};
use blksight_spec::compression::{BTRFS_MAX_COMPRESSED_EXTENT, BtrfsLzoHeader, BtrfsLzoSegment};
use blksight_spec::{Path, Place, View};
use sha2::Digest;

use super::block::Key;
use super::trees::Trees;
use crate::formats::compression::Codec;
use crate::model::device::overlay;
use crate::model::error::{Error, Result};
use crate::model::span::Span;
use crate::model::to_usize;

/// Whether a file's data has checksums.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Checksums {
    Required,
    Absent,
}

fn matches_checksum(ty: BtrfsCsumType, sector: &[u8], sum: &[u8]) -> bool {
    match ty {
        BtrfsCsumType::CRC32C => crc32c::crc32c(sector).to_le_bytes() == sum,
        BtrfsCsumType::XXHASH64 => xxhash_rust::xxh64::xxh64(sector, 0).to_le_bytes() == sum,
        BtrfsCsumType::SHA256 => sha2::Sha256::digest(sector)[..] == *sum,
        _ => blake2b_simd::Params::new().hash_length(32).hash(sector) == *sum,
    }
}

fn compressed_len(len: u64) -> Result<usize> {
    match len <= BTRFS_MAX_COMPRESSED_EXTENT {
        true => Ok(to_usize(len)),
        false => Err(Error::corrupt(format!(
            "a compressed extent has {len} bytes"
        ))),
    }
}

/// Each segment is a stream of its own.
fn decompress_lzo(stored: &[u8], output: &mut [u8], sector: usize) -> Result<()> {
    let cut_short = || Error::Data("an LZO extent is cut short".into());
    let header = BtrfsLzoHeader::parse(stored, Place::default(), Path::ROOT);
    let total = header.map_err(|_| cut_short())?.total_len();
    let stored = stored.get(..to_usize(total.into())).ok_or_else(cut_short)?;
    let (mut at, mut len) = (BtrfsLzoHeader::FIXED_SIZE, 0);
    while at < stored.len() && len < output.len() {
        let segment = BtrfsLzoSegment::parse(&stored[at..], Place::default(), Path::ROOT);
        let data = segment.and_then(|it| it.data()).map_err(|_| cut_short())?;
        len += Codec::Lzo.decompress(data, &mut output[len..])?;
        at += BtrfsLzoSegment::FIXED_SIZE + data.len();
        if sector - at % sector < BtrfsLzoSegment::FIXED_SIZE {
            at = at.next_multiple_of(sector);
        }
    }
    Ok(())
}

impl Trees<'_> {
    fn sector_size(&self) -> u64 {
        self.sb.sectorsize().into()
    }

    /// Returns `len` bytes. Those that the stream does not reach are zeros.
    fn decompress(&self, codec: BtrfsCompression, stored: &[u8], len: u64) -> Result<Vec<u8>> {
        let (sector, len) = (to_usize(self.sector_size()), compressed_len(len)?);
        let mut output = vec![0; len.next_multiple_of(sector)];
        match codec {
            BtrfsCompression::ZLIB => drop(Codec::Zlib.decompress(stored, &mut output)?),
            BtrfsCompression::ZSTD => drop(Codec::Zstd.decompress(stored, &mut output)?),
            BtrfsCompression::LZO => decompress_lzo(stored, &mut output, sector)?,
            _ => return Err(Error::corrupt("an extent has an unknown compression")),
        }
        output.truncate(len);
        Ok(output)
    }

    pub(super) fn inline_content(&self, extent: &BtrfsInlineExtent<'_>) -> Result<Vec<u8>> {
        match extent.compression() {
            BtrfsCompression::NONE => Ok(extent.data()?.into()),
            codec => self.decompress(codec, extent.data()?, extent.ram_bytes()),
        }
    }

    /// Fills `buf`, which is all zeros, from `skip` bytes into the part of the file that `extent` maps.
    pub(super) fn read_extent(
        &self,
        extent: &BtrfsDiskExtent<'_>,
        skip: u64,
        buf: &mut [u8],
        checksums: Checksums,
    ) -> Result<()> {
        extent.node().check_constraints()?;
        let (address, skip) = (extent.disk_bytenr(), extent.offset().saturating_add(skip));
        if address == 0 || extent.r#type() == BtrfsExtentKind::PREALLOC {
            return Ok(());
        }
        if extent.compression() == BtrfsCompression::NONE {
            return self.read_data(address.saturating_add(skip), buf, checksums);
        }
        let mut stored = vec![0; compressed_len(extent.disk_num_bytes())?];
        self.read_data(address, &mut stored, checksums)?;
        let content = self.decompress(extent.compression(), &stored, extent.ram_bytes())?;
        overlay(buf, skip, &content, 0);
        Ok(())
    }

    /// Reads any range of logical addresses.
    fn read_data(&self, address: u64, buf: &mut [u8], checksums: Checksums) -> Result<()> {
        let (sector, len) = (self.sector_size(), buf.len() as u64);
        let head = address % sector;
        let whole = (head + len).next_multiple_of(sector);
        if whole == len {
            return self.read_sectors(address, buf, checksums);
        }
        let mut sectors = vec![0; to_usize(whole)];
        self.read_sectors(address - head, &mut sectors, checksums)?;
        overlay(buf, head, &sectors, 0);
        Ok(())
    }

    /// Like Linux, falls back on the second copy for each sector that is bad in the first.
    fn read_sectors(&self, address: u64, buf: &mut [u8], checksums: Checksums) -> Result<()> {
        let span = Span::new(address, buf.len() as u64);
        let (first, second) = self.chunks.locate(span)?;
        (self.reader.read_into(first.start, buf))
            .or_else(|error| self.reader.read_into(second.ok_or(error)?.start, buf))?;
        if checksums == Checksums::Absent || buf.is_empty() {
            return Ok(());
        }
        let (sums, size) = (self.stored_checksums(span)?, to_usize(self.sector_size()));
        let sums = sums.chunks(to_usize(self.sb.csum_size()));
        let is_intact = |sector: &[u8], sum| matches_checksum(self.sb.csum_type(), sector, sum);
        for ((at, sector), sum) in (0..).step_by(size).zip(buf.chunks_mut(size)).zip(sums) {
            if is_intact(sector, sum) {
                continue;
            }
            if let Some(copy) = second {
                self.reader.read_into(copy.start + at, sector)?;
            }
            if !is_intact(sector, sum) {
                let byte = first.start + at;
                return Err(Error::Data(format!(
                    "the sector at byte {byte} of the volume does not match its checksum"
                )));
            }
        }
        Ok(())
    }

    /// The checksum of each sector of `span`, concatenated.
    fn stored_checksums(&self, span: Span) -> Result<Vec<u8>> {
        let missing = |at| Error::corrupt(format!("the data at address {at} has no checksum"));
        let root = (self.root_of(BTRFS_CSUM_TREE)?).ok_or_else(|| missing(span.start))?;
        let key = |at| Key::new(BTRFS_EXTENT_CSUM_OBJECTID, BtrfsKeyType::EXTENT_CSUM, at);
        let (sector, size) = (self.sector_size(), to_usize(self.sb.csum_size()));
        let (mut sums, mut next) = (Vec::new(), span.start);
        for item in self.items_around(root, key(span.start)..=key(span.end() - 1))? {
            let item = item?;
            let Some(skip) = next.checked_sub(item.key.offset) else {
                break;
            };
            let stored = item.body().chunks_exact(size).skip(to_usize(skip / sector));
            for sum in stored.take(to_usize((span.end() - next) / sector)) {
                sums.extend_from_slice(sum);
                next += sector;
            }
        }
        match next - span.start == span.len {
            true => Ok(sums),
            false => Err(missing(next)),
        }
    }
}
