//! Keeps files as they are.
//!
//! No list of the protected files is kept, since snapshots multiply them. A file is looked up by its
//! names when something would change it. Only their blocks are kept, for the queues' threads.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use arc_swap::ArcSwap;
use blksight_introspect::{
    Action, Class, DiskMap, DiskOffset, Effect, FileId, FilePath, Files, HeldChange, Kind, Lookout,
    Notice, Op, Proposal, Restraint, Result, Source, Transaction, View,
};

use crate::ranges::{RangeMap, len};
use crate::rate_limit::Floods;
use crate::selection::{Covered, Matcher, Selection, Walk, sound};
use crate::{Finding, Globs, Judgement, Policy, Response, Violation};

const POLICY: &str = "protect";
/// Of the files that one commit or log harms, this many get an event of their own.
const REPORTS: usize = 10;

/// Reports or refuses whatever would change, rename or delete a file that has a matching name.
pub struct Protect {
    globs: Globs,
    response: Response,
    volumes: HashMap<String, Guarded>,
    blocks: Arc<Blocks>,
    floods: Floods,
}

/// The [blocks](Guarded::blocks) of every volume.
#[derive(Default)]
struct Blocks(ArcSwap<Vec<RangeMap<()>>>);

impl Lookout for Blocks {
    fn holds(&self, _: Op, bytes: Range<u64>) -> bool {
        self.0.load().iter().any(|blocks| blocks.meets(&bytes))
    }
}

#[derive(Default)]
struct Guarded {
    selection: Selection,
    /// Those of every matching file, and some that have ceased to be. A block leaves when it is
    /// freed, or when a write finds no matching file there.
    blocks: RangeMap<()>,
    /// New files are not protected until their content has reached the disk.
    incomplete: HashSet<FileId>,
    /// As of the last update, with its count of commits.
    map: Option<(DiskMap, u64)>,
}

impl Guarded {
    /// Returns whether the blocks may have changed.
    fn update(&mut self, globs: &Globs, view: &View<'_>) -> Result<bool> {
        let (update, commits) = (self.selection.update(globs, view)?, view.position().commits);
        if update.is_whole {
            (self.blocks, self.incomplete, self.map) = Default::default();
        } else if self.map.as_ref().is_some_and(|(_, it)| *it == commits) {
            return Ok(false);
        }
        if let Some((earlier, _)) = self.map.replace((view.map(), commits)) {
            self.drop_freed(&earlier, &view.map());
        }
        for (file, found) in update.files {
            let was_incomplete = self.incomplete.remove(&file);
            let Some(found) = found else { continue };
            let lacks_content = found.stat.size == 0 || found.content.is_unwritten;
            if (found.is_new || was_incomplete) && found.stat.kind == Kind::File && lacks_content {
                self.incomplete.insert(file);
            }
            for bytes in found.content.blocks {
                self.blocks.insert(bytes, ());
            }
        }
        Ok(true)
    }

    fn drop_freed(&mut self, earlier: &DiskMap, map: &DiskMap) {
        let (changes, mut freed) = (map.changes_since(Some(earlier)), RangeMap::default());
        for lost in (changes.lost.iter()).filter(|it| self.blocks.meets(&it.bytes())) {
            freed.insert(lost.bytes(), ());
        }
        for gained in (changes.gained.iter()).filter(|it| it.ty.class() == Class::Data) {
            freed.cut(gained.bytes());
        }
        for (bytes, ()) in freed.iter() {
            self.blocks.cut(bytes);
        }
    }
}

/// What would be done to one protected file.
struct Harm {
    rule: &'static str,
    /// To stand before the path in a sentence.
    verb: &'static str,
    file: FileId,
    path: FilePath,
    /// The directory that it would go with.
    parent: Option<FilePath>,
}

/// Finds what is harmed on one volume.
struct Inspector<'a> {
    guarded: &'a Guarded,
    matcher: &'a Matcher,
}

