//! Checks each state of a volume that the tracker has scanned, and commits the consistent ones.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use blksight_introspect::{Notice, Policy, Source, View, VolumeStatus};
use blksight_policies::FullCheck;

use super::{Check, Journal, OPEN_PREFIX};
use crate::lock;

struct JournalPolicy(Arc<Journal>);

impl Journal {
    /// The policy through which the journal sees the volumes.
    pub fn policy(self: &Arc<Self>) -> impl Policy + use<> {
        JournalPolicy(Arc::clone(self))
    }

    /// Why a state cannot be kept as a consistent one. Each scan is checked once.
    fn fault_in(&self, volume: &str, view: &View<'_>) -> Option<String> {
        let scan = view.state_info().scan;
        let last = lock(&self.volumes)
            .get(volume)
            .and_then(|it| it.last_check.clone());
        if let Some(check) = last.filter(|it| it.scan == scan) {
            return check.fault;
        }
        let fault = match view.raid_member_type(&view.bounds()) {
            // Its other copies would not be rolled back.
            Ok(Some(kind)) => Some(format!("it is a {kind}")),
            Err(error) => Some(format!("it cannot be read: {error}")),
            Ok(None) => match FullCheck::of(view, self.options.check_limit) {
                FullCheck::Clean => None,
                FullCheck::Damaged(fault) => Some(format!("it has a fault: {fault}")),
                FullCheck::Unfinished(why) => Some(format!("its check has not finished: {why}")),
            },
        };
        let check = Check {
            scan,
            fault: fault.clone(),
        };
        lock(&self.volumes)
            .entry(volume.into())
            .or_default()
            .last_check = Some(check);
        fault
    }
}

impl Policy for JournalPolicy {
    fn name(&self) -> &'static str {
        "journal"
    }

    fn has_open_transaction(&self, source: &Source<'_>) -> bool {
        !self.0.is_stopping.load(SeqCst) && self.0.bookmark(OPEN_PREFIX, source.volume).is_some()
    }

    fn is_consistent(&mut self, source: &Source<'_>, view: &View<'_>) -> bool {
        self.0.fault_in(source.volume, view).is_none()
    }

    fn settled(&mut self, source: &Source<'_>, view: &View<'_>) {
        let (journal, volume) = (&self.0, source.volume);
        if view.has_commits() {
            // The volume may have had no journal when the last process saw it.
            let is_first = view.state_info().commits == 0;
            if lock(&journal.volumes).remove(volume).is_some() || is_first {
                journal.commit(volume);
            }
            return;
        }
        let fault = journal.fault_in(volume, view);
        let mut volumes = lock(&journal.volumes);
        let problem = &mut volumes.entry(volume.into()).or_default().problem;
        match fault {
            Some(fault) => drop(problem.get_or_insert(fault)),
            None => *problem = None,
        }
        let is_consistent = problem.is_none();
        drop(volumes);
        if is_consistent {
            journal.commit(volume);
        }
        journal.history().wakeup().wake();
    }

    fn notice(&mut self, source: &Source<'_>, notice: &Notice) {
        if matches!(notice, Notice::Unsupported { .. }) {
            lock(&self.0.volumes).remove(source.volume);
            self.0.delete_bookmark(OPEN_PREFIX, source.volume);
        }
    }

    fn volumes(&mut self, volumes: &[VolumeStatus]) {
        let mut listed = lock(&self.0.listed);
        if *listed != volumes {
            *listed = volumes.into();
            lock(&self.0.volumes).retain(|name, _| volumes.iter().any(|it| it.name == *name));
            self.0.history().wakeup().wake();
        }
    }
}
