//! Audits the three records of a subvolume's name, and the orphan items of deleted subvolumes.

use std::collections::BTreeSet;

use blksight_spec::btrfs::{BtrfsKeyType as Type, BtrfsRootRef};

use super::balance::Balance;
use super::names::Name;
use super::*;
use crate::formats::btrfs::roots::{is_subvolume, subvolume_entry};

fn name(parent: u64, child: u64, link: &BtrfsRootRef<'_>) -> Result<(Name, u64)> {
    let entry = subvolume_entry(parent, child, link)?;
    Ok((
        Name::new(entry.file, entry.dir, entry.name),
        link.sequence(),
    ))
}

#[derive(Default)]
pub(super) struct Subvolumes {
    /// `ROOT_REF` minus `ROOT_BACKREF`, with the index.
    names: Balance<(Name, u64)>,
    /// The parents and children whose `ROOT_REF` or entry changed.
    links: BTreeSet<(u64, u64)>,
    /// The trees that are deleted, or whose orphan item changed.
    deleted: BTreeSet<u64>,
}

impl Subvolumes {
    /// Adds an item of the root tree.
    pub(super) fn item(&mut self, side: Side, item: &Item<'_>) -> Result<()> {
        let (view, Key { object, offset, .. }) = (item.view()?, item.key);
        if let Some(link) = view.body_as_root_ref()? {
            if item.key.kind == Type::ROOT_REF {
                self.names.add(name(object, offset, &link)?, sign(side));
                self.links.insert((object, offset));
            } else {
                self.names.add(name(offset, object, &link)?, -sign(side));
            }
        } else if let Some(root) = view.body_as_root_item()? {
            self.deleted
                .extend((root.refs() == 0 && is_subvolume(object)).then_some(object));
        } else if item.key == Key::orphan(offset) {
            self.deleted.insert(offset);
        }
        Ok(())
    }

    /// Adds an item of a subvolume.
    pub(super) fn entry(&mut self, parent: u64, change: &Change<'_>) -> Result<()> {
        if let (Some(item), Type::DIR_INDEX) = (&change.old, change.key.kind) {
            self.links
                .extend(named_subvolume(item)?.map(|(child, _)| (parent, child)));
        }
        Ok(())
    }

    pub(super) fn finish(
        self,
        States { new, .. }: States<'_>,
        evidence: &mut Evidence,
    ) -> Result<()> {
        for ((name, index), excess) in self.names.nonzero() {
            name.report_at(index, ["ROOT_REF", "ROOT_BACKREF"], excess, evidence);
        }
        // An entry needs no `ROOT_REF`: a snapshot keeps the entries of its source's subvolumes.
        for (parent, child) in self.links {
            let Some(item) = new.get(new.root_tree(), Key::new(parent, Type::ROOT_REF, child))?
            else {
                continue;
            };
            if let Some(link) = item.view()?.body_as_root_ref()?
                && !has_entry(new, parent, child, &link)?
            {
                let (name, index) = name(parent, child, &link)?;
                name.report_at(index, ["ROOT_REF", "DIR_INDEX"], 1, evidence);
            }
        }
        for tree in self.deleted {
            if new.any_root(tree)?.is_some_and(|root| !root.is_live) {
                let is_orphan = new.get(new.root_tree(), Key::orphan(tree))?.is_some();
                evidence.push(&BTRFS_DELETED_SUBVOLUME, row![tree, is_orphan]);
            }
        }
        Ok(())
    }
}

/// The subvolume that an item of a directory's index leads to, and the name that it gives it.
fn named_subvolume(item: &Item<'_>) -> Result<Option<(u64, Vec<u8>)>> {
    let view = item.view()?;
    let Some(list) = view.body_as_dir_items()? else {
        return Ok(None);
    };
    match list.entries()?.get(0)?.filter(|entry| entry.is_subvolume()) {
        Some(entry) => Ok(Some((entry.location().objectid(), entry.name()?.into()))),
        None => Ok(None),
    }
}

fn has_entry(trees: &Trees<'_>, parent: u64, child: u64, link: &BtrfsRootRef<'_>) -> Result<bool> {
    let key = Key::new(link.dirid(), Type::DIR_INDEX, link.sequence());
    let item = trees.get_in(parent, key)?;
    let named = item.map_or(Ok(None), |item| named_subvolume(&item))?;
    Ok(named == Some((child, link.name()?.into())))
}
