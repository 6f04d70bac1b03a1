//! Tree blocks and their items.

use std::fmt;
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use blksight_spec::btrfs::{
    BTRFS_ORPHAN_OBJECTID, BtrfsItem, BtrfsKey, BtrfsKeyType, BtrfsLeaf, BtrfsNode, BtrfsTreeBlock,
};
use blksight_spec::{Path, View};

use crate::formats::helpers::place_at;
use crate::model::error::{Error, Result};
use crate::model::to_usize;
use crate::model::volume::Bytes;

/// A `btrfs_key`, by which items are sorted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Key {
    pub(super) object: u64,
    pub(super) kind: BtrfsKeyType,
    pub(super) offset: u64,
}

impl Key {
    pub(super) const MIN: Self = Self::new(0, BtrfsKeyType(0), 0);
    pub(super) const MAX: Self = Self::new(u64::MAX, BtrfsKeyType(u64::MAX), u64::MAX);

    pub(super) const fn new(object: u64, kind: BtrfsKeyType, offset: u64) -> Self {
        Self {
            object,
            kind,
            offset,
        }
    }

    fn of(key: &BtrfsKey<'_>) -> Self {
        Self::new(key.objectid(), key.r#type(), key.offset())
    }

    /// The key of the orphan item for an inode in its subvolume, or for a tree in the root tree.
    pub(super) fn orphan(id: u64) -> Self {
        Self::new(BTRFS_ORPHAN_OBJECTID, BtrfsKeyType::ORPHAN_ITEM, id)
    }

    pub(super) fn type_name(self) -> String {
        BtrfsKeyType::NAMES
            .describe(self.kind.0)
            .concat()
            .to_uppercase()
    }

    /// The keys of one object and type.
    pub(super) fn all(object: u64, kind: BtrfsKeyType) -> RangeInclusive<Self> {
        Self::new(object, kind, 0)..=Self::new(object, kind, u64::MAX)
    }

    /// The keys of one object.
    pub(super) fn all_of(object: u64) -> RangeInclusive<Self> {
        Self::objects(object, object)
    }

    /// The keys of the objects from `first` to `last`.
    pub(super) fn objects(first: u64, last: u64) -> RangeInclusive<Self> {
        Self::new(first, Self::MIN.kind, 0)..=Self::new(last, Self::MAX.kind, u64::MAX)
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "({} {} {})", self.object, self.type_name(), self.offset)
    }
}

/// A pointer to a tree block. An address is not used twice in one generation, so equal pointers
/// lead to equal subtrees.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct BlockRef {
    pub(super) address: u64,
    pub(super) generation: u64,
    pub(super) level: u8,
}

enum Slots {
    Children(Vec<BlockRef>),
    /// Where in the block each item's body is.
    Bodies(Vec<Range<usize>>),
}

/// A node or a leaf whose header and checksum are right, and whose slots are in order.
pub(super) struct Block {
    pub(super) at: BlockRef,
    /// The tree that wrote it.
    pub(super) owner: u64,
    pub(super) keys: Vec<Key>,
    slots: Slots,
    bytes: Bytes,
}

/// Whether `bytes` have this address and a valid checksum, whatever else is wrong with them.
pub(super) fn is_intact(bytes: &[u8], address: u64, sb: Path<'_>) -> bool {
    BtrfsTreeBlock::parse(bytes, place_at(address, 0), sb).is_ok_and(|view| {
        view.header().bytenr() == address && view.node().check_checksums().is_ok()
    })
}

impl Block {
    pub(super) fn new(bytes: Bytes, address: u64, sb: Path<'_>) -> Result<Self> {
        let view = BtrfsTreeBlock::parse(&bytes, place_at(address, 0), sb)?;
        view.node().check_checksums()?;
        view.node().check_constraints()?;
        let header = view.header();
        let at = BlockRef {
            address,
            generation: header.generation(),
            level: header.level(),
        };
        let owner = header.owner();
        let mut keys = Vec::with_capacity(to_usize(header.nritems().into()));
        let slots = match (view.as_node(), view.as_leaf()) {
            (Some(node), _) => Slots::Children(children(&node, &mut keys)?),
            (_, Some(leaf)) => Slots::Bodies(bodies(&leaf, &mut keys)?),
            _ => return Err(damaged(address, "is neither a node nor a leaf")),
        };
        if !keys.is_sorted_by(|a, b| a < b) {
            return Err(damaged(address, "has its keys out of order"));
        }
        Ok(Self {
            at,
            owner,
            keys,
            slots,
            bytes,
        })
    }

