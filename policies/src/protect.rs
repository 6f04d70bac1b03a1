//! Prevents changes to the files that match some patterns.
//!
//! No list of the protected files is kept, since snapshots multiply them. A file's names are looked
//! up when something would change it. Only the protected blocks are kept, for the queue threads.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use arc_swap::ArcSwap;
use blksight_introspect::{
    Action, Budget, Class, DiskMap, DiskOffset, Effect, FileId, FilePath, Files, HeldChange, Kind,
    Notice, Op, Proposal, RangeSet, Result, Source, Transaction, View, WriteFilter,
};

use crate::rate_limit::RateLimiter;
use crate::selection::{SearchedSubvolumes, Selection, Walk, ignore_damage};
use crate::{Finding, Globs, Judgement, Policy, Response, Violation, len};

const POLICY: &str = "protect";
/// The most violations that are reported individually for one commit or fsync log.
const MAX_REPORTS: usize = 10;

/// Reports or refuses whatever would change, rename or delete a file that has a matching name.
pub struct Protect {
    globs: Globs,
    response: Response,
    volumes: HashMap<String, ProtectedVolume>,
    blocks: Arc<ProtectedBlocks>,
    rate_limiter: RateLimiter,
}

/// The [blocks](ProtectedVolume::blocks) of every volume. Writes to them are held.
#[derive(Default)]
struct ProtectedBlocks(ArcSwap<Vec<RangeSet>>);

impl WriteFilter for ProtectedBlocks {
    fn holds(&self, _: Op, bytes: Range<u64>) -> bool {
        self.0.load().iter().any(|blocks| blocks.overlaps(&bytes))
    }
}

struct ProtectedVolume {
    selection: Selection,
    /// The blocks of every matching file, and of some that no longer match. A block is removed when
    /// it is freed, or when a write finds no matching file there.
    blocks: RangeSet,
    /// New files are not protected until their content has reached the disk.
    incomplete: HashSet<FileId>,
    /// The block map and the commit count at the last update.
    map: Option<(DiskMap, u64)>,
}

impl ProtectedVolume {
    fn new(globs: &Globs) -> Self {
        Self {
            selection: Selection::new(globs),
            blocks: RangeSet::default(),
            incomplete: HashSet::new(),
            map: None,
        }
    }

    /// Returns whether the blocks may have changed.
    fn update(&mut self, view: &View<'_>) -> Result<bool> {
        let (update, commits) = (self.selection.update(view)?, view.state_info().commits);
        if update.is_full {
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
            self.blocks.extend(found.content.blocks);
        }
        Ok(true)
    }

    fn drop_freed(&mut self, earlier: &DiskMap, map: &DiskMap) {
        let changes = map.changes_since(Some(earlier));
        let lost = changes.lost.iter().map(|it| it.bytes());
        let mut freed: RangeSet = lost.filter(|it| self.blocks.overlaps(it)).collect();
        for gained in (changes.gained.iter()).filter(|it| it.ty.class() == Class::Data) {
            freed.remove(gained.bytes());
        }
        for bytes in freed.ranges() {
            self.blocks.remove(bytes);
        }
    }
}

/// A change that a request would make to one protected file.
struct Breach {
    rule: &'static str,
    /// The verb that precedes the path in the message.
    verb: &'static str,
    file: FileId,
    path: FilePath,
    /// The directory whose removal or rename would take the file with it.
    parent: Option<FilePath>,
}

/// The checks for forbidden changes.
impl ProtectedVolume {
    fn matching_path(&self, files: &mut Files<'_>, file: FileId) -> Result<Option<FilePath>> {
        let mut paths = ignore_damage(files.paths(file))?.into_iter();
        Ok(paths.find(|path| self.selection.matcher.matches(path)))
    }

    /// `None` unless the file is protected.
    fn check_change(
        &self,
        files: &mut Files<'_>,
        file: FileId,
        effect: Effect,
    ) -> Result<Option<Breach>> {
        if self.incomplete.contains(&file) {
            return Ok(None);
        }
        let (rule, verb) = match effect {
            Effect::Attributes => ("attributes-changed", "change the attributes of"),
            _ => ("content-changed", "change"),
        };
        Ok(self.matching_path(files, file)?.map(|path| Breach {
            rule,
            verb,
            file,
            path,
            parent: None,
        }))
    }

