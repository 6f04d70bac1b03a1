//! Finds the files that reference a byte of the volume.
//!
//! A back reference names a file only in the subvolume that first owned the extent. A snapshot keeps
//! inode numbers and offsets, so the same item is looked up in each subvolume. That avoids the trees of
//! deleted subvolumes, to which the back references often lead.

use std::collections::BTreeSet;

use blksight_spec::btrfs::{BTRFS_MAX_UNCOMPRESSED, BtrfsCompression, BtrfsKeyType};

use super::block::{BlockRef, Item, Key};
use super::extents::BackRef;
use super::roots::file_id;
use super::trees::Trees;
use super::types;
use crate::model::contract::{FileOwner, IsWanted};
use crate::model::error::Result;
use crate::model::map::{Claim, DATA};
use crate::model::span::Span;
use crate::model::to_usize;

/// A file's reference to one data extent.
struct DataRef {
    /// The extent's address.
    extent: u64,
    /// Where in the file the extent would start, modulo 2^64.
    origin: u64,
    /// The referenced part, as offsets in the extent. `None` if the extent is compressed.
    part: Option<Span>,
}

impl DataRef {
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

impl Trees<'_> {
    pub(super) fn find_owners(&self, claim: &Claim) -> Result<Vec<FileOwner>> {
        let is_data = *claim.ty == DATA;
        let address = self.chunks.logical(claim.span.start);
        let Some(address) = address.filter(|_| is_data || *claim.ty == types::TREE_BLOCK) else {
            return Ok(Vec::new());
        };
        // All items about an extent have its first address as their object id.
        let last = self.floor(self.extent_tree()?, *Key::all_of(address).end())?;
        match last.map(|item| item.key.object) {
            Some(extent) if is_data => self.data_owners(extent, address - extent),
            Some(block) => self.item_owners(block, address - block),
            None => Ok(Vec::new()),
        }
    }

    fn data_owners(&self, extent: u64, within: u64) -> Result<Vec<FileOwner>> {
        let (files, mut owners) = (self.referring_files(extent)?, Vec::new());
        for subvolume in self.subvolumes()? {
            for &(inode, origin) in &files {
                let file = file_id(subvolume.id, inode);
                for data_ref in self.data_refs(subvolume.top, inode, (extent, origin), within)? {
                    let offset = match data_ref.part {
                        None => None,
                        Some(part) if part.overlaps(Span::new(within, 1)) => {
                            Some(origin.wrapping_add(within))
                        }
                        _ => continue,
                    };
                    owners.push(FileOwner { file, offset });
                }
            }
        }
        Ok(owners)
    }

    /// An inode's references to an extent that begin at most `reach` bytes into it.
    fn data_refs(
        &self,
        tree: BlockRef,
        inode: u64,
        (extent, origin): (u64, u64),
        reach: u64,
    ) -> Result<Vec<DataRef>> {
        // Offsets in files are below 2^63, so an origin above that has wrapped.
        let key = |ahead: u64| {
            let offset = origin.cast_signed().saturating_add_unsigned(ahead).max(0);
            Key::new(inode, BtrfsKeyType::EXTENT_DATA, offset.cast_unsigned())
        };
        let mut data_refs = Vec::new();
        for item in self.items(tree, key(0)..=key(reach.max(BTRFS_MAX_UNCOMPRESSED)))? {
            let data_ref = DataRef::of(&item?)?;
            data_refs.extend(data_ref.filter(|it| (it.extent, it.origin) == (extent, origin)));
        }
        Ok(data_refs)
    }

    /// Assigns each extent in a claim to the first file that references it and `is_wanted`.
    pub(super) fn split_data(&self, claim: Claim, is_wanted: IsWanted<'_>) -> Result<Vec<Claim>> {
        let (subvolumes, mut rest, mut parts) = (self.subvolumes()?, claim.span, Vec::new());
        while rest.len > 0
            && let Some(address) = self.chunks.logical(rest.start)
            && let last = Key::all(address, BtrfsKeyType::EXTENT_ITEM)
            && let Some(extent) = self.extent_before(*last.end())?
            && extent.overlaps(Span::new(address, 1))
        {
            let len = rest.len.min(extent.end() - address);
            let mut part = Claim::new(claim.ty, Span::new(rest.start, len));
            let files = self.referring_files(extent.start)?;
            let in_each = |subvolume| files.iter().map(move |file| (subvolume, *file));
            for (root, (inode, origin)) in subvolumes.iter().flat_map(in_each) {
                let data_refs =
                    self.data_refs(root.top, inode, (extent.start, origin), extent.len)?;
                let file = file_id(root.id, inode);
                if !data_refs.is_empty() && is_wanted(file)? {
                    let offset = origin.wrapping_add(address - extent.start);
                    part = part.owned_by(file).at(offset);
                    break;
                }
            }
            parts.push(part);
            rest = Span::new(rest.start + len, rest.len - len);
        }
        parts.extend((rest.len > 0).then(|| Claim::new(claim.ty, rest)));
        Ok(parts)
    }

    /// The data extent that the last item up to `key` is about.
    fn extent_before(&self, key: Key) -> Result<Option<Span>> {
        let tree = self.extent_tree()?;
        let Some(last) = self.floor(tree, key)? else {
            return Ok(None);
        };
        let keys = Key::all(last.key.object, BtrfsKeyType::EXTENT_ITEM);
        let item = self.first(tree, keys)?;
        Ok(item.map(|item| Span::new(item.key.object, item.key.offset)))
    }

    /// The inode numbers that may reference a data extent, each with the extent's origin in the file.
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
                let data_ref = DataRef::of(&item)?.filter(|data_ref| data_ref.extent == extent);
                files.extend(data_ref.map(|data_ref| (item.key.object, data_ref.origin)));
            }
        }
        Ok(files)
    }

    /// The files whose item, including inline data, contains this byte of a tree block.
    fn item_owners(&self, block: u64, within: u64) -> Result<Vec<FileOwner>> {
        let mut owners = Vec::new();
        let Some(key) = self.block_at(block)?.key_at(to_usize(within)) else {
            return Ok(owners);
        };
        for subvolume in self.subvolumes()? {
            let item = self.get(subvolume.top, key)?;
            if item.is_some_and(|item| item.leaf.at.address == block) {
                let file = file_id(subvolume.id, key.object);
                owners.push(FileOwner { file, offset: None });
            }
        }
        Ok(owners)
    }
}
