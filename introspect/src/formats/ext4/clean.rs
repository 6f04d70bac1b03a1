//! The superblock as an unmount would leave it, for a file system without a journal.

use blksight_spec::ext4::{Ext4State, Ext4SuperBlock};
use blksight_spec::{Path, Place, View};

use super::Blocks;
use super::geometry::SUPERBLOCK;
use crate::model::contract::Patches;
use crate::model::error::Result;

impl Blocks<'_> {
    /// Sets the clean flag, and the totals that a driver keeps in memory. A record of errors stays.
    pub(super) fn clean_mark(&self) -> Result<Patches> {
        let (mut clusters, mut inodes) = (0, 0);
        for number in 0..self.geometry.desc_blocks {
            self.with_descriptors(number, |block| {
                for desc in block.items()? {
                    let desc = desc?;
                    clusters += i128::from(desc.free_blocks_count());
                    inodes += i128::from(desc.free_inodes_count());
                }
                Ok(())
            })?;
        }
        let state = self.sb.s_state().bits() | Ext4State::CLEAN.bits();
        let old = self.reader.read(SUPERBLOCK)?;
        let (mut new, mut patches) = (old.to_vec(), Patches::default());
        (Ext4SuperBlock::TYPE.edit(&mut new, Place::default(), Path::ROOT))
            .set("s_state", state.into())?
            .set(
                "free_blocks_count",
                clusters * i128::from(self.geometry.cluster_size / self.geometry.block_size),
            )?
            .set("s_free_inodes_count", inodes)?
            .mend()?;
        patches.write(SUPERBLOCK.start, &old, &new);
        Ok(patches)
    }
}
