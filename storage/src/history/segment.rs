//! The files that contain saved blocks.
//!
//! A segment is a header and a series of batches. A batch is a frame that lists entries, followed
//! by their data. Sealing a segment appends its entries again, sorted by block and in pages, then
//! a footer that locates the pages, and then the footer's 32-bit offset.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::{io, mem};

use serde::{Deserialize, Serialize};

use super::blocks::Geometry;
use super::host::HistoryHost;
use crate::frame::{self, HEADER_LEN, Magic, damaged};
use crate::host::HostFile;
use crate::to_usize;

const MAGIC: &Magic = b"blksight-seg";
/// No entry crosses a multiple of this many blocks, so a region's entries all begin in it.
pub(super) const REGION: u32 = 4096;
/// Bounds the memory of a segment that is not sealed.
pub(super) const MAX_ENTRIES: usize = 1 << 14;
const PAGE_ENTRIES: usize = 128;
const SHORT_RUN: u32 = 32;
const WRITE_SIZE: usize = 128 << 10;

pub(super) fn file_name(id: u64) -> String {
    format!("{id:016x}.blocks")
}

pub(super) fn id_of(name: &str) -> Option<u64> {
    let id = u64::from_str_radix(name.strip_suffix(".blocks")?, 16).ok()?;
    (file_name(id) == name).then_some(id)
}

/// What some blocks contained before they were overwritten.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Entry {
    pub(super) block: u32,
    /// The number of the latest point at the time of the overwrite.
    pub(super) epoch: u64,
    pub(super) content: Content,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Content {
    Zeros {
        count: u32,
    },
    /// One block. In a batch's own list, `offset` is ignored: the data follows in order.
    Data {
        offset: u32,
        crc: u32,
        /// It belongs to a file that is to be shredded.
        is_marked: bool,
    },
}

impl Entry {
    /// An entry whose epoch is set when it is appended.
    pub(super) fn new(block: u32, content: Content) -> Self {
        Self {
            block,
            epoch: 0,
            content,
        }
    }

    pub(super) fn zeros(blocks: &Range<u32>) -> Self {
        let count = blocks.end - blocks.start;
        Self::new(blocks.start, Content::Zeros { count })
    }

    pub(super) fn blocks(&self) -> Range<u32> {
        match self.content {
            Content::Zeros { count } => self.block..self.block.saturating_add(count),
            Content::Data { .. } => self.block..self.block.saturating_add(1),
        }
    }

    pub(super) fn is_marked(&self) -> bool {
        matches!(self.content, Content::Data { is_marked, .. } if is_marked)
    }

    /// About how many bytes the entry takes in a segment.
    pub(super) fn size(&self, geometry: Geometry) -> u64 {
        match self.content {
            Content::Zeros { .. } => 16,
            Content::Data { .. } => 32 + geometry.block,
        }
    }

    fn is_valid(&self, geometry: Geometry) -> bool {
        let blocks = self.blocks();
        !geometry.bytes(&blocks).is_empty() && blocks.start / REGION == (blocks.end - 1) / REGION
    }
}

fn validate(entries: &[Entry], geometry: Geometry) -> io::Result<()> {
    match entries.iter().all(|entry| entry.is_valid(geometry)) {
        true => Ok(()),
        false => Err(damaged("a saved block is outside the disk")),
    }
}

/// What is kept in memory about a segment's entries.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Summary {
    /// The size of each epoch's entries.
    pub(super) epochs: BTreeMap<u64, u64>,
    pub(super) has_marked: bool,
}

impl Summary {
    pub(super) fn reaches(&self, epoch: u64) -> bool {
        self.epochs.range(epoch..).next().is_some()
    }
}

#[derive(Debug, Serialize, Deserialize)]
struct Footer {
    id: u64,
    summary: Summary,
    /// The first block and the offset of each page.
    pages: Vec<(u32, u32)>,
    last_block: u32,
}

/// The segment that is being appended to.
#[derive(Debug)]
pub(super) struct OpenSegment {
    pub(super) id: u64,
    pub(super) file: Arc<dyn HostFile>,
    pub(super) len: u64,
    /// The end of the segment, which is not in the file yet. A kill may lose it, since its blocks
    /// are not overwritten before a sync.
    unwritten: Vec<u8>,
    pub(super) entries: Vec<Entry>,
    /// The runs of entries with consecutive blocks. The key says whether the run is longer than
    /// [`SHORT_RUN`], its first block, and its first entry. The value is its number of entries.
    runs: BTreeMap<(bool, u32, usize), usize>,
    pub(super) summary: Summary,
    geometry: Geometry,
}

