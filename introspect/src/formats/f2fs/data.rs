//! Reads the blocks of a file, and decompresses its clusters.

use std::ops::Range;

use blksight_spec::compression::{F2FS_COMPRESS_CHECKSUM, F2fsCluster};
use blksight_spec::f2fs::{
    F2FS_BLOCK_SIZE, F2FS_COMPRESS_ADDR, F2FS_MAGIC, F2fsCompression, F2fsInode,
};
use blksight_spec::{Node, Path, Place, View};

use super::mapping::addresses;
use super::{FsBlock, Nodes};
use crate::formats::compression::Codec;
use crate::model::device::overlay;
use crate::model::error::{Error, Result};
use crate::model::span::Span;
use crate::model::to_usize;

/// The blocks in a cluster. A file without compression counts as having clusters of one block.
pub(super) fn cluster_blocks(inode: &F2fsInode<'_>) -> Result<u64> {
    if !inode.is_compressed() {
        return Ok(1);
    }
    inode.node().check_constraints()?;
    Ok(1 << inode.i_log_cluster_size())
}

/// Whether an address is that of stored data, and is not a hole or a marker.
fn is_stored(address: u64) -> bool {
    (1..F2FS_COMPRESS_ADDR).contains(&address)
}

/// The CRC-32 of F2FS, which starts from the magic number and inverts nothing.
fn checksum(bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(!u32::try_from(F2FS_MAGIC).unwrap_or(0));
    hasher.update(bytes);
    !hasher.finalize()
}

fn decompress(inode: &F2fsInode<'_>, stored: &[u8], output: &mut [u8]) -> Result<()> {
    let damaged = |what| Error::Data(format!("a compressed cluster {what}"));
    let cut_short = |_| damaged("is cut short");
    let cluster = F2fsCluster::parse(stored, Place::default(), Path::ROOT).map_err(cut_short)?;
    let data = cluster.cdata().map_err(cut_short)?;
    let has_checksum = u64::from(inode.i_compress_flag()) & F2FS_COMPRESS_CHECKSUM != 0;
    if has_checksum && checksum(data) != cluster.chksum() {
        return Err(damaged("does not match its checksum"));
    }
    let codec = match inode.i_compress_algorithm() {
        F2fsCompression::LZO => Codec::Lzo,
        F2fsCompression::LZ4 => Codec::Lz4,
        F2fsCompression::ZSTD => Codec::Zstd,
        _ => Codec::LzoRle,
    };
    match codec.decompress(data, output)? == output.len() {
        true => Ok(()),
        false => Err(damaged("has too little data")),
    }
}

impl Nodes<'_> {
    /// Fills `buf`, which is all zeros, from `offset` of a file that maps blocks.
    pub(super) fn read_blocks(
        &self,
        inode: &F2fsInode<'_>,
        offset: u64,
        buf: &mut [u8],
    ) -> Result<()> {
        let per_cluster = cluster_blocks(inode)?;
        let size = per_cluster * F2FS_BLOCK_SIZE;
        let clusters = offset / size..(offset + buf.len() as u64).div_ceil(size);
        let blocks = clusters.start * per_cluster..clusters.end * per_cluster;
        let mut slots = self.slots(inode, &blocks)?;
        let mut content = Vec::new();
        for (number, cluster) in clusters.zip(slots.chunks_mut(to_usize(per_cluster))) {
            if let [F2FS_COMPRESS_ADDR, rest @ ..] = cluster {
                let count = rest.iter().take_while(|it| is_stored(**it)).count();
                let mut stored = vec![0; count * to_usize(F2FS_BLOCK_SIZE)];
                self.read_slots(&rest[..count], 0, &mut stored)?;
                // Like Linux, read a cluster that has no blocks as a hole.
                if count > 0 {
                    content.resize(to_usize(size), 0);
                    decompress(inode, &stored, &mut content)?;
                    overlay(buf, offset, &content, number * size);
                }
                cluster.fill(0);
            }
        }
        self.read_slots(&slots, offset % size, buf)
    }

    /// The address in the slot of each of these logical blocks, or zero if no node maps it.
    fn slots(&self, inode: &F2fsInode<'_>, blocks: &Range<u64>) -> Result<Vec<u64>> {
        let mut slots = vec![0; to_usize(blocks.end - blocks.start)];
        let mut add = |node: &Node<'_>| {
            let (first, addresses) = addresses(inode, node)?;
            let skip = |from: u64, to: u64| to_usize(to.saturating_sub(from));
            let unfilled = slots.iter_mut().skip(skip(blocks.start, first));
            for (slot, address) in unfilled.zip(addresses.iter().skip(skip(first, blocks.start))) {
                *slot = address;
            }
            Ok(())
        };
        add(inode.node())?;
        self.descend(inode, inode.node(), blocks, &mut |_, node| add(node))?;
        Ok(slots)
    }

    /// Reads the stored blocks of `slots` into `buf`, which starts `skip` bytes into the first slot.
    fn read_slots(&self, slots: &[u64], skip: u64, buf: &mut [u8]) -> Result<()> {
        let (wanted, mut start) = (Span::new(skip, buf.len() as u64), 0);
        for run in slots.chunk_by(|a, b| is_stored(*a) && is_stored(*b) && a + 1 == *b) {
            let span = Span::new(start, run.len() as u64 * F2FS_BLOCK_SIZE);
            start = span.end();
            let Some(part) = span.within(wanted).filter(|_| is_stored(run[0])) else {
                continue;
            };
            if let Some(stray) = (run.iter()).find(|it| self.geometry.main_block(**it).is_none()) {
                let message = format!("a file points to block {stray}, outside the main area");
                return Err(Error::corrupt(message));
            }
            let from = FsBlock(run[0]).span(1).start + (part.start - span.start);
            let buf = &mut buf[to_usize(part.start - skip)..][..to_usize(part.len)];
            self.reader.read_into(from, buf)?;
        }
        Ok(())
    }
}
