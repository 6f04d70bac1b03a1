//! Reads a point.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::{Arc, Mutex};

use roaring::RoaringBitmap;

use super::History;
use super::blocks::{gaps, runs, split};
use super::catalog::PointInfo;
use super::points::no_such_point;
use super::segment::{self, Content, Entry, REGION, Segment};
use crate::sync::lock;
use crate::{Buffers, Image, IoHint, Store, span, to_usize};

const CACHED_REGIONS: usize = 8;

/// The entry that has a block's content at the point, and the id of its segment.
type Saved = Option<(u64, Entry)>;
type Regions = VecDeque<(u32, Arc<[Saved]>)>;
type SegmentList = Arc<Vec<Arc<Segment>>>;

/// One point of a disk, as a store that can only be read.
#[derive(Debug)]
pub struct PointReader {
    history: Arc<History>,
    info: PointInfo,
    pub(super) unused: RoaringBitmap,
    /// For some regions, what each block has in this list of sealed segments.
    cache: Mutex<(SegmentList, Regions)>,
}

impl History {
    /// Opens a point, after listing it if it is new.
    pub fn read_point(self: &Arc<Self>, image: &Image, number: u64) -> io::Result<PointReader> {
        let _ = self.list_new_points(image);
        let (info, walk) = self
            .with_archive(|archive| {
                self.check_stamp(archive)?;
                let points = &archive.catalog.points;
                let slot = points.get(number).filter(|it| it.is_listed());
                Ok(slot.map(|it| (it.info, points.walk(number))))
            })?
            .ok_or_else(|| no_such_point(number))?;
        Ok(PointReader {
            history: Arc::clone(self),
            info,
            unused: walk
                .unused_at(number)
                .map_err(|it| self.fail_if_damaged(it))?,
            cache: Mutex::default(),
        })
    }

    /// Other errors, such as a lack of file descriptors, may pass.
    pub(super) fn fail_if_damaged(&self, error: io::Error) -> io::Error {
        match super::life_cycle::is_damage(&error) {
            true => self.fail(error),
            false => error,
        }
    }
}

impl PointReader {
    /// The point's number.
    pub fn number(&self) -> u64 {
        self.info.number
    }

    /// Enters the entries of segment `id` into `saved`, which begins at the block `start`.
    fn enter(&self, saved: &mut [Saved], start: u32, id: u64, entries: &[Entry]) {
        for entry in entries.iter().filter(|it| it.epoch >= self.info.number) {
            let [from, to] = [entry.blocks().start, entry.blocks().end]
                .map(|block| (block.saturating_sub(start) as usize).min(saved.len()));
            for slot in &mut saved[from..to] {
                if slot.is_none_or(|(_, other)| entry.epoch < other.epoch) {
                    *slot = Some((id, *entry));
                }
            }
        }
    }

    fn sealed_region(&self, sealed: &SegmentList, region: u32) -> io::Result<Arc<[Saved]>> {
        let (cached_for, regions) = &mut *lock(&self.cache);
        if !Arc::ptr_eq(cached_for, sealed) {
            (*cached_for, *regions) = (Arc::clone(sealed), VecDeque::new());
        }
        if let Some((_, saved)) = regions.iter().find(|it| it.0 == region) {
            return Ok(Arc::clone(saved));
        }
        let (start, mut saved) = (region * REGION, Vec::new());
        for segment in sealed
            .iter()
            .filter(|it| it.summary().reaches(self.info.number))
        {
            let entries =
                segment.entries(&*self.history.host, start..start.saturating_add(REGION))?;
            if !entries.is_empty() {
                saved.resize(REGION as usize, None);
                self.enter(&mut saved, start, segment.id(), &entries);
            }
        }
        regions.truncate(CACHED_REGIONS - 1);
        regions.push_front((region, saved.into()));
        Ok(Arc::clone(&regions[0].1))
    }

    /// The sealed segments, and what the open one has for `blocks`. Fails if the point is gone.
    fn look_up_open(&self, blocks: &Range<u32>) -> io::Result<(SegmentList, Vec<Saved>)> {
        let found = self.history.with_archive(|archive| {
            self.history.check_stamp(archive)?;
            archive.open.write_out()?;
            let slot = archive.catalog.points.get(self.info.number);
            Ok(
                (slot.filter(|it| it.is_listed() && it.info.time == self.info.time)).map(|_| {
                    let (open, mut saved) = (&archive.open, vec![None; blocks.len()]);
                    if !blocks.is_empty() && open.summary.reaches(self.info.number) {
                        self.enter(
                            &mut saved,
                            blocks.start,
                            open.id,
                            &open.entries_near(blocks),
                        );
                    }
                    (Arc::clone(&archive.sealed), saved)
                }),
            )
        });
        found?.ok_or_else(|| no_such_point(self.info.number))
    }

    /// Calls `work` with what has been saved of `blocks`, which lie in one region. Calls it again
    /// if it fails because a compaction has replaced a segment.
    fn with_saved<T>(
        &self,
        blocks: &Range<u32>,
        mut work: impl FnMut(&[Saved]) -> io::Result<T>,
    ) -> io::Result<T> {
        loop {
            let (sealed, mut saved) = self.look_up_open(blocks)?;
            let result = self
                .sealed_region(&sealed, blocks.start / REGION)
                .and_then(|region| {
                    let earlier = region.iter().skip((blocks.start % REGION) as usize);
                    (saved.iter_mut().zip(earlier)).for_each(|(it, earlier)| *it = earlier.or(*it));
                    work(&saved)
                });
            match result {
                Err(_) if !Arc::ptr_eq(&sealed, &self.look_up_open(&(0..0))?.0) => {}
                result => return result.map_err(|error| self.history.fail_if_damaged(error)),
            }
        }
    }