impl Inspector<'_> {
    fn matching_path(&self, files: &mut Files<'_>, file: FileId) -> Result<Option<FilePath>> {
        let mut paths = sound(files.paths(file))?.into_iter();
        Ok(paths.find(|path| self.matcher.matches(path)))
    }

    /// `None` unless the file is protected.
    fn change(&self, files: &mut Files<'_>, file: FileId, effect: Effect) -> Result<Option<Harm>> {
        if self.guarded.incomplete.contains(&file) {
            return Ok(None);
        }
        let (rule, verb) = match effect {
            Effect::Attributes => ("attributes-changed", "change the attributes of"),
            _ => ("content-changed", "change"),
        };
        Ok(self.matching_path(files, file)?.map(|path| Harm {
            rule,
            verb,
            file,
            path,
            parent: None,
        }))
    }

    /// What is lost if `file` loses the name `path`. With a `walk`, what it holds counts too.
    fn unnaming(
        &self,
        files: &mut Files<'_>,
        walk: Option<&mut Walk<'_>>,
        (file, path): (FileId, &FilePath),
    ) -> Result<Option<Harm>> {
        let harm = |(file, path), parent| Harm {
            rule: "name-removed",
            verb: "delete, replace or rename",
            file,
            path,
            parent,
        };
        if self.matcher.matches(path) {
            return Ok(Some(harm((file, path.clone()), None)));
        }
        let Some(walk) = walk else { return Ok(None) };
        walk.add(files, file, path)?;
        let found = walk.next(files)?.inspect(|_| walk.restart());
        Ok(found.map(|found| harm(found, Some(path.clone()))))
    }

    fn harms_of_commit(
        &self,
        proposal: &Proposal<'_>,
        before: &mut Files<'_>,
    ) -> Result<Vec<Harm>> {
        let (mut harms, mut covered) = (Vec::new(), Covered::default());
        let mut walk = Walk::new(self.matcher, &mut covered);
        for operation in proposal.operations() {
            let (file, path, walk) = (operation.file, &operation.path, Some(&mut walk));
            harms.extend(match &operation.action {
                // What a deleted directory held has operations of its own.
                Action::Delete | Action::Unlink => self.unnaming(before, None, (file, path))?,
                Action::DeleteSubvolume => self.unnaming(before, walk, (file, path))?,
                Action::Rename { old_path, .. } => self.unnaming(before, walk, (file, old_path))?,
                // A backdated write may have put the same bytes back, and is compared below.
                Action::Write {
                    is_backdated: false,
                    ..
                } => self.change(before, file, Effect::Content)?,
                Action::Attr { .. } => self.change(before, file, Effect::Attributes)?,
                _ => None,
            });
        }
        // The times can be set back, or be written later than the content.
        let mut harmed: Vec<_> = harms.iter().map(|harm| harm.file).collect();
        harmed.sort_unstable();
        for file in proposal.touched() {
            if harmed.binary_search(&file).is_err()
                && let Some(harm) = self.change(before, file, Effect::Content)?
                && sound(proposal.alters_content(file))?
            {
                harms.push(harm);
            }
        }
        Ok(harms)
    }

    fn harms_of_log(&self, change: &HeldChange<'_>, files: &mut Files<'_>) -> Result<Vec<Harm>> {
        let lent = RefCell::new(&mut *files);
        // An error comes again below, if the log does anything to the file.
        let is_protected = |file| {
            let harm = self.change(&mut lent.borrow_mut(), file, Effect::Content);
            !matches!(harm, Ok(None))
        };
        let logged = change.logged(&is_protected, &|dir| self.matcher.below(dir).is_some())?;
        let (mut harms, mut covered) = (Vec::new(), Covered::default());
        let mut walk = Walk::new(self.matcher, &mut covered);
        for change in logged {
            harms.extend(match &change.path {
                Some(path) => self.unnaming(files, Some(&mut walk), (change.file, path))?,
                None => self.change(files, change.file, change.effect)?,
            });
        }
        harms.dedup_by_key(|harm| (harm.file, harm.rule));
        Ok(harms)
    }

    /// The first byte of a protected file that a change would alter where it lies. The blocks that
    /// turn out to be no matching file's are added to `stale`.
    fn overwritten(
        &self,
        change: &HeldChange<'_>,
        files: &mut Files<'_>,
        stale: &mut Vec<Range<u64>>,
    ) -> Result<Option<(Harm, DiskOffset)>> {
        let map = change.view().map();
        for (bytes, ()) in self.guarded.blocks.within(change.bytes()) {
            if change.first_altered(bytes.clone())?.is_none() {
                continue;
            }
            let extents = map.extents(DiskOffset(bytes.start), len(&bytes));
            let mut extents: Vec<_> = extents.filter(|it| it.ty.class() == Class::Data).collect();
            extents.sort_unstable_by_key(|extent| extent.start.0);
            for extent in extents {
                let mut has_match = false;
                let parts = files.holders_among(&extent, |files, file| {
                    let is_match = self.matching_path(files, file)?.is_some();
                    has_match |= is_match;
                    Ok(is_match && !self.guarded.incomplete.contains(&file))
                });
                for part in sound(parts)? {
                    if let Some(file) = part.file
                        && let Some(offset) = change.first_altered(part.bytes())?
                        && let Some(harm) = self.change(files, file, Effect::Content)?
                    {
                        let rule = "overwritten";
                        return Ok(Some((Harm { rule, ..harm }, offset)));
                    }
                }
                stale.extend((!has_match).then(|| extent.bytes()));
            }
        }
        Ok(None)
    }
}

impl Protect {
    /// A policy that gives this response, for the files that `globs` match.
    pub fn new(globs: Globs, response: Response) -> Self {
        Self {
            globs,
            response,
            volumes: HashMap::new(),
            blocks: Arc::default(),
            floods: Floods::default(),
        }
    }

