//! Keeps files as they are.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use arc_swap::ArcSwap;
use blksight_introspect::{
    Action, DiskOffset, Effect, FileId, FilePath, Files, HeldChange, Kind, Lookout, Notice, Op,
    Proposal, Restraint, Result, Source, Transaction, View,
};
use smallvec::SmallVec;

use crate::floods::Floods;
use crate::ranges::RangeMap;
use crate::selection::{Match, Selection, matching_below, sound};
use crate::{Finding, Globs, Judgement, Policy, Response, Violation};

const POLICY: &str = "protect";
/// Of the files that one commit or log harms, this many get an event of their own.
const REPORTS: usize = 10;

/// The protected files that each byte of the disk belongs to.
type Owners = RangeMap<SmallVec<[FileId; 1]>>;

/// Reports or refuses whatever would change, rename or delete a file that has a matching name.
pub struct Protect {
    globs: Globs,
    response: Response,
    volumes: HashMap<String, Guarded>,
    blocks: Arc<Blocks>,
    floods: Floods,
}

/// The [`Owners`] of every volume.
#[derive(Default)]
struct Blocks(ArcSwap<Vec<Owners>>);

impl Lookout for Blocks {
    fn holds(&self, _: Op, bytes: Range<u64>) -> bool {
        self.0.load().iter().any(|owners| owners.meets(&bytes))
    }
}

#[derive(Default)]
struct Guarded {
    selection: Selection,
    /// With their blocks. A new file is left out until its content has reached the disk.
    files: HashMap<FileId, Vec<Range<u64>>>,
    owners: Owners,
}

impl Guarded {
    fn set(&mut self, file: FileId, found: Option<Match>, is_old: bool) {
        let before = self.files.remove(&file);
        let is_written = |found: &Match| {
            found.stat.kind != Kind::File || found.stat.size > 0 && !found.content.is_unwritten
        };
        let found = found.filter(|found| is_old || before.is_some() || is_written(found));
        let after = found.map(|found| found.content.blocks);
        if before != after {
            for (blocks, is_owned) in [(&before, false), (&after, true)] {
                for bytes in blocks.iter().flatten() {
                    self.own(file, bytes.clone(), is_owned);
                }
            }
        }
        self.files.extend(after.map(|blocks| (file, blocks)));
    }

    fn own(&mut self, file: FileId, bytes: Range<u64>, is_owned: bool) {
        for (part, owners) in self.owners.parts(bytes) {
            let mut owners = owners.unwrap_or_default();
            owners.retain(|owner| *owner != file);
            owners.extend(is_owned.then_some(file));
            match owners.is_empty() {
                true => self.owners.cut(part),
                false => self.owners.insert(part, owners),
            };
        }
    }
}

