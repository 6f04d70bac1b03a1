//! Audits extents against block groups, the superblock and the free space tree.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use blksight_spec::btrfs::{
    BTRFS_FREE_SPACE_TREE, BtrfsCompatRo, BtrfsFreeSpaceFlags, BtrfsGroupFlags, BtrfsKeyType,
};

use super::balance::Coverage;
use super::*;

#[derive(Default)]
struct Used {
    counted: i128,
    found: i128,
}

#[derive(Default)]
pub(super) struct Allocation {
    /// By block group.
    used: BTreeMap<u64, Used>,
    /// Extents and free space, minus block groups.
    cover: Coverage,
    /// The block groups whose free extents must be counted again.
    recount: BTreeSet<Span>,
}

impl Allocation {
    /// Adds an extent, a block group or an item of the free space tree.
    pub(super) fn item(
        &mut self,
        states: States<'_>,
        side: Side,
        item: &Item<'_>,
        evidence: &mut Evidence,
    ) -> Result<()> {
        let (view, trees) = (item.view()?, states.on(side));
        let keyed = Span::new(item.key.object, item.key.offset);
        if let Some(extent) = view.body_as_extent_item()? {
            let span = Span::new(keyed.start, extent.length());
            self.cover.add(span, sign(side));
            // An extent outside any chunk cannot be claimed, which has ended the step already.
            let Some((chunk, flags)) = trees.chunks.around(span.start) else {
                return Ok(());
            };
            self.used.entry(chunk.start).or_default().found += sign(side) * i128::from(span.len);
            let (what, suitable) = match extent.is_tree_block() {
                true => (
                    "metadata",
                    BtrfsGroupFlags::METADATA | BtrfsGroupFlags::SYSTEM,
                ),
                false => ("data", BtrfsGroupFlags::DATA),
            };
            if side == Side::New && !flags.intersects(suitable) {
                let (start, end) = states.place(span);
                let row = row![start, end, span.start, what, chunk.start];
                evidence.push(&BTRFS_MISFILED_EXTENT, row);
            }
            return Ok(());
        }
        if let Some(group) = view.body_as_block_group_item()? {
            self.used.entry(keyed.start).or_default().counted +=
                sign(side) * i128::from(group.used());
            self.cover.add(keyed, -sign(side));
        } else if item.key.kind == BtrfsKeyType::FREE_SPACE_EXTENT {
            self.cover.add(keyed, sign(side));
        } else if item.key.kind == BtrfsKeyType::FREE_SPACE_BITMAP {
            let sector = u64::from(trees.sb.sectorsize());
            for (bit, step) in edges(item.body()) {
                let at = keyed.start.saturating_add(bit * sector).min(keyed.end());
                self.cover
                    .add(Span::new(at, keyed.end() - at), sign(side) * step);
            }
        } else if item.key.kind != BtrfsKeyType::FREE_SPACE_INFO {
            return Ok(());
        }
        if let Some((chunk, _)) = states.new.chunks.around(keyed.start) {
            self.recount.insert(chunk);
        }
        Ok(())
    }

    pub(super) fn finish(mut self, states: States<'_>, evidence: &mut Evidence) -> Result<()> {
        for (&group, used) in &self.used {
            let (start, end) = states.first_byte(group);
            let row = row![start, end, "block group", group, used.counted, used.found];
            evidence.push(&BTRFS_USED, row);
        }
        let mut counted = 0;
        for (side, trees) in states.each() {
            counted += sign(side) * i128::from(trees.sb.bytes_used());
        }
        let found: i128 = self.used.values().map(|used| used.found).sum();
        let (start, end) = (SUPERBLOCK.start, SUPERBLOCK.end());
        let row = row![start, end, "superblock", 0, counted, found];
        evidence.push(&BTRFS_USED, row);

        let valid = BtrfsCompatRo::FREE_SPACE_TREE | BtrfsCompatRo::FREE_SPACE_TREE_VALID;
        if !states
            .each()
            .all(|(_, trees)| trees.sb.compat_ro_flags().contains(valid))
        {
            return Ok(());
        }
        let unlisted = self.follow_rebuild(states)?;
        for (span, excess) in self.cover.nonzero() {
            // mkfs leaves behind the free space of the chunks that it has removed.
            for part in states.new.chunks.within(span) {
                let group = unlisted
                    .range(..=Span::new(part.start, u64::MAX))
                    .next_back();
                if group.is_some_and(|group| group.overlaps(part)) {
                    continue;
                }
                let (start, end) = states.place(part);
                evidence.push(
                    &BTRFS_FREE_SPACE,
                    row![start, end, part.start, part.end(), excess],
                );
            }
        }
        for &group in self.recount.difference(&unlisted) {
            let (start, end) = states.first_byte(group.start);
            let (counted, found) = free_extents(states.new, group)?;
            evidence.push(
                &BTRFS_FREE_EXTENTS,
                row![start, end, group.start, counted, found],
            );
        }
        Ok(())
    }

