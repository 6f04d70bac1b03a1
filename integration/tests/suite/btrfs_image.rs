//! Edits to a Btrfs image that no tool makes.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result, bail};
use blksight_spec::btrfs::{
    BTRFS_BLOCK_GROUP_TREE, BTRFS_EXTENT_TREE, BTRFS_QUOTA_TREE, BtrfsCompatRo, BtrfsItem,
    BtrfsKeyType, BtrfsLeaf, BtrfsSuperBlock, BtrfsTreeBlock,
};
use blksight_spec::{self as spec, Editor, Place, View};

/// A key and a body.
type Item = ((u64, BtrfsKeyType, u64), Vec<u8>);

pub(crate) struct Image {
    file: File,
    sb: Vec<u8>,
}

/// One copy of a tree block.
#[derive(Clone)]
pub(crate) struct Block {
    /// The block's offset in the image.
    pub(crate) offset: u64,
    pub(crate) address: u64,
    pub(crate) bytes: Vec<u8>,
}

fn at(id: u64) -> Place {
    Place { id, index: 0 }
}

impl Image {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let file = File::options().read(true).write(true).open(path)?;
        let mut sb = vec![0; BtrfsSuperBlock::FIXED_SIZE];
        file.read_exact_at(&mut sb, BtrfsSuperBlock::LOCATION)?;
        Ok(Self { file, sb })
    }

    fn sb(&self) -> Result<BtrfsSuperBlock<'_>> {
        Ok(BtrfsSuperBlock::parse(&self.sb, at(0), spec::Path::ROOT)?)
    }

    /// Changes the first superblock, and recomputes its checksum.
    pub(crate) fn edit_superblock(
        &mut self,
        edit: impl FnOnce(&mut Editor<'_, BtrfsSuperBlock<'_>>) -> spec::Result<()>,
    ) -> Result<()> {
        let mut editor = BtrfsSuperBlock::edit(&mut self.sb, at(0), spec::Path::ROOT);
        edit(&mut editor)?;
        editor.mend()?;
        Ok(self
            .file
            .write_all_at(&self.sb, BtrfsSuperBlock::LOCATION)?)
    }

    /// Every valid tree block in the image, including stale ones.
    pub(crate) fn blocks(&self) -> Result<Vec<Block>> {
        let (sb, mut blocks) = (self.sb()?, Vec::new());
        let mut bytes = vec![0; sb.nodesize().try_into()?];
        for offset in (0..self.file.metadata()?.len()).step_by(bytes.len()) {
            self.file.read_exact_at(&mut bytes, offset)?;
            let header = BtrfsTreeBlock::parse(&bytes, at(0), sb.path())?.header();
            let address = header.bytenr();
            if header.fsid() == sb.fsid()
                && BtrfsTreeBlock::parse(&bytes, at(address), sb.path())?
                    .check()
                    .is_ok()
            {
                let bytes = bytes.clone();
                blocks.push(Block {
                    offset,
                    address,
                    bytes,
                });
            }
        }
        Ok(blocks)
    }

    pub(crate) fn write(&self, block: &Block) -> Result<()> {
        Ok(self.file.write_all_at(&block.bytes, block.offset)?)
    }

    /// Makes a block's checksum right, even if nothing else in it can be read.
    pub(crate) fn seal(&self, block: &mut Block) -> Result<()> {
        let sb = self.sb()?;
        let mut editor = BtrfsTreeBlock::edit(&mut block.bytes, at(block.address), sb.path());
        Ok(editor.mend().map(drop)?)
    }

    /// Gives a new file system a block group tree, which older versions of mkfs cannot. It must have
    /// been made with quotas, whose tree is taken for this.
    pub(crate) fn move_block_groups_to_their_own_tree(&mut self) -> Result<()> {
        let (blocks, sb) = (self.blocks()?, self.sb()?);
        let copies = |address| blocks.iter().filter(move |block| block.address == address);
        let leaf = |address| {
            let block = copies(address).next().context("a root is missing")?;
            anyhow::Ok(BtrfsLeaf::parse(&block.bytes, at(address), sb.path())?)
        };
        let root = |tree| {
            for item in leaf(sb.root())?.items()? {
                let item = item?;
                if let Some(root) = item
                    .body_as_root_item()?
                    .filter(|_| item.key().objectid() == tree)
                {
                    return Ok(root.bytenr());
                }
            }
            bail!("there is no tree {tree}")
        };
        let (extent_tree, spare) = (root(BTRFS_EXTENT_TREE)?, root(BTRFS_QUOTA_TREE)?);

        let mut roots = items(&leaf(sb.root())?)?;
        for ((tree, ..), _) in roots
            .iter_mut()
            .filter(|(key, _)| key.0 == BTRFS_QUOTA_TREE)
        {
            *tree = BTRFS_BLOCK_GROUP_TREE;
        }
        roots.sort();
        let (groups, extents): (Vec<_>, Vec<_>) = items(&leaf(extent_tree)?)?
            .into_iter()
            .partition(|(key, _)| key.1 == BtrfsKeyType::BLOCK_GROUP_ITEM);
        let slot = extents.iter().position(|(key, _)| key.0 == spare);
        let backref = format!(
            "items[{}].body.inline_refs[0].root",
            slot.context("no extent")?
        );

        for (address, items, owner) in [
            (sb.root(), roots, None),
            (extent_tree, extents, Some(&*backref)),
            (spare, groups, Some("header.owner")),
        ] {
            for mut block in copies(address).cloned() {
                fill(&mut block, &items, sb.path())?;
                let mut editor = BtrfsLeaf::edit(&mut block.bytes, at(address), sb.path());
                if let Some(field) = owner {
                    editor.set(field, BTRFS_BLOCK_GROUP_TREE.into())?;
                }
                editor.finish()?;
                self.write(&block)?;
            }
        }
        let flags = sb.compat_ro_flags() | BtrfsCompatRo::BLOCK_GROUP_TREE;
        self.edit_superblock(|sb| sb.set("compat_ro_flags", flags.bits().into()).map(drop))
    }
}

fn items(leaf: &BtrfsLeaf<'_>) -> Result<Vec<Item>> {
    let read = |item: spec::Result<BtrfsItem<'_>>| {
        let (item, bytes) = (item?, leaf.node().bytes());
        let body = &bytes[item.body_offset().try_into()?..][..item.size().try_into()?];
        let key = item.key();
        Ok(((key.objectid(), key.r#type(), key.offset()), body.to_vec()))
    };
    leaf.items()?.map(read).collect()
}

/// Replaces the items of a leaf.
fn fill(block: &mut Block, items: &[Item], sb: spec::Path<'_>) -> Result<()> {
    let mut end = block.bytes.len();
    for (slot, ((object, kind, offset), body)) in items.iter().enumerate() {
        end -= body.len();
        block.bytes[end..][..body.len()].copy_from_slice(body);
        let mut editor = BtrfsLeaf::edit(&mut block.bytes, at(block.address), sb);
        editor.set("header.nritems", (slot + 1).try_into()?)?;
        for (field, value) in [
            ("key.objectid", *object),
            ("key.type", kind.0),
            ("key.offset", *offset),
            ("offset", (end - BtrfsTreeBlock::FIXED_SIZE) as u64),
            ("size", body.len() as u64),
        ] {
            editor.set(&format!("items[{slot}].{field}"), value.into())?;
        }
    }
    Ok(())
}
