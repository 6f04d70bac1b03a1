//! The root tree: the root of each other tree, and the relations between subvolumes.

use blksight_spec::btrfs::{
    BTRFS_FIRST_FREE_OBJECTID, BTRFS_FS_TREE, BTRFS_LAST_FREE_OBJECTID, BTRFS_ORPHAN_OBJECTID,
    BTRFS_RELOC_TREE, BTRFS_TOP_DIR, BTRFS_UUID_TREE, BtrfsKeyType, BtrfsRootRef,
};

use super::block::{BlockRef, Item, Key};
use super::diff::Change;
use super::trees::Trees;
use crate::model::error::Result;
use crate::model::file::{EntryRef, FileId};

pub(super) type Uuid = u128;

pub(super) fn is_subvolume(tree: u64) -> bool {
    tree == BTRFS_FS_TREE || (BTRFS_FIRST_FREE_OBJECTID..=BTRFS_LAST_FREE_OBJECTID).contains(&tree)
}

pub(super) fn file_id(subvolume: u64, inode: u64) -> FileId {
    FileId { subvolume, inode }
}

/// A directory entry. Btrfs does not encrypt names.
pub(super) fn entry_ref(file: FileId, dir: FileId, name: &[u8]) -> EntryRef<'_> {
    EntryRef {
        file,
        dir,
        name,
        is_encrypted: false,
    }
}

pub(super) fn top_dir(subvolume: u64) -> FileId {
    file_id(subvolume, BTRFS_TOP_DIR)
}

/// The name of subvolume `child` in `parent`.
pub(super) fn subvolume_entry<'a>(
    parent: u64,
    child: u64,
    link: &BtrfsRootRef<'a>,
) -> Result<EntryRef<'a>> {
    Ok(entry_ref(
        top_dir(child),
        file_id(parent, link.dirid()),
        link.name()?,
    ))
}

/// The fields of a root item.
#[derive(Clone, Copy, Debug)]
pub(super) struct Root {
    pub(super) id: u64,
    pub(super) top: BlockRef,
    /// False once the tree is deleted. Its blocks are then freed over many transactions, so it must not
    /// be read.
    pub(super) is_live: bool,
    /// The tree began as a snapshot of another, and shares its blocks.
    pub(super) is_copy: bool,
    /// The root item's `bytes_used`.
    pub(super) used: u64,
    pub(super) uuid: Uuid,
    pub(super) parent_uuid: Uuid,
}

impl Root {
    /// `None` for an item of another type.
    fn of(item: &Item<'_>) -> Result<Option<Self>> {
        let uuid = |bytes: &[u8]| bytes.try_into().map_or(0, Uuid::from_le_bytes);
        Ok(item.view()?.body_as_root_item()?.map(|root| Self {
            id: item.key.object,
            top: BlockRef {
                address: root.bytenr(),
                generation: root.generation(),
                level: root.level(),
            },
            // mkfs gives some of the other trees no references.
            is_live: root.refs() > 0
                || !(is_subvolume(item.key.object) || item.key.object == BTRFS_RELOC_TREE),
            is_copy: item.key.offset != 0,
            used: root.bytes_used(),
            uuid: uuid(root.uuid()),
            parent_uuid: uuid(root.parent_uuid()),
        }))
    }

    /// Before and after a change.
    pub(super) fn pair(change: &Change<'_>) -> Result<(Option<Self>, Option<Self>)> {
        let of = |item: &Option<Item<'_>>| item.as_ref().map_or(Ok(None), Self::of);
        Ok((of(&change.old)?, of(&change.new)?))
    }
}

