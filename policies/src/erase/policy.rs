//! The policy that marks the blocks of matching files, and enters what each commit frees.

use std::collections::{HashMap, HashSet};
use std::mem;
use std::sync::Arc;
use std::time::Instant;

use blksight_introspect::{
    Action, FileId, Kind, Lookout, Misplaced, Notice, Proposal, Restraint, Result, Scope, Source,
    Transaction, View, VolumeStatus,
};

use super::pending::Secret;
use super::state::{Book, EVERYTHING};
use super::transition::Step;
use super::{Core, Erasure};
use crate::selection::{Selection, sound};
use crate::verify::{Consistency, WholeCheck};
use crate::{Finding, Judgement, Policy};

#[derive(Default)]
struct Followed {
    selection: Selection,
    /// The matching files that the commits under review delete, and whose content is inline.
    inline: HashSet<FileId>,
    /// How many commits have passed the rules since the volume last settled.
    verified: u64,
    next_check: Option<Instant>,
}

pub(super) struct Finder {
    core: Arc<Core>,
    erasure: Arc<Erasure>,
    volumes: HashMap<String, Followed>,
    /// `None` until a review shows that no other policy runs the rules.
    consistency: Option<Consistency>,
}

impl Finder {
    pub(super) fn new(core: Arc<Core>, erasure: Erasure) -> Self {
        Self {
            core,
            erasure: Arc::new(erasure),
            volumes: HashMap::new(),
            consistency: None,
        }
    }

    fn follow(&mut self, source: &Source<'_>, view: &View<'_>) -> Result<()> {
        let (core, erasure) = (&self.core, &self.erasure);
        let followed = self.volumes.entry(source.volume.into()).or_default();
        let update = followed.selection.update(&erasure.shred, view)?;
        let readiness = |book: &Book| {
            let ledger = book.ledgers.get(source.volume)?;
            let reused = ledger.reused.sums.len();
            Some((ledger.clock, ledger.is_stopped(), ledger.is_at_rest, reused))
        };
        let mut book = core.book();
        let before = readiness(&book);
        let replaced = mem::replace(&mut book.erasure, Arc::clone(erasure));
        let step = Step::plan(&mut book, source, view, mem::take(&mut followed.verified));
        drop(book);
        let may_have_work = step.rereads_homes() || !Arc::ptr_eq(&replaced, erasure);
        let step = step.read(view)?;

        let fallbacks = view.position().fallbacks * u64::from(erasure.keeps_fallbacks);
        let (mut book, terms) = (core.book(), (fallbacks, core.backing.is_shared()));
        if !step.apply(&mut book, source.volume, view, terms) {
            return Ok(());
        }
        followed.inline.clear();
        for (file, found) in update.files {
            let Some((found, ledger)) = found.zip(book.ledgers.get_mut(source.volume)) else {
                continue;
            };
            let secret = Arc::new(Secret::new(file, &found.path, &found.stat));
            for bytes in found.content.blocks {
                ledger.mark(bytes, &secret);
            }
        }

        let (state, now) = (
            (view.position().scan, view.position().commits),
            source.clock.now(),
        );
        let next_check = |book: &Book| {
            let ledger = book.ledgers.get(source.volume)?;
            let has_work = !ledger.freed.is_empty() || !ledger.reused.sums.is_empty();
            ledger.health.next_check(state, has_work, now)
        };
        if next_check(&book).is_some_and(|due| due <= now) {
            drop(book);
            let result = WholeCheck::of(view, erasure.check_limit);
            book = core.book();
            if let Some(ledger) = book.ledgers.get_mut(source.volume) {
                ledger
                    .health
                    .checked(state, result, now, source.clock.now());
                // What was freed since the last clean state may have been freed by mistake.
                if ledger.health.is_damaged() {
                    let lost = ledger.release(EVERYTHING);
                    book.report_lost(source.volume, lost, "the file system was found damaged");
                }
            }
        }
        followed.next_check = next_check(&book);
        book.save();
        book.report_inactive();
        if may_have_work || readiness(&book) != before {
            core.wake();
        }
        Ok(())
    }

    fn note_inline(&mut self, source: &Source<'_>, proposal: &Proposal<'_>) -> Result<()> {
        let (followed, shred) = (self.volumes.get_mut(source.volume), &self.erasure.shred);
        let Some(followed) = followed.filter(|_| !shred.is_empty()) else {
            return Ok(());
        };
        let matcher = followed.selection.matcher(shred);
        let noted = proposal.before(|files| {
            for operation in proposal.operations() {
                let file = operation.file;
                if matches!(operation.action, Action::Delete | Action::Unlink)
                    && operation.stat.kind == Kind::File
                    && matcher.matches(&operation.path)
                    && sound(files.content(file))?.is_inline
                {
                    followed.inline.insert(file);
                }
            }
            Ok(())
        });
        noted.unwrap_or(Ok(()))
    }