/// What would be done to one protected file.
struct Harm {
    rule: &'static str,
    /// To stand before the path in a sentence.
    verb: &'static str,
    file: FileId,
    path: Option<FilePath>,
    /// The directory that it would go with.
    parent: Option<FilePath>,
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
        let owners = self.volumes.values().map(|volume| volume.owners.clone());
        self.blocks.0.store(Arc::new(owners.collect()));
    }

    fn change(&self, files: &mut Files<'_>, file: FileId, effect: Effect) -> Harm {
        let (rule, verb) = match effect {
            Effect::Attributes => ("attributes-changed", "change the attributes of"),
            _ => ("content-changed", "change"),
        };
        let mut paths = files.paths(file).unwrap_or_default().into_iter();
        Harm {
            rule,
            verb,
            file,
            path: paths.find(|path| self.globs.matches(path)),
            parent: None,
        }
    }

    /// What is lost if `file` loses the name `path`.
    fn unnaming(&self, files: &Files<'_>, file: FileId, path: &FilePath) -> Result<Option<Harm>> {
        let harm = |(file, path), parent| Harm {
            rule: "name-removed",
            verb: "delete, replace or rename",
            file,
            path: Some(path),
            parent,
        };
        if self.globs.matches(path) {
            return Ok(Some(harm((file, path.clone()), None)));
        }
        if !self.globs.may_match_below(path)
            || files.stat(file)?.is_none_or(|stat| stat.kind != Kind::Dir)
        {
            return Ok(None);
        }
        let below = matching_below(&self.globs, files, (file, path.clone()))?;
        Ok((below.into_iter().next()).map(|found| harm(found, Some(path.clone()))))
    }

    fn harms_of_commit(
        &self,
        guarded: &Guarded,
        proposal: &Proposal<'_>,
        before: &mut Files<'_>,
    ) -> Result<Vec<Harm>> {
        let mut harms = Vec::new();
        for operation in proposal.operations() {
            let (file, is_guarded) = (operation.file, guarded.files.contains_key(&operation.file));
            harms.extend(match &operation.action {
                Action::Delete | Action::Unlink | Action::DeleteSubvolume => {
                    sound(self.unnaming(before, file, &operation.path))?
                }
                Action::Rename { old_path, .. } => sound(self.unnaming(before, file, old_path))?,
                Action::Write { .. } if is_guarded => {
                    Some(self.change(before, file, Effect::Content))
                }
                Action::Attr { .. } if is_guarded => {
                    Some(self.change(before, file, Effect::Attributes))
                }
                _ => None,
            });
        }
        // The times can be set back, or be written later than the content.
        let mut harmed: Vec<_> = harms.iter().map(|harm| harm.file).collect();
        harmed.sort_unstable();
        for file in proposal.touched() {
            if guarded.files.contains_key(&file)
                && harmed.binary_search(&file).is_err()
                && sound(proposal.alters_content(file))?
            {
                harms.push(self.change(before, file, Effect::Content));
            }
        }
        Ok(harms)
    }

    fn harms_of_log(&self, guarded: &Guarded, change: &HeldChange<'_>) -> Result<Vec<Harm>> {
        let logged = change.logged(&|file| guarded.files.contains_key(&file), &|dir| {
            self.globs.may_match_below(dir)
        })?;
        if logged.is_empty() {
            return Ok(Vec::new());
        }
        change.view().files(|files| {
            let mut harms = Vec::new();
            for change in logged {
                harms.extend(match &change.path {
                    Some(path) => sound(self.unnaming(files, change.file, path))?,
                    None => Some(self.change(files, change.file, change.effect)),
                });
            }
            harms.dedup_by_key(|harm| (harm.file, harm.rule));
            Ok(harms)
        })?
    }

    /// The first byte of a protected file that a change would alter where it lies.
    fn overwritten(
        &self,
        guarded: &Guarded,
        change: &HeldChange<'_>,
    ) -> Result<Option<(Harm, DiskOffset)>> {
        for (bytes, owners) in guarded.owners.within(change.bytes()) {
            if let (Some(offset), Some(&file)) = (change.first_altered(bytes)?, owners.first()) {
                let mut harm =
                    (change.view()).files(|it| self.change(it, file, Effect::Content))?;
                harm.rule = "overwritten";
                return Ok(Some((harm, offset)));
            }
        }
        Ok(None)
    }

    fn violation(&self, subject: &str, harm: Harm) -> Violation {
        let name = (harm.path.as_ref()).map_or_else(
            || format!("inode {}", harm.file.inode()),
            ToString::to_string,
        );
        let message = match harm.parent {
            Some(parent) => format!("{parent}, which holds the protected {name}"),
            None => format!("{name}, which is protected"),
        };
        let message = format!("{subject} would {} {message}", harm.verb);
        Violation {
            file: Some(harm.file),
            path: harm.path,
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
        let Some(guarded) = self.volumes.get(source.volume) else {
            return Ok(());
        };
        let logged = self.harms_of_log(guarded, change)?;
        self.report("an fsync log", None, logged, judgement);
        let Some((harm, offset)) = self.overwritten(guarded, change)? else {
            return Ok(());
        };
        if self.response == Response::Refused {
            judgement.refuse();
        }
        if let Some(count) = self.floods.count(source.volume, harm.rule, Instant::now()) {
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
        let Some(guarded) = self.volumes.get(source.volume) else {
            return;
        };
        match proposal.before(|before| self.harms_of_commit(guarded, proposal, before)) {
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
        let guarded = self.volumes.entry(source.volume.into()).or_default();
        let update = match guarded.selection.update(&self.globs, view) {
            Ok(update) if update.is_whole || !update.files.is_empty() => update,
            Ok(_) => return,
            Err(error) => return give_up(error),
        };
        if update.is_whole {
            (guarded.files, guarded.owners) = Default::default();
        }
        for (file, found) in update.files {
            guarded.set(file, found, update.is_whole);
        }
        self.publish();
    }

    fn notice(&mut self, source: &Source<'_>, notice: &Notice) {
        if !matches!(notice, Notice::Resized { .. }) && self.volumes.remove(source.volume).is_some()
        {
            self.publish();
        }
    }
}
