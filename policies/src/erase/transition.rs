//! Updates a work list for a new state of its volume: what is freed, and whether it may be erased.
//!
//! `plan` and `apply` run under the state's lock. `read` runs between them without it, because it
//! reads the disk and a guest's write may need the lock.

use std::collections::HashMap;
use std::ops::Range;

use blksight_introspect::{
    Bounds, Budget, Class, Extent, FileId, HomeBlocks, RangeSet, Result, Source, StateInfo, View,
};
use serde_json::json;

use super::home_references::RemovedBlocks;
use super::pending::Timestamp;
use super::state::{EraseState, WHOLE_DISK};
use super::work_list::{BytesPerFile, LastState, TargetBytes, WorkList};
use crate::len;

const FREED_UNTRACKED: &str =
    "it was freed while the volume was not followed from commit to commit";
const RAID_MEMBER: &str = "the volume is on a member of a RAID or of DRBD";
const OUT_OF_BOUNDS: &str = "it is outside the file system, which has shrunk";
const STALE_FILE: &str = "the volume may have changed since the pending-work file was written";

/// How the new state relates to the last one that the work list knows.
#[derive(Clone, Copy, PartialEq)]
enum Continuity {
    Unchanged,
    /// This many commits lead to it, and all were tracked.
    Commits(u64),
    /// Every write between the two was logged, but not interpreted.
    Rescanned,
    /// The last state is known only from the pending-work file.
    Restored,
}

pub(super) struct Transition {
    continuity: Continuity,
    /// Bytes that may be free, and after [`read`](Self::read) those that are.
    free: Vec<Range<u64>>,
    claimed: Vec<Range<u64>>,
    may_have_log: bool,
    /// Files whose home metadata may still point at removed blocks, and what that metadata maps.
    lost: RemovedBlocks,
    homes: HashMap<FileId, HomeBlocks>,
    /// Whether to probe for a RAID signature, and the result.
    needs_raid_probe: bool,
    member_of: Option<(&'static str, Bounds)>,
}

/// If the file system's bounds have changed, drops the work outside them.
fn update_bounds(state: &mut EraseState, volume: &str, view: &View<'_>) {
    let bounds = view.bounds();
    let work = state.work_lists.get_mut(volume);
    let Some(work) = work.filter(|it| it.bounds.as_ref() != Some(&bounds)) else {
        return;
    };
    let inside: RangeSet = bounds.bytes().collect();
    let lost = inside.gaps(WHOLE_DISK).flat_map(|bytes| work.forget(bytes));
    let lost = lost.collect();
    let earlier = work.raid.member_of.iter().map(|(_, bounds)| bounds);
    let signatures = earlier.chain([&bounds]).flat_map(Bounds::member_signatures);
    work.raid.signatures = signatures.collect();
    (work.bounds, work.raid.is_current) = (Some(bounds), false);
    state.report_lost(volume, lost, OUT_OF_BOUNDS);
    state.watch_signatures();
    state.apply_write_log();
}

impl Transition {
    /// `verified` is how many commits have passed the rules since the last transition.
    pub(super) fn plan(
        state: &mut EraseState,
        source: &Source<'_>,
        view: &View<'_>,
        verified: u64,
    ) -> Self {
        let info = view.state_info();
        if (state.work_lists.get(source.volume)).is_some_and(|work| work.uuid != info.uuid) {
            state.abandon(source.volume, true, "the file system is gone");
        }
        let work = state.work_lists.entry(source.volume.into()).or_default();
        if work.last_state.is_none() {
            (work.uuid, work.fs) = (info.uuid.into(), source.fs);
        }
        update_bounds(state, source.volume, view);
        let work = state.work_lists.entry(source.volume.into()).or_default();
        let (mut free, mut claimed, mut lost) = (Vec::new(), Vec::new(), RemovedBlocks::new());
        let continuity = match &work.last_state {
            Some(last_state) if last_state.scan != info.scan => Continuity::Rescanned,
            Some(last_state) if last_state.commits == info.commits => Continuity::Unchanged,
            Some(last_state) => {
                let map = view.map();
                let changes = map.changes_since(Some(&last_state.map));
                // The blocks of an fsync log are used again without waiting for any commit.
                let extents = changes.lost.iter().filter(|extent| {
                    extent.ty.class() != Class::Journal
                        && (state.erasure.reclaim || work.marks.overlaps(&extent.bytes()))
                });
                for extent in extents {
                    free.push(extent.bytes());
                    // Defragmentation passes a block to another file, which then frees it.
                    let kept = map.extents(extent.start, extent.len);
                    let kept = kept.filter(|it| it.file == extent.file).map(|it| it.len);
                    if let Some(file) = extent.file.filter(|_| kept.sum::<u64>() < extent.len) {
                        lost.entry(file).or_default().push(extent.bytes());
                    }
                }
                claimed.extend(changes.gained.iter().map(Extent::bytes));
                Continuity::Commits(info.commits - last_state.commits)
            }
            None if work.has_targets() => Continuity::Restored,
            None => Continuity::Rescanned,
        };
        if matches!(continuity, Continuity::Rescanned | Continuity::Restored) {
            free.extend(work.marks.ranges());
            free.extend(work.freed.ranges());
            work.home_refs.outdate_all();
            work.raid.is_current = false;
        }
        match continuity {
            Continuity::Commits(count) if count > verified => work.health.suspect(),
            Continuity::Rescanned => work.health.rescanned(),
            Continuity::Restored => {
                let freed = work.freed.iter();
                let freed = freed.filter_map(|(bytes, it)| Some((bytes, it.target.as_ref()?)));
                for (bytes, target) in freed.chain(work.marks.iter()) {
                    lost.entry(target.file()).or_default().push(bytes);
                }
            }
            _ => {}
        }
        work.home_refs.add_outdated(&mut lost);
        Self {
            continuity,
            free,
            claimed,
            may_have_log: false,
            lost,
            homes: HashMap::new(),
            needs_raid_probe: !work.raid.is_current,
            member_of: work.raid.member_of.clone(),
        }
    }

