//! The damage that a volume is known to have, which no later commit is blamed for.

use std::collections::{BTreeSet, HashSet};
use std::ops::Range;

use blksight_introspect::{FileId, RangeSet};

use super::rules::Fault;

/// A correct driver spreads existing damage: a block that is wrongly free gets a second owner, and
/// a link count that is too low frees a file that has a name. So a fault is matched by the file,
/// structure or range that it concerns, and not by its rule.
#[derive(Debug, Default)]
pub(super) struct Baseline {
    /// Inode numbers without the subvolume, since a snapshot has the damage of its source.
    files: HashSet<u64>,
    structures: HashSet<String>,
    ranges: RangeSet,
    /// The offsets of faults whose range is empty.
    points: BTreeSet<u64>,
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
            self.ranges.add(range.clone());
            self.points.extend(range.is_empty().then_some(range.start));
        }
        let has_no_subject =
            fault.file == FileId::NONE && fault.subject.is_none() && fault.range.is_none();
        if has_no_subject || fault.omitted > 0 {
            self.rules.insert(fault.rule.clone());
        }
    }

    pub(super) fn explains(&self, fault: &Fault) -> bool {
        // An empty range, on either side, counts if it is strictly inside the other.
        let overlaps = |range: &Range<u64>| {
            let next = self.ranges.overlapping(range.start..u64::MAX).next();
            let point = self.points.range(range.start.saturating_add(1)..).next();
            next.is_some_and(|(it, ())| it.start < range.end)
                || point.is_some_and(|it| *it < range.end)
        };
        self.files.contains(&fault.file.inode())
            || self.rules.contains(&fault.rule)
            || (fault.subject.as_ref()).is_some_and(|it| self.structures.contains(it))
            || fault.range.as_ref().is_some_and(overlaps)
    }

    /// Forgets a deleted file, since its number will be reused, unless a snapshot may have it.
    pub(super) fn forget(&mut self, file: FileId) {
        if file.subvolume().is_none() {
            self.files.remove(&file.inode());
        }
    }
}
