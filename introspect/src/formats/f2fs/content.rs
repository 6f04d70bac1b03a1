//! The layout of a file's content, and the effects of roll-forward recovery.

use std::ops::Range;

use blksight_spec::f2fs::{F2FS_BLOCK_SIZE, F2FS_NEW_ADDR, F2fsInode, F2fsNode};
use blksight_spec::{Node, Place, View};

use super::mapping::{addresses, parse_child};
use super::{F2fs, FsBlock, Nodes, fsync, tree};
use crate::model::contract::{Effect, FsyncLog, ReplaySink, Tree, WriteContext};
use crate::model::error::Result;
use crate::model::file::{FileId, FileLayout, Storage};
use crate::model::span::Span;
use crate::model::volume::Reader;

fn bytes_of(blocks: Range<u64>) -> Span {
    let bytes = |blocks: u64| blocks.saturating_mul(F2FS_BLOCK_SIZE);
    Span::new(bytes(blocks.start), bytes(blocks.end - blocks.start))
}

impl Nodes<'_> {
    /// Adds the blocks that `node` maps, where `node` is `inode` or is below it.
    fn add_layout(
        &self,
        inode: &F2fsInode<'_>,
        node: &Node<'_>,
        layout: &mut FileLayout,
    ) -> Result<()> {
        let mut runs = Vec::new();
        self.add_runs(inode, node, &mut runs)?;
        for run in runs {
            let place = run.first_block().span(run.end - run.start);
            layout.add(bytes_of(run.start..run.end), Storage::At(place.start));
            layout.blocks.push(place);
        }
        // The slots that compression saves in a cluster stay `NEW_ADDR` permanently.
        let (first, slots) = addresses(inode, node)?;
        for (slot, address) in slots.nonzero() {
            if address == F2FS_NEW_ADDR && !inode.is_compressed() {
                layout.add(bytes_of(first + slot..first + slot + 1), Storage::Unwritten);
            }
        }
        Ok(())
    }

    /// The inline data, and the blocks that the inode maps directly.
    fn own_layout(&self, inode: &F2fsInode<'_>) -> Result<FileLayout> {
        let (mut layout, inline) = (FileLayout::default(), inode.inline_data()?);
        if !inline.is_empty() {
            layout.add_inline(inline.to_vec());
        }
        self.add_layout(inode, inode.node(), &mut layout)?;
        Ok(layout)
    }

    /// The layout of at least these logical `blocks`.
    pub(super) fn layout_of(
        &self,
        inode: &F2fsInode<'_>,
        blocks: &Range<u64>,
    ) -> Result<FileLayout> {
        let mut layout = self.own_layout(inode)?;
        self.descend(inode, inode.node(), blocks, &mut |_, node| {
            self.add_layout(inode, node, &mut layout)
        })?;
        Ok(layout)
    }

    /// Replays `bytes`, a node of the file `old` that was written after the checkpoint.
    fn replay_node(
        &self,
        old: &F2fsInode<'_>,
        bytes: &[u8],
        to: &mut dyn ReplaySink,
    ) -> Result<()> {
        let footer = F2fsNode::parse(bytes, Place::default(), self.sb.path())?.footer();
        let (file, id) = (FileId::plain(footer.ino().into()), footer.nid().into());
        let (mut layout, blocks) = if footer.is_xattr() {
            let words = |bytes| {
                let node = F2fsNode::parse(bytes, Place::default(), self.sb.path())?;
                Result::Ok(node.words().iter().collect::<Vec<_>>())
            };
            let committed = self.locate(id)?.map(|node| self.read(node.block()));
            let committed = committed.transpose()?;
            if committed.as_deref().map(words).transpose()? != Some(words(bytes)?) {
                to.changes(file, Effect::Attributes);
            }
            return Ok(());
        } else if id == file.inode {
            let new = self.inode_in(bytes, id)?;
            if let Some((was, is)) = self.stat(file)?.zip(tree::stat(&new, false)) {
                to.sets_stat(file, &was, &is);
            }
            match old.i_xattr_nid() == new.i_xattr_nid() {
                true => to.sets_xattrs(file, &self.xattrs_of(old)?, &self.xattrs_of(&new)?),
                false => to.changes(file, Effect::Attributes),
            }
            (self.own_layout(&new)?, 0..new.inode_addrs())
        } else if footer.height() == 0 {
            let (node, mut layout) = (parse_child(old, bytes, id)?, FileLayout::default());
            self.add_layout(old, &node, &mut layout)?;
            let first = node.place().index;
            (layout, first..first.saturating_add(old.node_addrs()))
        } else {
            return Ok(());
        };
        let span = bytes_of(blocks.clone());
        let bytes = span.start..span.end().min(old.i_size());
        if !old.is_directory()
            && layout.differs(&mut self.layout_of(old, &blocks)?, bytes, self.reader)?
        {
            to.changes(file, Effect::Content);
        }
        Ok(())
    }
}

impl FsyncLog for F2fs {
    fn may_exist(&self, reader: &Reader<'_>) -> Result<bool> {
        Ok(!fsync::chain(&Nodes::new(self, reader)?)?.is_empty())
    }

    /// One node with the fsync mark makes recovery replay every node of its file in the chain. The
    /// chain may still have gaps, since its blocks are written together, so this write's nodes count
    /// too.
    fn replay(&self, at: &WriteContext<'_>, to: &mut dyn ReplaySink) -> Result<()> {
        let (nodes, mut files) = (Nodes::new(self, at.reader)?, Vec::new());
        let mut written = Vec::<(FsBlock, u32)>::new();
        for block in fsync::whole_blocks(self, at.written) {
            let bytes = nodes.read(block)?;
            let Some(footer) = fsync::footer_of(self, &bytes) else {
                continue;
            };
            written.push((block, footer.ino()));
            let file = FileId::plain(footer.ino().into());
            if footer.is_fsynced() && !files.contains(&footer.ino()) && to.is_protected(file) {
                files.push(footer.ino());
            }
            if footer.is_fsynced() && footer.needs_dentry() && footer.nid() == footer.ino() {
                let inode = nodes.inode_in(&bytes, file.inode)?;
                let name = inode
                    .i_name()
                    .get(..crate::model::to_usize(inode.i_namelen().into()));
                let dir = FileId::plain(inode.i_pino().into());
                to.gives_name(&nodes, (dir, name.unwrap_or_default()), file)?;
            }
        }
        if files.is_empty() {
            return Ok(());
        }
        written.extend(fsync::chain(&nodes)?);
        written.retain(|(_, inode)| files.contains(inode));
        written.sort_unstable();
        written.dedup();
        for (block, inode) in written {
            let bytes = nodes.read(block)?;
            nodes.with_inode(inode.into(), |old| nodes.replay_node(old, &bytes, to))?;
        }
        Ok(())
    }
}