    /// Checks the removal of `file`'s name `path`. With a `walk`, also checks the files below it.
    fn check_unlink(
        &self,
        files: &mut Files<'_>,
        walk: Option<&mut Walk<'_>>,
        (file, path): (FileId, &FilePath),
    ) -> Result<Option<Breach>> {
        let breach = |(file, path), parent| Breach {
            rule: "name-removed",
            verb: "delete, replace or rename",
            file,
            path,
            parent,
        };
        if self.selection.matcher.matches(path) {
            return Ok(Some(breach((file, path.clone()), None)));
        }
        let Some(walk) = walk else { return Ok(None) };
        walk.add(files, file, path)?;
        let found = walk.next(files)?.inspect(|_| walk.restart());
        Ok(found.map(|found| breach(found, Some(path.clone()))))
    }

    fn check_commit(&self, proposal: &Proposal<'_>, before: &mut Files<'_>) -> Result<Vec<Breach>> {
        let (mut breaches, mut searched) = (Vec::new(), SearchedSubvolumes::default());
        let mut walk = Walk::new(&self.selection.matcher, &mut searched);
        for operation in proposal.operations() {
            let (file, path, walk) = (operation.file, &operation.path, Some(&mut walk));
            breaches.extend(match &operation.action {
                // The entries of a deleted directory have operations of their own.
                Action::Delete | Action::Unlink => self.check_unlink(before, None, (file, path))?,
                Action::DeleteSubvolume => self.check_unlink(before, walk, (file, path))?,
                Action::Rename { old_path, .. } => {
                    self.check_unlink(before, walk, (file, old_path))?
                }
                // A backdated write may have put the same bytes back, and is compared below.
                Action::Write {
                    is_backdated: false,
                    ..
                } => self.check_change(before, file, Effect::Content)?,
                Action::Attr { .. } => self.check_change(before, file, Effect::Attributes)?,
                _ => None,
            });
        }
        // Timestamps can be set back, or be written later than the content, so compare content.
        let mut reported: Vec<_> = breaches.iter().map(|breach| breach.file).collect();
        reported.sort_unstable();
        for file in proposal.touched() {
            if reported.binary_search(&file).is_err()
                && let Some(breach) = self.check_change(before, file, Effect::Content)?
                && ignore_damage(proposal.alters_content(file))?
            {
                breaches.push(breach);
            }
        }
        Ok(breaches)
    }

    fn check_fsync_log(&self, held: &HeldChange<'_>, files: &mut Files<'_>) -> Result<Vec<Breach>> {
        let files_cell = RefCell::new(&mut *files);
        // If the log breaches the file, the same error occurs again below.
        let is_protected = |file| {
            let breach = self.check_change(&mut files_cell.borrow_mut(), file, Effect::Content);
            !matches!(breach, Ok(None))
        };
        let may_match_below = |dir: &FilePath| self.selection.matcher.below(dir).is_some();
        let logged = held.logged(&is_protected, &may_match_below)?;
        let (mut breaches, mut searched) = (Vec::new(), SearchedSubvolumes::default());
        let mut walk = Walk::new(&self.selection.matcher, &mut searched);
        for change in logged {
            breaches.extend(match &change.path {
                Some(path) => self.check_unlink(files, Some(&mut walk), (change.file, path))?,
                None => self.check_change(files, change.file, change.effect)?,
            });
        }
        breaches.dedup_by_key(|breach| (breach.file, breach.rule));
        Ok(breaches)
    }

    /// Finds the first byte of a protected file that `change` would alter in place. Blocks that
    /// turn out to belong to no matching file are added to `stale`.
    fn check_overwrite(
        &self,
        change: &HeldChange<'_>,
        files: &mut Files<'_>,
        stale: &mut Vec<Range<u64>>,
    ) -> Result<Option<(Breach, DiskOffset)>> {
        let map = change.view().map();
        for (bytes, ()) in self.blocks.within(change.bytes()) {
            if change.first_altered(bytes.clone())?.is_none() {
                continue;
            }
            let extents = map.extents(DiskOffset(bytes.start), len(&bytes));
            let mut extents: Vec<_> = extents.filter(|it| it.ty.class() == Class::Data).collect();
            extents.sort_unstable_by_key(|extent| extent.start.0);
            for extent in extents {
                let mut has_match = false;
                let parts = files.split_by_owner_among(&extent, |files, file| {
                    let is_match = self.matching_path(files, file)?.is_some();
                    has_match |= is_match;
                    Ok(is_match && !self.incomplete.contains(&file))
                });
                for part in ignore_damage(parts)? {
                    if let Some(file) = part.file
                        && let Some(offset) = change.first_altered(part.bytes())?
                        && let Some(breach) = self.check_change(files, file, Effect::Content)?
                    {
                        let rule = "overwritten";
                        return Ok(Some((Breach { rule, ..breach }, offset)));
                    }
                }
                stale.extend((!has_match).then(|| extent.bytes()));
            }
        }
        Ok(None)
    }
}

