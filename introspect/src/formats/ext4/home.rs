//! A file as a boot loader reads it: from its home locations, without replaying the journal.

use super::Blocks;
use super::mapping::Items;
use crate::model::contract::HomeBlocks;
use crate::model::error::Result;
use crate::model::span::Span;
use crate::model::to_usize;

impl Blocks<'_> {
    /// See [`Tree::home_blocks`](crate::model::contract::Tree::home_blocks). Like a boot loader, this
    /// ignores the inode bitmap.
    pub(super) fn home_blocks_of(&self, number: u64) -> Result<Option<HomeBlocks<Span>>> {
        let Some((group, index)) = self.geometry.locate_inode(number) else {
            return Ok(None);
        };
        let block = self.table_block(group, index)?;
        let span = self.geometry.span(block, 1);
        let mut home = HomeBlocks {
            blocks: Vec::new(),
            read_from: vec![span],
        };
        let (at_home, committed) = (self.reader.read(span)?, self.read(block)?);

        let size = to_usize(self.geometry.inode_size);
        let start = to_usize(index % self.geometry.inodes_per_block) * size;
        let mut differs = at_home[start..][..size] != committed[start..][..size];
        let mut items = Items::default();
        let read_home = |block| {
            let span = self.geometry.span(block, 1);
            let bytes = self.reader.read(span)?;
            differs |= bytes != self.read(block)?;
            home.read_from.push(span);
            home.blocks.push(span);
            Ok(bytes)
        };
        let inode = self.inode_in(&at_home, block, number);
        match inode.and_then(|inode| items.descend(&inode, read_home)) {
            Ok(()) => (home.blocks).extend(items.runs.iter().map(|it| self.geometry.run_span(it))),
            // A checkpoint is half done, or the table was never initialised.
            Err(error) if error.is_damage() => home.blocks = vec![Span::new(0, self.reader.size())],
            Err(error) => return Err(error),
        }
        Ok(differs.then_some(home))
    }
}
