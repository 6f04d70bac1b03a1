//! What is known of one volume's blocks, and how a commit changes that.

use std::collections::BTreeSet;
use std::ops::Range;

use blksight_introspect::{
    Action, Class, DiskMap, DiskOffset, Extent, FileId, FileOperation, Files, Kind, View,
};
use imbl::OrdMap;

use super::classes::{Classes, Label, Matches};
use super::extents::{ByFile, ByPlace};

/// How much data without a holder is looked at again in a commit, besides twice what it frees.
/// A balance frees each old extent no sooner than the new one has a holder.
const RETRY_BYTES: u64 = 4 << 20;

/// All that a queue's thread needs to classify a request. A clone costs nothing.
#[derive(Clone)]
pub(super) struct Known {
    map: DiskMap,
    /// The files that meet the conditions of some class.
    matches: OrdMap<FileId, Matches>,
    pub(super) data: ByFile,
    /// A holder for the data that has no owner in the map.
    shared: ByPlace,
}

impl Known {
    /// The uses of some bytes, with holders filled in, and their classes.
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
        if let Some(extent) = self.map.sole_data(offset, len)
            && !is_ownerless(&extent)
        {
            return visit(extent);
        }
        for extent in self.map.extents(offset, len) {
            let mut rest = Some(extent);
            if is_ownerless(&extent) {
                for held in self.shared.within(extent.bytes()) {
                    let before = rest.and_then(|rest| rest.within(0..held.start.0));
                    before.into_iter().chain([held]).for_each(&mut visit);
                    rest = extent.within(held.bytes().end..u64::MAX);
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
struct News {
    changed: BTreeSet<FileId>,
    deleted: Vec<FileId>,
    deleted_subvolumes: Vec<FileId>,
    moved_dirs: Vec<FileId>,
}

#[derive(Default)]
pub(super) struct Followed {
    pub(super) known: Option<Known>,
    news: News,
    /// Data for which no holder has been found.
    unheld: ByPlace,
    /// Where the next search for its holders starts.
    retry_from: u64,
}

impl Followed {
    pub(super) fn note(&mut self, classes: &Classes, operation: &FileOperation) {
        let (news, file) = (&mut self.news, operation.file);
        news.changed.insert(file);
        match &operation.action {
            Action::Delete => news.deleted.push(file),
            Action::DeleteSubvolume => news.deleted_subvolumes.push(file),
            Action::Rename { old_path, .. } if operation.stat.kind == Kind::Dir => {
                let dirs = [old_path, &operation.path];
                let mut globs = classes.globs();
                if globs.any(|globs| dirs.iter().any(|dir| globs.may_match_below(dir))) {
                    news.moved_dirs.push(file);
                }
            }
            _ => {}
        }
    }

    /// Catches up with the disk. Returns the bytes whose class may have changed, or `None` if
    /// nothing has happened.
    pub(super) fn update(&mut self, classes: &Classes, view: &View<'_>) -> Option<Vec<Range<u64>>> {
        let (map, mut news) = (view.map(), std::mem::take(&mut self.news));
        let changes = map.changes_since(self.known.as_ref().map(|known| &known.map));
        let extents = || changes.lost.iter().chain(&changes.gained);
        if extents().next().is_none() && news.changed.is_empty() {
            // After a scan the two are equal and share nothing, which makes them slow to compare.
            self.known.as_mut()?.map = map;
            return None;
        }
        let mut known = self.known.take().unwrap_or_else(|| Known {
            map: map.clone(),
            matches: OrdMap::new(),
            data: ByFile::default(),
            shared: ByPlace::default(),
        });
        known.map = map;
        let mut touched: Vec<_> = extents().map(Extent::bytes).collect();
        news.changed.extend(extents().filter_map(|it| it.file));

        let mut retry_bytes = RETRY_BYTES;
        for lost in changes.lost.iter().filter(|it| is_data(it)) {
            retry_bytes = retry_bytes.saturating_add(2 * lost.len);
            known.data.remove(lost);
            if is_ownerless(lost) {
                self.unheld.cut(lost.bytes());
                for held in known.shared.cut(lost.bytes()) {
                    known.data.remove(&held);
                    news.changed.extend(held.file);
                }
            }
        }
        let mut ownerless = known.release(&mut news);
        for gained in changes.gained.iter().filter(|it| is_data(it)) {
            known.data.insert(gained);
            ownerless.extend(is_ownerless(gained).then_some(*gained));
        }
        ownerless.extend(self.retries(retry_bytes));

        let is_about_files = classes.are_about_files();
        if is_about_files || !ownerless.is_empty() {
            let asked = view.files(|files| {
                for held in self.find_holders(files, ownerless) {
                    known.shared.insert(held);
                    known.data.insert(&held);
                    news.changed.extend(held.file);
                    touched.push(held.bytes());
                }
                if is_about_files {
                    known.rematch(classes, files, news, &mut touched);
                }
            });
            if let Err(error) = asked {
                tracing::warn!("some files keep their old cache classes: {error}");
            }
        }
        self.known = Some(known);
        Some(touched)
    }

    /// Takes the next `bytes` or so of the data that had no holder, going round.
    fn retries(&mut self, mut bytes: u64) -> Vec<Extent> {
        let mut taken = Vec::new();
        while bytes > 0
            && let Some(next) = self.unheld.next(self.retry_from).or(self.unheld.next(0))
        {
            taken.extend(self.unheld.cut(next.bytes()));
            (bytes, self.retry_from) = (bytes.saturating_sub(next.len), next.bytes().end);
        }
        taken
    }

    fn find_holders(&mut self, files: &Files<'_>, ownerless: Vec<Extent>) -> Vec<Extent> {
        let parts = |data| files.holders(&data).unwrap_or_else(|_| vec![data]);
        let parts = ownerless.into_iter().flat_map(parts);
        let (held, unheld): (Vec<_>, Vec<_>) = parts.partition(|part| part.file.is_some());
        unheld.into_iter().for_each(|it| self.unheld.insert(it));
        held
    }
}

impl Known {
    /// Takes their shared data from the files that went. Another file may hold it still.
    fn release(&mut self, news: &mut News) -> Vec<Extent> {
        for top in &news.deleted_subvolumes {
            let first = FileId::from_bits(top.to_bits() & !u128::from(u64::MAX));
            let is_inside = |file: &FileId| file.subvolume() == top.subvolume();
            let matching = self.matches.range(first..).map(|(file, _)| *file);
            news.changed.extend(matching.take_while(is_inside));
            let after = |file: &FileId| {
                let next = FileId::from_bits(file.to_bits().checked_add(1)?);
                self.data.next_file(next)
            };
            let with_data = std::iter::successors(self.data.next_file(first), after);
            news.deleted.extend(with_data.take_while(is_inside));
        }
        let places = news.deleted.iter().flat_map(|&file| self.data.all(file));
        let places: Vec<_> = places.collect();
        let mut released = Vec::new();
        for mut held in places.into_iter().flat_map(|bytes| self.shared.cut(bytes)) {
            self.data.remove(&held);
            held.file = None;
            released.push(held);
        }
        released
    }

    fn rematch(
        &mut self,
        classes: &Classes,
        files: &mut Files<'_>,
        mut news: News,
        touched: &mut Vec<Range<u64>>,
    ) {
        for dir in news.moved_dirs {
            news.changed.extend(files.below(dir));
        }
        for file in news.changed {
            // Damage is for verification to report. Here it costs the file only its class.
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