impl Protect {
    /// Creates the policy for the files that `globs` match, with its `response` to a violation.
    pub fn new(globs: Globs, response: Response) -> Self {
        Self {
            globs,
            response,
            volumes: HashMap::new(),
            blocks: Arc::default(),
            rate_limiter: RateLimiter::default(),
        }
    }

    fn publish(&self) {
        let blocks = self.volumes.values().map(|volume| volume.blocks.clone());
        self.blocks.0.store(Arc::new(blocks.collect()));
    }

    fn violation(&self, subject: &str, breach: Breach) -> Violation {
        let name = &breach.path;
        let message = match breach.parent {
            Some(parent) => format!("{parent}, which contains the protected {name}"),
            None => format!("{name}, which is protected"),
        };
        let message = format!("{subject} would {} {message}", breach.verb);
        let mut violation = Violation::new(POLICY, breach.rule, self.response, message);
        violation.file = Some(breach.file);
        violation.path = Some(breach.path);
        violation
    }

    fn report(
        &self,
        subject: &str,
        txn: Option<u64>,
        breaches: Vec<Breach>,
        judgement: &mut Judgement,
    ) {
        let omitted = breaches.len().saturating_sub(MAX_REPORTS) as u64;
        for (number, breach) in (1..=MAX_REPORTS).zip(breaches) {
            let mut violation = self.violation(subject, breach);
            violation.txn = txn;
            violation.count = 1 + if number == MAX_REPORTS { omitted } else { 0 };
            judgement.report(Finding::Violation(violation));
        }
    }

    /// Checks the fsync log that `change` writes, and the file data that it overwrites.
    fn check_held_write(
        &mut self,
        source: &Source<'_>,
        change: &HeldChange<'_>,
        judgement: &mut Judgement,
    ) -> Result<()> {
        let Some(volume) = self.volumes.get(source.volume) else {
            return Ok(());
        };
        let mut stale = Vec::new();
        let overwritten = change.view().files(|files| {
            let logged = volume.check_fsync_log(change, files)?;
            self.report("an fsync log", None, logged, judgement);
            volume.check_overwrite(change, files, &mut stale)
        })??;
        if let Some(volume) = self.volumes.get_mut(source.volume)
            && !stale.is_empty()
        {
            for bytes in stale {
                volume.blocks.remove(bytes);
            }
            self.publish();
        }
        let Some((breach, offset)) = overwritten else {
            return Ok(());
        };
        if self.response == Response::Refused {
            judgement.refuse();
        }
        let now = source.clock.now();
        if let Some(count) = self.rate_limiter.admit(source.volume, breach.rule, now) {
            let what = match change.op() {
                Op::Write => "write",
                Op::Discard => "discard",
                _ => "write-zeroes",
            };
            let subject = format!("a {what} at byte {} of the disk", offset.0);
            let mut violation = self.violation(&subject, breach);
            violation.offset = Some(offset);
            violation.count = count;
            judgement.report(Finding::Violation(violation));
        }
        Ok(())
    }
}

/// Makes the volume blind, which reports that its files are not protected.
fn fail_volume(error: blksight_introspect::Error) {
    Budget::fail_step(format!("the protected files cannot be read: {error}"));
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

    fn lookout(&self) -> Option<Arc<dyn WriteFilter>> {
        Some(self.blocks.clone())
    }

    fn review(&mut self, source: &Source<'_>, proposal: &Proposal<'_>, judgement: &mut Judgement) {
        let Some(volume) = self.volumes.get(source.volume) else {
            return;
        };
        let txn = Some(proposal.number());
        match proposal.before(|before| volume.check_commit(proposal, before)) {
            Some(Ok(breaches)) => self.report("a commit", txn, breaches, judgement),
            Some(Err(error)) => fail_volume(error),
            None => {}
        }
    }

    fn intercept(&mut self, source: &Source<'_>, held: &HeldChange<'_>, judgement: &mut Judgement) {
        let result = self.check_held_write(source, held, judgement);
        result.unwrap_or_else(fail_volume);
    }

    fn committed(&mut self, source: &Source<'_>, transaction: &Transaction) {
        if let Some(volume) = self.volumes.get_mut(source.volume) {
            volume.selection.record_commit(transaction);
        }
    }

    fn settled(&mut self, source: &Source<'_>, view: &View<'_>) {
        let volume = self.volumes.entry(source.volume.into());
        let volume = volume.or_insert_with(|| ProtectedVolume::new(&self.globs));
        match volume.update(view) {
            Ok(true) => self.publish(),
            Ok(false) => {}
            Err(error) => fail_volume(error),
        }
    }

    fn notice(&mut self, source: &Source<'_>, notice: &Notice) {
        if !matches!(notice, Notice::Resized { .. }) && self.volumes.remove(source.volume).is_some()
        {
            self.publish();
        }
    }
}
