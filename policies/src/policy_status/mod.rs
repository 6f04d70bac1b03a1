//! Reports the configured policies that cannot work, so that none fails silently.

mod monitor;
mod patterns;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{DiskEvents, Globs, Policy};

/// The policies that a disk is configured with.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ConfiguredPolicies {
    /// Whether corrupt commits are to be refused.
    pub enforce: bool,
    /// The files to protect.
    pub protect: Globs,
    /// The files to shred.
    pub shred: Globs,
    /// The files whose changes are reported as events.
    pub watch: Globs,
    /// Whether freed blocks are to be discarded.
    pub reclaim: bool,
    /// Whether a blind volume refuses writes, so that nothing on it can change unverified.
    pub refuses_when_blind: bool,
    /// The volumes and patterns that are not to be reported.
    pub accepted: Vec<String>,
}

/// A configured policy that does not work.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct InactivePolicy {
    /// One of [`PolicyStatus::POLICIES`], `history`, `journal` or `writeback`.
    pub policy: String,
    /// The affected volume. `None` if the whole disk is affected.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub volume: Option<String>,
    /// The pattern that matches no file, as it was written.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pattern: Option<String>,
    /// A human-readable explanation.
    pub reason: String,
    #[serde(skip)]
    fs: Option<&'static str>,
}

impl InactivePolicy {
    /// One that concerns the whole disk.
    pub fn new(policy: &str, reason: String) -> Self {
        Self {
            policy: policy.into(),
            volume: None,
            pattern: None,
            reason,
            fs: None,
        }
    }

    /// Makes it concern one volume.
    #[must_use]
    pub fn on(self, volume: &str, fs: Option<&'static str>) -> Self {
        let volume = Some(volume.into());
        Self { volume, fs, ..self }
    }

    fn key(&self) -> Key {
        let (volume, pattern) = (self.volume.clone(), self.pattern.clone());
        (self.policy.clone(), volume, pattern)
    }
}

/// A policy, a volume and a pattern.
type Key = (String, Option<String>, Option<String>);

/// Which of a disk's policies are inactive. It outlives the policies, so a reload repeats no event.
#[derive(Clone)]
pub struct PolicyStatus(Arc<Mutex<State>>);

struct State {
    events: DiskEvents,
    accepted: Vec<String>,
    from_monitor: Vec<InactivePolicy>,
    from_eraser: Vec<InactivePolicy>,
    /// For each policy that reports for itself.
    from_others: BTreeMap<&'static str, Vec<InactivePolicy>>,
    reported: BTreeMap<Key, InactivePolicy>,
}

impl PolicyStatus {
    /// The policies that can be inactive.
    pub const POLICIES: [&str; 5] = ["enforce", "protect", "reclaim", "shred", "watch"];

    /// Creates a status that emits `policy.inactive` and `policy.active` to `events`.
    pub fn new(events: DiskEvents) -> Self {
        Self(Arc::new(Mutex::new(State {
            events,
            accepted: Vec::new(),
            from_monitor: Vec::new(),
            from_eraser: Vec::new(),
            from_others: BTreeMap::new(),
            reported: BTreeMap::new(),
        })))
    }

    /// Returns the policy that monitors whether the `configured` policies can work.
    pub fn policy(&self, configured: ConfiguredPolicies) -> impl Policy + use<> {
        monitor::StatusMonitor::new(self.clone(), configured)
    }

    /// The policies that are currently inactive.
    pub fn inactive(&self) -> Vec<InactivePolicy> {
        self.lock().reported.values().cloned().collect()
    }

    /// Says why a policy that concerns the whole disk does not work, or that it does.
    pub fn set_failure(&self, policy: &'static str, reason: Option<String>) {
        let inactive = reason.map(|reason| InactivePolicy::new(policy, reason));
        self.set_inactive(policy, inactive.into_iter().collect());
    }

    /// Replaces what a policy has reported of itself.
    pub fn set_inactive(&self, policy: &'static str, inactive: Vec<InactivePolicy>) {
        let mut state = self.lock();
        let before = state.from_others.entry(policy).or_default();
        if *before != inactive {
            *before = inactive;
            state.report();
        }
    }

    pub(crate) fn set_from_eraser(&self, inactive: Vec<InactivePolicy>) {
        let mut state = self.lock();
        if state.from_eraser != inactive {
            state.from_eraser = inactive;
            state.report();
        }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    /// Emits an event for each change since the last report.
    fn report(&mut self) {
        let is_accepted = |it: &InactivePolicy| {
            (it.volume.iter().chain(&it.pattern)).any(|name| self.accepted.contains(name))
        };
        let others = (self.from_monitor.iter()).chain(self.from_others.values().flatten());
        let all = (self.from_eraser.iter()).chain(others.filter(|it| !is_accepted(it)));
        let now: BTreeMap<_, _> = all.map(|it| (it.key(), it.clone())).collect();
        for (key, was) in &self.reported {
            if !now.contains_key(key) {
                let reason = format!("this no longer applies: {}", was.reason);
                self.emit("policy.active", was, reason);
            }
        }
        for (key, is) in &now {
            if self.reported.get(key) != Some(is) {
                self.emit("policy.inactive", is, is.reason.clone());
            }
        }
        self.reported = now;
    }

    fn emit(&self, event: &'static str, about: &InactivePolicy, reason: String) {
        let mut fields = json!({ "policy": about.policy });
        if let Some(pattern) = &about.pattern {
            fields["pattern"] = json!(pattern);
        }
        fields["reason"] = json!(reason);
        let volume = about.volume.as_deref().map(|name| (name, about.fs));
        self.events.emit(volume, event, fields);
    }
}
