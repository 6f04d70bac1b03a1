//! Predicts the superblock that a driver will write, from the tree blocks that it has written.
//!
//! A wrong prediction costs only time: it is used only if the real superblock equals it in every byte.

use blksight_spec::btrfs::{
    BTRFS_BLOCK_GROUP_TREE, BTRFS_CHUNK_TREE, BTRFS_CSUM_ROOM, BTRFS_CSUM_TREE, BTRFS_DEV_TREE,
    BTRFS_EXTENT_TREE, BTRFS_FS_TREE, BTRFS_LOG_TREE, BTRFS_ROOT_TREE, BtrfsHeader, BtrfsKey,
    BtrfsKeyType, BtrfsSuperBlock,
};
use blksight_spec::{Path, Place, View};

use super::Btrfs;
use super::block::BlockRef;
use super::diff::Diff;
use super::superblock::{SUPERBLOCK, Superblock};
use super::trees::Trees;
use crate::formats::helpers::sign;
use crate::model::contract::Speculation;
use crate::model::error::Result;
use crate::model::span::Span;
use crate::model::to_usize;
use crate::model::volume::Reader;

/// A larger commit takes so much longer than its flush that a prediction gains too little.
const MAX_BLOCKS: u64 = 1024;

/// The tops of the trees that the superblock points to, among the blocks that were written.
#[derive(Default)]
struct NewRoots {
    root: Option<BlockRef>,
    log: Option<BlockRef>,
    has_new_chunks: bool,
}

impl NewRoots {
    fn find(state: &Btrfs, reader: &Reader<'_>, written: &[Span]) -> Result<Self> {
        let (size, mut tops) = (u64::from(state.sb.view()?.nodesize()), Self::default());
        if written.iter().map(|span| span.len / size).sum::<u64>() > MAX_BLOCKS {
            return Ok(tops);
        }
        let starts = |span: &Span| (span.start..span.end()).step_by(to_usize(size));
        for start in written.iter().flat_map(starts) {
            // Nodes and leaves both have their first key straight after the header.
            let mut bytes = [0; BtrfsHeader::FIXED_SIZE + BtrfsKey::FIXED_SIZE];
            reader.read_into(start + BTRFS_CSUM_ROOM, &mut bytes)?;
            let (header, key) = bytes.split_at(BtrfsHeader::FIXED_SIZE);
            let header = BtrfsHeader::parse(header, Place::default(), Path::ROOT)?;
            let key = BtrfsKey::parse(key, Place::default(), Path::ROOT)?;
            let at = BlockRef {
                address: header.bytenr(),
                generation: header.generation(),
                level: header.level(),
            };
            let top = match header.owner() {
                _ if at.generation != state.sb.generation.wrapping_add(1) => continue,
                BTRFS_ROOT_TREE => &mut tops.root,
                BTRFS_LOG_TREE if key.r#type() == BtrfsKeyType::ROOT_ITEM => &mut tops.log,
                owner => {
                    tops.has_new_chunks |= owner == BTRFS_CHUNK_TREE;
                    continue;
                }
            };
            if top.is_none_or(|top| top.level <= at.level) {
                *top = Some(at);
            }
        }
        Ok(tops)
    }
}

/// The bytes of the superblock being predicted.
struct Draft(Vec<u8>);

impl Draft {
    fn set(&mut self, field: &str, value: impl Into<i128>) -> Result<()> {
        BtrfsSuperBlock::edit(&mut self.0, Place::default(), Path::ROOT)
            .set(field, value.into())?;
        Ok(())
    }

    fn seal(&mut self) -> Result<()> {
        BtrfsSuperBlock::edit(&mut self.0, Place::default(), Path::ROOT).seal()?;
        Ok(())
    }
}

impl Speculation for Btrfs {
    fn predict_commit(
        &self,
        reader: &Reader<'_>,
        written: &[Span],
    ) -> Result<Option<(Span, Vec<u8>)>> {
        let tops = NewRoots::find(self, reader, written)?;
        let mut draft = Draft(self.sb.view()?.node().bytes().to_vec());
        draft.set("log_root", tops.log.map_or(0, |top| top.address))?;
        draft.set("log_root_level", tops.log.map_or(0, |top| top.level))?;
        match (tops.log, tops.root) {
            (Some(_), _) => {}
            (None, Some(root)) if !tops.has_new_chunks => commit(self, reader, root, &mut draft)?,
            _ => return Ok(None),
        }
        draft.seal()?;
        Ok(Some((SUPERBLOCK, draft.0)))
    }
}

fn commit(state: &Btrfs, reader: &Reader<'_>, root: BlockRef, draft: &mut Draft) -> Result<()> {
    let old = state.trees(reader)?.with_cache(&state.recent);
    draft.set("generation", root.generation)?;
    draft.set("root", root.address)?;
    draft.set("root_level", root.level)?;
    for (field, was) in [
        ("cache_generation", old.sb.cache_generation()),
        ("uuid_tree_generation", old.sb.uuid_tree_generation()),
    ] {
        if was == state.sb.generation {
            draft.set(field, root.generation)?;
        }
    }
    draft.seal()?;
    let sb = Superblock::new(&draft.0)?;
    let new = Trees::new(&sb, &state.chunks, reader)?;
    let used = i128::from(old.sb.bytes_used()) + growth(&old, &new)?;
    draft.set("bytes_used", used)?;

    // The backup roots are a ring.
    let (mut count, mut newest) = (0, 0);
    for backup in old.sb.super_roots()? {
        count += 1;
        if backup?.tree_root_gen() == state.sb.generation {
            newest = count;
        }
    }
    let backup = format!("super_roots[{}]", newest % count.max(1));
    for (name, top) in [
        ("tree", Some(root)),
        ("chunk", Some(new.chunk_tree())),
        ("extent", new.root_of(BTRFS_EXTENT_TREE)?),
        ("fs", new.root_of(BTRFS_FS_TREE)?),
        ("dev", new.root_of(BTRFS_DEV_TREE)?),
        ("csum", new.root_of(BTRFS_CSUM_TREE)?),
    ] {
        let Some(top) = top else { continue };
        draft.set(&format!("{backup}.{name}_root"), top.address)?;
        draft.set(&format!("{backup}.{name}_root_gen"), top.generation)?;
        draft.set(&format!("{backup}.{name}_root_level"), top.level)?;
    }
    draft.set(&format!("{backup}.total_bytes"), old.sb.total_bytes())?;
    draft.set(&format!("{backup}.num_devices"), old.sb.num_devices())?;
    draft.set(&format!("{backup}.bytes_used"), used)
}

/// By how many bytes the block groups' counts grow.
fn growth(old: &Trees<'_>, new: &Trees<'_>) -> Result<i128> {
    let top = |trees: &Trees<'_>| match trees.root_of(BTRFS_BLOCK_GROUP_TREE)? {
        Some(top) => Ok(top),
        None => trees.extent_tree(),
    };
    let mut growth = 0;
    for change in Diff::new(Some((old, top(old)?)), Some((new, top(new)?)))?.items() {
        let change = change?;
        if change.key.kind != BtrfsKeyType::BLOCK_GROUP_ITEM {
            continue;
        }
        for (side, item) in change.sides() {
            let view = item.view()?;
            let used = view.body_as_block_group_item()?.map_or(0, |it| it.used());
            growth += i128::from(used) * sign(side);
        }
    }
    Ok(growth)
}
