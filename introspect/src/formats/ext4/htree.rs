//! Searches the hash index (htree) of a large directory.

use blksight_spec::View;
use blksight_spec::ext4::{
    Ext4DirBlock, Ext4DxNode, Ext4DxRoot, Ext4HashVersion, Ext4Inode, Ext4InodeFlags,
    Ext4SuperFlags,
};

use super::Blocks;
use super::directory::parse_block;
use super::mapping::Items;
use crate::formats::name_hash::{DEFAULT_SEED, HashInput};
use crate::model::error::{Error, Result};

/// Names with equal hashes can span several blocks, but never this many.
const MAX_LEAVES: usize = 256;

/// An index entry: the lowest hash in a block. Its bit 0 says that the previous block has that hash
/// too.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct DxEntry {
    pub(super) hash: u64,
    pub(super) block: u64,
}

/// Empty unless the block is a node of the index.
pub(super) fn dx_entries(block: &Ext4DirBlock<'_>) -> Result<Vec<DxEntry>> {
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
pub(super) fn with_block<T>(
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

pub(super) fn with_root<T>(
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

/// Hashes names as one indexed directory does.
pub(super) struct NameHasher {
    algorithm: Ext4HashVersion,
    seed: [u32; 4],
    is_signed: bool,
    is_folded: bool,
}

impl NameHasher {
    /// `None` for an encrypted and casefolded directory, whose names are hashed with the key.
    pub(super) fn new(blocks: &Blocks<'_>, dir: &Ext4Inode<'_>) -> Result<Option<Self>> {
        let is_folded = dir.i_flags().contains(Ext4InodeFlags::CASEFOLD);
        if is_folded && dir.i_flags().contains(Ext4InodeFlags::ENCRYPT) {
            return Ok(None);
        }
        let word = |i| blocks.sb.s_hash_seed().get(i)?.try_into().ok();
        let seed: [u32; 4] = std::array::from_fn(|i| word(i).unwrap_or(0));
        Ok(Some(Self {
            algorithm: with_root(blocks, dir, |root| root.hash_version())?,
            seed: if seed == [0; 4] { DEFAULT_SEED } else { seed },
            is_signed: !blocks.sb.s_flags().contains(Ext4SuperFlags::UNSIGNED_HASH),
            is_folded,
        }))
    }

    /// `None` if the name must be folded and is not ASCII. That would need the tables of a specific
    /// Unicode version.
    pub(super) fn hash(&self, name: &[u8]) -> Option<u32> {
        match self.is_folded {
            true => (name.is_ascii()).then(|| self.hash_exact(&name.to_ascii_lowercase())),
            false => Some(self.hash_exact(name)),
        }
    }

    fn hash_exact(&self, name: &[u8]) -> u32 {
        let is_signed = self.is_signed;
        let name = HashInput { name, is_signed };
        let hash = match self.algorithm {
            Ext4HashVersion::LEGACY => name.legacy(),
            Ext4HashVersion::TEA => name.tea(self.seed),
            _ => name.half_md4(self.seed),
        };
        // The highest value is reserved for the end of the directory.
        (hash & !1).min(u32::MAX - 3)
    }
}
