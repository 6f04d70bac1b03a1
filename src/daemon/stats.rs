//! What has happened to a disk, for `status` and the metrics.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::UNIX_EPOCH;

use blksight_introspect::{Notice, Source, Transaction};
use blksight_policies::{Finding, Policy, Response};

use super::lock;
use super::protocol::Alarm;

const RECENT_ALARMS: usize = 10;

#[derive(Default)]
pub(super) struct Counts {
    pub(super) commits: u64,
    pub(super) unverified: u64,
    /// By policy and action.
    pub(super) violations: BTreeMap<(&'static str, &'static str), u64>,
    /// The volumes on which damage was found, or let through, since they were last scanned.
    pub(super) damaged: BTreeSet<String>,
    /// In seconds since 1970.
    pub(super) last_violation: Option<u64>,
    /// Newest first.
    pub(super) alarms: VecDeque<Alarm>,
}

/// A policy that counts. Clones share the counts, so these outlast a reload.
#[derive(Clone, Default)]
pub(super) struct Stats(Arc<Mutex<Counts>>);

fn now() -> u64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

impl Stats {
    pub(super) fn counts(&self) -> MutexGuard<'_, Counts> {
        lock(&self.0)
    }

    fn alarm(&self, source: &Source<'_>, what: String, message: &str) {
        let alarms = &mut self.counts().alarms;
        alarms.push_front(Alarm {
            time: now(),
            volume: source.volume.into(),
            what,
            message: message.into(),
        });
        alarms.truncate(RECENT_ALARMS);
    }
}

impl Policy for Stats {
    fn name(&self) -> &'static str {
        "stats"
    }

    fn found(&mut self, source: &Source<'_>, finding: &Finding) {
        let is_damage = match finding {
            Finding::Violation(it) => it.policy == "verify" && it.response == Response::Reported,
            other => matches!(other, Finding::Damage { .. }),
        };
        (self.counts().damaged).extend(is_damage.then(|| source.volume.into()));
        match finding {
            Finding::Violation(violation) => {
                let action = violation.response.name();
                self.counts().last_violation = Some(now());
                let key = (violation.policy, action);
                *self.counts().violations.entry(key).or_default() += violation.count;
                let what = format!("{} {action}", violation.rule);
                self.alarm(source, what, &violation.message);
            }
            Finding::Damage { message, .. } => self.alarm(source, "damaged".into(), message),
            Finding::Unverified { reason, .. } => {
                self.counts().unverified += 1;
                self.alarm(source, "unverified".into(), reason);
            }
            _ => {}
        }
    }

    fn committed(&mut self, _: &Source<'_>, _: &Transaction) {
        self.counts().commits += 1;
    }

    fn notice(&mut self, source: &Source<'_>, notice: &Notice) {
        if !matches!(notice, Notice::Resized { .. }) {
            self.counts().damaged.remove(source.volume);
        }
        if let Notice::Blind { reason, .. } = notice {
            self.alarm(source, "blind".into(), reason);
        }
    }
}