    /// Stops erasing until the whole state has been checked.
    fn suspect(&self, source: &Source<'_>) {
        let mut book = self.core.book();
        if let Some(ledger) = book.ledgers.get_mut(source.volume) {
            ledger.health.suspect();
            book.lose_sight(Some(source.volume));
        }
    }
}

fn give_up(error: blksight_introspect::Error) {
    Restraint::fail_step(format!("what is to be erased cannot be read: {error}"));
}

impl Policy for Finder {
    fn name(&self) -> &'static str {
        "erase"
    }

    fn verifies(&self) -> bool {
        true
    }

    fn change_types(&self) -> Option<Vec<String>> {
        Consistency::change_types()
    }

    fn lookout(&self) -> Option<Arc<dyn Lookout>> {
        Some(self.core.clone())
    }

    fn preview(&mut self, _: &Source<'_>, proposal: &Proposal<'_>) {
        if let Some(consistency) = &mut self.consistency {
            consistency.passes(proposal);
        }
    }

    /// What is refused does not reach the disk.
    fn review(&mut self, source: &Source<'_>, proposal: &Proposal<'_>, judgement: &mut Judgement) {
        self.note_inline(source, proposal).unwrap_or_else(give_up);
        let is_consistent = (judgement.is_consistent)
            .unwrap_or_else(|| self.consistency.get_or_insert_default().passes(proposal));
        match (judgement.is_refused, is_consistent) {
            (true, _) => {}
            (false, false) => self.suspect(source),
            (false, true) => {
                if let Some(followed) = self.volumes.get_mut(source.volume) {
                    followed.verified += u64::from(proposal.scope() == Scope::Commit);
                }
            }
        }
    }

    fn misplaced(&mut self, source: &Source<'_>, _: &Misplaced, judgement: &mut Judgement) {
        if !judgement.is_refused {
            self.suspect(source);
        }
    }

    fn found(&mut self, source: &Source<'_>, finding: &Finding) {
        if matches!(finding, Finding::Damage { .. }) {
            self.suspect(source);
        }
    }

    fn committed(&mut self, source: &Source<'_>, transaction: &Transaction) {
        let followed = self.volumes.get_mut(source.volume);
        let Some(followed) = followed.filter(|_| !self.erasure.shred.is_empty()) else {
            return;
        };
        followed.selection.note(&self.erasure.shred, transaction);
        let deleted = (transaction.operations.iter())
            .filter(|it| matches!(it.action, Action::Delete) && followed.inline.contains(&it.file));
        let lost = deleted.map(|it| {
            (
                Arc::new(Secret::new(it.file, &it.path, &it.stat)),
                it.stat.size,
            )
        });
        let reason = "its content lay within metadata";
        (self.core.book()).report_lost(source.volume, lost.collect(), reason);
    }

    fn settled(&mut self, source: &Source<'_>, view: &View<'_>) {
        self.follow(source, view).unwrap_or_else(give_up);
    }

    fn revisit(&self, source: &Source<'_>) -> Option<Instant> {
        self.volumes.get(source.volume)?.next_check
    }

    /// A volume that goes while it is not attached gives no notice. There are none at all until the
    /// disk is ours.
    fn volumes(&mut self, volumes: &[VolumeStatus]) {
        let mut book = self.core.book();
        let is_gone = |name: &&String| volumes.iter().all(|volume| volume.name != **name);
        let gone = book.ledgers.keys().filter(|_| !volumes.is_empty());
        for volume in Vec::from_iter(gone.filter(is_gone).cloned()) {
            book.abandon(&volume, true, "the volume is gone");
        }
    }

    fn notice(&mut self, source: &Source<'_>, notice: &Notice) {
        let mut book = self.core.book();
        match notice {
            Notice::Attached { .. } | Notice::Resized { .. } => return,
            Notice::Detached | Notice::Unsupported { .. } => {
                book.abandon(source.volume, true, "the file system is gone");
            }
            _ => book.lose_sight(Some(source.volume)),
        }
        self.volumes.remove(source.volume);
        // The room that it keeps counts against the disk's memory.
        self.consistency = None;
    }
}
