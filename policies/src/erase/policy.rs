//! The policy that marks the blocks of matching files, and records what each commit frees.

use std::collections::{HashMap, HashSet};
use std::mem;
use std::sync::Arc;
use std::time::Instant;

use blksight_introspect::{
    Action, Budget, FileId, Kind, MisplacedWrite, Notice, Proposal, RangeSet, Result, Scope,
    Source, Transaction, View, VolumeStatus, WriteFilter,
};

use super::pending::ShredTarget;
use super::state::{EraseState, WHOLE_DISK};
use super::transition::Transition;
use super::{Erasure, Shared};
use crate::selection::{Selection, ignore_damage};
use crate::verify::{Consistency, FullCheck};
use crate::{Finding, Judgement, Policy};

struct VolumeState {
    selection: Selection,
    /// The matching files that the commits under review delete, and whose content is inline.
    deleted_inline: HashSet<FileId>,
    /// How many commits have passed the rules since the volume last settled.
    verified: u64,
    next_check: Option<Instant>,
}

pub(super) struct ErasePolicy {
    shared: Arc<Shared>,
    erasure: Arc<Erasure>,
    volumes: HashMap<String, VolumeState>,
    /// `None` until a review shows that no other policy runs the rules.
    consistency: Option<Consistency>,
}

impl ErasePolicy {
    pub(super) fn new(shared: Arc<Shared>, erasure: Erasure) -> Self {
        Self {
            shared,
            erasure: Arc::new(erasure),
            volumes: HashMap::new(),
            consistency: None,
        }
    }

    fn update(&mut self, source: &Source<'_>, view: &View<'_>) -> Result<()> {
        let (shared, erasure) = (&self.shared, &self.erasure);
        let volume = self.volumes.entry(source.volume.into());
        let volume = volume.or_insert_with(|| VolumeState {
            selection: Selection::new(&erasure.shred),
            deleted_inline: HashSet::new(),
            verified: 0,
            next_check: None,
        });
        let update = volume.selection.update(view)?;
        let readiness = |state: &EraseState| {
            let work = state.work_lists.get(source.volume)?;
            let reused = work.reused.sums.len();
            Some((work.commit_count, work.is_stopped(), work.is_final, reused))
        };
        let mut state = shared.state();
        let before = readiness(&state);
        let replaced = mem::replace(&mut state.erasure, Arc::clone(erasure));
        let verified = mem::take(&mut volume.verified);
        let transition = Transition::plan(&mut state, source, view, verified);
        drop(state);
        let may_have_work = transition.rereads_homes() || !Arc::ptr_eq(&replaced, erasure);
        let transition = transition.read(view)?;

        let fallbacks = view.state_info().fallbacks * u64::from(erasure.keeps_fallbacks);
        let mut state = shared.state();
        let is_shared = shared.backing.is_shared();
        if !transition.apply(&mut state, source.volume, view, fallbacks, is_shared) {
            return Ok(());
        }
        volume.deleted_inline.clear();
        for (file, found) in update.files {
            let Some((found, work)) = found.zip(state.work_lists.get_mut(source.volume)) else {
                continue;
            };
            let target = Arc::new(ShredTarget::new(file, &found.path, &found.stat));
            let unwritten = RangeSet::from_iter(found.content.unwritten);
            for bytes in found.content.blocks {
                (unwritten.gaps(bytes.clone())).for_each(|it| shared.backing.set_marked(it, true));
                work.mark(bytes, &target);
            }
        }

        let state_id = (view.state_info().scan, view.state_info().commits);
        let now = source.clock.now();
        let next_check = |state: &EraseState| {
            let work = state.work_lists.get(source.volume)?;
            let has_work = !work.freed.is_empty() || !work.reused.sums.is_empty();
            work.health.next_check(state_id, has_work, now)
        };
        if next_check(&state).is_some_and(|due| due <= now) {
            drop(state);
            let result = FullCheck::of(view, erasure.check_limit);
            state = shared.state();
            if let Some(work) = state.work_lists.get_mut(source.volume) {
                work.health
                    .record_check(state_id, result, now, source.clock.now());
                // What was freed since the last clean state may have been freed by mistake.
                if work.health.is_damaged() {
                    let lost = work.drop_freed(WHOLE_DISK);
                    state.report_lost(source.volume, lost, "the file system was found damaged");
                }
            }
        }
        volume.next_check = next_check(&state);
        state.save();
        state.report_inactive();
        if may_have_work || readiness(&state) != before {
            shared.wake();
        }
        Ok(())
    }

