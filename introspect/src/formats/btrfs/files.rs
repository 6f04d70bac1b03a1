//! The files of a committed state.

use blksight_spec::btrfs::{
    BTRFS_FS_TREE, BTRFS_RESERVED_SIZE, BTRFS_STUB_DIR_OBJECTID, BTRFS_TOP_DIR, BtrfsInodeFlags,
    BtrfsInodeItem, BtrfsItem, BtrfsKeyType, BtrfsTimespec,
};

use super::block::{BlockRef, Item, Key};
use super::diff::Diff;
use super::roots::{entry_ref, file_id, is_subvolume, subvolume_entry, top_dir};
use super::trees::Trees;
use crate::model::contract::{FileOwner, IsWanted, Lineage, Subvolume, Tree};
use crate::model::error::Result;
use crate::model::evidence::InodeCache;
use crate::model::file::{Entry, EntryRef, FileFlags, FileId, FileLayout, Kind, Stat, Time, Xattr};
use crate::model::map::Claim;
use crate::model::span::Span;

/// `nocompress` is left out, since a driver sets it by itself on a file that would not shrink.
const FLAGS: &[(BtrfsInodeFlags, &str)] = &[
    (BtrfsInodeFlags::COMPRESS, "compress"),
    (BtrfsInodeFlags::SYNC, "sync"),
    (BtrfsInodeFlags::IMMUTABLE, "immutable"),
    (BtrfsInodeFlags::APPEND, "append"),
    (BtrfsInodeFlags::NODUMP, "nodump"),
    (BtrfsInodeFlags::NOATIME, "noatime"),
    (BtrfsInodeFlags::DIRSYNC, "dirsync"),
    (BtrfsInodeFlags::VERITY, "verity"),
    (BtrfsInodeFlags::NODATACOW, "nocow"),
];

pub(super) fn time(time: BtrfsTimespec<'_>) -> Time {
    Time {
        seconds: time.sec(),
        nanoseconds: time.nsec(),
    }
}

pub(super) fn stat(inode: &BtrfsInodeItem<'_>) -> Option<Stat> {
    let flags = FLAGS
        .iter()
        .filter(|(flag, _)| inode.flags().contains(*flag));
    Some(Stat {
        kind: Kind::of_mode(inode.mode())?,
        mode: inode.mode() & Stat::PERMISSIONS,
        uid: inode.uid(),
        gid: inode.gid(),
        size: inode.size(),
        links: inode.nlink(),
        mtime: inode.mtime().sec(),
        mtime_ns: inode.mtime().nsec(),
        flags: FileFlags::named(flags.map(|(_, name)| *name)),
        generation: inode.generation(),
        ctime: time(inode.ctime()),
        atime_is_ctime: time(inode.atime()) == time(inode.ctime()),
    })
}

/// The empty directory that a snapshot has in place of a nested subvolume. It has no inode on disk.
fn stub_stat() -> Stat {
    Stat {
        kind: Kind::Dir,
        mode: 0o755,
        uid: 0,
        gid: 0,
        size: 0,
        links: 1,
        mtime: 0,
        mtime_ns: 0,
        flags: FileFlags::default(),
        generation: 0,
        ctime: Time::default(),
        atime_is_ctime: false,
    }
}

