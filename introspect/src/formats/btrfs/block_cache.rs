//! A cache of the tree blocks that a state has read recently.
//!
//! The old side of a step is mostly the new side of the previous step. Reading, checksumming and
//! parsing it again would be half the work. A state's blocks never change, and an address is not used
//! twice in one generation, so a block with the same address and generation is still current.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::block::{Block, BlockRef};
use crate::model::HashMap;

/// The cache is kept while the disk is idle. This is enough for a commit of a few files.
const MAX_BYTES: usize = 1 << 20;

#[derive(Default)]
pub(super) struct BlockCache(Mutex<HashMap<u64, Arc<Block>>>);

impl BlockCache {
    fn lock(&self) -> MutexGuard<'_, HashMap<u64, Arc<Block>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A copy for the next state, without the blocks that are newer than `generation`.
    pub(super) fn up_to(&self, generation: u64) -> Self {
        let mut blocks = self.lock().clone();
        blocks.retain(|_, block| block.at.generation <= generation);
        Self(Mutex::new(blocks))
    }

    pub(super) fn get(&self, pointer: BlockRef) -> Option<Arc<Block>> {
        let blocks = self.lock();
        let block = blocks.get(&pointer.address)?;
        (block.at == pointer).then(|| Arc::clone(block))
    }

    /// Leaves are evicted first, since each is on fewer paths.
    pub(super) fn put(&self, block: &Arc<Block>) {
        let (mut blocks, room) = (self.lock(), MAX_BYTES / block.size());
        if blocks.len() >= room {
            blocks.retain(|_, block| block.at.level > 0);
            if blocks.len() >= room / 2 {
                blocks.clear();
            }
        }
        blocks.insert(block.at.address, Arc::clone(block));
    }

    pub(super) fn retain(&self, is_kept: impl Fn(u64) -> bool) {
        self.lock().retain(|address, _| is_kept(*address));
    }
}