fn offset_of(len: u64) -> io::Result<u32> {
    len.try_into().map_err(|_| damaged("a segment is too long"))
}

impl OpenSegment {
    fn new(id: u64, file: Arc<dyn HostFile>, geometry: Geometry) -> Self {
        Self {
            id,
            file,
            len: HEADER_LEN,
            unwritten: Vec::new(),
            entries: Vec::new(),
            runs: BTreeMap::new(),
            summary: Summary::default(),
            geometry,
        }
    }

    pub(super) fn create(host: &dyn HistoryHost, id: u64, geometry: Geometry) -> io::Result<Self> {
        let file = host.create(&file_name(id))?;
        file.write_at(&frame::header(MAGIC), 0)?;
        Ok(Self::new(id, file, geometry))
    }

    /// Reads the batches up to the first that is torn. Those before `synced` must be whole.
    pub(super) fn recover(
        host: &dyn HistoryHost,
        id: u64,
        synced: u64,
        geometry: Geometry,
    ) -> io::Result<Self> {
        let file = host.open(&file_name(id))?;
        frame::check_header(&*file, MAGIC)?;
        let (end, mut segment) = (file.size()?, Self::new(id, Arc::clone(&file), geometry));
        let mut block = vec![0; to_usize(geometry.block)];
        'batches: while let Some((entries, start)) = frame::read(&*file, segment.len, end)? {
            let mut entries: Vec<Entry> = entries;
            // Sealing begins with an empty batch.
            if entries.is_empty() {
                break;
            }
            validate(&entries, geometry)?;
            let next = locate(&mut entries, start, geometry)?;
            if next > end {
                break;
            }
            for entry in entries.iter().filter(|_| next > synced) {
                if let Content::Data { offset, crc, .. } = entry.content {
                    file.read_at(&mut block, offset.into())?;
                    if crc32c::crc32c(&block) != crc {
                        break 'batches;
                    }
                }
            }
            segment.add(entries, next);
        }
        match segment.len < synced {
            true => Err(damaged(format!("{} is cut short", file_name(id)))),
            false => Ok(segment),
        }
    }

    fn add(&mut self, entries: Vec<Entry>, len: u64) {
        for entry in &entries {
            *self.summary.epochs.entry(entry.epoch).or_default() += entry.size(self.geometry);
            self.summary.has_marked |= entry.is_marked();
        }
        let continues =
            |a: &Entry, b: &Entry| a.blocks().end == b.block && !b.block.is_multiple_of(REGION);
        for run in entries.chunk_by(continues) {
            let (start, end) = (run[0].block, run[run.len() - 1].blocks().end);
            let key = (end - start > SHORT_RUN, start, self.entries.len());
            self.runs.insert(key, run.len());
            self.entries.extend(run);
        }
        self.len = len;
    }

    /// At least the entries that overlap `blocks`, which lie in one region, in their order.
    pub(super) fn entries_near(&self, blocks: &Range<u32>) -> Vec<Entry> {
        let starts = [
            (false, blocks.start.saturating_sub(SHORT_RUN)),
            (true, blocks.start - blocks.start % REGION),
        ];
        let runs = starts.into_iter().flat_map(|(is_long, start)| {
            self.runs
                .range((is_long, start, 0)..(is_long, blocks.end, 0))
        });
        let runs = BTreeMap::from_iter(runs.map(|(key, count)| (key.2, *count)));
        (runs
            .into_iter()
            .flat_map(|(first, count)| &self.entries[first..][..count]))
        .copied()
        .collect()
    }

    /// Appends a batch. `data` has a block for each entry with data, in order.
    pub(super) fn append(&mut self, mut entries: Vec<Entry>, data: &[u8]) -> io::Result<()> {
        if entries.is_empty() {
            return Ok(());
        }
        let list = frame::encode(&entries)?;
        let end = locate(&mut entries, self.len + list.len() as u64, self.geometry)?;
        self.unwritten.extend(list);
        self.unwritten.extend_from_slice(data);
        self.add(entries, end);
        match self.unwritten.len() < WRITE_SIZE {
            true => Ok(()),
            false => self.write_out(),
        }
    }

    /// Writes all that has been appended to the file.
    pub(super) fn write_out(&mut self) -> io::Result<()> {
        if !self.unwritten.is_empty() {
            let start = self.len - self.unwritten.len() as u64;
            self.file.write_at(&self.unwritten, start)?;
            self.unwritten.clear();
        }
        Ok(())
    }

    /// Continues in another segment, with the same buffers.
    pub(super) fn replace_with(&mut self, next: Self) {
        let old = mem::replace(self, next);
        (self.entries, self.unwritten) = (old.entries, old.unwritten);
        self.entries.clear();
    }

    /// Appends the index, and makes the file durable. Nothing may be appended afterwards.
    pub(super) fn seal(&mut self) -> io::Result<Segment> {
        self.write_out()?;
        let mut order = Vec::from_iter(0..offset_of(self.entries.len() as u64)?);
        order.sort_unstable_by_key(|it| (self.entries[*it as usize].block, *it));
        let (mut pages, mut last_block, mut len) = (Vec::new(), 0, self.len);
        let mut append = |bytes: Vec<u8>| {
            self.file.write_at(&bytes, len)?;
            len += bytes.len() as u64;
            offset_of(len)
        };
        let mut at = append(frame::encode(&Vec::<Entry>::new())?)?;
        for page in order.chunks(PAGE_ENTRIES) {
            let page = Vec::from_iter(page.iter().map(|it| self.entries[*it as usize]));
            pages.push((page[0].block, at));
            last_block = page[page.len() - 1].block;
            at = append(frame::encode(&page)?)?;
        }
        let footer = Footer {
            id: self.id,
            summary: self.summary.clone(),
            pages,
            last_block,
        };
        append([frame::encode(&footer)?, at.to_le_bytes().into()].concat())?;
        self.file.sync()?;
        Ok(Segment {
            footer,
            len,
            geometry: self.geometry,
        })
    }
}

