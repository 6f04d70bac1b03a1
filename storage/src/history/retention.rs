//! Drops points that are too old or do not fit, and removes the saved blocks that no point needs.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{io, mem};

use roaring::RoaringBitmap;

use super::History;
use super::archive::Archive;
use super::catalog::{PointState, Record, Walk};
use super::segment::{self, Content, Entry, MAX_ENTRIES, Segment};
use crate::host::{SECOND, nanoseconds};
use crate::sync::lock;
use crate::to_usize;

/// The most free space that is left to compaction and to other files.
const MAX_RESERVE: u64 = 512 << 20;

/// Which segments a compaction rewrites.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Effort {
    /// Those of which a quarter or more is dead.
    Normal,
    /// All that have a dead entry.
    Full,
}

/// Replays the points and the entries in order, to find the entries that some point needs.
struct Liveness {
    walk: Walk,
    unneeded: RoaringBitmap,
    /// The blocks that may have become needed since the last retained point.
    candidates: RoaringBitmap,
}

impl Liveness {
    fn take_points(&mut self, last: u64) -> io::Result<()> {
        while let Some(point) = self.walk.next_until(last)? {
            self.candidates |= point.flipped;
            if point.slot.state != PointState::Dropped {
                self.unneeded -= mem::take(&mut self.candidates) - point.unused;
            }
        }
        Ok(())
    }

    /// The live ones of a segment's entries, from the oldest.
    fn live(&mut self, mut entries: Vec<Entry>) -> io::Result<Vec<Entry>> {
        entries.sort_by_key(|entry| entry.epoch);
        let mut live = Vec::new();
        for epoch in entries.chunk_by(|a, b| a.epoch == b.epoch) {
            self.take_points(epoch[0].epoch)?;
            for entry in epoch {
                if self.unneeded.insert_range(entry.blocks()) > 0 {
                    self.candidates.insert_range(entry.blocks());
                    live.push(*entry);
                }
            }
        }
        self.unneeded.optimize();
        Ok(live)
    }
}

/// Adjacent segments that are to be replaced by one.
#[derive(Default)]
struct Group {
    /// Each with the entries to keep.
    members: Vec<(Arc<Segment>, Vec<Entry>)>,
    bytes: u64,
    entries: usize,
    has_changes: bool,
}

impl History {
    pub(super) fn segment_size(&self) -> u64 {
        (self.budget.load(Relaxed) / 32).clamp(64 << 10, 64 << 20)
    }

    /// Sets the budget from the limit and the free space. Returns the files' size and the budget.
    pub(super) fn update_budget(&self) -> io::Result<(u64, u64)> {
        let size = self.with_archive(|archive| Ok(archive.size()))?;
        let room = size.saturating_add(self.host.free_space().unwrap_or(u64::MAX));
        let budget = (room - (room / 8).min(MAX_RESERVE)).min(lock(&self.retention).size);
        self.budget.store(budget, Relaxed);
        self.is_over_budget.store(size > budget, Relaxed);
        Ok((size, budget))
    }

    /// Drops points before their time, and reports that.
    pub(super) fn drop_early(
        &self,
        archive: &mut Archive,
        numbers: Vec<u64>,
        reason: &str,
    ) -> io::Result<()> {
        if let Some((first, last)) = numbers.first().copied().zip(numbers.last().copied()) {
            archive.drop_points(numbers)?;
            self.report_loss(reason.into(), Some((first, last)));
        }
        Ok(())
    }

    /// Expires old points, and makes room. Returns when to call again.
    pub(super) fn compact_if_due(&self) -> Duration {
        let (mut due, now) = (lock(&self.compaction), self.host.now());
        let keep = nanoseconds(lock(&self.retention).keep);
        // A compaction reads every index, so points expire in batches.
        let period = (keep / 100).clamp(SECOND, 3600 * SECOND);
        let needs_compaction = self.with_archive(|archive| {
            if archive.needs_compaction || now >= *due || *due - now > period {
                *due = now + period;
                let expired = expired(archive, now.saturating_sub(keep));
                archive.drop_points(expired)?;
            }
            Ok(archive.needs_compaction)
        });
        let Ok(needs_compaction) = needs_compaction else {
            return Duration::MAX;
        };
        if needs_compaction {
            let _ = self.compact(Effort::Normal);
        }
        let _ = self.fit_in_budget();
        Duration::from_nanos(due.saturating_sub(now))
    }

