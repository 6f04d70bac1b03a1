//! Decides from a disk's volumes, and from what the patterns match there, what cannot work.

use std::collections::HashMap;
use std::mem;

use blksight_introspect::{Condition, Notice, Source, Transaction, View, VolumeStatus};

use super::patterns::{Outcome, Pattern, Search};
use super::{ConfiguredPolicies, InactivePolicy, PolicyStatus};
use crate::Policy;

const BLIND: &str = "the volume is blind";
const NO_JOURNAL: &str = "the file system has no journal, and so no commits to follow";

/// Whether it is what an ordinary disk has beside its file systems: a boot partition, swap, or
/// unused space.
fn is_auxiliary(volume: &VolumeStatus) -> bool {
    let is_usual = |fs| matches!(fs, "vfat" | "swap" | "swsuspend" | "LVM2_member");
    volume.condition == Condition::Unsupported && volume.fs.is_none_or(is_usual)
}

struct Followed {
    has_commits: bool,
    search: Search,
}

pub(super) struct Survey {
    policy_status: PolicyStatus,
    configured: ConfiguredPolicies,
    patterns: Vec<Pattern>,
    followed: HashMap<String, Followed>,
    /// Those that the last report was made from, unless something has changed since.
    volumes: Option<Vec<VolumeStatus>>,
}

impl Survey {
    pub(super) fn new(policy_status: PolicyStatus, configured: ConfiguredPolicies) -> Self {
        let lists = [
            ("protect", &configured.protect),
            ("shred", &configured.shred),
            ("watch", &configured.watch),
        ];
        let patterns = lists.into_iter().flat_map(|(policy, globs)| {
            (globs.patterns()).filter_map(move |text| Pattern::new(policy, text))
        });
        Self {
            patterns: patterns.collect(),
            policy_status,
            configured,
            followed: HashMap::new(),
            volumes: None,
        }
    }

    /// The policies that act on a volume, each with whether refusing every write fulfils it.
    fn acting(&self) -> impl Iterator<Item = (&'static str, bool)> {
        let configured = &self.configured;
        [
            configured.enforce.then_some(("enforce", true)),
            (!configured.protect.is_empty()).then_some(("protect", true)),
            configured.reclaim.then_some(("reclaim", false)),
            (!configured.shred.is_empty()).then_some(("shred", false)),
        ]
        .into_iter()
        .flatten()
    }

    /// While a volume is between two states, what was said of it `before` stands.
    fn of_volumes(
        &self,
        volumes: &[VolumeStatus],
        before: &[InactivePolicy],
    ) -> Vec<InactivePolicy> {
        let (mut inactive, has_others) = (Vec::new(), !volumes.iter().all(is_auxiliary));
        for volume in volumes
            .iter()
            .filter(|it| !(has_others && is_auxiliary(it)))
        {
            for (policy, is_fulfilled_by_refusal) in self.acting() {
                let reason = match (volume.condition, self.followed.get(&volume.name)) {
                    (Condition::Unsupported, _) => Some(match volume.fs {
                        Some(fs) => format!("the volume holds {fs}, which is not interpreted"),
                        None => "the volume holds no known file system".into(),
                    }),
                    (Condition::Blind, _) => {
                        let is_safe = is_fulfilled_by_refusal && self.configured.refuses_when_blind;
                        (!is_safe).then(|| BLIND.into())
                    }
                    (Condition::Attached, Some(followed)) => {
                        (!followed.has_commits).then(|| NO_JOURNAL.into())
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

    /// A pattern needs a match on one volume only, so all must have been searched to blame it.
    fn of_patterns(
        &self,
        volumes: &[VolumeStatus],
        before: &[InactivePolicy],
    ) -> Vec<InactivePolicy> {
        let searchable = volumes.iter();
        let searchable = searchable.filter(|it| it.condition != Condition::Unsupported);
        let searches: Vec<_> = searchable
            .map(|volume| Some(&self.followed.get(&volume.name)?.search))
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
                let is_it = |it: &&InactivePolicy| it.pattern.as_ref() == Some(text);
                let mut before = before.iter().filter(is_it);
                return before.find(|it| it.policy == pattern.policy).cloned();
            }
            // With no volume to search, the others are reported for each volume.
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

impl Policy for Survey {
    fn name(&self) -> &'static str {
        "policy_status"
    }

    fn committed(&mut self, source: &Source<'_>, transaction: &Transaction) {
        if let Some(followed) = self.followed.get_mut(source.volume) {
            followed.search.note(&self.patterns, transaction);
        }
    }

    fn settled(&mut self, source: &Source<'_>, view: &View<'_>) {
        let has_commits = view.has_commits();
        let mut has_changed = false;
        if !self.followed.contains_key(source.volume) {
            let search = Search::new(&self.patterns);
            let followed = Followed {
                has_commits,
                search,
            };
            self.followed.insert(source.volume.into(), followed);
        }
        if let Some(followed) = self.followed.get_mut(source.volume) {
            has_changed |= mem::replace(&mut followed.has_commits, has_commits) != has_commits;
            has_changed |= followed.search.update(&self.patterns, view);
        }
        self.volumes.take_if(|_| has_changed);
    }

    fn notice(&mut self, source: &Source<'_>, notice: &Notice) {
        if !matches!(notice, Notice::Resized { .. } | Notice::Maintenance) {
            self.followed.remove(source.volume);
            self.volumes = None;
        }
    }

    fn volumes(&mut self, volumes: &[VolumeStatus]) {
        if self.volumes.as_deref() == Some(volumes) {
            return;
        }
        self.volumes = Some(volumes.into());
        let mut state = self.policy_status.lock();
        let before = &state.from_survey;
        state.from_survey = [
            self.of_volumes(volumes, before),
            self.of_patterns(volumes, before),
        ]
        .concat();
        state.accepted.clone_from(&self.configured.accepted);
        state.report();
    }
}
