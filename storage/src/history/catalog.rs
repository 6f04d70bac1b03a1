//! The file `catalog`: a log of the points, their names, and the segments that exist.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use roaring::RoaringBitmap;
use serde::{Deserialize, Serialize};

use super::blocks::{decode, encode};
use super::host::HistoryHost;
use crate::frame::{self, HEADER_LEN, Magic, damaged};
use crate::host::HostFile;

const MAGIC: &Magic = b"blksight-cat";
pub(super) const CATALOG: &str = "catalog";
pub(super) const NEW_CATALOG: &str = "catalog.new";

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Record {
    /// The first record. `generation` counts the rewrites of the file.
    Start {
        generation: u64,
        last_point: u64,
    },
    Point(PointRecord),
    /// The image has been flushed since the points up to this one were taken.
    Listed(u64),
    Dropped(Vec<u64>),
    /// Gives a name to a point, or deletes the name.
    Name(String, Option<u64>),
    /// All the segments, from the oldest. The last is open, and the others are sealed.
    Segments(Vec<u64>),
    /// The marked entries of these blocks, up to this epoch, must be erased.
    Purge(u64, Vec<u8>),
    /// This many of the purges are done, from the oldest.
    Purged(usize),
    /// A rollback of the whole disk has begun, with its target and its undo point. `None` ends any.
    Rollback(Option<(u64, u64)>),
    PartialRollback(Rollback),
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct PointRecord {
    info: PointInfo,
    /// The blocks that the point does not use. Unless `is_full`, they are given as the symmetric
    /// difference from those of the record before.
    unused: Vec<u8>,
    is_full: bool,
    /// The blocks that may have been written since the record before.
    written: Vec<u8>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct PointInfo {
    pub(super) number: u64,
    /// In nanoseconds since 1970.
    pub(super) time: u64,
    /// The point that a rollback restored to make this one.
    pub(super) restored: Option<u64>,
}

impl Record {
    pub(super) fn of_rollback(rollback: Option<Rollback>) -> Self {
        match rollback {
            Some(it) if it.within.is_some() => Self::PartialRollback(it),
            whole => Self::Rollback(whole.map(|it| (it.target, it.undo))),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Rollback {
    pub(super) target: u64,
    /// The point that has the disk as it was before.
    pub(super) undo: u64,
    /// Only these bytes are restored. `None` is the whole disk.
    pub(super) within: Option<Vec<Range<u64>>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum PointState {
    /// It may depend on writes that are not durable.
    Unlisted,
    Listed,
    /// Its record stays until the next rewrite, since later records build on it.
    Dropped,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Slot {
    pub(super) info: PointInfo,
    pub(super) state: PointState,
    offset: u64,
    pub(super) len: u64,
    is_full: bool,
}

impl Slot {
    pub(super) fn is_listed(&self) -> bool {
        self.state == PointState::Listed
    }
}

/// The points' records. A clone can be read while the catalog grows.
#[derive(Clone, Debug)]
pub(super) struct Points {
    file: Arc<dyn HostFile>,
    pub(super) slots: Vec<Slot>,
}

/// One point's blocks, as a [`Walk`] visits them.
pub(super) struct PointBlocks<'a> {
    pub(super) slot: Slot,
    pub(super) unused: &'a RoaringBitmap,
    /// The blocks that are in `unused` of this point or of the one before, and not of both.
    pub(super) flipped: RoaringBitmap,
    pub(super) written: RoaringBitmap,
}

/// Decodes records in order, each from the one before.
pub(super) struct Walk {
    points: Points,
    next: usize,
    unused: RoaringBitmap,
}

impl Walk {
    /// The next point, dropped or not, unless its number is above `last`.
    pub(super) fn next_until(&mut self, last: u64) -> io::Result<Option<PointBlocks<'_>>> {
        let slot = self.points.slots.get(self.next).copied();
        let Some(slot) = slot.filter(|it| it.info.number <= last) else {
            return Ok(None);
        };
        let end = slot.offset + slot.len;
        let (Record::Point(record), _) = frame::expect(&*self.points.file, slot.offset, end)?
        else {
            return Err(damaged("the catalog has changed"));
        };
        let mut flipped = decode(&record.unused)?;
        if record.is_full {
            flipped ^= std::mem::replace(&mut self.unused, flipped.clone());
        } else {
            self.unused ^= &flipped;
        }
        self.next += 1;
        Ok(Some(PointBlocks {
            slot,
            unused: &self.unused,
            flipped,
            written: decode(&record.written)?,
        }))
    }

    /// The blocks that a point does not use.
    pub(super) fn unused_at(mut self, number: u64) -> io::Result<RoaringBitmap> {
        while self.next_until(number)?.is_some() {}
        Ok(self.unused)
    }
}

impl Points {
    pub(super) fn retained(&self) -> impl DoubleEndedIterator<Item = &Slot> {
        (self.slots.iter()).filter(|slot| slot.state != PointState::Dropped)
    }

    pub(super) fn listed(&self) -> impl DoubleEndedIterator<Item = &Slot> {
        self.slots.iter().filter(|slot| slot.is_listed())
    }

    fn index(&self, number: u64) -> Option<usize> {
        (self
            .slots
            .binary_search_by_key(&number, |it| it.info.number))
        .ok()
    }

    pub(super) fn get(&self, number: u64) -> Option<&Slot> {
        self.slots.get(self.index(number)?)
    }

    pub(super) fn is_retained(&self, number: u64) -> bool {
        self.get(number)
            .is_some_and(|it| it.state != PointState::Dropped)
    }

    /// Visits the points from the last full record at or before the point `first`.
    pub(super) fn walk(&self, first: u64) -> Walk {
        let is_start = |it: &Slot| it.is_full && it.info.number <= first;
        let start = self.slots.iter().rposition(is_start).unwrap_or(0);
        Walk {
            points: Self {
                file: Arc::clone(&self.file),
                slots: self.slots[start..].to_vec(),
            },
            next: 0,
            unused: RoaringBitmap::new(),
        }
    }
}

#[derive(Debug)]
pub(super) struct Catalog {
    pub(super) points: Points,
    pub(super) names: BTreeMap<String, u64>,
    pub(super) segments: Vec<u64>,
    pub(super) purges: Vec<(u64, RoaringBitmap)>,
    pub(super) rollback: Option<Rollback>,
    /// The highest number that a point has had.
    pub(super) last_point: u64,
    pub(super) generation: u64,
    pub(super) len: u64,
    pub(super) synced: u64,
    /// What the last record of a point does not use. `None` makes the next record a full one.
    last_unused: Option<RoaringBitmap>,
}

impl Catalog {
    fn new(file: Arc<dyn HostFile>) -> Self {
        let slots = Vec::new();
        Self {
            points: Points { file, slots },
            names: BTreeMap::new(),
            segments: Vec::new(),
            purges: Vec::new(),
            rollback: None,
            last_point: 0,
            generation: 0,
            len: HEADER_LEN,
            synced: 0,
            last_unused: None,
        }
    }

    /// Begins a file that [`install`](Self::install) makes the catalog.
    pub(super) fn create(
        host: &dyn HistoryHost,
        generation: u64,
        last_point: u64,
    ) -> io::Result<Self> {
        host.remove(NEW_CATALOG)?;
        let mut catalog = Self::new(host.create(NEW_CATALOG)?);
        catalog.points.file.write_at(&frame::header(MAGIC), 0)?;
        catalog.append(Record::Start {
            generation,
            last_point,
        })?;
        Ok(catalog)
    }

    pub(super) fn install(&mut self, host: &dyn HistoryHost) -> io::Result<()> {
        self.sync()?;
        host.rename(NEW_CATALOG, CATALOG)?;
        host.sync_directory()
    }

    /// Reads the records up to the first that is torn.
    pub(super) fn open(host: &dyn HistoryHost) -> io::Result<Self> {
        let file = host.open(CATALOG)?;
        frame::check_header(&*file, MAGIC)?;
        let (end, mut catalog) = (file.size()?, Self::new(Arc::clone(&file)));
        while let Some((record, next)) = frame::read(&*file, catalog.len, end)? {
            catalog.apply(record, next)?;
        }
        Ok(catalog)
    }

    /// Cuts off a torn record, and whatever follows it.
    pub(super) fn truncate(&mut self) -> io::Result<()> {
        self.points.file.set_len(self.len)?;
        self.sync()
    }

    fn apply(&mut self, record: Record, end: u64) -> io::Result<()> {
        let offset = std::mem::replace(&mut self.len, end);
        let slots = &mut self.points.slots;
        match record {
            Record::Start {
                generation,
                last_point,
            } => (self.generation, self.last_point) = (generation, last_point),
            Record::Point(PointRecord { info, is_full, .. }) => {
                if (slots.last()).map_or(!is_full, |last| last.info.number >= info.number) {
                    return Err(damaged("the catalog's points are out of order"));
                }
                self.last_point = self.last_point.max(info.number);
                slots.push(Slot {
                    info,
                    state: PointState::Unlisted,
                    offset,
                    len: end - offset,
                    is_full,
                });
            }
            Record::Listed(last) => {
                let recent = slots.iter_mut().rev();
                let recent = recent.skip_while(|it| it.info.number > last);
                (recent.take_while(|it| it.state != PointState::Listed))
                    .filter(|it| it.state == PointState::Unlisted)
                    .for_each(|it| it.state = PointState::Listed);
            }
            Record::Dropped(numbers) => {
                for number in numbers {
                    if let Some(index) = self.points.index(number) {
                        self.points.slots[index].state = PointState::Dropped;
                    }
                }
                (self.names).retain(|_, number| self.points.is_retained(*number));
            }
            Record::Name(name, Some(number)) => drop(self.names.insert(name, number)),
            Record::Name(name, None) => drop(self.names.remove(&name)),
            Record::Segments(ids) => self.segments = ids,
            Record::Purge(epoch, blocks) => self.purges.push((epoch, decode(&blocks)?)),
            Record::Purged(count) => drop(self.purges.drain(..count.min(self.purges.len()))),
            Record::Rollback(whole) => {
                self.rollback = whole.map(|(target, undo)| Rollback {
                    target,
                    undo,
                    within: None,
                })
            }
            Record::PartialRollback(rollback) => self.rollback = Some(rollback),
        }
        Ok(())
    }

    pub(super) fn append(&mut self, record: Record) -> io::Result<()> {
        let bytes = frame::encode(&record)?;
        self.points.file.write_at(&bytes, self.len)?;
        self.apply(record, self.len + bytes.len() as u64)
    }

    /// Appends a record, and makes it and the earlier ones durable.
    pub(super) fn commit(&mut self, record: Record) -> io::Result<()> {
        self.append(record)?;
        self.sync()
    }

    pub(super) fn sync(&mut self) -> io::Result<()> {
        if self.synced < self.len {
            self.points.file.sync()?;
            self.synced = self.len;
        }
        Ok(())
    }

    pub(super) fn append_point(
        &mut self,
        info: PointInfo,
        unused: RoaringBitmap,
        written: &RoaringBitmap,
    ) -> io::Result<()> {
        // Opening a point reads all records since the last full one, so that is kept near.
        let since_full = self.points.slots.iter().rev().take_while(|it| !it.is_full);
        let (count, bytes) = since_full.fold((0, 0), |sum, it| (sum.0 + 1, sum.1 + it.len));
        let is_near = count < 256 && bytes < (4 * unused.serialized_size() as u64).max(1 << 20);
        let flipped = self.last_unused.take().filter(|_| is_near).map(|mut last| {
            last ^= &unused;
            last.optimize();
            last
        });
        self.append(Record::Point(PointRecord {
            info,
            unused: encode(flipped.as_ref().unwrap_or(&unused)),
            is_full: flipped.is_none(),
            written: encode(written),
        }))?;
        self.last_unused = Some(unused);
        Ok(())
    }

    /// Whether a rewrite would more than halve the file.
    pub(super) fn is_mostly_dead(&self) -> bool {
        let live: u64 = self.points.retained().map(|it| it.len).sum();
        self.len > 2 * live + (16 << 10) + 8 * self.segments.len() as u64
    }

    /// Replaces the file with one that has only what is current.
    pub(super) fn rewrite(&mut self, host: &dyn HistoryHost) -> io::Result<()> {
        let mut new = Self::create(host, self.generation + 1, self.last_point)?;
        let (mut walk, mut written) = (self.points.walk(0), RoaringBitmap::new());
        while let Some(point) = walk.next_until(u64::MAX)? {
            written |= point.written;
            if point.slot.state != PointState::Dropped {
                written.optimize();
                new.append_point(point.slot.info, point.unused.clone(), &written)?;
                written.clear();
            }
        }
        // The writes after the last retained point need a record too.
        if let Some(last) = self.points.slots.last().filter(|_| !written.is_empty()) {
            new.append_point(last.info, walk.unused, &written)?;
            new.append(Record::Dropped(vec![last.info.number]))?;
        }
        let listed = self.points.listed().next_back();
        let names = (self.names.iter()).map(|(name, at)| Record::Name(name.clone(), Some(*at)));
        let purges = (self.purges.iter()).map(|(at, blocks)| Record::Purge(*at, encode(blocks)));
        [
            Record::Listed(listed.map_or(0, |it| it.info.number)),
            Record::Segments(self.segments.clone()),
            Record::of_rollback(self.rollback.clone()),
        ]
        .into_iter()
        .chain(names.chain(purges))
        .try_for_each(|record| new.append(record))?;
        new.install(host)?;
        *self = new;
        Ok(())
    }
}