    /// For a writer that finds the history over its budget.
    pub(super) fn make_room(&self) {
        let _compaction = lock(&self.compaction);
        let _ = self.fit_in_budget();
        self.is_over_budget.store(false, Relaxed);
    }

    /// From 90% of the budget, drops unnamed points down to 80%, and then named ones down to 90%.
    fn fit_in_budget(&self) -> io::Result<()> {
        let (mut size, budget) = self.update_budget()?;
        let (high, low) = (budget / 10 * 9, budget / 10 * 8);
        if size <= high || self.with_archive(|it| Ok(it.catalog.rollback.is_some()))? {
            return Ok(());
        }
        let reason = match budget < lock(&self.retention).size {
            true => "the history's file system is full",
            false => "the history has reached its history_size",
        };
        let mut effort = Effort::Normal;
        while size > low {
            let is_finished = self.with_archive(|archive| {
                let named: BTreeSet<_> = archive.catalog.names.values().copied().collect();
                let (sizes, mut wanted) = (archive.point_sizes(), (size - low).max(budget / 16));
                let unnamed = sizes.iter().filter(|(number, _)| !named.contains(number));
                let enough = unnamed.take_while(|(_, bytes)| {
                    let left = wanted.saturating_sub(*bytes);
                    mem::replace(&mut wanted, left) > 0
                });
                let mut numbers: Vec<_> = enough.map(|(number, _)| *number).collect();
                if numbers.is_empty() && mem::replace(&mut effort, Effort::Full) == Effort::Full {
                    numbers.extend(sizes.first().filter(|_| size > high).map(|it| it.0));
                    if numbers.is_empty() {
                        return Ok(true);
                    }
                }
                self.drop_early(archive, numbers, reason).map(|()| false)
            })?;
            if is_finished {
                break;
            }
            self.compact(effort)?;
            (size, _) = self.update_budget()?;
        }
        Ok(())
    }

    /// Removes dead entries, erases those of shredded files, and finds the blocks that are no longer
    /// needed. The caller has locked [`History::compaction`].
    pub(super) fn compact(&self, effort: Effort) -> io::Result<()> {
        let (walk, sealed, purges) = self.with_archive(|archive| {
            archive.rotate()?;
            archive.catalog.sync()?;
            archive.needs_compaction = false;
            lock(&self.tracking).unused_by_new_points = Some(self.geometry.all());
            let catalog = &archive.catalog;
            Ok((
                catalog.points.walk(0),
                Arc::clone(&archive.sealed),
                catalog.purges.clone(),
            ))
        })?;
        let mut liveness = Liveness {
            walk,
            unneeded: self.geometry.all(),
            candidates: self.geometry.all(),
        };
        let swept = self.sweep(&mut liveness, &sealed, &purges, effort);
        swept.map_err(|error| self.fail_if_damaged(error))?;
        self.with_archive(|archive| {
            let mut tracking = lock(&self.tracking);
            liveness.unneeded &= tracking.unused_by_new_points.take().unwrap_or_default();
            tracking.unneeded |= liveness.unneeded;
            tracking.unneeded.optimize();
            drop(tracking);
            if !purges.is_empty() {
                archive.catalog.commit(Record::Purged(purges.len()))?;
            }
            if archive.catalog.is_mostly_dead() {
                archive.catalog.rewrite(&*self.host)?;
            }
            archive.write_state(false)
        })
    }

