//! A walk through one tree, in the order of its keys.

use std::ops::RangeInclusive;
use std::sync::Arc;

use smallvec::SmallVec;

use super::block::{Block, BlockRef, Item, Key, damaged};
use super::trees::Trees;
use crate::model::error::Result;

/// The item or subtree at a cursor's position.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Head {
    /// The key of the item, or of the subtree's first item.
    pub(super) key: Key,
    /// `None` for an item.
    pub(super) subtree: Option<BlockRef>,
}

#[derive(Clone)]
struct Frame {
    block: Arc<Block>,
    slot: usize,
    /// The first key after the block's subtree.
    limit: Option<Key>,
}

/// The path to the leaf of the last search. Searches tend to come in key order.
#[derive(Default)]
pub(super) struct LastPath(SmallVec<[Frame; 4]>);

impl LastPath {
    fn leads_to(&self, root: BlockRef, key: Key) -> bool {
        let ends = self.0.first().zip(self.0.last());
        ends.is_some_and(|(top, leaf)| {
            top.block.at == root
                && leaf.block.keys[0] <= key
                && leaf.limit.is_none_or(|limit| key < limit)
        })
    }
}

/// A position in a tree, which can skip a subtree without reading it. Each block that is entered is
/// checked against its parent's keys, so no damage can make the cursor visit a block twice.
pub(super) struct Cursor<'a> {
    pub(super) trees: &'a Trees<'a>,
    /// The root, until it is entered or skipped.
    root: Option<Arc<Block>>,
    /// Every frame has a slot left.
    stack: SmallVec<[Frame; 4]>,
}

impl<'a> Cursor<'a> {
    /// A cursor whose head is the whole tree.
    pub(super) fn new(trees: &'a Trees<'a>, root: BlockRef) -> Result<Self> {
        Ok(Self {
            trees,
            root: Some(trees.follow(root)?),
            stack: SmallVec::new(),
        })
    }

    /// A cursor at the last item whose key is not greater than `key`, or else at the first item.
    pub(super) fn seek(trees: &'a Trees<'a>, root: BlockRef, key: Key) -> Result<Self> {
        let aim = |cursor: &mut Self| {
            if let Some(top) = cursor.stack.last_mut() {
                let after = top.block.keys.partition_point(|other| *other <= key);
                top.slot = after.saturating_sub(1);
            }
        };
        let mut last_path = trees.last_path.borrow_mut();
        if last_path.leads_to(root, key) {
            let (root, stack) = (None, last_path.0.clone());
            let mut cursor = Self { trees, root, stack };
            aim(&mut cursor);
            return Ok(cursor);
        }
        let mut cursor = Self::new(trees, root)?;
        while cursor.enter()?.is_some() {
            aim(&mut cursor);
        }
        last_path.0.clone_from(&cursor.stack);
        Ok(cursor)
    }

    /// `None` at the end.
    pub(super) fn head(&self) -> Option<Head> {
        if let Some(root) = &self.root {
            return Some(Head {
                key: root.keys.first().copied().unwrap_or(Key::MIN),
                subtree: Some(root.at),
            });
        }
        self.stack.last().map(|top| Head {
            key: top.block.keys[top.slot],
            subtree: top.block.child(top.slot),
        })
    }

    /// The head, if it is an item.
    pub(super) fn item(&self) -> Option<Item<'a>> {
        let top = self.stack.last().filter(|top| top.block.at.level == 0)?;
        Some(Item::new(&top.block, top.slot, self.trees.path()))
    }

    /// Skips the head.
    pub(super) fn skip(&mut self) {
        self.root = None;
        while let Some(top) = self.stack.last_mut() {
            top.slot += 1;
            if top.slot < top.block.keys.len() {
                break;
            }
            self.stack.pop();
        }
    }

    /// Skips the rest of the current block.
    pub(super) fn skip_block(&mut self) {
        self.stack.pop();
        self.skip();
    }

    /// Skips the slots that both cursors have in common, up to the end of their current blocks.
    pub(super) fn skip_common(&mut self, other: &mut Self) {
        let (Some(ours), Some(theirs)) = (self.stack.last_mut(), other.stack.last_mut()) else {
            return;
        };
        let run = ours.block.common_run(ours.slot, &theirs.block, theirs.slot);
        if let Some(more) = run.checked_sub(1) {
            ours.slot += more;
            theirs.slot += more;
            self.skip();
            other.skip();
        }
    }

    /// Goes into the head, if it is a subtree, and returns its top block.
    pub(super) fn enter(&mut self) -> Result<Option<Arc<Block>>> {
        let (block, limit) = match (self.root.take(), self.stack.last()) {
            (Some(root), _) if root.keys.is_empty() => return Ok(Some(root)),
            (Some(root), _) => (root, None),
            (None, None) => return Ok(None),
            (None, Some(top)) => {
                let Some(pointer) = top.block.child(top.slot) else {
                    return Ok(None);
                };
                let (block, keys) = (self.trees.follow(pointer)?, &top.block.keys);
                let limit = keys.get(top.slot + 1).copied().or(top.limit);
                let overruns = limit.is_some_and(|limit| block.keys.last() >= Some(&limit));
                if block.keys.first() != Some(&keys[top.slot]) || overruns {
                    let what = "has other keys than its parent says";
                    return Err(damaged(pointer.address, what));
                }
                (block, limit)
            }
        };
        self.stack.push(Frame {
            block: Arc::clone(&block),
            slot: 0,
            limit,
        });
        Ok(Some(block))
    }
}

/// The items in a range of keys. It ends after an error.
pub(super) struct Items<'a> {
    cursor: Cursor<'a>,
    last: Key,
}

impl<'a> Items<'a> {
    pub(super) fn new(
        trees: &'a Trees<'a>,
        root: BlockRef,
        keys: RangeInclusive<Key>,
    ) -> Result<Self> {
        let (first, last) = keys.into_inner();
        let mut cursor = Cursor::seek(trees, root, first)?;
        if cursor.head().is_some_and(|head| head.key < first) {
            cursor.skip();
        }
        Ok(Self { cursor, last })
    }
}

impl<'a> Iterator for Items<'a> {
    type Item = Result<Item<'a>>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.cursor.head()?.key <= self.last {
            if let Some(item) = self.cursor.item() {
                self.cursor.skip();
                return Some(Ok(item));
            }
            if let Err(error) = self.cursor.enter() {
                self.cursor.stack.clear();
                return Some(Err(error));
            }
        }
        None
    }
}
