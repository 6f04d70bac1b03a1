//! Audits the hash index (htree) of a large directory.

use blksight_spec::View;
use blksight_spec::ext4::{Ext4DirBlock, Ext4DxRoot};

use super::super::htree::{NameHasher, dx_entries, with_block, with_root};
use super::directory::{Entry, entries};
use super::*;

/// Reports the lowest and the highest hash of these names in one block. If the index finds the block
/// for both, it does for all.
fn report_hashes(
    version: Version<'_>,
    logical: u64,
    names: &[Entry<'_>],
    evidence: &mut Evidence,
) -> Result<()> {
    let Version { blocks, inode } = version;
    if names.is_empty() {
        return Ok(());
    }
    let Some(hasher) = NameHasher::new(blocks, inode)? else {
        return Ok(());
    };
    let hashes = names.iter().filter_map(|entry| hasher.hash(entry.name));
    let bounds = hashes
        .map(|hash| (hash, hash))
        .reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
    for hash in bounds.into_iter().flat_map(<[u32; 2]>::from) {
        evidence.push(&EXT4_NAME_HASH, row![version.file(), logical, hash]);
    }
    Ok(())
}

/// Reports the hashes of the first or the last leaf below the block `logical`.
fn report_edge(
    version: Version<'_>,
    mut logical: u64,
    is_last: bool,
    evidence: &mut Evidence,
) -> Result<()> {
    let Version { blocks, inode } = version;
    for _ in 0..=with_root(blocks, inode, |root| root.indirect_levels())? {
        let below = with_block(blocks, inode, logical, |block| {
            let index = dx_entries(block)?;
            if index.is_empty() {
                report_hashes(version, logical, &entries(block.list()?)?, evidence)?;
            }
            Ok(if is_last { index.last() } else { index.first() }.copied())
        })?;
        let Some(dx) = below.flatten() else { break };
        logical = dx.block;
    }
    Ok(())
}

/// Audits a new or changed block of an indexed directory. `fresh` are its new or changed names.
pub(super) fn block(
    version: Version<'_>,
    old: Option<&Ext4DirBlock<'_>>,
    new: &Ext4DirBlock<'_>,
    fresh: &[Entry<'_>],
    evidence: &mut Evidence,
) -> Result<()> {
    let (dir, logical) = (version.file(), new.node().place().index);
    if old.is_none() && logical > 0 {
        evidence.push(&EXT4_INDEXED_BLOCK, row![dir, logical]);
    }
    report_hashes(version, logical, fresh, evidence)?;

    let was = old.map(dx_entries).transpose()?.unwrap_or_default();
    let is = dx_entries(new)?;
    let [lost, mut gained] = changed_ranges(&was, &is);
    for (index, positions, step) in [(&was, lost, -1), (&is, gained.clone(), 1)] {
        for i in positions {
            evidence.push(
                &EXT4_INDEX_STEP,
                row![dir, index[i].block, logical, i as u64, step],
            );
        }
    }
    let shape = |block: &Ext4DirBlock<'_>| {
        Ext4DxRoot::cast(*block.node()).map(|root| (root.hash_version(), root.indirect_levels()))
    };
    if old.is_some_and(|old| shape(old) != shape(new)) {
        gained = 0..is.len();
    }
    let size = version.inode.size() / version.blocks.geometry.block_size;
    for i in gained.start..(gained.end + 1).min(is.len()) {
        let previous = i.checked_sub(1).map(|i| is[i]);
        evidence.push(
            &EXT4_INDEX_ENTRY,
            row![
                dir,
                previous.map_or(0, |dx| dx.hash),
                is[i].hash,
                is[i].block,
                size
            ],
        );
        // A new block reports its own names. A moved entry may have made old names unreachable.
        if old.is_some() {
            report_edge(version, is[i].block, false, evidence)?;
            previous.map_or(Ok(()), |dx| report_edge(version, dx.block, true, evidence))?;
        }
    }
    Ok(())
}