    fn sweep(
        &self,
        liveness: &mut Liveness,
        sealed: &[Arc<Segment>],
        purges: &[(u64, RoaringBitmap)],
        effort: Effort,
    ) -> io::Result<()> {
        let size_of = |entries: &[Entry]| entries.iter().map(|it| it.size(self.geometry)).sum();
        let (mut group, segment_size) = (Group::default(), self.segment_size());
        for segment in sealed {
            let entries = segment.all_entries(&*self.host)?;
            let is_purged = |entry: &Entry| {
                let covers = |(epoch, blocks): &(u64, RoaringBitmap)| {
                    entry.epoch <= *epoch && blocks.contains(entry.block)
                };
                entry.is_marked() && purges.iter().any(covers)
            };
            let (total, has_purged): (u64, _) = (size_of(&entries), entries.iter().any(is_purged));
            let mut live = liveness.live(entries)?;
            for entry in live.iter_mut().filter(|it| is_purged(it)) {
                entry.content = Content::Zeros { count: 1 };
            }
            let bytes: u64 = size_of(&live);
            let is_dead_enough = match effort {
                Effort::Normal => bytes <= total / 4 * 3,
                Effort::Full => bytes < total,
            };
            let must_change = has_purged || is_dead_enough;
            let is_kept =
                !must_change && (bytes >= segment_size / 2 || live.len() >= MAX_ENTRIES / 2);
            // A segment without live entries is removed at once, which needs no free space.
            if live.is_empty() {
                self.replace(&[(Arc::clone(segment), live)])?;
                continue;
            }
            if is_kept
                || group.bytes + bytes > segment_size
                || group.entries + live.len() > MAX_ENTRIES
            {
                self.merge(mem::take(&mut group))?;
            }
            if !is_kept {
                (group.bytes, group.entries) = (group.bytes + bytes, group.entries + live.len());
                group.has_changes |= must_change;
                group.members.push((Arc::clone(segment), live));
            }
        }
        self.merge(group)?;
        liveness.take_points(u64::MAX)
    }

    fn merge(&self, group: Group) -> io::Result<()> {
        match group.has_changes || group.members.len() > 1 {
            true => self.replace(&group.members),
            false => Ok(()),
        }
    }

    /// Replaces adjacent segments with one that has these entries of theirs.
    fn replace(&self, members: &[(Arc<Segment>, Vec<Entry>)]) -> io::Result<()> {
        let has_entries = members.iter().any(|(_, entries)| !entries.is_empty());
        let new = has_entries.then(|| self.copy(members).map_err(|error| self.fail(error)));
        let mut new = new.transpose()?.map(Arc::new);
        self.with_archive(|archive| {
            let is_member = |it: &Segment| members.iter().any(|(old, _)| old.id() == it.id());
            let sealed = archive.sealed.iter().filter_map(|it| match is_member(it) {
                true => new.take(),
                false => Some(Arc::clone(it)),
            });
            archive.sealed = Arc::new(sealed.collect());
            archive.commit_segments()
        })?;
        (members.iter()).try_for_each(|(old, _)| segment::remove(&*self.host, old))
    }

    fn copy(&self, members: &[(Arc<Segment>, Vec<Entry>)]) -> io::Result<Segment> {
        let mut new = self.with_archive(Archive::create_segment)?;
        let size = to_usize(self.geometry.block);
        for (old, entries) in members {
            let file = self.host.open(&segment::file_name(old.id()))?;
            for batch in entries.chunks(self.geometry.chunk() as usize) {
                let mut data = Vec::new();
                for entry in batch {
                    if let Content::Data { offset, .. } = entry.content {
                        let start = data.len();
                        data.resize(start + size, 0);
                        file.read_at(&mut data[start..], offset.into())?;
                    }
                }
                new.append(batch.to_vec(), &data)?;
            }
        }
        new.seal()
    }
}

/// The unnamed points that had been followed by another at `cutoff`.
fn expired(archive: &Archive, cutoff: u64) -> Vec<u64> {
    let catalog = &archive.catalog;
    if catalog.rollback.is_some() {
        return Vec::new();
    }
    let named: BTreeSet<_> = catalog.names.values().collect();
    let pairs = catalog.points.listed().zip(catalog.points.listed().skip(1));
    let old = pairs.take_while(|(_, next)| next.info.time <= cutoff);
    (old.map(|(slot, _)| slot.info.number)
        .filter(|it| !named.contains(it)))
    .collect()
}
