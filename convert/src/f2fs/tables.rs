//! The tables before the main area: the NAT, the SIT and the summaries (SSA).

use std::collections::BTreeMap;
use std::ops::Range;

use blksight_spec::View;
use blksight_spec::f2fs::{
    F2FS_NATS_PER_BLOCK, F2FS_NODE_WORDS, F2FS_PACKS, F2FS_ROOT_INODE, F2FS_SIT_LOG_SHIFT,
    F2FS_SITS_PER_BLOCK, F2fsLog, F2fsNatBlock, F2fsNatEntry, F2fsSitBlock, F2fsSitEntry,
    F2fsSummary, F2fsSummaryBlock, F2fsSummaryType,
};

use super::geometry::{Geometry, SEGMENT};
use super::{checkpoint, place, span};
use crate::disk::chunks;
use crate::stage::Stager;
use crate::{BLOCK, Result, fit, length, to_usize, zeros};

/// Consecutive blocks whose addresses are in consecutive slots of one node.
pub(crate) struct OwnedBlocks {
    pub(super) blocks: Range<u64>,
    pub(super) nid: u64,
    /// The slot of the first block.
    pub(super) slot: u64,
}

/// The number of blocks for the superblock and for all that [`write`] writes, given the number of
/// nodes and of used segments.
pub(crate) fn blocks(geometry: &Geometry, nodes: u64, segments: u64) -> u64 {
    1 + F2FS_PACKS * checkpoint::pack_blocks(geometry)
        + geometry.main_segments.div_ceil(F2FS_SITS_PER_BLOCK)
        + (F2FS_ROOT_INODE + nodes).div_ceil(F2FS_NATS_PER_BLOCK)
        + segments
}

/// The log and the valid blocks of each segment that is not free.
type Segments = BTreeMap<u64, (F2fsLog, Vec<OwnedBlocks>)>;

pub(crate) fn write(out: &mut Stager<'_>) -> Result<()> {
    let (plan, data) = (out.plan, std::mem::take(&mut out.owned));
    let nodes = plan.node_ranges().map(|(nid, blocks)| OwnedBlocks {
        blocks,
        nid,
        slot: 0,
    });
    let data = data.into_iter().map(|it| (F2fsLog::WARM_DATA, it));
    let mut segments = Segments::new();
    for (log, owned) in data.chain(nodes.map(|it| (F2fsLog::WARM_NODE, it))) {
        for (number, blocks) in plan.geometry.by_segment(&owned.blocks) {
            let slot = owned.slot + (blocks.start - owned.blocks.start);
            let (_, parts) = segments.entry(number).or_insert((log, Vec::new()));
            parts.push(OwnedBlocks {
                blocks,
                slot,
                ..owned
            });
        }
    }
    checkpoint::write(segments.len() as u64, out)?;
    write_summaries(&segments, out)?;
    for (log, segment) in (0..).zip(&plan.logs) {
        segments.insert(*segment, (F2fsLog(log), Vec::new()));
    }
    write_sit(&segments, out)?;
    write_nat(out)
}

fn write_nat(out: &mut Stager<'_>) -> Result<()> {
    let (plan, sb) = (out.plan, out.sb);
    // Node id 0 is unused. Ids 1 and 2 are reserved, and have the address 1.
    let reserved = (0..F2FS_ROOT_INODE).map(|nid| (nid, nid.min(1)));
    let mut entries = reserved.chain(plan.files.iter().flat_map(|file| {
        (file.nid..file.nid + file.nodes).map(|nid| (file.nid, plan.node_address(nid)))
    }));
    for number in 0..(F2FS_ROOT_INODE + plan.nodes()).div_ceil(F2FS_NATS_PER_BLOCK) {
        let (mut block, at) = (zeros(BLOCK), place(number, number * F2FS_NATS_PER_BLOCK));
        let slots = block.chunks_exact_mut(F2fsNatEntry::FIXED_SIZE);
        for (bytes, (ino, address)) in slots.zip(&mut entries) {
            F2fsNatEntry::edit(bytes, at, sb.path())
                .set_ino(fit(ino)?)?
                .set_block_addr(fit(address)?)?;
        }
        F2fsNatBlock::parse(&block, at, sb.path())?.check()?;
        out.put(plan.geometry.nat_block(number), &block)?;
    }
    Ok(())
}

