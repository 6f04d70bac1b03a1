//! A file as a boot loader reads it: from the blocks at home, without the journal.

use blksight_spec::ext4::Ext4Inode;

use super::Blocks;
use super::mapping::Items;
use crate::model::contract::HomeBlocks;
use crate::model::error::Result;
use crate::model::span::Span;
use crate::model::to_usize;

impl Blocks<'_> {
    /// See [`Tree::home_blocks`](crate::model::contract::Tree::home_blocks). The inode's bitmap is not asked,
    /// since a boot loader does not ask it either.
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
        let inode = self.inode_in(&at_home, block, number);
        match inode.and_then(|inode| self.walk_home(&inode, &mut home, &mut differs)) {
            Ok(()) => {}
            // A checkpoint is half done, or the table was never initialised.
            Err(error) if error.is_damage() => home.blocks = vec![Span::new(0, self.reader.size())],
            Err(error) => return Err(error),
        }
        Ok(differs.then_some(home))
    }

    fn walk_home(
        &self,
        inode: &Ext4Inode<'_>,
        home: &mut HomeBlocks<Span>,
        differs: &mut bool,
    ) -> Result<()> {
        let mut items = Items::default();
        items.add_root(inode)?;
        while let Some(level) = items.highest_level() {
            for branch in items.take_level(level) {
                let span = self.geometry.span(branch.block, 1);
                let bytes = self.reader.read(span)?;
                *differs |= bytes != self.read(branch.block)?;
                home.read_from.push(span);
                home.blocks.push(span);
                items.add_branch(&branch, &branch.parse(&bytes, inode)?)?;
            }
        }
        let runs = items.runs.iter();
        (home.blocks).extend(runs.map(|run| self.geometry.run_span(run)));
        Ok(())
    }
}
