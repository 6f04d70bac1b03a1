//! Audits the hash index (htree) of a large directory.

use blksight_spec::View;
use blksight_spec::ext4::{
    Ext4DirBlock, Ext4DxNode, Ext4DxRoot, Ext4HashVersion, Ext4Inode, Ext4InodeFlags,
    Ext4SuperFlags,
};

use super::super::directory::parse_block;
use super::directory::{Entry, entries};
use super::*;
use crate::formats::name_hash::{DEFAULT_SEED, HashInput};
use crate::model::error::Error;

/// Names with equal hashes can span several blocks, but never this many.
const MAX_LEAVES: usize = 256;

/// An index entry: the lowest hash in a block. Its bit 0 says that the previous block has that hash
/// too.
#[derive(Clone, Copy, PartialEq)]
struct DxEntry {
    hash: u64,
    block: u64,
}

/// Empty unless the block is a node of the index.
fn dx_entries(block: &Ext4DirBlock<'_>) -> Result<Vec<DxEntry>> {
    let root = Ext4DxRoot::cast(*block.node());
    let node = Ext4DxNode::cast(*block.node());
    let (first, rest) = match (&root, &node) {
        (Some(root), _) => (root.first_block(), root.index()?),
        (_, Some(node)) => (node.first_block(), node.index()?),
        _ => return Ok(Vec::new()),
    };
    let mut index = vec![DxEntry {
        hash: 0,
        block: first.into(),
    }];
    for entry in rest {
        let entry = entry?;
        let (hash, block) = (entry.hash().into(), entry.block().into());
        index.push(DxEntry { hash, block });
    }
    Ok(index)
}

/// `None` if the directory has no such block.
fn with_block<T>(
    blocks: &Blocks<'_>,
    dir: &Ext4Inode<'_>,
    logical: u64,
    work: impl FnOnce(&Ext4DirBlock<'_>) -> Result<T>,
) -> Result<Option<T>> {
    let runs = Items::runs_within(blocks, dir, logical..logical + 1)?;
    let Some(run) = runs.first() else {
        return Ok(None);
    };
    let block = run.first().plus(logical - run.start);
    work(&parse_block(dir, &blocks.read(block)?, block, logical)?).map(Some)
}

fn with_root<T>(
    blocks: &Blocks<'_>,
    dir: &Ext4Inode<'_>,
    work: impl FnOnce(&Ext4DxRoot<'_>) -> T,
) -> Result<T> {
    let found = with_block(blocks, dir, 0, |block| {
        Ok(Ext4DxRoot::cast(*block.node()).map(|root| work(&root)))
    })?;
    found
        .flatten()
        .ok_or_else(|| Error::corrupt("an indexed directory has no first block"))
}

/// The blocks in which a lookup would search for `hash`.
pub(super) fn find_leaves(blocks: &Blocks<'_>, dir: &Ext4Inode<'_>, hash: u64) -> Result<Vec<u64>> {
    // An operator's rule may query any file, and a valid one must not appear damaged.
    if !(dir.is_directory() && dir.i_flags().contains(Ext4InodeFlags::INDEX)) {
        return Ok(Vec::new());
    }
    let mut found = vec![0];
    for _ in 0..=with_root(blocks, dir, |root| root.indirect_levels())? {
        for node in std::mem::take(&mut found) {
            let index = with_block(blocks, dir, node, dx_entries)?.unwrap_or_default();
            let first = index
                .partition_point(|dx| dx.hash <= hash)
                .saturating_sub(1);
            found.extend(index.get(first).map(|dx| dx.block));
            let continues = |dx: &&DxEntry| dx.hash == hash | 1;
            let further = index.iter().skip(first + 1).take_while(continues);
            found.extend(further.map(|dx| dx.block));
        }
        found.truncate(MAX_LEAVES);
    }
    Ok(found)
}

/// Reports the lowest and the highest hash of these names in one block. If the index finds the block
/// for both, it does for all.
fn report_hashes(
    version: Version<'_>,
    logical: u64,
    names: &[Entry<'_>],
    evidence: &mut Evidence,
) -> Result<()> {
    let Version { blocks, inode } = version;
    let is_folded = inode.i_flags().contains(Ext4InodeFlags::CASEFOLD);
    // An encrypted and casefolded name is hashed with the key.
    if names.is_empty() || is_folded && inode.i_flags().contains(Ext4InodeFlags::ENCRYPT) {
        return Ok(());
    }
    let algorithm = with_root(blocks, inode, |root| root.hash_version())?;
    let word = |i| blocks.sb.s_hash_seed().get(i)?.try_into().ok();
    let seed: [u32; 4] = std::array::from_fn(|i| word(i).unwrap_or(0));
    let seed = if seed == [0; 4] { DEFAULT_SEED } else { seed };
    let is_signed = !blocks.sb.s_flags().contains(Ext4SuperFlags::UNSIGNED_HASH);
    let hash = |name: &[u8]| {
        let name = HashInput { name, is_signed };
        let hash = match algorithm {
            Ext4HashVersion::LEGACY => name.legacy(),
            Ext4HashVersion::TEA => name.tea(seed),
            _ => name.half_md4(seed),
        };
        // The highest value is reserved for the end of the directory.
        (hash & !1).min(u32::MAX - 3)
    };
    // Folding a non-ASCII name would need the tables of a specific Unicode version.
    let hashes = names.iter().filter_map(|entry| match is_folded {
        true => entry
            .name
            .is_ascii()
            .then(|| hash(&entry.name.to_ascii_lowercase())),
        false => Some(hash(entry.name)),
    });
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