    pub(super) fn view<'a>(&'a self, sb: Path<'a>) -> Result<BtrfsTreeBlock<'a>> {
        let place = place_at(self.at.address, 0);
        Ok(BtrfsTreeBlock::parse(&self.bytes, place, sb)?)
    }

    pub(super) fn size(&self) -> usize {
        self.bytes.len()
    }

    /// How many slots from `slot` on are the same as those of `other` from `theirs` on.
    pub(super) fn common_run(&self, slot: usize, other: &Self, theirs: usize) -> usize {
        let keys = self.keys[slot..].iter().zip(&other.keys[theirs..]);
        let is_same = |n: usize| match (&self.slots, &other.slots) {
            (Slots::Children(a), Slots::Children(b)) => a[slot + n] == b[theirs + n],
            (Slots::Bodies(a), Slots::Bodies(b)) => {
                self.bytes[a[slot + n].clone()] == other.bytes[b[theirs + n].clone()]
            }
            _ => false,
        };
        let pairs = keys.enumerate();
        pairs
            .take_while(|(n, (a, b))| a == b && is_same(*n))
            .count()
    }

    /// `None` in a leaf.
    pub(super) fn child(&self, slot: usize) -> Option<BlockRef> {
        match &self.slots {
            Slots::Children(children) => children.get(slot).copied(),
            Slots::Bodies(_) => None,
        }
    }

    fn bodies(&self) -> &[Range<usize>] {
        match &self.slots {
            Slots::Children(_) => &[],
            Slots::Bodies(bodies) => bodies,
        }
    }

    /// The key of the item whose body contains that byte of the block.
    pub(super) fn key_at(&self, byte: usize) -> Option<Key> {
        let slot = self.bodies().iter().position(|body| body.contains(&byte))?;
        Some(self.keys[slot])
    }
}

pub(super) fn damaged(address: u64, what: &str) -> Error {
    Error::corrupt(format!("tree block {address} {what}"))
}

fn children(node: &BtrfsNode<'_>, keys: &mut Vec<Key>) -> Result<Vec<BlockRef>> {
    let level = node.header().level() - 1;
    let mut children = Vec::with_capacity(keys.capacity());
    for pointer in node.ptrs()? {
        let pointer = pointer?;
        keys.push(Key::of(&pointer.key()));
        children.push(BlockRef {
            address: pointer.blockptr(),
            generation: pointer.generation(),
            level,
        });
    }
    Ok(children)
}

fn bodies(leaf: &BtrfsLeaf<'_>, keys: &mut Vec<Key>) -> Result<Vec<Range<usize>>> {
    let mut end = leaf.node().bytes().len();
    let mut bodies = Vec::with_capacity(keys.capacity());
    for item in leaf.items()? {
        let item = item?;
        let start = to_usize(item.body_offset());
        if start.checked_add(to_usize(item.size().into())) != Some(end) {
            let address = leaf.node().place().id;
            return Err(damaged(address, "has a gap or an overlap between items"));
        }
        keys.push(Key::of(&item.key()));
        bodies.push(start..end);
        end = start;
    }
    Ok(bodies)
}

/// One item of a leaf.
#[derive(Clone)]
pub(super) struct Item<'a> {
    pub(super) key: Key,
    pub(super) leaf: Arc<Block>,
    slot: usize,
    sb: Path<'a>,
}

impl<'a> Item<'a> {
    /// `slot` is one of the leaf's.
    pub(super) fn new(leaf: &Arc<Block>, slot: usize, sb: Path<'a>) -> Self {
        Self {
            key: leaf.keys[slot],
            leaf: Arc::clone(leaf),
            slot,
            sb,
        }
    }

    /// The item at this distance in slots, if the leaf has one there.
    pub(super) fn sibling(&self, slots: isize) -> Option<Self> {
        let slot = self.slot.checked_add_signed(slots)?;
        (slot < self.leaf.keys.len()).then(|| Self::new(&self.leaf, slot, self.sb))
    }

    pub(super) fn body(&self) -> &[u8] {
        &self.leaf.bytes[self.leaf.bodies()[self.slot].clone()]
    }

    /// Checks the item and its body against the format header.
    pub(super) fn check(&self) -> Result<()> {
        Ok(self.view()?.node().check_with_pointers()?)
    }

    #[inline(always)]
    pub(super) fn view(&self) -> Result<BtrfsItem<'_>> {
        let offset = BtrfsLeaf::FIXED_SIZE + self.slot * BtrfsItem::FIXED_SIZE;
        let place = place_at(self.leaf.at.address, self.slot as u64);
        Ok(BtrfsItem::parse_within(
            &self.leaf.bytes,
            offset,
            place,
            self.sb,
        )?)
    }
}
