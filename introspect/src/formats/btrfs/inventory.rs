//! The details of the file system and of its inodes that `convert` needs.

use blksight_spec::btrfs::{
    BTRFS_FS_TREE, BTRFS_QUOTA_TREE, BTRFS_ROOT_TREE_DIR_OBJECTID, BTRFS_TOP_DIR, BtrfsCompression,
    BtrfsExtentKind, BtrfsFileExtent, BtrfsKeyType, BtrfsSuperFlags,
};

use super::block::Key;
use super::files::time;
use super::superblock::{self, SUPERBLOCK};
use super::trees::Trees;
use crate::model::contract::{
    Caveat, FileExtent, FileSource, FsInfo, InodeDetails, InventorySource,
};
use crate::model::error::Result;
use crate::model::file::FileId;
use crate::model::span::Span;

impl Trees<'_> {
    fn has_other_default(&self) -> Result<bool> {
        let keys = Key::all(BTRFS_ROOT_TREE_DIR_OBJECTID, BtrfsKeyType::DIR_ITEM);
        for item in self.items(self.root_tree(), keys)? {
            if let Some(list) = item?.view()?.body_as_dir_items()? {
                for entry in list.entries()? {
                    let entry = entry?;
                    if entry.name()? == b"default" {
                        return Ok(entry.location().objectid() != BTRFS_FS_TREE);
                    }
                }
            }
        }
        Ok(false)
    }

    fn add_extent(
        &self,
        offset: u64,
        extent: &BtrfsFileExtent<'_>,
        to: &mut InodeDetails,
    ) -> Result<()> {
        if let Some(inline) = extent.as_inline_extent() {
            to.inline = self.inline_content(&inline)?;
        } else if let Some(extent) = extent.as_disk_extent()
            && extent.disk_bytenr() != 0
        {
            if extent.compression() != BtrfsCompression::NONE {
                to.is_compressed = true;
                (to.compressed).push(Span::new(offset, extent.num_bytes()).range());
                return Ok(());
            }
            let logical = extent.disk_bytenr().saturating_add(extent.offset());
            let (first, second) = self.chunks.locate(Span::new(logical, extent.num_bytes()))?;
            to.stretches.push(FileExtent {
                offset,
                len: first.len,
                start: first.start,
                mirror: second.map(|copy| copy.start),
                is_unwritten: extent.r#type() == BtrfsExtentKind::PREALLOC,
            });
        }
        Ok(())
    }
}

impl InventorySource for Trees<'_> {
    fn fs_info(&self) -> Result<FsInfo> {
        let flags = self.sb.flags();
        let caveats = [
            (Caveat::Dirty, self.log_root_tree().is_some()),
            (Caveat::Errors, flags.contains(BtrfsSuperFlags::ERROR)),
            (Caveat::Seed, flags.contains(BtrfsSuperFlags::SEEDING)),
            (Caveat::Quota, self.root_of(BTRFS_QUOTA_TREE)?.is_some()),
            (Caveat::DefaultSubvolume, self.has_other_default()?),
            (Caveat::DataChecksums, true),
        ];
        // Past the end of a file system that has shrunk, an old mirror may remain.
        let mut backups = Vec::new();
        for span in superblock::MIRRORS {
            if let Some(bytes) = self.reader.read_if_present(span)?
                && superblock::is_mirror(&bytes, span)
            {
                backups.push(span);
            }
        }
        Ok(FsInfo::new(SUPERBLOCK, backups, &caveats))
    }

    fn details(&self, file: FileId) -> Result<InodeDetails> {
        let mut details = InodeDetails::from(self.metadata(file)?);
        let Some(root) = self.root_of(file.subvolume)? else {
            return Ok(details);
        };
        if file.inode == BTRFS_TOP_DIR && file.subvolume != BTRFS_FS_TREE {
            details.is_subvolume = true;
            details.is_snapshot = self.any_root(file.subvolume)?.is_some_and(|it| it.is_copy);
        }
        for item in self.items(root, Key::all_of(file.inode))? {
            let item = item?;
            let view = item.view()?;
            if let Some(inode) = view.body_as_inode_item()? {
                details.changed = time(inode.ctime());
            } else if let Some(extent) = view.body_as_file_extent()? {
                self.add_extent(item.key.offset, &extent, &mut details)?;
            }
        }
        Ok(details)
    }
}
