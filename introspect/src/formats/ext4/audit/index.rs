//! The hash index of a large directory.

use blksight_spec::View;
use blksight_spec::ext4::{
    Ext4DirBlock, Ext4DxNode, Ext4DxRoot, Ext4HashVersion, Ext4Inode, Ext4InodeFlags,
    Ext4SuperFlags,
};

use super::super::directory::parse_block;
use super::directory::{Entry, entries};
use super::*;
use crate::formats::name_hash::{DEFAULT_SEED, Hashed};
use crate::model::error::Error;

/// Equal hashes can span blocks, but not so many.
const MAX_LEADS: usize = 256;

/// A hash from which on names lie in a block. Its lowest bit says that the block before has some too.
#[derive(Clone, Copy, PartialEq)]
struct Lead {
    hash: u64,
    block: u64,
}

/// Empty unless the block is a node of the index.
fn leads_in(block: &Ext4DirBlock<'_>) -> Result<Vec<Lead>> {
    let root = Ext4DxRoot::cast(*block.node());
    let node = Ext4DxNode::cast(*block.node());
    let (first, rest) = match (&root, &node) {
        (Some(root), _) => (root.first_block(), root.index()?),
        (_, Some(node)) => (node.first_block(), node.index()?),
        _ => return Ok(Vec::new()),
    };
    let mut leads = vec![Lead {
        hash: 0,
        block: first.into(),
    }];
    for entry in rest {
        let entry = entry?;
        let (hash, block) = (entry.hash().into(), entry.block().into());
        leads.push(Lead { hash, block });
    }
    Ok(leads)
}

/// `None` if the directory has no such block.
fn with_block<T>(
    blocks: &Blocks<'_>,
    dir: &Ext4Inode<'_>,
    logical: u64,
    work: impl FnOnce(&Ext4DirBlock<'_>) -> Result<T>,
) -> Result<Option<T>> {
    let runs = Items::runs_within(blocks, dir, logical..logical + 1)?;
    let Some(block) = runs
        .first()
        .map(|run| run.first().plus(logical - run.start))
    else {
        return Ok(None);
    };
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
pub(super) fn leads(blocks: &Blocks<'_>, dir: &Ext4Inode<'_>, hash: u64) -> Result<Vec<u64>> {
    // An operator's rule may ask this of any file, and a sound one must not look damaged.
    if !(dir.is_directory() && dir.i_flags().contains(Ext4InodeFlags::INDEX)) {
        return Ok(Vec::new());
    }
    let mut found = vec![0];
    for _ in 0..=with_root(blocks, dir, |root| root.indirect_levels())? {
        for node in std::mem::take(&mut found) {
            let leads = with_block(blocks, dir, node, leads_in)?.unwrap_or_default();
            let first = leads
                .partition_point(|lead| lead.hash <= hash)
                .saturating_sub(1);
            found.extend(leads.get(first).map(|lead| lead.block));
            let continues = |lead: &&Lead| lead.hash == hash | 1;
            let further = leads.iter().skip(first + 1).take_while(continues);
            found.extend(further.map(|lead| lead.block));
        }
        found.truncate(MAX_LEADS);
    }
    Ok(found)
}

/// Tells the least and the greatest hash of some names in one block. If the index leads there for
/// those two, it does for all.
fn tell_hashes(
    version: Version<'_>,
    logical: u64,
    names: &[Entry<'_>],
    evidence: &mut Evidence,
) -> Result<()> {
    let Version { blocks, inode } = version;
    let is_folded = inode.i_flags().contains(Ext4InodeFlags::CASEFOLD);
    // With both, the hash needs the key.
    if names.is_empty() || is_folded && inode.i_flags().contains(Ext4InodeFlags::ENCRYPT) {
        return Ok(());
    }
    let algorithm = with_root(blocks, inode, |root| root.hash_version())?;
    let seed: [u32; 4] = std::array::from_fn(|i| {
        blocks
            .sb
            .s_hash_seed()
            .get(i)
            .and_then(|word| word.try_into().ok())
            .unwrap_or(0)
    });
    let seed = if seed == [0; 4] { DEFAULT_SEED } else { seed };
    let is_signed = !blocks.sb.s_flags().contains(Ext4SuperFlags::UNSIGNED_HASH);
    let hash = |name: &[u8]| {
        let name = Hashed { name, is_signed };
        let hash = match algorithm {
            Ext4HashVersion::LEGACY => name.legacy(),
            Ext4HashVersion::TEA => name.tea(seed),
            _ => name.half_md4(seed),
        };
        // The greatest value is kept for the end of a listing.
        (hash & !1).min(u32::MAX - 3)
    };
    // Folding other scripts takes the tables of one version of Unicode.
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

/// Tells the hashes of the leaves at one edge of what lies below `logical`.
fn tell_edge(
    version: Version<'_>,
    mut logical: u64,
    is_last: bool,
    evidence: &mut Evidence,
) -> Result<()> {
    let Version { blocks, inode } = version;
    for _ in 0..=with_root(blocks, inode, |root| root.indirect_levels())? {
        let below = with_block(blocks, inode, logical, |block| {
            let leads = leads_in(block)?;
            if leads.is_empty() {
                tell_hashes(version, logical, &entries(block.list()?)?, evidence)?;
            }
            Ok(if is_last { leads.last() } else { leads.first() }.copied())
        })?;
        let Some(lead) = below.flatten() else { break };
        logical = lead.block;
    }
    Ok(())
}

/// A block of an indexed directory that is new or has changed, and its names that are.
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
    tell_hashes(version, logical, fresh, evidence)?;

    let was = old.map(leads_in).transpose()?.unwrap_or_default();
    let is = leads_in(new)?;
    let [gone, mut come] = changed_ranges(&was, &is);
    for (leads, positions, step) in [(&was, gone, -1), (&is, come.clone(), 1)] {
        for i in positions {
            evidence.push(
                &EXT4_INDEX_STEP,
                row![dir, leads[i].block, logical, i as u64, step],
            );
        }
    }
    let shape = |block: &Ext4DirBlock<'_>| {
        Ext4DxRoot::cast(*block.node()).map(|root| (root.hash_version(), root.indirect_levels()))
    };
    if old.is_some_and(|old| shape(old) != shape(new)) {
        come = 0..is.len();
    }
    let size = version.inode.size() / version.blocks.geometry.block_size;
    for i in come.start..(come.end + 1).min(is.len()) {
        let previous = i.checked_sub(1).map(|i| is[i]);
        evidence.push(
            &EXT4_INDEX_ENTRY,
            row![
                dir,
                previous.map_or(0, |lead| lead.hash),
                is[i].hash,
                is[i].block,
                size
            ],
        );
        // A block that is new tells its own names. An entry that moved may have cut off old ones.
        if old.is_some() {
            tell_edge(version, is[i].block, false, evidence)?;
            previous.map_or(Ok(()), |lead| {
                tell_edge(version, lead.block, true, evidence)
            })?;
        }
    }
    Ok(())
}
