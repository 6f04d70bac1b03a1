//! The damage that a volume is known to have, which no later commit is blamed for.

use std::collections::{BTreeMap, HashSet};

use blksight_introspect::FileId;

use super::rules::Fault;

/// A correct driver spreads existing damage: a block that is wrongly free gets a second owner, and
/// a link count that is too low frees a file that has a name. So a fault is matched by the file,
/// structure or range that it concerns, and not by its rule.
#[derive(Debug, Default)]
pub(super) struct Baseline {
    /// Inode numbers without the subvolume, since a snapshot has the damage of its source.
    files: HashSet<u64>,
    structures: HashSet<String>,
    /// The ends of ranges that do not touch, by their starts.
    ranges: BTreeMap<u64, u64>,
    /// Rules whose faults concern nothing in particular, or were too many to list.
    rules: HashSet<String>,
    /// The check of the state did not finish, so the volume may have any damage.
    pub(super) is_partial: bool,
}

impl Baseline {
    pub(super) fn add(&mut self, fault: &Fault) {
        self.files
            .extend((fault.file != FileId::NONE).then(|| fault.file.inode()));
        self.structures.extend(fault.subject.clone());
        if let Some(range) = &fault.range {
            let (mut start, mut end) = (range.start, range.end.max(range.start));
            while let Some((&from, &to)) = self
                .ranges
                .range(..=end)
                .next_back()
                .filter(|(_, to)| **to >= start)
            {
                self.ranges.remove(&from);
                (start, end) = (start.min(from), end.max(to));
            }
            self.ranges.insert(start, end);
        }
        let has_no_subject =
            fault.file == FileId::NONE && fault.subject.is_none() && fault.range.is_none();
        if has_no_subject || fault.omitted > 0 {
            self.rules.insert(fault.rule.clone());
        }
    }

    pub(super) fn explains(&self, fault: &Fault) -> bool {
        let meets = |range: &std::ops::Range<u64>| {
            self.ranges
                .range(..range.end)
                .next_back()
                .is_some_and(|(_, end)| *end > range.start)
        };
        self.files.contains(&fault.file.inode())
            || self.rules.contains(&fault.rule)
            || fault
                .subject
                .as_ref()
                .is_some_and(|subject| self.structures.contains(subject))
            || fault.range.as_ref().is_some_and(meets)
    }

    /// Forgets a deleted file, since its number will be reused, unless a snapshot may have it.
    pub(super) fn forget(&mut self, file: FileId) {
        if file.subvolume().is_none() {
            self.files.remove(&file.inode());
        }
    }
}