    /// Copies saved blocks over `data`, which has the image's content of the same blocks.
    fn overlay(&self, data: &mut [u8], saved: &[Saved]) -> io::Result<Result<(), Entry>> {
        let (size, mut at) = (to_usize(self.history.geometry.block), 0);
        let place = |saved: &Saved| match (*saved)? {
            (
                id,
                Entry {
                    content: Content::Data { offset, .. },
                    ..
                },
            ) => Some((id, u64::from(offset))),
            _ => None,
        };
        let continues = |a: &Saved, b: &Saved| {
            place(b).is_some() && place(a).map(|(id, at)| (id, at + size as u64)) == place(b)
        };
        let mut opened = None;
        for run in saved.chunk_by(continues) {
            let data = &mut data[at..][..run.len() * size];
            at += data.len();
            let Some((id, offset)) = place(&run[0]) else {
                run[0].inspect(|_| data.fill(0));
                continue;
            };
            let file = match opened.take() {
                Some((same, file)) if same == id => file,
                _ => self.history.host.open(&segment::file_name(id))?,
            };
            file.read_at(data, offset)?;
            opened = Some((id, file));
            for (block, (_, entry)) in data.chunks(size).zip(run.iter().flatten()) {
                if !matches!(entry.content, Content::Data { crc, .. } if crc == crc32c::crc32c(block))
                {
                    return Ok(Err(*entry));
                }
            }
        }
        Ok(Ok(()))
    }

    /// The first of some used blocks, which lie in one region, that may not be zeros.
    fn first_with_data(&self, mut blocks: Range<u32>) -> io::Result<Option<u32>> {
        let geometry = self.history.geometry;
        while !blocks.is_empty() {
            let bytes = geometry.bytes(&blocks);
            let data = self.history.next_data(bytes.clone())?;
            let in_image = (data < bytes.end).then(|| geometry.covering(&(data..bytes.end)).start);
            let part = blocks.start..in_image.map_or(blocks.end, |block| block + 1);
            let has_data = |(block, saved): &(u32, &Saved)| match saved {
                Some((_, entry)) => matches!(entry.content, Content::Data { .. }),
                None => Some(*block) == in_image,
            };
            let find = |saved: &[Saved]| Ok(part.clone().zip(saved).find(has_data).map(|it| it.0));
            if let Some(block) = self.with_saved(&part, find)? {
                return Ok(Some(block));
            }
            blocks.start = part.end;
        }
        Ok(None)
    }

    /// Reads blocks that lie in one region.
    pub(super) fn read_blocks(&self, blocks: &Range<u32>) -> io::Result<Vec<u8>> {
        let (history, geometry) = (&self.history, self.history.geometry);
        let (bytes, size) = (geometry.bytes(blocks), to_usize(geometry.block));
        let mut data = vec![0; blocks.len() * size];
        if !self.unused.contains_range(blocks.clone()) {
            // The image is read first. A block that changes meanwhile has been saved by then.
            let into = Buffers::from_mut_slice(&mut data[..to_usize(span(&bytes))]);
            history.read(&into, bytes.start, IoHint::uncached())?;
        }
        self.with_saved(blocks, |saved| {
            let mut saved = saved.to_vec();
            for run in runs(&self.unused, blocks.clone()) {
                let part = (run.start - blocks.start) as usize..(run.end - blocks.start) as usize;
                saved[part].fill(Some((0, Entry::zeros(&run))));
            }
            let overlaid = self.overlay(&mut data, &saved)?;
            overlaid.map_err(|entry| history.drop_if_damaged(&entry, &saved))
        })?;
        Ok(data)
    }
}

impl History {
    /// Drops the points that may need an entry whose data has the wrong checksum.
    fn drop_if_damaged(&self, entry: &Entry, saved: &[Saved]) -> io::Error {
        const REASON: &str = "a saved block has the wrong checksum";
        let id = saved
            .iter()
            .flatten()
            .find(|it| it.1 == *entry)
            .map(|it| it.0);
        let _ = self.with_archive(|archive| {
            let exists = archive.catalog.segments.iter().any(|it| Some(*it) == id);
            if !exists || self.read_only || archive.catalog.rollback.is_some() {
                return Ok(());
            }
            let numbers = archive.catalog.points.retained().map(|it| it.info.number);
            let numbers = numbers.take_while(|it| *it <= entry.epoch).collect();
            self.drop_early(archive, numbers, REASON)
        });
        io::Error::other(REASON)
    }
}

impl Store for PointReader {
    fn size(&self) -> u64 {
        self.history.geometry.size
    }

    fn read(&self, into: &Buffers<'_>, offset: u64, _: IoHint) -> io::Result<()> {
        let geometry = self.history.geometry;
        let blocks = geometry.covering(&(offset..offset + into.len() as u64));
        split(blocks, geometry.chunk()).try_for_each(|chunk| {
            let (data, start) = (self.read_blocks(&chunk)?, geometry.bytes(&chunk).start);
            let skip = to_usize(offset.saturating_sub(start));
            into.scatter(to_usize(start.saturating_sub(offset)), &data[skip..]);
            Ok(())
        })
    }

    fn write(&self, _: &Buffers<'_>, _: u64, _: IoHint) -> io::Result<()> {
        Err(ErrorKind::ReadOnlyFilesystem.into())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn next_data(&self, bytes: Range<u64>) -> io::Result<u64> {
        let geometry = self.history.geometry;
        let used = gaps(&self.unused, geometry.covering(&bytes));
        for blocks in used.flat_map(|run| split(run, REGION)) {
            if let Some(block) = self.first_with_data(blocks)? {
                return Ok(geometry.bytes(&(block..block)).start.max(bytes.start));
            }
        }
        Ok(bytes.end)
    }
}