fn write_sit(segments: &Segments, out: &mut Stager<'_>) -> Result<()> {
    let (geometry, sb) = (&out.plan.geometry, out.sb);
    for (number, range) in (0..).zip(chunks(0..geometry.main_segments, F2FS_SITS_PER_BLOCK)) {
        let (mut block, at) = (zeros(BLOCK), place(number, range.start));
        for (segment, (log, parts)) in segments.range(range) {
            let (mut map, mut count) = (zeros(SEGMENT / 8), 0);
            for part in parts {
                count += length(&part.blocks);
                for bit in part.blocks.clone().map(|block| to_usize(block % SEGMENT)) {
                    map[bit / 8] |= 0x80 >> (bit % 8);
                }
            }
            let bytes = &mut block[to_usize(segment - at.index) * F2fsSitEntry::FIXED_SIZE..];
            F2fsSitEntry::edit(bytes, at, sb.path())
                .set_vblocks(fit(log.0 << F2FS_SIT_LOG_SHIFT | count)?)?
                .set_valid_map(&map)?;
        }
        // This check fails if a block was allocated twice: the count then differs from the bitmap.
        F2fsSitBlock::parse(&block, at, sb.path())?.check()?;
        out.put(geometry.sit() + number, &block)?;
    }
    Ok(())
}

fn write_summaries(segments: &Segments, out: &mut Stager<'_>) -> Result<()> {
    const SIZE: usize = F2fsSummary::FIXED_SIZE;
    let (geometry, sb) = (&out.plan.geometry, out.sb);
    let entry = |nid, slot| -> Result<[u8; SIZE]> {
        let mut bytes = [0; SIZE];
        F2fsSummary::edit(&mut bytes, place(0, 0), sb.path())
            .set_nid(fit(nid)?)?
            .set_ofs_in_node(fit(slot)?)?;
        Ok(bytes)
    };
    // Every data block has an entry. For speed, each is the OR of a prebuilt slot and node id.
    let slots = (0..F2FS_NODE_WORDS).map(|slot| entry(0, slot));
    let slots = slots.collect::<Result<Vec<_>>>()?;
    let blank = zeros(BLOCK);
    let blank_view = F2fsSummaryBlock::parse(&blank, place(0, 0), sb.path())?;
    let start = span(blank_view.entries()?.get(0)?).start;
    for (number, (log, parts)) in segments {
        let (mut block, address) = (blank.clone(), geometry.ssa() + number);
        let has_nodes = *log == F2fsLog::WARM_NODE;
        let (entries, _) = block[start..].as_chunks_mut::<SIZE>();
        for part in parts {
            let entries = &mut entries[to_usize(part.blocks.start % SEGMENT)..]
                [..to_usize(length(&part.blocks))];
            if has_nodes {
                for (bytes, nid) in entries.iter_mut().zip(part.nid..) {
                    *bytes = entry(nid, 0)?;
                }
            } else {
                entries.copy_from_slice(&slots[to_usize(part.slot)..][..entries.len()]);
                let node = entry(part.nid, 0)?;
                for bytes in entries {
                    *bytes = std::array::from_fn(|i| bytes[i] | node[i]);
                }
            }
        }
        let entry_type = match has_nodes {
            true => F2fsSummaryType::NODE,
            false => F2fsSummaryType::DATA,
        };
        F2fsSummaryBlock::edit(&mut block, place(address, *number), sb.path())
            .set_entry_type(entry_type)?;
        out.put(address, &block)?;
    }
    Ok(())
}
