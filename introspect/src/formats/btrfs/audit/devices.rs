//! Audits chunks against block groups, device extents and the superblock's `sys_chunk_array`.

use blksight_spec::btrfs::{
    BTRFS_DEV_ITEMS_OBJECTID, BTRFS_DEV_TREE, BtrfsChunk, BtrfsGroupFlags, BtrfsKeyType,
};

use super::balance::Balance;
use super::*;
use crate::model::error::{Error, Result};

/// A record that a chunk requires elsewhere.
#[derive(PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Counterpart {
    Group {
        flags: u64,
    },
    Extent {
        device: u64,
        offset: u64,
    },
    /// A stripe of a system chunk, in the superblock.
    Listed {
        flags: u64,
        offset: u64,
    },
}

impl Counterpart {
    fn describe(&self) -> String {
        match self {
            Self::Group { flags } => format!("a block group with the flags {flags:#x}"),
            Self::Extent { device, offset } => {
                format!("an extent at byte {offset} of device {device}")
            }
            Self::Listed { flags, offset } => {
                format!(
                    "a stripe at byte {offset} with the flags {flags:#x} in the superblock's list"
                )
            }
        }
    }
}

#[derive(Default)]
pub(super) struct Devices {
    /// Chunks minus their counterparts.
    chunks: Balance<(Span, Counterpart)>,
    /// The device's used bytes, by its item and by its extents.
    counted: i128,
    found: i128,
}

impl Devices {
    /// Adds a chunk, a block group, a device or a device's extent.
    pub(super) fn item(&mut self, side: Side, item: &Item<'_>) -> Result<()> {
        let (view, Key { object, offset, .. }) = (item.view()?, item.key);
        if let Some(chunk) = view.body_as_chunk()? {
            let (span, flags) = (Span::new(offset, chunk.length()), chunk.r#type().bits());
            self.chunks
                .add((span, Counterpart::Group { flags }), sign(side));
            for stripe in chunk.stripes()? {
                let stripe = stripe?;
                let (device, offset) = (stripe.devid(), stripe.offset());
                self.chunks
                    .add((span, Counterpart::Extent { device, offset }), sign(side));
            }
            if chunk.r#type().contains(BtrfsGroupFlags::SYSTEM) {
                self.listed(offset, &chunk, sign(side))?;
            }
        } else if let Some(group) = view.body_as_block_group_item()? {
            let flags = group.flags().bits();
            self.chunks.add(
                (Span::new(object, offset), Counterpart::Group { flags }),
                -sign(side),
            );
        } else if let Some(extent) = view.body_as_dev_extent()? {
            let (span, device) = (Span::new(extent.chunk_offset(), extent.length()), object);
            self.chunks
                .add((span, Counterpart::Extent { device, offset }), -sign(side));
            self.found += sign(side) * i128::from(extent.length());
        } else if let Some(device) = view.body_as_dev_item()? {
            self.counted += sign(side) * i128::from(device.bytes_used());
        }
        Ok(())
    }

    fn listed(&mut self, address: u64, chunk: &BtrfsChunk<'_>, amount: i128) -> Result<()> {
        let (span, flags) = (Span::new(address, chunk.length()), chunk.r#type().bits());
        for stripe in chunk.stripes()? {
            let offset = stripe?.offset();
            self.chunks
                .add((span, Counterpart::Listed { flags, offset }), amount);
        }
        Ok(())
    }

    pub(super) fn finish(mut self, states: States<'_>, evidence: &mut Evidence) -> Result<()> {
        for (side, trees) in states.each() {
            for entry in trees.sb.system_chunks()? {
                let entry = entry?;
                self.listed(entry.key().offset(), &entry.chunk()?, -sign(side))?;
            }
        }
        for ((span, counterpart), excess) in self.chunks.nonzero() {
            let (start, end) = states.first_byte(span.start);
            let row = row![
                start,
                end,
                span.start,
                span.len,
                counterpart.describe(),
                excess
            ];
            evidence.push(&BTRFS_CHUNK, row);
        }

        let (new, copy) = (states.new, states.new.sb.dev_item());
        let (id, missing) = (copy.devid(), || {
            Error::corrupt("the chunk tree does not list the superblock's device")
        });
        let (start, end) = (SUPERBLOCK.start, SUPERBLOCK.end());
        let row = row![start, end, "device", id, self.counted, self.found];
        evidence.push(&BTRFS_USED, row);
        let key = Key::new(BTRFS_DEV_ITEMS_OBJECTID, BtrfsKeyType::DEV_ITEM, id);
        let item = new.get(new.chunk_tree(), key)?.ok_or_else(missing)?;
        let view = item.view()?;
        let device = view.body_as_dev_item()?.filter(|device| {
            (device.devid(), device.uuid(), device.fsid()) == (id, copy.uuid(), copy.fsid())
        });
        let size = device.ok_or_else(missing)?.total_bytes();
        let row = row![
            size,
            copy.total_bytes(),
            new.sb.total_bytes(),
            reach(states, id)?
        ];
        evidence.push(&BTRFS_DEVICE, row);
        Ok(())
    }
}

/// Where the last extent of a device ends.
fn reach(States { new, .. }: States<'_>, device: u64) -> Result<u64> {
    let root = new
        .root_of(BTRFS_DEV_TREE)?
        .ok_or_else(|| Error::corrupt("there is no device tree"))?;
    let Some(last) = new.floor(root, Key::new(device, BtrfsKeyType::DEV_EXTENT, u64::MAX))? else {
        return Ok(0);
    };
    let view = last.view()?;
    let extent = view.body_as_dev_extent()?;
    Ok(extent.map_or(0, |extent| last.key.offset.saturating_add(extent.length())))
}