/// Gives a batch's entries the offsets of their data, and returns where the batch ends.
fn locate(entries: &mut [Entry], mut at: u64, geometry: Geometry) -> io::Result<u64> {
    for entry in entries {
        if let Content::Data { offset, .. } = &mut entry.content {
            *offset = offset_of(at)?;
            at += geometry.block;
        }
    }
    Ok(at)
}

/// A sealed segment, which never changes. Its file is opened for each use, since there are many.
#[derive(Debug)]
pub(super) struct Segment {
    footer: Footer,
    pub(super) len: u64,
    geometry: Geometry,
}

impl Segment {
    pub(super) fn open(host: &dyn HistoryHost, id: u64, geometry: Geometry) -> io::Result<Self> {
        let file = host.open(&file_name(id))?;
        frame::check_header(&*file, MAGIC)?;
        let (len, mut offset) = (file.size()?, [0; 4]);
        file.read_at(&mut offset, len.saturating_sub(4))?;
        let (footer, _) = frame::expect::<Footer>(&*file, u32::from_le_bytes(offset).into(), len)?;
        if footer.id != id {
            return Err(damaged(format!("{} is another segment", file_name(id))));
        }
        Ok(Self {
            footer,
            len,
            geometry,
        })
    }

    pub(super) fn id(&self) -> u64 {
        self.footer.id
    }

    pub(super) fn summary(&self) -> &Summary {
        &self.footer.summary
    }

    /// The entries that begin within `blocks`, sorted by their first block.
    pub(super) fn entries(
        &self,
        host: &dyn HistoryHost,
        blocks: Range<u32>,
    ) -> io::Result<Vec<Entry>> {
        let (pages, mut entries) = (&self.footer.pages, Vec::new());
        let [first, end] =
            [blocks.start, blocks.end].map(|at| pages.partition_point(|it| it.0 < at));
        if end == 0 || self.footer.last_block < blocks.start {
            return Ok(entries);
        }
        let file = host.open(&file_name(self.id()))?;
        for (_, offset) in pages.iter().take(end).skip(first.saturating_sub(1)) {
            let (page, _) = frame::expect::<Vec<Entry>>(&*file, (*offset).into(), self.len)?;
            entries.extend(page.into_iter().filter(|it| blocks.contains(&it.block)));
        }
        validate(&entries, self.geometry)?;
        Ok(entries)
    }

    pub(super) fn all_entries(&self, host: &dyn HistoryHost) -> io::Result<Vec<Entry>> {
        self.entries(host, 0..u32::MAX)
    }
}

/// Removes a segment's file. Its marked blocks are overwritten first, so that they do not stay in
/// the host's free space.
pub(super) fn remove(host: &dyn HistoryHost, segment: &Segment) -> io::Result<()> {
    let name = file_name(segment.id());
    if segment.summary().has_marked {
        let (file, zeros) = (host.open(&name)?, vec![0; to_usize(segment.geometry.block)]);
        for entry in segment.all_entries(host)? {
            if let (Content::Data { offset, .. }, true) = (entry.content, entry.is_marked()) {
                file.write_at(&zeros, offset.into())?;
            }
        }
        file.sync()?;
    }
    host.remove(&name)
}
