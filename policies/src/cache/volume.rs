//! One volume's map for classifying requests, and its update at each commit.

use std::collections::BTreeSet;
use std::ops::Range;

use blksight_introspect::{
    Action, Class, DiskMap, DiskOffset, Extent, FileId, FileOperation, Files, Kind, RangeSet, View,
};
use imbl::OrdMap;

use super::classes::{Classes, Label, Matches};
use super::extents::{ByDiskOffset, ByFile};

/// How much data without a known owner is looked up again at a commit, in addition to twice what
/// the commit frees. A Btrfs balance frees an old extent only once the new one has an owner.
const RETRY_BYTES: u64 = 4 << 20;

/// All that a queue thread needs to classify a request. Cloning it is cheap.
#[derive(Clone)]
pub(super) struct Classifier {
    map: DiskMap,
    /// The files that satisfy the conditions of some class.
    matches: OrdMap<FileId, Matches>,
    pub(super) data: ByFile,
    /// One owner for each extent that has none in the block map, such as a shared one.
    shared: ByDiskOffset,
}

impl Classifier {
    /// Calls `visit` with each extent in `bytes`, with its owner filled in, and its label.
    pub(super) fn visit(
        &self,
        classes: &Classes,
        bytes: Range<u64>,
        mut visit: impl FnMut(&Extent, Label),
    ) {
        let mut visit = |extent: Extent| {
            let matches = extent.file.and_then(|file| self.matches.get(&file));
            let label = classes.label(extent.ty.class(), matches.copied().unwrap_or(0));
            visit(&extent, label);
        };
        let (offset, len) = (DiskOffset(bytes.start), bytes.end - bytes.start);
        if let Some(extent) = self.map.single_data_extent(offset, len)
            && !is_ownerless(&extent)
        {
            return visit(extent);
        }
        for extent in self.map.extents(offset, len) {
            let mut rest = Some(extent);
            if is_ownerless(&extent) {
                for owned in self.shared.within(extent.bytes()) {
                    let before = rest.and_then(|rest| rest.within(0..owned.start.0));
                    before.into_iter().chain([owned]).for_each(&mut visit);
                    rest = extent.within(owned.bytes().end..u64::MAX);
                }
            }
            rest.into_iter().for_each(&mut visit);
        }
    }
}

fn is_data(extent: &Extent) -> bool {
    extent.ty.class() == Class::Data
}

fn is_ownerless(extent: &Extent) -> bool {
    is_data(extent) && extent.file.is_none()
}

/// What the transactions since the last update did to files.
#[derive(Default)]
struct FileChanges {
    changed: BTreeSet<FileId>,
    deleted: Vec<FileId>,
    deleted_subvolumes: Vec<FileId>,
    moved_dirs: Vec<FileId>,
}

#[derive(Default)]
pub(super) struct VolumeState {
    pub(super) classifier: Option<Classifier>,
    file_changes: FileChanges,
    /// Data for which no owner has been found.
    unowned: ByDiskOffset,
    /// The disk offset at which the next search for those owners starts.
    retry_from: u64,
}

impl VolumeState {
    pub(super) fn record_operation(&mut self, classes: &Classes, operation: &FileOperation) {
        let (file_changes, file) = (&mut self.file_changes, operation.file);
        file_changes.changed.insert(file);
        match &operation.action {
            Action::Delete => file_changes.deleted.push(file),
            Action::DeleteSubvolume => file_changes.deleted_subvolumes.push(file),
            Action::Rename { old_path, .. } if operation.stat.kind == Kind::Dir => {
                let dirs = [old_path, &operation.path];
                let mut globs = classes.globs();
                if globs.any(|globs| dirs.iter().any(|dir| globs.may_match_below(dir))) {
                    file_changes.moved_dirs.push(file);
                }
            }
            _ => {}
        }
    }

