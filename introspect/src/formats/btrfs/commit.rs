//! Reports the changes of a transaction to files and structures, or the content of a whole state.

use blksight_spec::btrfs::{BTRFS_CHUNK_TREE, BTRFS_RELOC_TREE, BTRFS_ROOT_TREE, BtrfsKeyType};
use blksight_spec::{Node, Path, Place, Value, View};

use super::audit::Audit;
use super::block::{BlockRef, Item};
use super::diff::{Change, Diff, Difference, Version};
use super::files::{cache_item, visit_references};
use super::prefetch;
use super::roots::{Root, Uuid, file_id, is_subvolume, subvolume_entry, top_dir};
use super::trees::Trees;
use crate::model::HashMap;
use crate::model::error::Result;
use crate::model::evidence::Evidence;
use crate::model::facts::Facts;
use crate::model::file::{EntryRef, FileId};
use crate::model::side::Side;

/// Without `old`, reports everything in `new`.
pub(super) fn report<'a>(
    old: Option<&'a Trees<'a>>,
    new: &'a Trees<'a>,
    facts: &'a mut dyn Facts,
) -> Result<()> {
    let audit = facts.evidence().map(|_| Audit::new(old, new));
    let mut commit = Commit {
        old,
        new,
        facts,
        audit,
        snapshots: HashMap::default(),
    };
    commit.trees()?;
    match commit.audit.zip(commit.facts.evidence()) {
        Some((audit, evidence)) => audit.finish(evidence),
        None => Ok(()),
    }
}

/// One tree, and what it is compared with.
#[derive(Clone, Copy)]
struct Comparison<'a> {
    id: u64,
    base: Version<'a>,
    top: BlockRef,
    /// The root item before and after, if the tree existed before.
    roots: Option<(Root, Root)>,
    /// `base` is another subvolume, so the differences are verified but not reported as changes.
    is_copy: bool,
}

struct Commit<'a> {
    old: Option<&'a Trees<'a>>,
    new: &'a Trees<'a>,
    facts: &'a mut dyn Facts,
    audit: Option<Audit<'a>>,
    /// The last snapshot that was verified of each source.
    snapshots: HashMap<Uuid, BlockRef>,
}

