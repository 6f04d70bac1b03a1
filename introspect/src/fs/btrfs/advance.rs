//! What a write of the superblock does to the committed state.

use std::sync::Arc;

use blksight_spec::btrfs::BtrfsKeyType;
use blksight_spec::{Node, Path, Place, Value, View};

use super::block::Item;
use super::chunks::Chunks;
use super::diff::{Diff, Difference};
use super::forest::Forest;
use super::roots::{Root, is_subvolume, subvolume_entry};
use super::superblock::{self, SUPERBLOCK, Superblock};
use super::{Btrfs, extents, log};
use crate::facts::{Facts, Side};
use crate::files::EntryRef;
use crate::fs::{Advance, Step};
use crate::{FileId, Result};

pub(super) fn advance(state: &Btrfs, at: &Advance<'_>, facts: &mut dyn Facts) -> Result<Step> {
    let bytes = at.reader.read(SUPERBLOCK)?;
    if state.sb.has_bytes(&bytes) {
        return Ok(Step::Same);
    }
    if !state.sb.is_continued_by(&superblock::parse(&bytes)?) {
        return Ok(Step::Rewritten);
    }
    let sb = match Superblock::new(&bytes) {
        // A tool may take the file system through states that no driver would write.
        Err(_) if !at.is_live => return Ok(Step::Rewritten),
        sb => sb?,
    };
    let old = state.forest(at.reader)?;
    let is_commit = sb.generation > state.sb.generation;
    let roots = |forest: &Forest<'_>| (forest.root_tree(), forest.chunk_tree());
    if !is_commit && roots(&old) != roots(&Forest::new(&sb, &state.chunks, at.reader)?) {
        return Ok(Step::Rewritten);
    }

    let chunks = Chunks::read(&sb, Some(&old), at.reader)?;
    let new = Forest::new(&sb, &chunks, at.reader)?;
    if sb.device_size != state.sb.device_size {
        state.sb.claim_copies(Side::Old, facts)?;
        sb.claim_copies(Side::New, facts)?;
    }
    let log = state.log.follow(Some(&old), &new, &mut |side, block| {
        log::claim(on(side, &old, &new), side, block, facts)
    })?;
    if is_commit {
        extents::claim_changes(Some(&old), &new, facts)?;
        let (old, new) = (&old, &new);
        Commit { old, new, facts }.tell()?;
    }
    drop(new);
    let state = Arc::new(Btrfs { sb, chunks, log });
    Ok(match is_commit {
        true => Step::Commit(state),
        false => Step::Moved(state),
    })
}

fn on<T>(side: Side, old: T, new: T) -> T {
    match side {
        Side::Old => old,
        Side::New => new,
    }
}

/// Tells what a transaction did to files and structures.
struct Commit<'a> {
    old: &'a Forest<'a>,
    new: &'a Forest<'a>,
    facts: &'a mut dyn Facts,
}

impl Commit<'_> {
    fn tell(&mut self) -> Result<()> {
        let (old, new) = (self.old, self.new);
        if self.facts.wants_structures() {
            let superblocks = (old.sb.node(), new.sb.node());
            self.facts
                .structure(Some(superblocks.0), Some(superblocks.1))?;
            let chunks = Diff::new(Some((old, old.chunk_tree())), Some((new, new.chunk_tree())));
            for difference in chunks? {
                self.structure(&difference?)?;
            }
        }
        for difference in Diff::new(Some((old, old.root_tree())), Some((new, new.root_tree())))? {
            let difference = difference?;
            self.structure(&difference)?;
            let Difference::Item(change) = difference else {
                continue;
            };
            if change.key.kind == BtrfsKeyType::ROOT_BACKREF {
                // Its directory may be in a tree that is new or deleted, and so is not compared.
                change
                    .sides()
                    .try_for_each(|(side, item)| self.subvolume_name(side, item))?;
            } else if let (was, Some(is)) = Root::pair(&change)? {
                self.tree(was.filter(|root| root.is_live), is)?;
            }
        }
        Ok(())
    }

    fn subvolume_name(&mut self, side: Side, item: &Item<'_>) -> Result<()> {
        if let Some(link) = item.view()?.body_as_root_ref()? {
            let entry = subvolume_entry(item.key.offset, item.key.object, &link)?;
            self.facts.entry(side, entry);
        }
        Ok(())
    }

    fn tree(&mut self, was: Option<Root>, is: Root) -> Result<()> {
        let has_files = is_subvolume(is.id);
        if !is.is_live || !(has_files || self.facts.wants_structures()) {
            return Ok(());
        }
        // What a snapshot or a relocation tree starts with is not news. Only a snapshot that can
        // name no source has its files listed, since they could not be told from anything else.
        if was.is_none() && is.is_copy && (!has_files || self.new.source_of(is.id)?.is_some()) {
            return Ok(());
        }
        let old = was.map(|root| (self.old, root.top));
        for difference in Diff::new(old, Some((self.new, is.top)))? {
            let difference = difference?;
            self.structure(&difference)?;
            if has_files && let Difference::Item(change) = difference {
                change
                    .sides()
                    .try_for_each(|(side, item)| self.file_item(is.id, side, item))?;
            }
        }
        Ok(())
    }

    /// A file's extents are no part of this. Writing changes its inode too, and moving them does not.
    fn file_item(&mut self, subvolume: u64, side: Side, item: &Item<'_>) -> Result<()> {
        match item.key.kind {
            BtrfsKeyType::INODE_ITEM | BtrfsKeyType::XATTR_ITEM => self.facts.touch(FileId {
                subvolume,
                inode: item.key.object,
            }),
            BtrfsKeyType::DIR_INDEX => {
                let tell = &mut |entry: EntryRef<'_>| self.facts.entry(side, entry);
                on(side, self.old, self.new).visit_index(subvolume, item, tell)?;
            }
            _ => {}
        }
        Ok(())
    }

    /// A new block is told by its header, numbered by its address. An item is told by its body,
    /// numbered by its key's object id, so that moving to another slot or leaf is no change.
    fn structure(&mut self, difference: &Difference<'_>) -> Result<()> {
        match difference {
            _ if !self.facts.wants_structures() => Ok(()),
            Difference::Block(Side::Old, _) => Ok(()),
            Difference::Block(Side::New, block) => {
                let header = block.view(self.new.path())?.header();
                let header = numbered(header.node(), block.at.address, self.new.path())?;
                self.facts.one_structure(Side::New, &header)
            }
            Difference::Item(change) => {
                let old = change.old.as_ref().map(Item::view).transpose()?;
                let new = change.new.as_ref().map(Item::view).transpose()?;
                let old = old
                    .as_ref()
                    .map(|item| body(item.node(), change.key.object));
                let new = new
                    .as_ref()
                    .map(|item| body(item.node(), change.key.object));
                self.facts
                    .structure(old.transpose()?.as_ref(), new.transpose()?.as_ref())
            }
        }
    }
}

/// The body of an item, or its key if it has none.
fn body<'a>(item: &'a Node<'a>, number: u64) -> Result<Node<'a>> {
    let field = item.field("body").or_else(|| item.field("key"));
    match field.map(|field| field.value()).transpose()? {
        Some(Value::Object(body)) => numbered(&body, number, item.path()),
        _ => Ok(*item),
    }
}

fn numbered<'a>(node: &Node<'a>, index: u64, path: Path<'a>) -> Result<Node<'a>> {
    let place = Place {
        index,
        ..node.place()
    };
    Ok(node.ty().parse(node.bytes(), place, path)?)
}