impl Trees<'_> {
    /// The root item of a tree, even a deleted one.
    pub(super) fn any_root(&self, tree: u64) -> Result<Option<Root>> {
        let last = Key::new(tree, BtrfsKeyType::ROOT_ITEM, u64::MAX);
        let item = self.floor(self.root_tree(), last)?;
        let root = item.map_or(Ok(None), |item| Root::of(&item))?;
        Ok(root.filter(|root| root.id == tree))
    }

    fn live_root(&self, tree: u64) -> Result<Option<Root>> {
        Ok(self.any_root(tree)?.filter(|root| root.is_live))
    }

    /// The roots of the deleted and relocation trees, which may be partly dropped.
    pub(super) fn dropping_trees(&self) -> Result<Vec<BlockRef>> {
        let (top, mut roots) = (self.root_tree(), Vec::new());
        let orphans = Key::all(BTRFS_ORPHAN_OBJECTID, BtrfsKeyType::ORPHAN_ITEM);
        for orphan in self.items(top, orphans)? {
            let root = self.any_root(orphan?.key.offset)?;
            roots.extend(root.filter(|root| !root.is_live));
        }
        for item in self.items(top, Key::all(BTRFS_RELOC_TREE, BtrfsKeyType::ROOT_ITEM))? {
            roots.extend(Root::of(&item?)?);
        }
        Ok(roots.iter().map(|root| root.top).collect())
    }

    /// The top block of a tree that the root tree lists. `None` if there is none, or it is deleted.
    pub(super) fn root_of(&self, tree: u64) -> Result<Option<BlockRef>> {
        if let Some(known) = self.roots.borrow().get(&tree) {
            return Ok(*known);
        }
        let top = self.live_root(tree)?.map(|root| root.top);
        self.roots.borrow_mut().insert(tree, top);
        Ok(top)
    }

    /// The item with this key in the tree with this id, if both exist.
    pub(super) fn get_in(&self, tree: u64, key: Key) -> Result<Option<Item<'_>>> {
        self.root_of(tree)?
            .map_or(Ok(None), |top| self.get(top, key))
    }

    /// The subvolumes that are not deleted.
    pub(super) fn subvolumes(&self) -> Result<Vec<Root>> {
        let keys = Key::objects(BTRFS_FS_TREE, BTRFS_LAST_FREE_OBJECTID);
        let mut roots = Vec::new();
        for item in self.items(self.root_tree(), keys)? {
            roots.extend(Root::of(&item?)?.filter(|root| root.is_live && is_subvolume(root.id)));
        }
        Ok(roots)
    }

    /// The subvolume that `id` is a snapshot of, if it is one and that is still there.
    pub(super) fn source_of(&self, id: u64) -> Result<Option<u64>> {
        let Some(snapshot) = self.live_root(id)?.filter(|root| root.is_copy) else {
            return Ok(None);
        };
        let is_source = |root: &Root| root.id != id && root.uuid == snapshot.parent_uuid;
        if let Some(listed) = self.listed_under(snapshot.parent_uuid)?
            && self.live_root(listed)?.as_ref().is_some_and(is_source)
        {
            return Ok(Some(listed));
        }
        // The UUID tree is only an index. It may be absent, or lack the top level.
        let found = self.subvolumes()?.into_iter().find(is_source);
        Ok(found.map(|root| root.id))
    }

    fn listed_under(&self, uuid: Uuid) -> Result<Option<u64>> {
        #[expect(clippy::cast_possible_truncation, reason = "it is cut in halves")]
        let key = Key::new(uuid as u64, BtrfsKeyType::UUID_SUBVOL, (uuid >> 64) as u64);
        let Some(item) = self.get_in(BTRFS_UUID_TREE, key)? else {
            return Ok(None);
        };
        let view = item.view()?;
        let list = view.body_as_uuid_item()?.map(|list| list.subvolumes());
        Ok(list.transpose()?.and_then(|ids| ids.get(0)))
    }

    /// Whether `entry` is the real name of the subvolume that it points to. The entries that a snapshot
    /// inherits for nested subvolumes are not.
    pub(super) fn links_subvolume(&self, entry: &EntryRef<'_>) -> Result<bool> {
        let (parent, child) = (entry.dir.subvolume, entry.file.subvolume);
        let key = Key::new(parent, BtrfsKeyType::ROOT_REF, child);
        let Some(item) = self.get(self.root_tree(), key)? else {
            return Ok(false);
        };
        match item.view()?.body_as_root_ref()? {
            Some(link) => Ok(subvolume_entry(parent, child, &link)? == *entry),
            None => Ok(false),
        }
    }
}