    /// `-o clear_cache` empties the free space tree and adds the block groups again, possibly over
    /// several transactions, with the tree marked valid throughout. Returns the groups that are still
    /// missing. A group that is added again is compared with all of its extents.
    fn follow_rebuild(&mut self, states: States<'_>) -> Result<BTreeSet<Span>> {
        let mut unlisted = BTreeSet::new();
        let Some(old) = states.old else {
            return Ok(unlisted);
        };
        for &group in &self.recount {
            if old.chunks.around(group.start).map(|(chunk, _)| chunk) != Some(group) {
                continue;
            }
            if !is_listed(states.new, group)? {
                unlisted.insert(group);
            } else if !is_listed(old, group)? {
                self.cover.add(group, -1);
                for item in old.items(old.extent_tree()?, keys_in(group))? {
                    let item = item?;
                    if let Some(extent) = item.view()?.body_as_extent_item()? {
                        self.cover
                            .add(Span::new(item.key.object, extent.length()), 1);
                    }
                }
            }
        }
        Ok(unlisted)
    }
}

fn keys_in(group: Span) -> RangeInclusive<Key> {
    Key::objects(group.start, group.end().saturating_sub(1))
}

/// Whether the free space tree has any item for a block group.
fn is_listed(trees: &Trees<'_>, group: Span) -> Result<bool> {
    let Some(root) = trees.root_of(BTRFS_FREE_SPACE_TREE)? else {
        return Ok(false);
    };
    Ok(trees.first(root, keys_in(group))?.is_some())
}

/// The bits at which a run of ones begins (1) or has ended (-1).
fn edges(bitmap: &[u8]) -> impl Iterator<Item = (u64, i128)> {
    let before = std::iter::once(0).chain(bitmap.iter().map(|byte| byte >> 7));
    let bytes = (0..).zip(bitmap.iter().zip(before));
    let changes = bytes.map(|(index, (byte, before))| (index, byte, byte ^ (byte << 1 | before)));
    changes
        .filter(|(.., changes)| *changes != 0)
        .flat_map(|(index, byte, changes)| {
            let bits = (0..8u64).filter(move |bit| changes >> bit & 1 == 1);
            bits.map(move |bit| (8 * index + bit, if byte >> bit & 1 == 1 { 1 } else { -1 }))
        })
}

/// A block group's `extent_count`, and the free extents that it has in the format that its flags give.
fn free_extents(trees: &Trees<'_>, group: Span) -> Result<(i64, u64)> {
    let (mut counted, mut has_bitmaps, mut found, mut is_in_run) = (-1, false, 0, false);
    let Some(root) = trees.root_of(BTRFS_FREE_SPACE_TREE)? else {
        return Ok((counted, found));
    };
    let info = Key::new(group.start, BtrfsKeyType::FREE_SPACE_INFO, group.len);
    for item in trees.items(root, info..=*keys_in(group).end())? {
        let item = item?;
        match item.key.kind {
            BtrfsKeyType::FREE_SPACE_EXTENT if !has_bitmaps => found += 1,
            BtrfsKeyType::FREE_SPACE_BITMAP if has_bitmaps => {
                let starts =
                    edges(item.body()).filter(|edge| edge.1 > 0 && !(is_in_run && edge.0 == 0));
                found += starts.count() as u64;
                is_in_run = item.body().last().is_some_and(|byte| byte >> 7 == 1);
            }
            _ if item.key == info => {
                if let Some(info) = item.view()?.body_as_free_space_info()? {
                    counted = info.extent_count().into();
                    has_bitmaps = info.flags().contains(BtrfsFreeSpaceFlags::USING_BITMAPS);
                }
            }
            _ => {}
        }
    }
    Ok((counted, found))
}
