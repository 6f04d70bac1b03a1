//! From a byte of the volume to the files that hold it.
//!
//! Back references name a file only in the subvolume that first held it. A snapshot keeps inode
//! numbers and offsets, so each subvolume is asked for the same item. That needs no tree of a
//! deleted subvolume, through which the references alone would often lead.

use std::collections::BTreeSet;

use blksight_spec::btrfs::{BTRFS_MAX_UNCOMPRESSED, BtrfsCompression, BtrfsKeyType};

use super::block::{Item, Key};
use super::extents::BackRef;
use super::forest::Forest;
use super::types;
use crate::fs::Holder;
use crate::map::{Claim, DATA};
use crate::volume::Span;
use crate::{FileId, Result, to_usize};

/// What a file holds of one data extent.
struct Share {
    /// The extent's address.
    extent: u64,
    /// Where in the file the extent would start. It wraps.
    origin: u64,
    /// The part that the file holds, counted from the extent's start. `None` if it is compressed.
    part: Option<Span>,
}

impl Share {
    fn of(item: &Item<'_>) -> Result<Option<Self>> {
        let view = item.view()?;
        let extent = view.body_as_file_extent()?;
        Ok(extent
            .and_then(|extent| extent.as_disk_extent())
            .map(|extent| Self {
                extent: extent.disk_bytenr(),
                origin: item.key.offset.wrapping_sub(extent.offset()),
                part: (extent.compression() == BtrfsCompression::NONE)
                    .then(|| Span::new(extent.offset(), extent.num_bytes())),
            }))
    }
}

impl Forest<'_> {
    pub(super) fn holders_of(&self, claim: &Claim) -> Result<Vec<Holder>> {
        let is_data = *claim.ty == DATA;
        let address = self.chunks.logical(claim.span.start);
        let Some(address) = address.filter(|_| is_data || *claim.ty == types::TREE_BLOCK) else {
            return Ok(Vec::new());
        };
        // Whatever is keyed by an address within an extent is keyed by its first.
        let last = self.floor(self.extent_tree()?, *Key::all_of(address).end())?;
        match last.map(|item| item.key.object) {
            Some(extent) if is_data => self.holders_of_data(extent, address - extent),
            Some(block) => self.holders_of_item(block, address - block),
            None => Ok(Vec::new()),
        }
    }

    fn holders_of_data(&self, extent: u64, within: u64) -> Result<Vec<Holder>> {
        let (files, mut holders) = (self.referring_files(extent)?, Vec::new());
        for subvolume in self.subvolumes()? {
            for &(inode, origin) in &files {
                let file = FileId {
                    subvolume: subvolume.id,
                    inode,
                };
                // Offsets in files are below 2^63, so an origin above that has wrapped.
                let key = |ahead: u64| {
                    let offset = origin.cast_signed().saturating_add_unsigned(ahead).max(0);
                    Key::new(inode, BtrfsKeyType::EXTENT_DATA, offset.cast_unsigned())
                };
                let keys = key(0)..=key(within.max(BTRFS_MAX_UNCOMPRESSED));
                for item in self.items(subvolume.top, keys)? {
                    let share = Share::of(&item?)?;
                    let share = share.filter(|it| (it.extent, it.origin) == (extent, origin));
                    let offset = match share.map(|share| share.part) {
                        Some(None) => None,
                        Some(Some(part)) if part.meets(Span::new(within, 1)) => {
                            Some(origin.wrapping_add(within))
                        }
                        _ => continue,
                    };
                    holders.push(Holder { file, offset });
                }
            }
        }
        Ok(holders)
    }

    /// The inode numbers that may hold a data extent, each with the extent's origin in it.
    fn referring_files(&self, extent: u64) -> Result<BTreeSet<(u64, u64)>> {
        let (mut files, mut leaves) = (BTreeSet::new(), BTreeSet::new());
        for item in self.items(self.extent_tree()?, Key::all_of(extent))? {
            BackRef::each(&item?, &mut |reference, _| {
                match reference {
                    BackRef::File { file, offset } => files.insert((file.inode, offset)),
                    BackRef::Leaf(address) => leaves.insert(address),
                    BackRef::Tree(_) | BackRef::Node(_) => false,
                };
            })?;
        }
        for address in leaves {
            for item in self.items(self.block_at(address)?.at, Key::MIN..=Key::MAX)? {
                let item = item?;
                let share = Share::of(&item)?.filter(|share| share.extent == extent);
                files.extend(share.map(|share| (item.key.object, share.origin)));
            }
        }
        Ok(files)
    }

    /// The files that a byte of a tree block describes, or holds the inline content of.
    fn holders_of_item(&self, block: u64, within: u64) -> Result<Vec<Holder>> {
        let mut holders = Vec::new();
        let Some(key) = self.block_at(block)?.key_at(to_usize(within)) else {
            return Ok(holders);
        };
        for subvolume in self.subvolumes()? {
            let item = self.get(subvolume.top, key)?;
            if item.is_some_and(|item| item.leaf.at.address == block) {
                let file = FileId {
                    subvolume: subvolume.id,
                    inode: key.object,
                };
                holders.push(Holder { file, offset: None });
            }
        }
        Ok(holders)
    }
}
