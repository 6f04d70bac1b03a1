//! The difference between two versions of a tree.
//!
//! Two cursors move in step by key. A subtree that both versions contain has the same first key in
//! both, so the cursors reach it together and skip it unread. The work is that of the blocks which
//! only one version has, however the tree was split or rebalanced.

use std::cmp::{Ordering, Reverse};
use std::sync::Arc;

use super::block::{Block, BlockRef, Item, Key};
use super::cursor::{Cursor, Head};
use super::trees::Trees;
use crate::model::error::Result;
use crate::model::side::Side;

/// One version of a tree. `None` is one that does not exist, and so is empty.
pub(super) type Version<'a> = Option<(&'a Trees<'a>, BlockRef)>;

pub(super) enum Difference<'a> {
    /// A block that only one version has. It comes before the changes within it.
    Block(Side, Arc<Block>),
    Item(Change<'a>),
}

/// An item that was added or removed, or whose body changed.
pub(super) struct Change<'a> {
    pub(super) key: Key,
    pub(super) old: Option<Item<'a>>,
    pub(super) new: Option<Item<'a>>,
}

impl<'a> Change<'a> {
    /// The versions that exist, the old one first.
    pub(super) fn sides(&self) -> impl Iterator<Item = (Side, &Item<'a>)> {
        let old = self.old.iter().map(|item| (Side::Old, item));
        old.chain(self.new.iter().map(|item| (Side::New, item)))
    }
}

/// Yields the differences in the order of their keys. It ends after an error.
pub(super) struct Diff<'a> {
    old: Option<Cursor<'a>>,
    new: Option<Cursor<'a>>,
}

impl<'a> Diff<'a> {
    pub(super) fn new(old: Version<'a>, new: Version<'a>) -> Result<Self> {
        let is_same = old.map(|(_, root)| root) == new.map(|(_, root)| root);
        let open = |version: Version<'a>| {
            let version = version.filter(|_| !is_same);
            version.map(|(trees, root)| Cursor::new(trees, root))
        };
        Ok(Self {
            old: open(old).transpose()?,
            new: open(new).transpose()?,
        })
    }

    /// Leaves out the blocks.
    pub(super) fn items(self) -> impl Iterator<Item = Result<Change<'a>>> {
        self.filter_map(|difference| match difference {
            Ok(Difference::Block(..)) => None,
            Ok(Difference::Item(change)) => Some(Ok(change)),
            Err(error) => Some(Err(error)),
        })
    }

    fn step(&mut self) -> Result<Option<Difference<'a>>> {
        // At one key the taller subtree goes first, since it may begin with the other.
        let rank = |head: Head| (head.key, Reverse(head.subtree.map(|top| top.level)));
        let head = |cursor: &Option<Cursor<'_>>| cursor.as_ref().and_then(Cursor::head);
        loop {
            if let (Some(old), Some(new)) = (&mut self.old, &mut self.new) {
                old.skip_common(new);
            }
            let (old, new) = match (head(&self.old), head(&self.new)) {
                (Some(old), Some(new)) => (old, new),
                (Some(_), None) => return self.take(Side::Old),
                (None, _) => return self.take(Side::New),
            };
            if old != new {
                return self.take(match rank(old).cmp(&rank(new)) {
                    Ordering::Less | Ordering::Equal => Side::Old,
                    Ordering::Greater => Side::New,
                });
            }
            let (key, [old, new]) = (old.key, [&mut self.old, &mut self.new].map(skip));
            if old.as_ref().map(Item::body) != new.as_ref().map(Item::body) {
                return Ok(Some(Difference::Item(Change { key, old, new })));
            }
        }
    }

    /// Consumes a head that the other side does not have.
    fn take(&mut self, side: Side) -> Result<Option<Difference<'a>>> {
        let is_whole = self.old.is_none();
        let cursor = match side {
            Side::Old => &mut self.old,
            Side::New => &mut self.new,
        };
        if let Some(block) = cursor.as_mut().map_or(Ok(None), Cursor::enter)? {
            if let Some(cursor) = cursor.as_ref().filter(|_| is_whole) {
                cursor.trees.prefetch_children(&block);
            }
            return Ok(Some(Difference::Block(side, block)));
        }
        Ok(skip(cursor).map(|item| {
            let key = item.key;
            let (old, new) = match side {
                Side::Old => (Some(item), None),
                Side::New => (None, Some(item)),
            };
            Difference::Item(Change { key, old, new })
        }))
    }
}

/// Skips the head, and returns it if it was an item.
fn skip<'a>(cursor: &mut Option<Cursor<'a>>) -> Option<Item<'a>> {
    let cursor = cursor.as_mut()?;
    let item = cursor.item();
    cursor.skip();
    item
}

impl<'a> Iterator for Diff<'a> {
    type Item = Result<Difference<'a>>;

    fn next(&mut self) -> Option<Self::Item> {
        let step = self.step();
        if step.is_err() {
            (self.old, self.new) = (None, None);
        }
        step.transpose()
    }
}
