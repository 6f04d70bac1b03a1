//! The contents and attributes of files.

use blksight_spec::btrfs::{BtrfsInodeFlags, BtrfsKeyType};

use super::block::Key;
use super::data::Checksums;
use super::files::time;
use super::trees::Trees;
use crate::model::contract::{Attribute, FileSource, Metadata, Tree};
use crate::model::device::overlay;
use crate::model::error::{Error, Result};
use crate::model::file::{Entry, FileId};
use crate::model::span::Span;
use crate::model::to_usize;

/// A device number is stored as Linux keeps it in memory, with the minor in the low bits.
const MINOR_BITS: u32 = 20;

fn inode_key(file: FileId) -> Key {
    Key::new(file.inode, BtrfsKeyType::INODE_ITEM, 0)
}

impl Trees<'_> {
    fn checksums_of(&self, file: FileId) -> Result<Checksums> {
        if let Some(item) = self.get_in(file.subvolume, inode_key(file))?
            && let Some(inode) = item.view()?.body_as_inode_item()?
            && inode.flags().contains(BtrfsInodeFlags::NODATASUM)
        {
            return Ok(Checksums::Absent);
        }
        Ok(Checksums::Required)
    }
}

impl FileSource for Trees<'_> {
    fn search(&self, dir: FileId, name: &[u8]) -> Result<Option<Entry>> {
        self.lookup(dir, name)
    }

    fn metadata(&self, file: FileId) -> Result<Metadata> {
        let mut metadata = Metadata::default();
        if let Some(item) = self.get_in(file.subvolume, inode_key(file))?
            && let Some(inode) = item.view()?.body_as_inode_item()?
        {
            metadata.accessed = time(inode.atime());
            metadata.born = time(inode.otime());
            #[expect(clippy::cast_possible_truncation, reason = "Linux reads no more")]
            let device = inode.rdev() as u32;
            metadata.device = (device >> MINOR_BITS, device % (1 << MINOR_BITS));
        }
        for item in self.items_of(file, BtrfsKeyType::XATTR_ITEM)? {
            if let Some(list) = item?.view()?.body_as_dir_items()? {
                for entry in list.entries()? {
                    let entry = entry?;
                    let attribute = Attribute::new(entry.name()?.into(), entry.data()?)?;
                    metadata.attributes.push(attribute);
                }
            }
        }
        Ok(metadata)
    }

    fn read_content(&self, file: FileId, offset: u64, buf: &mut [u8]) -> Result<()> {
        let Some(root) = self.root_of(file.subvolume)? else {
            return Ok(());
        };
        let (checksums, wanted) = (
            self.checksums_of(file)?,
            Span::new(offset, buf.len() as u64),
        );
        let key = |offset| Key::new(file.inode, BtrfsKeyType::EXTENT_DATA, offset);
        let mut end = 0;
        for item in self.items_around(root, key(offset)..=key(wanted.end() - 1))? {
            let item = item?;
            let (view, start) = (item.view()?, item.key.offset);
            let Some(extent) = view.body_as_file_extent()? else {
                continue;
            };
            if start < end {
                return Err(Error::corrupt("a file has extents that overlap"));
            }
            if let Some(inline) = extent.as_inline_extent() {
                overlay(buf, offset, &self.inline_content(&inline)?, start);
                end = start.saturating_add(inline.ram_bytes());
            } else if let Some(extent) = extent.as_disk_extent() {
                let span = Span::new(start, extent.num_bytes());
                if let Some(part) = span.within(wanted) {
                    let buf = &mut buf[to_usize(part.start - offset)..][..to_usize(part.len)];
                    self.read_extent(&extent, part.start - start, buf, checksums)?;
                }
                end = span.end();
            }
        }
        Ok(())
    }

    fn has_fsync_log(&self) -> Result<bool> {
        Ok(self.log_root_tree().is_some())
    }
}
