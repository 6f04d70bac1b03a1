//! Audits the inodes of one subvolume against their items.

use blksight_spec::btrfs::{
    BTRFS_FREE_INO_OBJECTID, BTRFS_LAST_FREE_OBJECTID, BTRFS_ORPHAN_OBJECTID, BtrfsCompression,
    BtrfsExtentKind, BtrfsInodeFlags, BtrfsKeyType as Type,
};

use super::checksums::Checksums;
use super::names::Names;
use super::*;
use crate::formats::btrfs::roots::file_id;
use crate::model::evidence::common::INTERNAL;
use crate::model::file::{FileId, Kind};

#[derive(Clone, Copy)]
struct Inode {
    generation: u64,
    mode: u32,
    links: u32,
    /// The field that counts its items' bytes, and its value.
    counter: (&'static str, u64),
    has_sums: bool,
}

impl Inode {
    fn of(item: Option<&Item<'_>>) -> Result<Option<Self>> {
        let Some(view) = item.map(Item::view).transpose()? else {
            return Ok(None);
        };
        Ok(view.body_as_inode_item()?.map(|inode| Self {
            generation: inode.generation(),
            mode: inode.mode(),
            links: inode.nlink(),
            counter: match Kind::of_mode(inode.mode()) {
                Some(Kind::Dir) => ("size", inode.size()),
                _ => ("nbytes", inode.nbytes()),
            },
            has_sums: !inode.flags().contains(BtrfsInodeFlags::NODATASUM),
        }))
    }

    fn kind(self) -> Option<Kind> {
        Kind::of_mode(self.mode)
    }

    fn can_have(self, item: Type) -> bool {
        match item {
            Type::DIR_ITEM | Type::DIR_INDEX => self.kind() == Some(Kind::Dir),
            Type::EXTENT_DATA => matches!(self.kind(), Some(Kind::File | Kind::Symlink)),
            _ => true,
        }
    }
}

/// The inode whose items are being audited. They come in key order, the inode item first.
struct OpenInode {
    file: FileId,
    was: Option<Inode>,
    is: Option<Inode>,
    /// The bytes that its items have gained.
    step: i128,
}

pub(super) struct Files<'a> {
    states: States<'a>,
    subvolume: u64,
    base: Version<'a>,
    top: BlockRef,
    open: Option<OpenInode>,
    names: Names,
}

impl<'a> Files<'a> {
    pub(super) fn new(
        states: States<'a>,
        subvolume: u64,
        base: Version<'a>,
        top: BlockRef,
    ) -> Self {
        Self {
            states,
            subvolume,
            base,
            top,
            open: None,
            names: Names::default(),
        }
    }

    pub(super) fn id(&self, inode: u64) -> FileId {
        file_id(self.subvolume, inode)
    }

    fn inode(&self, number: u64) -> Result<Option<Inode>> {
        let key = Key::new(number, Type::INODE_ITEM, 0);
        Inode::of(self.states.new.get(self.top, key)?.as_ref())
    }

    pub(super) fn item(
        &mut self,
        change: &Change<'_>,
        sums: &mut Checksums,
        evidence: &mut Evidence,
    ) -> Result<()> {
        let (key, file) = (change.key, self.id(change.key.object));
        if key.kind == Type::ORPHAN_ITEM && key.object == BTRFS_ORPHAN_OBJECTID {
            // An orphan item may outlive its inode, or be of one that has links.
            return self.unlinked(self.id(key.offset), self.inode(key.offset)?, evidence);
        }
        let mut open = match self.open.take() {
            Some(open) if open.file == file => open,
            last => {
                last.map_or(Ok(()), |last| self.close(&last, sums, evidence))?;
                self.begin(change)?
            }
        };
        for (side, item) in change.sides() {
            let bytes = match key.kind {
                Type::EXTENT_DATA => extent_bytes(item)?,
                Type::DIR_ITEM | Type::DIR_INDEX | Type::INODE_REF | Type::INODE_EXTREF => {
                    self.names.item(file, side, item, evidence)?
                }
                _ => 0,
            };
            open.step += sign(side) * i128::from(bytes);
            if side == Side::New {
                self.belongs(&open, item, sums, evidence)?;
            }
        }
        self.open = Some(open);
        Ok(())
    }

