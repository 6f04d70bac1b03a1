//! Audits extended attributes: their hashes, the offsets of their values, and EA inodes.

use blksight_spec::View;
use blksight_spec::ext4::{
    EXT4_I_BLOCK_SIZE, Ext4Incompat, Ext4XattrBlock, Ext4XattrEntry, Ext4XattrList,
};

use super::super::{FsBlock, xattr};
use super::*;
use crate::formats::name_hash::HashInput;

fn hashes(entry: &Ext4XattrEntry<'_>, value: &[u8]) -> Result<[u32; 2]> {
    let name = entry.e_name()?;
    Ok([true, false].map(|is_signed| {
        let hashed = HashInput { name, is_signed };
        let of_name = name
            .iter()
            .fold(0u32, |hash, byte| hash.rotate_left(5) ^ hashed.widen(*byte));
        value.chunks(4).fold(of_name, |hash, word| {
            hash.rotate_left(16)
                ^ u32::from_le_bytes(std::array::from_fn(|i| word.get(i).copied().unwrap_or(0)))
        })
    }))
}

/// `e_hash` may be zero in an inode, but not in an xattr block.
fn list(
    file: FileId,
    list: &Ext4XattrList<'_>,
    needs_hashes: bool,
    evidence: &mut Evidence,
) -> Result<()> {
    let (mut reach, mut values) = (list.node().offset(), Vec::new());
    for entry in list.entries()? {
        let entry = entry?;
        reach = entry.node().offset() + entry.node().bytes().len();
        if entry.e_value_inum() != 0 {
            let ea_inode = FileId::plain(entry.e_value_inum().into());
            evidence.push(
                &EXT4_XATTR_INODE,
                row![file, ea_inode, entry.e_value_size()],
            );
            continue;
        }
        let value = entry.value()?;
        values.extend(value.map(|value| (value.node().offset(), value.node().bytes().len())));
        if needs_hashes || entry.e_hash() != 0 {
            let [signed, unsigned] =
                hashes(&entry, value.map_or(&[], |value| value.node().bytes()))?;
            evidence.push(
                &EXT4_XATTR_HASH,
                row![file, entry.e_hash(), signed, unsigned],
            );
        }
    }
    // A word of zeros ends the entries.
    reach += 4;
    values.sort_unstable();
    for (start, len) in values {
        evidence.push(&EXT4_XATTR_ORDER, row![file, reach as u64, start as u64]);
        reach = start + len;
    }
    Ok(())
}

pub(super) fn in_inode(
    old: Option<Version<'_>>,
    version: Version<'_>,
    evidence: &mut Evidence,
) -> Result<()> {
    let (file, inode) = (version.file(), version.inode);
    let before = old.map(|old| old.inode.xattrs()).transpose()?.flatten();
    if let Some(new) = inode.xattrs()?
        && before.is_none_or(|before| before.node().bytes() != new.node().bytes())
    {
        list(file, &new, false, evidence)?;
    }
    if inode.is_inline() {
        let mut room = -1;
        xattr::with_inline_data(inode, |rest| {
            room = i128::from(EXT4_I_BLOCK_SIZE + rest.len() as u64);
            Ok(())
        })?;
        evidence.push(&EXT4_INLINE, row![file, inode.size(), room]);
    }
    Ok(())
}

/// Audits an xattr block in use that is new, has changed, or has gained or lost an owner.
pub(in crate::formats::ext4) fn xattr_block(
    blocks: &Blocks<'_>,
    owner: FileId,
    old: Option<&Ext4XattrBlock<'_>>,
    new: &Ext4XattrBlock<'_>,
    facts: &mut dyn Facts,
) -> Result<()> {
    let Some(evidence) = facts.evidence() else {
        return Ok(());
    };
    let span = blocks.geometry.span(FsBlock(new.node().place().id), 1);
    evidence.push(
        &EXT4_XATTR_BLOCK,
        row![
            span.start,
            span.end(),
            old.map_or(0, |old| old.h_refcount()),
            new.h_refcount()
        ],
    );
    list(owner, &new.xattrs()?, true, evidence)
}

/// The bytes that `i_blocks` includes for values that are stored in EA inodes.
pub(super) fn ea_inode_bytes(Version { blocks, inode }: Version<'_>) -> Result<u64> {
    if !blocks
        .sb
        .s_feature_incompat()
        .contains(Ext4Incompat::EA_INODE)
    {
        return Ok(0);
    }
    let mut total = 0;
    blocks.each_list(inode, |list| {
        for entry in list.entries()? {
            let entry = entry?;
            if entry.e_value_inum() != 0 {
                total +=
                    u64::from(entry.e_value_size()).next_multiple_of(blocks.geometry.cluster_size);
            }
        }
        Ok(())
    })?;
    Ok(total)
}
