//! Decides which policies cannot work, from a disk's volumes and the patterns' matches on them.

use std::collections::HashMap;
use std::mem;

use blksight_introspect::{Condition, Notice, Source, Transaction, View, VolumeStatus};

use super::patterns::{Outcome, Pattern, Search};
use super::{ConfiguredPolicies, InactivePolicy, PolicyStatus};
use crate::Policy;

const BLIND: &str = "the volume is blind";
const NO_JOURNAL: &str = "the file system has no journal, and so no commits to follow";

/// Whether `volume` is a boot partition, swap or unused space, which any ordinary disk may have.
fn is_auxiliary(volume: &VolumeStatus) -> bool {
    let is_usual = |fs| matches!(fs, "vfat" | "swap" | "swsuspend" | "LVM2_member");
    volume.condition == Condition::Unsupported && volume.fs.is_none_or(is_usual)
}

struct AttachedVolume {
    has_commits: bool,
    search: Search,
}

pub(super) struct StatusMonitor {
    policy_status: PolicyStatus,
    configured: ConfiguredPolicies,
    patterns: Vec<Pattern>,
    attached: HashMap<String, AttachedVolume>,
    /// The volumes at the last report. `None` if something has changed since.
    volumes: Option<Vec<VolumeStatus>>,
}

impl StatusMonitor {
    pub(super) fn new(policy_status: PolicyStatus, configured: ConfiguredPolicies) -> Self {
        let lists = [
            ("protect", &configured.protect),
            ("shred", &configured.shred),
            ("watch", &configured.watch),
        ];
        let patterns = lists.into_iter().flat_map(|(policy, globs)| {
            (globs.patterns.iter()).filter_map(move |text| Pattern::new(policy, text))
        });
        Self {
            patterns: patterns.collect(),
            policy_status,
            configured,
            attached: HashMap::new(),
            volumes: None,
        }
    }

    /// The configured policies that act on a volume.
    fn volume_policies(&self) -> impl Iterator<Item = &'static str> {
        let policies = [
            self.configured.enforce.then_some("enforce"),
            (!self.configured.protect.is_empty()).then_some("protect"),
            self.configured.reclaim.then_some("reclaim"),
            (!self.configured.shred.is_empty()).then_some("shred"),
        ];
        policies.into_iter().flatten()
    }

    /// A volume that is between two states keeps its entries from `before`.
    fn inactive_on_volumes(
        &self,
        volumes: &[VolumeStatus],
        before: &[InactivePolicy],
    ) -> Vec<InactivePolicy> {
        let (mut inactive, has_others) = (Vec::new(), !volumes.iter().all(is_auxiliary));
        let is_reported = |volume: &&VolumeStatus| !(has_others && is_auxiliary(volume));
        for volume in volumes.iter().filter(is_reported) {
            for policy in self.volume_policies() {
                let reason = match (volume.condition, self.attached.get(&volume.name)) {
                    (Condition::Unsupported, _) => Some(match volume.fs {
                        Some(fs) => format!("the volume contains {fs}, which is not interpreted"),
                        None => "the volume contains no known file system".into(),
                    }),
                    (Condition::Blind, _) => {
                        let only_refuses = matches!(policy, "enforce" | "protect");
                        let is_safe = only_refuses && self.configured.refuses_when_blind;
                        (!is_safe).then(|| BLIND.into())
                    }
                    (Condition::Attached, Some(attached)) => {
                        (!attached.has_commits).then(|| NO_JOURNAL.into())
                    }
                    _ => (before.iter())
                        .find(|it| it.policy == policy && it.volume.as_ref() == Some(&volume.name))
                        .map(|it| it.reason.clone()),
                };
                let entry =
                    |reason| InactivePolicy::new(policy, reason).on(&volume.name, volume.fs);
                inactive.extend(reason.map(entry));
            }
        }
        inactive
    }

    /// A match on any volume is enough, so a pattern is reported only once all have been searched.
    fn unmatched_patterns(
        &self,
        volumes: &[VolumeStatus],
        before: &[InactivePolicy],
    ) -> Vec<InactivePolicy> {
        let searchable = volumes.iter();
        let searchable = searchable.filter(|it| it.condition != Condition::Unsupported);
        let searches: Vec<_> = searchable
            .map(|volume| Some(&self.attached.get(&volume.name)?.search))
            .collect();
        let unmatched = |(index, pattern): (usize, &Pattern)| {
            let mut suggestion = None;
            for search in searches.iter().flatten() {
                match search.outcome(index) {
                    Outcome::Unmatched(likely) => suggestion = suggestion.or(likely.as_ref()),
                    Outcome::Matched | Outcome::Undecided => return None,
                }
            }
            let text = &pattern.text;
            if searches.iter().any(Option::is_none) {
                let has_pattern = |it: &&InactivePolicy| it.pattern.as_ref() == Some(text);
                let mut before = before.iter().filter(has_pattern);
                return before.find(|it| it.policy == pattern.policy).cloned();
            }
            // With no volume to search, protect and shred are already reported for each volume.
            if searches.is_empty() && (pattern.policy != "watch" || volumes.is_empty()) {
                return None;
            }
            let advice = suggestion.map(|likely| format!("; did you mean {likely}?"));
            let reason = format!("{text} matches no file{}", advice.unwrap_or_default());
            Some(InactivePolicy {
                pattern: Some(text.clone()),
                ..InactivePolicy::new(pattern.policy, reason)
            })
        };
        let patterns = self.patterns.iter().enumerate();
        patterns.filter_map(unmatched).collect()
    }
}

impl Policy for StatusMonitor {
    fn name(&self) -> &'static str {
        "policy_status"
    }

    fn committed(&mut self, source: &Source<'_>, transaction: &Transaction) {
        if let Some(attached) = self.attached.get_mut(source.volume) {
            attached.search.record_commit(&self.patterns, transaction);
        }
    }

    fn settled(&mut self, source: &Source<'_>, view: &View<'_>) {
        let has_commits = view.has_commits();
        let volume = self.attached.entry(source.volume.into());
        let volume = volume.or_insert_with(|| AttachedVolume {
            has_commits,
            search: Search::new(&self.patterns),
        });
        let mut has_changed = mem::replace(&mut volume.has_commits, has_commits) != has_commits;
        has_changed |= volume.search.update(&self.patterns, view);
        self.volumes.take_if(|_| has_changed);
    }

    fn notice(&mut self, source: &Source<'_>, notice: &Notice) {
        if !matches!(notice, Notice::Resized { .. } | Notice::Maintenance) {
            self.attached.remove(source.volume);
            self.volumes = None;
        }
    }

    fn volumes(&mut self, volumes: &[VolumeStatus]) {
        if self.volumes.as_deref() == Some(volumes) {
            return;
        }
        self.volumes = Some(volumes.into());
        let mut state = self.policy_status.lock();
        let before = &state.from_monitor;
        state.from_monitor = [
            self.inactive_on_volumes(volumes, before),
            self.unmatched_patterns(volumes, before),
        ]
        .concat();
        state.accepted.clone_from(&self.configured.accepted);
        state.report();
    }
}
