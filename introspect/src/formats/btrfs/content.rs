//! The layout of a file's content.

use blksight_spec::btrfs::{BtrfsCompression, BtrfsExtentKind, BtrfsKeyType};

use super::block::{BlockRef, Item, Key};
use super::trees::Trees;
use crate::model::error::Result;
use crate::model::file::{Encoding, FileLayout, LayoutExtent, Storage};
use crate::model::span::Span;

impl Trees<'_> {
    /// An inode's layout in a subvolume's tree or log, and the ranges of the file that its items cover,
    /// including holes.
    pub(super) fn layout_in(&self, tree: BlockRef, inode: u64) -> Result<(FileLayout, Vec<Span>)> {
        let (mut layout, mut parts) = (FileLayout::default(), Vec::new());
        if let Some(item) = self.get(tree, Key::new(inode, BtrfsKeyType::INODE_ITEM, 0))? {
            let view = item.view()?;
            let time = view.body_as_inode_item()?.map(|inode| inode.ctime());
            layout.changed = time.map(|time| (time.sec(), time.nsec()));
        }
        for item in self.items(tree, Key::all(inode, BtrfsKeyType::EXTENT_DATA))? {
            parts.extend(self.add_layout(&item?, &mut layout)?);
        }
        Ok((layout, parts))
    }

    fn add_layout(&self, item: &Item<'_>, layout: &mut FileLayout) -> Result<Option<Span>> {
        let view = item.view()?;
        let Some(extent) = view.body_as_file_extent()? else {
            return Ok(None);
        };
        let is_compressed = extent.compression() != BtrfsCompression::NONE;
        let (len, skip, stored_len, stored) = if let Some(inline) = extent.as_inline_extent() {
            let data = inline.data()?;
            let stored = Storage::Inline(data.to_vec());
            (extent.ram_bytes(), 0, data.len() as u64, stored)
        } else if let Some(disk) = extent.as_disk_extent() {
            if disk.disk_bytenr() == 0 {
                return Ok(Some(Span::new(item.key.offset, disk.num_bytes())));
            }
            let whole = Span::new(disk.disk_bytenr(), disk.disk_num_bytes());
            let (first, second) = self.chunks.locate(whole)?;
            layout.blocks.extend([first].into_iter().chain(second));
            let stored = match extent.r#type() {
                BtrfsExtentKind::PREALLOC => Storage::Unwritten,
                _ if is_compressed => Storage::At(first.start),
                _ => Storage::At(first.start.saturating_add(disk.offset())),
            };
            (disk.num_bytes(), disk.offset(), whole.len, stored)
        } else {
            return Ok(None);
        };
        let span = Span::new(item.key.offset, len);
        let origin = item.key.offset.wrapping_sub(skip);
        layout.pieces.push(LayoutExtent {
            span,
            stored,
            encoding: is_compressed.then_some(Encoding { origin, stored_len }),
        });
        Ok(Some(span))
    }
}