impl Trees<'_> {
    /// A file's items of one type.
    pub(super) fn items_of(
        &self,
        file: FileId,
        kind: BtrfsKeyType,
    ) -> Result<impl Iterator<Item = Result<Item<'_>>>> {
        let root = self.root_of(file.subvolume)?;
        let items = root.map(|root| self.items(root, Key::all(file.inode, kind)));
        Ok(items.transpose()?.into_iter().flatten())
    }

    /// The entries in an item of a directory's index.
    pub(super) fn visit_index(
        &self,
        subvolume: u64,
        item: &Item<'_>,
        visit: &mut dyn FnMut(EntryRef<'_>),
    ) -> Result<()> {
        let (view, id) = (item.view()?, |inode| file_id(subvolume, inode));
        let Some(list) = view.body_as_dir_items()? else {
            return Ok(());
        };
        for stored in list.entries()? {
            let stored = stored?;
            let target = stored.location().objectid();
            let mut entry = entry_ref(id(target), id(item.key.object), stored.name()?);
            if stored.is_subvolume() {
                entry.file = top_dir(target);
                if !self.links_subvolume(&entry)? {
                    entry.file = id(BTRFS_STUB_DIR_OBJECTID);
                }
            }
            visit(entry);
        }
        Ok(())
    }

    /// An inode's extended attributes in a subvolume's tree or log.
    pub(super) fn xattrs_in(&self, tree: BlockRef, inode: u64) -> Result<Vec<Xattr>> {
        let mut xattrs = Vec::new();
        for item in self.items(tree, Key::all(inode, BtrfsKeyType::XATTR_ITEM))? {
            if let Some(list) = item?.view()?.body_as_dir_items()? {
                for entry in list.entries()? {
                    let entry = entry?;
                    xattrs.push(Xattr::new("", entry.name()?, entry.data()?));
                }
            }
        }
        Ok(xattrs)
    }

    fn names_of_subvolume(&self, id: u64) -> Result<Vec<Entry>> {
        let mut names = Vec::new();
        for item in self.items(self.root_tree(), Key::all(id, BtrfsKeyType::ROOT_BACKREF))? {
            let item = item?;
            if let Some(link) = item.view()?.body_as_root_ref()? {
                names.push(subvolume_entry(item.key.offset, id, &link)?.into());
            }
        }
        Ok(names)
    }

    fn names_of_inode(&self, file: FileId) -> Result<Vec<Entry>> {
        let mut names = Vec::new();
        let plain = self.items_of(file, BtrfsKeyType::INODE_REF)?;
        for item in plain.chain(self.items_of(file, BtrfsKeyType::INODE_EXTREF)?) {
            visit_references(file, &item?, &mut |entry| names.push(entry.into()))?;
        }
        Ok(names)
    }
}