    /// Returns the ranges whose label may have changed, or `None` if nothing has happened.
    pub(super) fn update(&mut self, classes: &Classes, view: &View<'_>) -> Option<RangeSet> {
        let (map, mut file_changes) = (view.map(), std::mem::take(&mut self.file_changes));
        let changes = map.changes_since(self.classifier.as_ref().map(|classifier| &classifier.map));
        let extents = || changes.lost.iter().chain(&changes.gained);
        if extents().next().is_none() && file_changes.changed.is_empty() {
            // After a scan the two maps are equal but share no memory, so they are slow to compare.
            self.classifier.as_mut()?.map = map;
            return None;
        }
        let mut classifier = self.classifier.take().unwrap_or_else(|| Classifier {
            map: map.clone(),
            matches: OrdMap::new(),
            data: ByFile::default(),
            shared: ByDiskOffset::default(),
        });
        classifier.map = map;
        let mut touched: Vec<_> = extents().map(Extent::bytes).collect();
        let owners = extents().filter_map(|it| it.file);
        file_changes.changed.extend(owners);

        let mut retry_bytes = RETRY_BYTES;
        for lost in changes.lost.iter().filter(|it| is_data(it)) {
            retry_bytes = retry_bytes.saturating_add(2 * lost.len);
            classifier.data.remove(lost);
            if is_ownerless(lost) {
                self.unowned.remove(lost.bytes());
                for owned in classifier.shared.remove(lost.bytes()) {
                    classifier.data.remove(&owned);
                    file_changes.changed.extend(owned.file);
                }
            }
        }
        let mut ownerless = classifier.disown_deleted(&mut file_changes);
        for gained in changes.gained.iter().filter(|it| is_data(it)) {
            classifier.data.insert(gained);
            ownerless.extend(is_ownerless(gained).then_some(*gained));
        }
        ownerless.extend(self.take_retries(retry_bytes));

        let has_file_conditions = classes.have_file_conditions();
        if has_file_conditions || !ownerless.is_empty() {
            let result = view.files(|files| {
                for owned in self.find_owners(files, ownerless) {
                    classifier.shared.insert(owned);
                    classifier.data.insert(&owned);
                    file_changes.changed.extend(owned.file);
                    touched.push(owned.bytes());
                }
                if has_file_conditions {
                    classifier.rematch(classes, files, file_changes, &mut touched);
                }
            });
            if let Err(error) = result {
                tracing::warn!("some files keep their old cache classes: {error}");
            }
        }
        self.classifier = Some(classifier);
        Some(touched.into_iter().collect())
    }

    /// Takes about `bytes` of the unowned data, round robin.
    fn take_retries(&mut self, mut bytes: u64) -> Vec<Extent> {
        let mut taken = Vec::new();
        while bytes > 0
            && let Some(next) = self.unowned.next(self.retry_from).or(self.unowned.next(0))
        {
            taken.extend(self.unowned.remove(next.bytes()));
            (bytes, self.retry_from) = (bytes.saturating_sub(next.len), next.bytes().end);
        }
        taken
    }

    fn find_owners(&mut self, files: &Files<'_>, ownerless: Vec<Extent>) -> Vec<Extent> {
        let parts = |data| files.split_by_owner(&data).unwrap_or_else(|_| vec![data]);
        let parts = ownerless.into_iter().flat_map(parts);
        let (owned, unowned): (Vec<_>, Vec<_>) = parts.partition(|part| part.file.is_some());
        unowned.into_iter().for_each(|it| self.unowned.insert(it));
        owned
    }
}

impl Classifier {
    /// Returns the shared data of deleted files, without its owner: another file may still use it.
    fn disown_deleted(&mut self, file_changes: &mut FileChanges) -> Vec<Extent> {
        for top in &file_changes.deleted_subvolumes {
            let first = FileId::from_bits(top.to_bits() & !u128::from(u64::MAX));
            let is_inside = |file: &FileId| file.subvolume() == top.subvolume();
            let matching = self.matches.range(first..).map(|(file, _)| *file);
            file_changes.changed.extend(matching.take_while(is_inside));
            let after = |file: &FileId| {
                let next = FileId::from_bits(file.to_bits().checked_add(1)?);
                self.data.next_file(next)
            };
            let with_data = std::iter::successors(self.data.next_file(first), after);
            file_changes.deleted.extend(with_data.take_while(is_inside));
        }
        let deleted = file_changes.deleted.iter();
        let ranges: Vec<_> = deleted.flat_map(|&file| self.data.all(file)).collect();
        let released = ranges.into_iter().flat_map(|it| self.shared.remove(it));
        let mut released: Vec<_> = released.collect();
        for extent in &mut released {
            self.data.remove(extent);
            extent.file = None;
        }
        released
    }

    fn rematch(
        &mut self,
        classes: &Classes,
        files: &mut Files<'_>,
        mut file_changes: FileChanges,
        touched: &mut Vec<Range<u64>>,
    ) {
        for dir in file_changes.moved_dirs {
            file_changes.changed.extend(files.below(dir));
        }
        for file in file_changes.changed {
            // Verification reports damage. Here a damaged file only loses its class.
            let matches = classes.matches(files, file).unwrap_or(0);
            if self.matches.get(&file).copied().unwrap_or(0) != matches {
                match matches {
                    0 => self.matches.remove(&file),
                    _ => self.matches.insert(file, matches),
                };
                touched.extend(self.data.all(file));
            }
        }
    }
}