    fn begin(&self, change: &Change<'_>) -> Result<OpenInode> {
        let (was, is) = match change.key.kind {
            Type::INODE_ITEM => (
                Inode::of(change.old.as_ref())?,
                Inode::of(change.new.as_ref())?,
            ),
            _ => {
                let unchanged = self.inode(change.key.object)?;
                (unchanged, unchanged)
            }
        };
        Ok(OpenInode {
            file: self.id(change.key.object),
            was,
            is,
            step: 0,
        })
    }

    /// Checks that the new version of the inode can have this item.
    fn belongs(
        &self,
        open: &OpenInode,
        item: &Item<'_>,
        sums: &mut Checksums,
        evidence: &mut Evidence,
    ) -> Result<()> {
        match open.is.filter(|inode| inode.can_have(item.key.kind)) {
            Some(inode) if item.key.kind == Type::EXTENT_DATA => {
                if let Some(span) = written(item)? {
                    sums.referenced(span, open.file, inode.has_sums);
                }
            }
            None if item.key.object <= BTRFS_LAST_FREE_OBJECTID => {
                layout::stray(self.states, self.subvolume, open.file, item, evidence);
            }
            _ => {}
        }
        Ok(())
    }

    fn close(&self, open: &OpenInode, sums: &mut Checksums, evidence: &mut Evidence) -> Result<()> {
        let (file, was, is) = (open.file, open.was, open.is);
        let type_of = |inode: Option<Inode>| inode.map(|inode| (inode.kind(), inode.has_sums));
        if was.is_some() && type_of(was) != type_of(is) {
            for item in self.states.new.items(self.top, Key::all_of(file.inode))? {
                self.belongs(open, &item?, sums, evidence)?;
            }
        }
        let Some(is) = is else { return Ok(()) };
        // The cache of free inode numbers, which `-o inode_cache` made up to Linux 5.10.
        if file.inode == BTRFS_FREE_INO_OBJECTID {
            evidence.push(&INTERNAL, row![file]);
        }
        // Two subvolumes may have given the same inode number to different files in one transaction.
        let is_same_tree = self
            .base
            .zip(self.states.old)
            .is_some_and(|((base, _), old)| std::ptr::eq(base, old));
        if let Some(was) = was.filter(|was| {
            is_same_tree && was.generation == is.generation && was.kind() != is.kind()
        }) {
            evidence.push(&BTRFS_RETYPED, row![file, was.mode, is.mode]);
        }
        // The counts of an inode without links are left as they are while its items are removed.
        let (old, (field, new)) = (was.map_or(0, |was| was.counter.1), is.counter);
        if is.links > 0 && was.is_none_or(|was| was.links > 0) && (old != new || open.step != 0) {
            evidence.push(&BTRFS_INODE_BYTES, row![file, field, old, new, open.step]);
        }
        self.unlinked(file, Some(is), evidence)
    }

    fn unlinked(&self, file: FileId, inode: Option<Inode>, evidence: &mut Evidence) -> Result<()> {
        if inode.is_some_and(|inode| inode.links == 0) {
            let orphan = self.states.new.get(self.top, Key::orphan(file.inode))?;
            evidence.push(&BTRFS_UNLINKED, row![file, orphan.is_some()]);
        }
        Ok(())
    }

    pub(super) fn finish(mut self, sums: &mut Checksums, evidence: &mut Evidence) -> Result<()> {
        let last = self.open.take();
        last.map_or(Ok(()), |last| self.close(&last, sums, evidence))?;
        self.names.finish(evidence);
        Ok(())
    }
}

/// What a file extent adds to `nbytes`.
fn extent_bytes(item: &Item<'_>) -> Result<u64> {
    let view = item.view()?;
    Ok(view
        .body_as_file_extent()?
        .map_or(0, |extent| match extent.as_disk_extent() {
            Some(hole) if hole.disk_bytenr() == 0 => 0,
            Some(extent) => extent.num_bytes(),
            None => extent.ram_bytes(),
        }))
}

/// The addresses that reading a file extent would read.
fn written(item: &Item<'_>) -> Result<Option<Span>> {
    let view = item.view()?;
    let extent = view
        .body_as_file_extent()?
        .and_then(|extent| extent.as_disk_extent());
    let extent = extent
        .filter(|extent| extent.r#type() == BtrfsExtentKind::REGULAR && extent.disk_bytenr() != 0);
    Ok(extent.map(|extent| match extent.compression() {
        BtrfsCompression::NONE => Span::new(
            extent.disk_bytenr().saturating_add(extent.offset()),
            extent.num_bytes(),
        ),
        _ => Span::new(extent.disk_bytenr(), extent.disk_num_bytes()),
    }))
}