    fn find_inline(&mut self, source: &Source<'_>, proposal: &Proposal<'_>) -> Result<()> {
        let (volume, shred) = (self.volumes.get_mut(source.volume), &self.erasure.shred);
        let Some(volume) = volume.filter(|_| !shred.is_empty()) else {
            return Ok(());
        };
        let found = proposal.before(|files| {
            for operation in proposal.operations() {
                let file = operation.file;
                if matches!(operation.action, Action::Delete | Action::Unlink)
                    && operation.stat.kind == Kind::File
                    && volume.selection.matcher.matches(&operation.path)
                    && ignore_damage(files.content(file))?.is_inline
                {
                    volume.deleted_inline.insert(file);
                }
            }
            Ok(())
        });
        found.unwrap_or(Ok(()))
    }

    /// Stops erasing until the whole state has been checked.
    fn suspect(&self, source: &Source<'_>) {
        let mut state = self.shared.state();
        if let Some(work) = state.work_lists.get_mut(source.volume) {
            work.health.suspect();
            state.pause(Some(source.volume));
        }
    }
}

fn fail_volume(error: blksight_introspect::Error) {
    Budget::fail_step(format!("the blocks to erase cannot be determined: {error}"));
}

impl Policy for ErasePolicy {
    fn name(&self) -> &'static str {
        "erase"
    }

    fn verifies(&self) -> bool {
        true
    }

    fn change_types(&self) -> Option<Vec<String>> {
        Consistency::change_types()
    }

    fn lookout(&self) -> Option<Arc<dyn WriteFilter>> {
        Some(self.shared.clone())
    }

    fn preview(&mut self, _: &Source<'_>, proposal: &Proposal<'_>) {
        if let Some(consistency) = &mut self.consistency {
            consistency.passes(proposal);
        }
    }

    /// A refused commit does not reach the disk, so it is no reason to suspect the volume.
    fn review(&mut self, source: &Source<'_>, proposal: &Proposal<'_>, judgement: &mut Judgement) {
        self.find_inline(source, proposal)
            .unwrap_or_else(fail_volume);
        let is_consistent = (judgement.is_consistent)
            .unwrap_or_else(|| self.consistency.get_or_insert_default().passes(proposal));
        match (judgement.is_refused(), is_consistent) {
            (true, _) => {}
            (false, false) => self.suspect(source),
            (false, true) => {
                if let Some(volume) = self.volumes.get_mut(source.volume) {
                    volume.verified += u64::from(proposal.scope() == Scope::Commit);
                }
            }
        }
    }

    fn misplaced(&mut self, source: &Source<'_>, _: &MisplacedWrite, judgement: &mut Judgement) {
        if !judgement.is_refused() {
            self.suspect(source);
        }
    }

    fn found(&mut self, source: &Source<'_>, finding: &Finding) {
        if matches!(finding, Finding::Damage { .. }) {
            self.suspect(source);
        }
    }

    fn committed(&mut self, source: &Source<'_>, transaction: &Transaction) {
        let (volume, shred) = (self.volumes.get_mut(source.volume), &self.erasure.shred);
        let Some(volume) = volume.filter(|_| !shred.is_empty()) else {
            return;
        };
        volume.selection.record_commit(transaction);
        let inline = &volume.deleted_inline;
        let deleted = (transaction.operations.iter())
            .filter(|it| matches!(it.action, Action::Delete) && inline.contains(&it.file));
        let lost = deleted.map(|it| {
            let target = ShredTarget::new(it.file, &it.path, &it.stat);
            (Arc::new(target), it.stat.size)
        });
        let reason = "its content was stored within metadata";
        (self.shared.state()).report_lost(source.volume, lost.collect(), reason);
    }

    fn settled(&mut self, source: &Source<'_>, view: &View<'_>) {
        self.update(source, view).unwrap_or_else(fail_volume);
    }

    fn revisit(&self, source: &Source<'_>) -> Option<Instant> {
        self.volumes.get(source.volume)?.next_check
    }

    /// Drops the work of volumes that vanished while not attached, which gives no notice. The list
    /// is empty until this daemon owns the disk.
    fn volumes(&mut self, volumes: &[VolumeStatus]) {
        let mut state = self.shared.state();
        let is_gone = |name: &&String| volumes.iter().all(|volume| volume.name != **name);
        let gone = state.work_lists.keys().filter(|_| !volumes.is_empty());
        for volume in Vec::from_iter(gone.filter(is_gone).cloned()) {
            state.abandon(&volume, true, "the volume is gone");
        }
    }

    fn notice(&mut self, source: &Source<'_>, notice: &Notice) {
        let mut state = self.shared.state();
        match notice {
            Notice::Attached { .. } | Notice::Resized { .. } => return,
            Notice::Detached | Notice::Unsupported { .. } => {
                state.abandon(source.volume, true, "the file system is gone");
            }
            _ => state.pause(Some(source.volume)),
        }
        self.volumes.remove(source.volume);
        // Its scratch memory counts against the disk's memory limit.
        self.consistency = None;
    }
}