/// Visits the directory entries that a reference item of `file` records.
pub(super) fn visit_references(
    file: FileId,
    item: &Item<'_>,
    visit: &mut dyn FnMut(EntryRef<'_>),
) -> Result<()> {
    each_reference(&item.view()?, |inode, name, _| {
        visit(entry_ref(file, FileId { inode, ..file }, name));
    })
}

/// Visits the directory, name and index of each reference in an `INODE_REF` or `INODE_EXTREF`.
pub(super) fn each_reference(
    item: &BtrfsItem<'_>,
    mut visit: impl FnMut(u64, &[u8], u64),
) -> Result<()> {
    if let Some(list) = item.body_as_inode_refs()? {
        for name in list.entries()? {
            let name = name?;
            visit(item.key().offset(), name.name()?, name.index());
        }
    } else if let Some(list) = item.body_as_inode_extrefs()? {
        for name in list.entries()? {
            let name = name?;
            visit(name.parent_objectid(), name.name()?, name.index());
        }
    }
    Ok(())
}

/// Caches what [`Tree::stat`] and [`Tree::names`] would find in an item of `file`. Unless `sees_all`,
/// the scan skips some of the file's items.
pub(super) fn cache_item(
    file: FileId,
    item: &Item<'_>,
    sees_all: bool,
    inode_cache: &mut InodeCache,
) {
    match item.key.kind {
        BtrfsKeyType::INODE_ITEM
            if item.key.offset == 0 && file.inode != BTRFS_STUB_DIR_OBJECTID =>
        {
            if let Ok(view) = item.view()
                && let Ok(Some(inode)) = view.body_as_inode_item()
            {
                let names = (sees_all && file.inode != BTRFS_TOP_DIR).then_some(0);
                inode_cache.inode(file, stat(&inode), names);
            }
        }
        BtrfsKeyType::INODE_REF | BtrfsKeyType::INODE_EXTREF => {
            let mut names = 0;
            let read = visit_references(file, item, &mut |_| names += 1);
            inode_cache.back_references(file, read.ok().map(|()| names));
        }
        _ => {}
    }
}

impl Tree for Trees<'_> {
    fn allocatable(&self) -> Span {
        Span::new(BTRFS_RESERVED_SIZE, u64::MAX)
    }

    fn root(&self) -> FileId {
        top_dir(BTRFS_FS_TREE)
    }

    fn stat(&self, file: FileId) -> Result<Option<Stat>> {
        let root = self.root_of(file.subvolume)?;
        let Some(root) = root.filter(|_| is_subvolume(file.subvolume)) else {
            return Ok(None);
        };
        if self.is_stub(file) {
            return Ok(Some(stub_stat()));
        }
        let key = Key::new(file.inode, BtrfsKeyType::INODE_ITEM, 0);
        let Some(item) = self.get(root, key)? else {
            return Ok(None);
        };
        Ok(item.view()?.body_as_inode_item()?.as_ref().and_then(stat))
    }

    fn xattrs(&self, file: FileId) -> Result<Vec<Xattr>> {
        let root = self.root_of(file.subvolume)?;
        root.map_or(Ok(Vec::new()), |root| self.xattrs_in(root, file.inode))
    }

    fn lookup(&self, dir: FileId, name: &[u8]) -> Result<Option<Entry>> {
        let hash = !crc32c::crc32c_append(1, name);
        let key = Key::new(dir.inode, BtrfsKeyType::DIR_ITEM, hash.into());
        let mut entries = Vec::<Entry>::new();
        if let Some(item) = self.get_in(dir.subvolume, key)? {
            self.visit_index(dir.subvolume, &item, &mut |it| entries.push(it.into()))?;
        }
        Ok(entries.into_iter().find(|it| it.as_ref().name == name))
    }

    fn layout(&self, file: FileId) -> Result<FileLayout> {
        match self.root_of(file.subvolume)? {
            Some(root) => Ok(self.layout_in(root, file.inode)?.0),
            None => Ok(FileLayout::default()),
        }
    }

    fn entries(&self, dir: FileId, visit: &mut dyn FnMut(EntryRef<'_>)) -> Result<()> {
        self.items_of(dir, BtrfsKeyType::DIR_INDEX)?
            .try_for_each(|item| self.visit_index(dir.subvolume, &item?, visit))
    }

    fn names(&self, file: FileId) -> Result<Option<Vec<Entry>>> {
        match file.inode {
            BTRFS_STUB_DIR_OBJECTID => Ok(None),
            BTRFS_TOP_DIR => self.names_of_subvolume(file.subvolume).map(Some),
            _ => self.names_of_inode(file).map(Some),
        }
    }

    fn subvolume(&self, dir: FileId) -> Result<Option<Subvolume>> {
        if dir.inode != BTRFS_TOP_DIR {
            return Ok(None);
        }
        let source = self.source_of(dir.subvolume)?.map(top_dir);
        Ok(Some(Subvolume { source }))
    }

    fn lineage(&self, root: FileId) -> Result<Option<Lineage>> {
        if root.inode != BTRFS_TOP_DIR {
            return Ok(None);
        }
        let root = self.any_root(root.subvolume)?;
        Ok(root.map(|it| Lineage {
            uuid: it.uuid,
            source: it.is_copy.then_some(it.parent_uuid),
        }))
    }

    fn unshared(&self, root: FileId, base: FileId) -> Result<Vec<FileId>> {
        let version = |dir: FileId| Result::Ok(Some(self).zip(self.root_of(dir.subvolume)?));
        let mut files = Vec::new();
        for change in Diff::new(version(base)?, version(root)?)?.items() {
            let inode = change?.new.map(|item| item.key.object);
            let file = inode.map(|inode| FileId { inode, ..root });
            files.extend(file.filter(|file| *file != root && files.last() != Some(file)));
        }
        let children = Key::all(root.subvolume, BtrfsKeyType::ROOT_REF);
        for child in self.items(self.root_tree(), children)? {
            files.push(top_dir(child?.key.offset));
        }
        Ok(files)
    }

    fn is_stub(&self, dir: FileId) -> bool {
        dir.inode == BTRFS_STUB_DIR_OBJECTID
    }

    fn split_by_owner(&self, claim: Claim, is_wanted: IsWanted<'_>) -> Result<Vec<Claim>> {
        self.split_data(claim, is_wanted)
    }

    fn owners_of(&self, claim: &Claim) -> Result<Vec<FileOwner>> {
        self.find_owners(claim)
    }
}
