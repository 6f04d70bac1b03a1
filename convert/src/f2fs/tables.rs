//! What lies before the main area: the NAT, the SIT and the summaries.

use std::collections::BTreeMap;
use std::ops::Range;

use blksight_spec::View;
use blksight_spec::f2fs::{
    F2FS_NATS_PER_BLOCK, F2FS_NODE_WORDS, F2FS_PACKS, F2FS_ROOT_INODE, F2FS_SIT_LOG_SHIFT,
    F2FS_SITS_PER_BLOCK, F2fsLog, F2fsNatBlock, F2fsNatEntry, F2fsSitBlock, F2fsSitEntry,
    F2fsSummary, F2fsSummaryBlock, F2fsSummaryType, F2fsSuperBlock,
};

use super::geometry::{Geometry, SEGMENT};
use super::{checkpoint, place, span};
use crate::disk::pieces;
use crate::stage::Stager;
use crate::{BLOCK, Plan, Result, fit, index, length, zeros};

/// Blocks whose addresses lie side by side in one node.
pub(crate) struct Owned {
    pub(super) blocks: Range<u64>,
    pub(super) nid: u64,
    /// The slot of the first.
    pub(super) slot: u64,
}

/// How many blocks [`write`] writes and the superblock takes, for so many nodes and used segments.
pub(crate) fn blocks(geometry: &Geometry, nodes: u64, segments: u64) -> u64 {
    1 + F2FS_PACKS * checkpoint::pack_blocks(geometry)
        + geometry.main_segments.div_ceil(F2FS_SITS_PER_BLOCK)
        + (F2FS_ROOT_INODE + nodes).div_ceil(F2FS_NATS_PER_BLOCK)
        + segments
}

/// The log and the valid blocks of each segment that is not free.
type Segments = BTreeMap<u64, (F2fsLog, Vec<Owned>)>;

pub(crate) fn write(
    plan: &Plan<'_>,
    sb: &F2fsSuperBlock<'_>,
    data: Vec<Owned>,
    out: &mut Stager<'_>,
) -> Result<()> {
    let nodes = plan.node_places().map(|(nid, blocks)| Owned {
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
            parts.push(Owned {
                blocks,
                slot,
                ..owned
            });
        }
    }
    checkpoint::write(plan, sb, segments.len() as u64, out)?;
    summaries(&plan.geometry, sb, &segments, out)?;
    segments.extend(
        (0..)
            .zip(&plan.logs)
            .map(|(log, at)| (*at, (F2fsLog(log), Vec::new()))),
    );
    sit(&plan.geometry, sb, &segments, out)?;
    nat(plan, sb, out)
}

fn nat(plan: &Plan<'_>, sb: &F2fsSuperBlock<'_>, out: &mut Stager<'_>) -> Result<()> {
    // The id 0 is none. The next two are taken, and have the address 1.
    let reserved = (0..F2FS_ROOT_INODE).map(|nid| (nid, nid.min(1)));
    let mut entries = reserved.chain(plan.files.iter().flat_map(|file| {
        (file.nid..file.nid + file.nodes).map(|nid| (file.nid, plan.node_address(nid)))
    }));
    for number in 0..(F2FS_ROOT_INODE + plan.nodes()).div_ceil(F2FS_NATS_PER_BLOCK) {
        let (mut block, at) = (zeros(BLOCK), place(number, number * F2FS_NATS_PER_BLOCK));
        for (bytes, (ino, address)) in block
            .chunks_exact_mut(F2fsNatEntry::FIXED_SIZE)
            .zip(&mut entries)
        {
            F2fsNatEntry::edit(bytes, at, sb.path())
                .set_ino(fit(ino)?)?
                .set_block_addr(fit(address)?)?;
        }
        F2fsNatBlock::parse(&block, at, sb.path())?.check()?;
        out.put(plan.geometry.nat_block(number), &block)?;
    }
    Ok(())
}

fn sit(
    geometry: &Geometry,
    sb: &F2fsSuperBlock<'_>,
    segments: &Segments,
    out: &mut Stager<'_>,
) -> Result<()> {
    for (number, range) in (0..).zip(pieces(0..geometry.main_segments, F2FS_SITS_PER_BLOCK)) {
        let (mut block, at) = (zeros(BLOCK), place(number, range.start));
        for (segment, (log, parts)) in segments.range(range) {
            let (mut map, mut count) = (zeros(SEGMENT / 8), 0);
            for part in parts {
                count += length(&part.blocks);
                for bit in part.blocks.clone().map(|block| index(block % SEGMENT)) {
                    map[bit / 8] |= 0x80 >> (bit % 8);
                }
            }
            let bytes = &mut block[index(segment - at.index) * F2fsSitEntry::FIXED_SIZE..];
            F2fsSitEntry::edit(bytes, at, sb.path())
                .set_vblocks(fit(log.0 << F2FS_SIT_LOG_SHIFT | count)?)?
                .set_valid_map(&map)?;
        }
        // The count differs from the bitmap if a block was given out twice.
        F2fsSitBlock::parse(&block, at, sb.path())?.check()?;
        out.put(geometry.sit() + number, &block)?;
    }
    Ok(())
}

fn summaries(
    geometry: &Geometry,
    sb: &F2fsSuperBlock<'_>,
    segments: &Segments,
    out: &mut Stager<'_>,
) -> Result<()> {
    const SIZE: usize = F2fsSummary::FIXED_SIZE;
    let entry = |nid, slot| -> Result<[u8; SIZE]> {
        let mut bytes = [0; SIZE];
        F2fsSummary::edit(&mut bytes, place(0, 0), sb.path())
            .set_nid(fit(nid)?)?
            .set_ofs_in_node(fit(slot)?)?;
        Ok(bytes)
    };
    // There is an entry for every block of data, so each is the union of two that are built once.
    let slots = (0..F2FS_NODE_WORDS)
        .map(|slot| entry(0, slot))
        .collect::<Result<Vec<_>>>()?;
    let blank = zeros(BLOCK);
    let start = span(
        F2fsSummaryBlock::parse(&blank, place(0, 0), sb.path())?
            .entries()?
            .get(0)?,
    )
    .start;
    for (number, (log, parts)) in segments {
        let (mut block, address) = (blank.clone(), geometry.ssa() + number);
        let has_nodes = *log == F2fsLog::WARM_NODE;
        let (entries, _) = block[start..].as_chunks_mut::<SIZE>();
        for part in parts {
            let entries =
                &mut entries[index(part.blocks.start % SEGMENT)..][..index(length(&part.blocks))];
            if has_nodes {
                for (bytes, nid) in entries.iter_mut().zip(part.nid..) {
                    *bytes = entry(nid, 0)?;
                }
            } else {
                entries.copy_from_slice(&slots[index(part.slot)..][..entries.len()]);
                let node = entry(part.nid, 0)?;
                for bytes in entries {
                    *bytes = std::array::from_fn(|i| bytes[i] | node[i]);
                }
            }
        }
        F2fsSummaryBlock::edit(&mut block, place(address, *number), sb.path()).set_entry_type(
            if has_nodes {
                F2fsSummaryType::NODE
            } else {
                F2fsSummaryType::DATA
            },
        )?;
        out.put(address, &block)?;
    }
    Ok(())
}
