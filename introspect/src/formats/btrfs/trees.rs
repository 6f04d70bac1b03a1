//! All the trees of one state, for the length of one operation.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::sync::Arc;

use blksight_spec::btrfs::BtrfsSuperBlock;
use blksight_spec::{Path, View};

use super::block::{Block, BlockRef, Item, Key, damaged, is_intact};
use super::block_cache::BlockCache;
use super::chunks::Chunks;
use super::cursor::{Cursor, Items, LastPath};
use super::superblock::Superblock;
use crate::model::HashMap;
use crate::model::error::Result;
use crate::model::span::Span;
use crate::model::volume::Reader;

/// The cache is cleared when it reaches this size.
const CACHE_BYTES: usize = 4 << 20;

/// A scan needs no more than its last few leaves. Keeping more would only make it read into memory that
/// has left the CPU cache.
const SCANNED_LEAVES: usize = 8;

pub(super) struct Trees<'a> {
    pub(super) sb: BtrfsSuperBlock<'a>,
    pub(super) chunks: &'a Chunks,
    pub(super) reader: &'a Reader<'a>,
    /// Saves each lookup from verifying the upper blocks of its tree again.
    blocks: RefCell<HashMap<u64, Arc<Block>>>,
    /// In a scan, the leaves among `blocks`, the oldest first.
    scan_leaves: Option<RefCell<VecDeque<u64>>>,
    /// The state's cache, which outlives this operation.
    recent: Option<&'a BlockCache>,
    pub(super) last_path: RefCell<LastPath>,
    /// The cached results of [`root_of`](Self::root_of).
    pub(super) roots: RefCell<HashMap<u64, Option<BlockRef>>>,
    /// Set once a block is found to be malformed despite a valid checksum.
    pub(super) found_malformed: Cell<bool>,
}

impl<'a> Trees<'a> {
    pub(super) fn new(
        sb: &'a Superblock,
        chunks: &'a Chunks,
        reader: &'a Reader<'a>,
    ) -> Result<Self> {
        Ok(Self::of_view(sb.view()?, chunks, reader))
    }

    pub(super) fn of_view(
        sb: BtrfsSuperBlock<'a>,
        chunks: &'a Chunks,
        reader: &'a Reader<'a>,
    ) -> Self {
        Self {
            sb,
            last_path: RefCell::default(),
            chunks,
            reader,
            blocks: RefCell::default(),
            scan_leaves: None,
            recent: None,
            roots: RefCell::default(),
            found_malformed: Cell::new(false),
        }
    }

    /// Tunes the caching for reading whole trees from end to end.
    pub(super) fn for_scan(self) -> Self {
        Self {
            scan_leaves: Some(RefCell::default()),
            ..self
        }
    }

    /// Uses the cache `recent`, which must belong to the same state.
    pub(super) fn with_cache(self, recent: &'a BlockCache) -> Self {
        Self {
            recent: Some(recent),
            ..self
        }
    }

    /// Whether the block at this address is in this operation's cache.
    pub(super) fn has_read(&self, address: u64) -> bool {
        self.blocks.borrow().contains_key(&address)
    }