    /// Whether the transition may release blocks that wait for a journal checkpoint.
    pub(super) fn rereads_homes(&self) -> bool {
        !self.lost.is_empty()
    }

    pub(super) fn read(mut self, view: &View<'_>) -> Result<Self> {
        if !self.free.is_empty() {
            self.free = view.free(self.free)?;
        }
        self.may_have_log = self.continuity == Continuity::Restored && view.may_have_log()?;
        if !self.lost.is_empty() {
            // Neighbours share a block of the inode table.
            let mut files: Vec<_> = self.lost.keys().copied().collect();
            files.sort_unstable();
            self.homes = view.home_blocks(files)?.into_iter().collect();
        }
        if self.needs_raid_probe {
            let earlier = self.member_of.take().map(|(_, bounds)| bounds);
            for bounds in earlier.into_iter().chain([view.bounds()]) {
                if let Some(kind) = view.raid_member_type(&bounds)? {
                    self.member_of = Some((kind, bounds));
                }
            }
        }
        Ok(self)
    }

    /// `fallbacks` is how many earlier commits must keep their blocks. Returns false, and frees
    /// nothing, if a limit was exceeded, since the guest may then have continued without waiting.
    pub(super) fn apply(
        mut self,
        state: &mut EraseState,
        volume: &str,
        view: &View<'_>,
        fallbacks: u64,
        is_shared: bool,
    ) -> bool {
        let info = view.state_info();
        let free: RangeSet = self.free.iter().cloned().collect();
        let Some(work) = state.work_lists.get(volume) else {
            return false;
        };
        // From here on, writes to these blocks are held. Earlier ones are in the write log.
        if !free.is_empty() {
            state.interlock.edit_listed(|listed| {
                let marked = free.ranges().flat_map(|it| work.marks.within(it));
                listed.extend(marked.map(|(bytes, _)| bytes));
            });
        }
        state.apply_write_log();
        let (Some(work), Ok(())) = (state.work_lists.get_mut(volume), Budget::check_step()) else {
            return false;
        };
        state.serial += 1;

        let (mut stale, mut lost, now) = (Vec::new(), Vec::new(), Timestamp::now());
        let mut skip_reason = self.carry_over(work, &free, &info, &mut stale);
        (work.raid.member_of, work.raid.is_current) = (self.member_of.take(), true);
        if work.raid.member_of.is_some() {
            (skip_reason, lost) = (Some(RAID_MEMBER), work.drop_freed(WHOLE_DISK));
        }
        for (file, bytes) in self.lost.drain() {
            work.home_refs.update(file, bytes, self.homes.remove(&file));
        }
        if self.continuity == Continuity::Restored {
            work.needs_commit = self.may_have_log || is_shared;
        }
        work.txn = (!work.health.is_damaged()).then_some(info.txn);
        let (mut waiting, mut longest) = (BytesPerFile::default(), 0);
        for bytes in free.ranges() {
            if skip_reason.is_some() {
                let marked: Vec<_> = work.marks.within(bytes).map(|(it, _)| it).collect();
                lost.extend(marked.into_iter().flat_map(|it| work.forget(it)));
                continue;
            }
            for (part, wait) in commits_to_wait(work, bytes, &info, fallbacks) {
                for (bytes, target) in work.marks.within(part.clone()).filter(|_| wait > 0) {
                    waiting.add(work.with_latest_name(target), len(&bytes));
                    longest = longest.max(wait);
                }
                // Marked blocks wait for the next check, which may find the damage repaired.
                let reclaims = state.erasure.reclaim
                    && self.continuity != Continuity::Restored
                    && !work.health.is_damaged();
                work.free(part, wait, (state.serial, now), reclaims);
            }
        }
        if self.continuity != Continuity::Unchanged {
            work.last_state = Some(LastState {
                map: view.map(),
                scan: info.scan,
                commits: info.commits,
            });
        }
        work.enter_state(&info, matches!(self.continuity, Continuity::Commits(_)));

        state.report_lost(volume, stale, STALE_FILE);
        state.report_lost(volume, lost, skip_reason.unwrap_or_default());
        for (target, bytes) in waiting.sums {
            let fields = json!({ "bytes": bytes, "commits": longest });
            state.report(volume, "shred.pending", &target, fields);
        }
        true
    }

