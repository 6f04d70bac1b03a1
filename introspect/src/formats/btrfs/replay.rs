//! The effects of log replay on the committed files.

use std::collections::BTreeSet;

use blksight_spec::btrfs::BtrfsKeyType;

use super::Btrfs;
use super::block::{BlockRef, Item, Key};
use super::diff::{Diff, Version};
use super::files::{stat, visit_references};
use super::roots::{Root, file_id, top_dir};
use super::superblock::{SUPERBLOCK, Superblock};
use super::trees::Trees;
use crate::formats::helpers::is_written;
use crate::model::contract::{Effect, FsyncLog, ReplaySink, Tree, WriteContext};
use crate::model::error::Result;
use crate::model::file::{Entry, FileId};
use crate::model::volume::Reader;

impl FsyncLog for Btrfs {
    fn may_exist(&self, reader: &Reader<'_>) -> Result<bool> {
        Ok(self.trees(reader)?.log_root_tree().is_some())
    }

    /// Examines the inodes whose items changed in the new superblock's log.
    fn replay(&self, at: &WriteContext<'_>, to: &mut dyn ReplaySink) -> Result<()> {
        if !is_written(at, SUPERBLOCK) {
            return Ok(());
        }
        let sb = Superblock::new(&at.reader.read(SUPERBLOCK)?)?;
        if sb.generation != self.sb.generation {
            return Ok(());
        }
        let old = self.trees(at.reader)?;
        let new = Trees::new(&sb, &self.chunks, at.reader)?;
        let was = old.log_root_tree().filter(|_| self.log.is_whole);
        let (was, is): (Version<'_>, Version<'_>) =
            (Some(&old).zip(was), Some(&new).zip(new.log_root_tree()));
        let mut outcome = Ok(());
        for change in Diff::new(was, is)?.items() {
            let change = change?;
            if let (was, Some(is)) = Root::pair(&change)? {
                let log = SubvolumeLog {
                    trees: &new,
                    subvolume: change.key.offset,
                    top: is.top,
                };
                // The log of another subvolume may be half written, and must not hide this one.
                outcome = outcome.and(log.replay(was.map(|root| (&old, root.top)), to));
            }
        }
        outcome
    }
}

struct SubvolumeLog<'a> {
    trees: &'a Trees<'a>,
    subvolume: u64,
    top: BlockRef,
}

fn references(file: FileId, item: &Item<'_>) -> Result<Vec<Entry>> {
    let mut entries = Vec::new();
    visit_references(file, item, &mut |entry| entries.push(entry.into()))?;
    Ok(entries)
}

impl<'a> SubvolumeLog<'a> {
    fn file(&self, inode: u64) -> FileId {
        file_id(self.subvolume, inode)
    }

    fn replay(&self, before: Version<'a>, to: &mut dyn ReplaySink) -> Result<()> {
        let Some(tree) = self.trees.root_of(self.subvolume)? else {
            return Ok(());
        };
        let (mut files, mut dirs) = (BTreeSet::new(), BTreeSet::new());
        for change in Diff::new(before, Some((self.trees, self.top)))?.items() {
            let change = change?;
            match (change.key.kind, &change.new) {
                (BtrfsKeyType::INODE_REF | BtrfsKeyType::INODE_EXTREF, Some(item)) => {
                    self.names(tree, item, to)?
                }
                (BtrfsKeyType::DIR_LOG_INDEX | BtrfsKeyType::DIR_INDEX, _) => {
                    dirs.insert(change.key.object);
                }
                (
                    BtrfsKeyType::INODE_ITEM | BtrfsKeyType::XATTR_ITEM | BtrfsKeyType::EXTENT_DATA,
                    _,
                ) => drop(files.insert(change.key.object)),
                _ => {}
            }
        }
        for file in files.into_iter().map(|inode| self.file(inode)) {
            if to.is_protected(file) {
                self.inode(tree, file, to)?;
            }
        }
        for dir in dirs.into_iter().map(|inode| self.file(inode)) {
            if to.watches_names_in(dir)? {
                self.directory(tree, dir, to)?;
            }
        }
        Ok(())
    }

    /// A logged list of names replaces the one under its key, and a directory has only one name.
    fn names(&self, tree: BlockRef, item: &Item<'_>, to: &mut dyn ReplaySink) -> Result<()> {
        let file = self.file(item.key.object);
        if file == top_dir(self.subvolume) {
            return Ok(());
        }
        let logged = references(file, item)?;
        let committed = match self.trees.stat(file)? {
            Some(stat) if stat.kind == crate::model::file::Kind::Dir => to.names(file)?,
            _ => (self.trees.get(tree, item.key)?)
                .map_or(Ok(Vec::new()), |item| references(file, &item))?,
        };
        for entry in committed.iter().filter(|entry| !logged.contains(entry)) {
            to.removes(entry)?;
        }
        for entry in logged.iter().filter(|entry| !committed.contains(entry)) {
            to.gives_name(self.trees, (entry.dir, entry.as_ref().name), file)?;
        }
        Ok(())
    }

    /// Within each logged range of a directory's index, replay removes the entries that the log lacks.
    fn directory(&self, tree: BlockRef, dir: FileId, to: &mut dyn ReplaySink) -> Result<()> {
        let (trees, ranges) = (self.trees, Key::all(dir.inode, BtrfsKeyType::DIR_LOG_INDEX));
        for range in trees.items(self.top, ranges)? {
            let range = range?;
            let Some(end) = range.view()?.body_as_dir_log_item()?.map(|it| it.end()) else {
                continue;
            };
            let key = |index| Key::new(dir.inode, BtrfsKeyType::DIR_INDEX, index);
            for item in trees.items(tree, key(range.key.offset)..=key(end))? {
                let (item, mut lost) = (item?, Vec::<Entry>::new());
                if trees.get(self.top, item.key)?.is_none() {
                    trees.visit_index(self.subvolume, &item, &mut |it| lost.push(it.into()))?;
                }
                lost.iter().try_for_each(|entry| to.removes(entry))?;
            }
        }
        Ok(())
    }

    fn inode(&self, tree: BlockRef, file: FileId, to: &mut dyn ReplaySink) -> Result<()> {
        let trees = self.trees;
        let key = Key::new(file.inode, BtrfsKeyType::INODE_ITEM, 0);
        let (Some(old), Some(item)) = (trees.stat(file)?, trees.get(self.top, key)?) else {
            return Ok(());
        };
        let new = item.view()?.body_as_inode_item()?.as_ref().and_then(stat);
        // Without a generation, the log records only that the inode exists.
        if let Some(new) = new.filter(|new| new.generation != 0) {
            to.sets_stat(file, &old, &new);
            let logged = trees.xattrs_in(self.top, file.inode)?;
            to.sets_xattrs(file, &trees.xattrs(file)?, &logged);
        }
        let (mut committed, _) = trees.layout_in(tree, file.inode)?;
        let (mut logged, parts) = trees.layout_in(self.top, file.inode)?;
        for part in parts {
            let bytes = part.start..part.end().min(old.size);
            if committed.differs(&mut logged, bytes, trees.reader)? {
                to.changes(file, Effect::Content);
                break;
            }
        }
        Ok(())
    }
}