    pub(super) fn path(&self) -> Path<'_> {
        self.sb.path()
    }

    pub(super) fn root_tree(&self) -> BlockRef {
        BlockRef {
            address: self.sb.root(),
            generation: self.sb.generation(),
            level: self.sb.root_level(),
        }
    }

    pub(super) fn chunk_tree(&self) -> BlockRef {
        BlockRef {
            address: self.sb.chunk_root(),
            generation: self.sb.chunk_root_generation(),
            level: self.sb.chunk_root_level(),
        }
    }

    /// The tree that lists the log of each subvolume.
    pub(super) fn log_root_tree(&self) -> Option<BlockRef> {
        (self.sb.log_root() != 0).then(|| BlockRef {
            address: self.sb.log_root(),
            generation: self.sb.generation().saturating_add(1),
            level: self.sb.log_root_level(),
        })
    }

    /// The logical addresses that a tree block takes.
    pub(super) fn block_span(&self, address: u64) -> Span {
        Span::new(address, self.sb.nodesize().into())
    }

    /// The block that a pointer leads to.
    pub(super) fn follow(&self, pointer: BlockRef) -> Result<Arc<Block>> {
        let is_wanted = |at| at == pointer;
        let Some(recent) = self.recent.filter(|_| !self.has_read(pointer.address)) else {
            return self.read(pointer.address, is_wanted);
        };
        if let Some(block) = recent.get(pointer) {
            self.keep(&block);
            return Ok(block);
        }
        let block = self.read(pointer.address, is_wanted)?;
        recent.put(&block);
        Ok(block)
    }

    /// The block at an address whose generation is not known.
    pub(super) fn block_at(&self, address: u64) -> Result<Arc<Block>> {
        self.read(address, |_| true)
    }

    /// Like Linux, falls back on the second copy if the first is bad.
    fn read(&self, address: u64, is_wanted: impl Fn(BlockRef) -> bool) -> Result<Arc<Block>> {
        if let Some(block) = (self.blocks.borrow().get(&address)).filter(|it| is_wanted(it.at)) {
            return Ok(Arc::clone(block));
        }
        let read = |copy| {
            let bytes = match self.scan_leaves {
                Some(_) => self.reader.read_once(copy)?,
                None => self.reader.read(copy)?,
            };
            let block = Block::new(Arc::clone(&bytes), address, self.path()).inspect_err(|_| {
                if is_intact(&bytes, address, self.path()) {
                    self.found_malformed.set(true);
                }
            })?;
            match is_wanted(block.at) {
                true => Ok(Arc::new(block)),
                false => Err(damaged(address, "is not the one that its pointer names")),
            }
        };
        let (first, second) = self.chunks.locate(self.block_span(address))?;
        let block =
            read(first).or_else(|error| second.and_then(|copy| read(copy).ok()).ok_or(error))?;
        self.keep(&block);
        Ok(block)
    }

    /// In a scan, tells the device that the blocks below `node` are about to be read.
    pub(super) fn prefetch_children(&self, node: &Block) {
        let slots = (0..node.keys.len()).filter(|_| self.scan_leaves.is_some());
        let children = slots.map_while(|slot| node.child(slot));
        let places = children.filter_map(|it| self.chunks.locate(self.block_span(it.address)).ok());
        self.reader.prefetch(places.map(|(first, _)| first));
    }

    pub(super) fn keep(&self, block: &Arc<Block>) {
        let (mut blocks, address) = (self.blocks.borrow_mut(), block.at.address);
        if blocks.len() * block.size() > CACHE_BYTES {
            blocks.clear();
        }
        if let Some(scan_leaves) = self.scan_leaves.as_ref().filter(|_| block.at.level == 0) {
            let mut scan_leaves = scan_leaves.borrow_mut();
            if scan_leaves.len() == SCANNED_LEAVES
                && let Some(oldest) = scan_leaves.pop_front()
            {
                blocks.remove(&oldest);
            }
            scan_leaves.push_back(address);
        }
        blocks.insert(address, Arc::clone(block));
    }

    /// The items of a tree that have those keys, in order.
    pub(super) fn items(&self, root: BlockRef, keys: RangeInclusive<Key>) -> Result<Items<'_>> {
        Items::new(self, root, keys)
    }

    /// Like [`items`](Self::items), for keys that differ only in their offset. It starts with the last
    /// item of that object and type which is at or before the first key.
    pub(super) fn items_around(
        &self,
        root: BlockRef,
        keys: RangeInclusive<Key>,
    ) -> Result<Items<'_>> {
        let (first, last) = keys.into_inner();
        let before = self.floor(root, first)?.map(|item| item.key);
        let before = before.filter(|key| (key.object, key.kind) == (first.object, first.kind));
        self.items(root, before.unwrap_or(first)..=last)
    }

    pub(super) fn get(&self, root: BlockRef, key: Key) -> Result<Option<Item<'_>>> {
        Ok(self.floor(root, key)?.filter(|item| item.key == key))
    }

    /// The first item with one of these keys.
    pub(super) fn first(
        &self,
        root: BlockRef,
        keys: RangeInclusive<Key>,
    ) -> Result<Option<Item<'_>>> {
        self.items(root, keys)?.next().transpose()
    }

    /// The last item whose key is not greater than `key`.
    pub(super) fn floor(&self, root: BlockRef, key: Key) -> Result<Option<Item<'_>>> {
        let item = Cursor::seek(self, root, key)?.item();
        Ok(item.filter(|item| item.key <= key))
    }
}