    /// Carries the blocks that were freed earlier over to the new state. Returns a reason if the
    /// blocks that the new state frees must not be erased.
    fn carry_over(
        &self,
        work: &mut WorkList,
        free: &RangeSet,
        info: &StateInfo<'_>,
        stale: &mut TargetBytes,
    ) -> Option<&'static str> {
        let skip_reason = match self.continuity {
            Continuity::Unchanged => return None,
            Continuity::Commits(count) => {
                (work.commit_count, work.needs_commit) =
                    (work.commit_count.saturating_add(count), false);
                self.claimed.iter().for_each(|it| work.claim(it.clone()));
                return None;
            }
            Continuity::Rescanned => Some(FREED_UNTRACKED),
            // A commit is written before the file records it, and acknowledged only afterwards. So
            // the file may be one commit behind.
            Continuity::Restored => match work.txn.and_then(|txn| info.txn.checked_sub(txn)) {
                Some(0) => Some(FREED_UNTRACKED),
                Some(1) => {
                    work.commit_count = info.txn;
                    None
                }
                _ => {
                    *stale = work.drop_freed(WHOLE_DISK);
                    Some(STALE_FILE)
                }
            },
        };
        let in_use: Vec<_> = work.freed.ranges().flat_map(|it| free.gaps(it)).collect();
        in_use.into_iter().for_each(|it| work.claim(it));
        skip_reason
    }
}

/// Splits newly freed `bytes` by the number of further commits that each part must wait for.
fn commits_to_wait(
    work: &WorkList,
    bytes: Range<u64>,
    info: &StateInfo<'_>,
    fallbacks: u64,
) -> Vec<(Range<u64>, u64)> {
    let wait = |is_written: bool| fallbacks.max((is_written && info.reuses_early).into());
    match &work.written {
        Some(written) => {
            let parts = written.parts(bytes).into_iter();
            parts.map(|(part, it)| (part, wait(it.is_some()))).collect()
        }
        None => vec![(bytes, wait(true))],
    }
}