    fn publish(&self) {
        let blocks = self.volumes.values().map(|volume| volume.blocks.clone());
        self.blocks.0.store(Arc::new(blocks.collect()));
    }

    fn inspector(&self, source: &Source<'_>) -> Option<Inspector<'_>> {
        let guarded = self.volumes.get(source.volume)?;
        let matcher = guarded.selection.matcher(&self.globs);
        Some(Inspector { guarded, matcher })
    }

    fn violation(&self, subject: &str, harm: Harm) -> Violation {
        let name = &harm.path;
        let message = match harm.parent {
            Some(parent) => format!("{parent}, which holds the protected {name}"),
            None => format!("{name}, which is protected"),
        };
        let message = format!("{subject} would {} {message}", harm.verb);
        Violation {
            file: Some(harm.file),
            path: Some(harm.path),
            ..Violation::new(POLICY, harm.rule, self.response, message)
        }
    }

    fn report(&self, subject: &str, txn: Option<u64>, harms: Vec<Harm>, to: &mut Judgement) {
        let omitted = harms.len().saturating_sub(REPORTS) as u64;
        for (number, harm) in (1..=REPORTS).zip(harms) {
            to.report(Finding::Violation(Violation {
                txn,
                count: 1 + if number == REPORTS { omitted } else { 0 },
                ..self.violation(subject, harm)
            }));
        }
    }

    fn judge(
        &mut self,
        source: &Source<'_>,
        change: &HeldChange<'_>,
        judgement: &mut Judgement,
    ) -> Result<()> {
        let Some(inspector) = self.inspector(source) else {
            return Ok(());
        };
        let mut stale = Vec::new();
        let overwritten = change.view().files(|files| {
            let logged = inspector.harms_of_log(change, files)?;
            self.report("an fsync log", None, logged, judgement);
            inspector.overwritten(change, files, &mut stale)
        })??;
        if let Some(guarded) = self.volumes.get_mut(source.volume)
            && !stale.is_empty()
        {
            stale
                .into_iter()
                .for_each(|it| drop(guarded.blocks.cut(it)));
            self.publish();
        }
        let Some((harm, offset)) = overwritten else {
            return Ok(());
        };
        if self.response == Response::Refused {
            judgement.refuse();
        }
        if let Some(count) = self
            .floods
            .count(source.volume, harm.rule, source.clock.now())
        {
            let what = match change.op() {
                Op::Write => "write",
                Op::Discard => "discard",
                _ => "write-zeroes",
            };
            let subject = format!("a {what} at byte {} of the disk", offset.0);
            judgement.report(Finding::Violation(Violation {
                offset: Some(offset),
                count,
                ..self.violation(&subject, harm)
            }));
        }
        Ok(())
    }
}

/// Makes the volume blind, and so says that its files are not protected.
fn give_up(error: blksight_introspect::Error) {
    Restraint::fail_step(format!("the protected files cannot be read: {error}"));
}

impl Policy for Protect {
    fn name(&self) -> &'static str {
        POLICY
    }

    fn verifies(&self) -> bool {
        true
    }

    fn change_types(&self) -> Option<Vec<String>> {
        Some(Vec::new())
    }

    fn intercepts(&self) -> bool {
        true
    }

    fn lookout(&self) -> Option<Arc<dyn Lookout>> {
        Some(self.blocks.clone())
    }

    fn review(&mut self, source: &Source<'_>, proposal: &Proposal<'_>, judgement: &mut Judgement) {
        let Some(inspector) = self.inspector(source) else {
            return;
        };
        match proposal.before(|before| inspector.harms_of_commit(proposal, before)) {
            Some(Ok(harms)) => self.report("a commit", Some(proposal.number()), harms, judgement),
            Some(Err(error)) => give_up(error),
            None => {}
        }
    }

    fn intercept(&mut self, source: &Source<'_>, change: &HeldChange<'_>, to: &mut Judgement) {
        self.judge(source, change, to).unwrap_or_else(give_up);
    }

    fn committed(&mut self, source: &Source<'_>, transaction: &Transaction) {
        if let Some(guarded) = self.volumes.get_mut(source.volume) {
            guarded.selection.note(&self.globs, transaction);
        }
    }

    fn settled(&mut self, source: &Source<'_>, view: &View<'_>) {
        let guarded = self.volumes.entry(source.volume.into());
        match guarded.or_default().update(&self.globs, view) {
            Ok(true) => self.publish(),
            Ok(false) => {}
            Err(error) => give_up(error),
        }
    }

    fn notice(&mut self, source: &Source<'_>, notice: &Notice) {
        if !matches!(notice, Notice::Resized { .. }) && self.volumes.remove(source.volume).is_some()
        {
            self.publish();
        }
    }
}