impl<'a> Commit<'a> {
    fn trees(&mut self) -> Result<()> {
        let (old, new) = (self.old, self.new);
        let listed_by_superblock = |id, top: fn(&Trees<'a>) -> BlockRef| Comparison {
            id,
            base: old.map(|old| (old, top(old))),
            top: top(new),
            roots: None,
            is_copy: false,
        };
        let roots = listed_by_superblock(BTRFS_ROOT_TREE, Trees::root_tree);
        if self.facts.wants_structures() {
            self.facts
                .structure(old.map(|old| old.sb.node()), Some(new.sb.node()))?;
            self.compare(listed_by_superblock(BTRFS_CHUNK_TREE, Trees::chunk_tree))?;
            self.compare(roots)?;
        }
        for change in Diff::new(roots.base, Some((new, roots.top)))?.items() {
            let change = change?;
            if change.key.kind == BtrfsKeyType::ROOT_BACKREF {
                // The subvolume's parent may be in a tree that is new or deleted, and so is not compared.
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
        // A relocation tree's blocks count once they are merged into a subvolume.
        if !is.is_live || is.id == BTRFS_RELOC_TREE || !(has_files || self.facts.wants_structures())
        {
            return Ok(());
        }
        let mut comparison = Comparison {
            id: is.id,
            base: self.old.zip(was.map(|root| root.top)),
            top: is.top,
            roots: was.zip(Some(is)),
            is_copy: false,
        };
        // A snapshot's initial content is not a change. Its files are listed only if its source is
        // unknown, since they then cannot be distinguished from new files.
        if has_files
            && was.is_none()
            && is.is_copy
            && let Some(snapshot_base) = self.snapshot_base(is)?
        {
            if self.audit.is_none() {
                return Ok(());
            }
            (comparison.base, comparison.is_copy) = (Some((self.new, snapshot_base)), true);
            if self.old.is_none() {
                self.facts.touch(top_dir(is.id));
            }
        }
        self.compare(comparison)
    }

    /// A subvolume that is verified in its own right, and shares most of its blocks with `snapshot`.
    fn snapshot_base(&mut self, snapshot: Root) -> Result<Option<BlockRef>> {
        if self.old.is_none()
            && let Some(sibling) = self.snapshots.insert(snapshot.parent_uuid, snapshot.top)
        {
            return Ok(Some(sibling));
        }
        let source = self.new.source_of(snapshot.id)?;
        // A source is older than its snapshot, so two subvolumes cannot each be the other's base.
        let source = source.filter(|source| *source < snapshot.id);
        source.map_or(Ok(None), |source| self.new.root_of(source))
    }

    fn compare(&mut self, tree: Comparison<'a>) -> Result<()> {
        let Comparison { id, base, top, .. } = tree;
        let (new, facts, is_whole) = (self.new, &mut *self.facts, self.old.is_none());
        let mut audit = self.audit.as_mut().map(|audit| audit.tree(id, base, top));
        let prefetches = base.is_none() && top.level > 0 && facts.parallel_delta().is_some();
        let mut take = |difference: Difference<'_>| {
            match difference {
                Difference::Block(side, block) => {
                    if let Some((audit, evidence)) = audit.as_mut().zip(facts.evidence()) {
                        // Both sides of a copy are of the new state, whose blocks count once.
                        if !tree.is_copy || side == Side::New {
                            audit.block(side, &block, evidence)?;
                        }
                    }
                    if side == Side::New && !tree.is_copy && facts.wants_structures() {
                        let header = block.view(new.path())?.header();
                        let header = numbered(header.node(), block.at.address, new.path())?;
                        facts.one_structure(side, &header)?;
                    }
                }
                Difference::Item(change) => {
                    let file = file_id(id, change.key.object);
                    let subject = if is_subvolume(id) { file } else { FileId::NONE };
                    if let Some(item) = change.new.as_ref().filter(|_| is_subvolume(id))
                        && let Some(inode_cache) = facts.evidence().and_then(Evidence::inode_cache)
                    {
                        cache_item(file, item, !tree.is_copy, inode_cache);
                    }
                    facts.attribute_to(subject, |facts| {
                        structure(&change, tree.is_copy, facts)?;
                        if is_subvolume(id) && (is_whole || !tree.is_copy) {
                            file_item(tree, new, &change, facts)?;
                        }
                        match audit.as_mut().zip(facts.evidence()) {
                            Some((audit, evidence)) => audit.item(&change, evidence),
                            None => Ok(()),
                        }
                    })?;
                }
            }
            Ok(())
        };
        match prefetches {
            true => prefetch::each_difference(new, top, take)?,
            false => Diff::new(base, Some((new, top)))?.try_for_each(|it| take(it?))?,
        }
        match audit.zip(facts.evidence()) {
            Some((audit, evidence)) => audit.finish(tree.roots, evidence),
            None => Ok(()),
        }
    }
}

/// A change of extents does not touch a file: a write changes the inode too, and relocation does not.
fn file_item(
    tree: Comparison<'_>,
    new: &Trees<'_>,
    change: &Change<'_>,
    facts: &mut dyn Facts,
) -> Result<()> {
    let file = file_id(tree.id, change.key.object);
    match change.key.kind {
        BtrfsKeyType::INODE_ITEM | BtrfsKeyType::XATTR_ITEM => facts.touch(file),
        BtrfsKeyType::EXTENT_DATA => facts.remap(file),
        BtrfsKeyType::DIR_INDEX => {
            for (side, item) in change.sides() {
                let trees = match (side, tree.base) {
                    (Side::Old, Some((old, _))) => old,
                    _ => new,
                };
                trees.visit_index(tree.id, item, &mut |entry: EntryRef<'_>| match side {
                    Side::Old if tree.is_copy => facts.touch(entry.file),
                    _ => facts.entry(side, entry),
                })?;
            }
        }
        // Linux drops the delayed index updates of a directory that it is about to remove, so a commit
        // may have a name that remains only in `DIR_INDEX`.
        BtrfsKeyType::INODE_REF | BtrfsKeyType::INODE_EXTREF
            if change.old.is_some() && !tree.is_copy =>
        {
            for (side, item) in change.sides().filter(|_| file != top_dir(tree.id)) {
                visit_references(file, item, &mut |entry| facts.entry(side, entry))?;
            }
        }
        _ => {}
    }
    Ok(())
}

/// Reports an item as its body, numbered by the key's object id, so that a move to another slot or leaf
/// is not a change.
fn structure(change: &Change<'_>, is_copy: bool, facts: &mut dyn Facts) -> Result<()> {
    if !facts.wants_structures() {
        return Ok(());
    }
    // A scan needs no records, so the body is reported separately only if it is damaged.
    let is_scan = facts.evidence().and_then(Evidence::inode_cache).is_some();
    if is_scan && change.old.is_none() && change.new.as_ref().is_some_and(|new| new.check().is_ok())
    {
        return Ok(());
    }
    let old = change.old.as_ref().map(Item::view).transpose()?;
    let new = change.new.as_ref().map(Item::view).transpose()?;
    if let Some((item, evidence)) = new.as_ref().zip(facts.evidence()) {
        let checked = match is_copy {
            true => item.node().check_with_pointers(),
            false => item.node().check_constraints(),
        };
        checked.unwrap_or_else(|error| evidence.defect(&error.into()));
    }
    if is_copy {
        return Ok(());
    }
    let [old, new] = [&old, &new].map(|item| Some(body(item.as_ref()?.node(), change.key.object)));
    facts.structure(old.transpose()?.as_ref(), new.transpose()?.as_ref())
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
