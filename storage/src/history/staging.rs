//! Small overwrites that wait for their old content to become durable.
//!
//! An overwrite may reach the image only after a sync of the blocks that it saved. To avoid a sync
//! for each, it is completed from here, as from a drive's volatile cache, and a batch is applied
//! after one sync. A flush applies them all, so a power cut loses only what the guest has not
//! flushed. A guest outlives the daemon, so each write is also copied to the *staging file*, which
//! is never synced, and from which the next daemon applies it.
//!
//! The file has a header with the number of the last write that was applied, and a ring of slots.
//! A slot is a frame that describes one page, followed by the page.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use serde::{Deserialize, Serialize};

use super::host::HistoryHost;
use crate::frame::{self, HEADER_LEN, Magic};
use crate::host::{Expected, HostFile, SECOND, Stamp};
use crate::sync::lock;
use crate::{Buffers, IoHint, to_usize};

const MAGIC: &Magic = b"blksight-stg";
pub(super) const PAGE: u64 = 4096;
const SLOTS: u64 = 2048;
/// Applying the writes of a killed process may change the image for this long.
const REPLAY_TIME: u64 = 120 * SECOND;
/// The room for the file's header, and for each slot's frame.
const FRAME_ROOM: u64 = 96;

#[derive(Debug, Serialize, Deserialize)]
struct Header {
    boot_id: u64,
    /// The CRC-32C of the image's path.
    path: u32,
    applied: u64,
    /// An image with any other stamp has been written by something else.
    stamps: Expected,
}

impl Header {
    fn write(&self, file: &dyn HostFile) -> io::Result<()> {
        let mut bytes = frame::header(MAGIC);
        frame::push(&mut bytes, self)?;
        file.write_at(&bytes, 0)
    }
}

#[derive(Debug, Serialize, Deserialize)]
struct Slot {
    number: u64,
    offset: u64,
    crc: u32,
}

fn slot_offset(number: u64) -> u64 {
    FRAME_ROOM + number % SLOTS * (FRAME_ROOM + PAGE)
}

#[derive(Clone, Debug)]
pub(super) struct StagedPage {
    pub(super) offset: u64,
    number: u64,
    pub(super) data: Arc<[u8]>,
    pub(super) hint: IoHint,
}

#[derive(Debug)]
struct Ring {
    file: Arc<dyn HostFile>,
    header: Header,
    last: u64,
}

#[derive(Debug, Default)]
pub(super) struct Staging {
    /// `None` if nothing can be staged.
    ring: Mutex<Option<Ring>>,
    /// The latest write to each page. Queue threads take this lock.
    pages: Mutex<BTreeMap<u64, StagedPage>>,
    count: AtomicUsize,
    is_open: AtomicBool,
}

impl Staging {
    /// Starts with an empty file. Its earlier content must have been [recovered](recover).
    pub(super) fn open(&self, host: &dyn HistoryHost, path: u32) -> io::Result<()> {
        let Some(file) = host.staging_file()? else {
            return Ok(());
        };
        file.set_len(0)?;
        let header = Header {
            boot_id: host.boot_id(),
            path,
            applied: 0,
            stamps: Expected::Unknown,
        };
        if let Err(error) = header.write(&*file) {
            tracing::warn!("overwrites will be slower, since they cannot be staged: {error}");
            return Ok(());
        }
        let ring = Ring {
            file,
            header,
            last: 0,
        };
        *lock(&self.ring) = Some(ring);
        self.is_open.store(true, SeqCst);
        Ok(())
    }

    /// Records the stamps that the image may get from this process's next writes.
    pub(super) fn expect(&self, stamps: &Expected) {
        if let Some(ring) = &mut *lock(&self.ring) {
            ring.header.stamps = stamps.clone();
            let is_written = ring.header.write(&*ring.file).is_ok();
            self.is_open.store(is_written, SeqCst);
        }
    }

    /// Frees the file's memory, and the guest's data in it, unless some write is staged.
    pub(super) fn trim(&self) {
        let ring = lock(&self.ring);
        if let Some(ring) = ring.as_ref().filter(|it| it.last == it.header.applied) {
            let _ = ring.file.set_len(FRAME_ROOM);
        }
    }

    pub(super) fn close(&self) {
        self.trim();
        self.is_open.store(false, SeqCst);
        *lock(&self.ring) = None;
    }

    /// Whether a page can probably be staged. It does not block.
    pub(super) fn has_room(&self) -> bool {
        self.is_open.load(SeqCst) && (self.count.load(SeqCst) as u64) < SLOTS
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.count.load(SeqCst) == 0
    }

    pub(super) fn is_filling(&self) -> bool {
        self.count.load(SeqCst) as u64 >= SLOTS / 2
    }

    fn keys(bytes: &Range<u64>) -> Range<u64> {
        bytes.start - bytes.start % PAGE..bytes.end
    }

    /// The first staged page that overlaps `bytes`.
    #[inline]
    pub(super) fn first_in(&self, bytes: &Range<u64>) -> Option<u64> {
        if self.is_empty() {
            return None;
        }
        (lock(&self.pages).range(Self::keys(bytes)).next()).map(|(offset, _)| *offset)
    }

    pub(super) fn pages_in(&self, bytes: &Range<u64>) -> Vec<StagedPage> {
        let pages = lock(&self.pages);
        (pages.range(Self::keys(bytes)).map(|(_, page)| page.clone())).collect()
    }

    /// Stages whole pages. False if some could not be staged.
    pub(super) fn stage(&self, from: &Buffers<'_>, offset: u64, mut hint: IoHint) -> bool {
        hint.is_synced_by_sender = false;
        let page_len = to_usize(PAGE);
        (0..from.len() / page_len).all(|index| {
            let mut data: Arc<[u8]> = std::iter::repeat_n(0, page_len).collect();
            from.gather(index * page_len, Arc::make_mut(&mut data));
            let slot = Slot {
                number: 0,
                offset: offset + index as u64 * PAGE,
                crc: crc32c::crc32c(&data),
            };
            self.stage_page(slot, data, hint)
        })
    }

    fn stage_page(&self, mut slot: Slot, data: Arc<[u8]>, hint: IoHint) -> bool {
        let mut ring = lock(&self.ring);
        let Some(ring) = (ring.as_mut()).filter(|it| it.last - it.header.applied < SLOTS) else {
            return false;
        };
        slot.number = ring.last + 1;
        let mut bytes = Vec::with_capacity(to_usize(FRAME_ROOM + PAGE));
        let is_framed = frame::push(&mut bytes, &slot).is_ok();
        bytes.resize(to_usize(FRAME_ROOM), 0);
        bytes.extend_from_slice(&data);
        if !is_framed
            || ring
                .file
                .write_at(&bytes, slot_offset(slot.number))
                .is_err()
        {
            return false;
        }
        ring.last = slot.number;
        let page = StagedPage {
            offset: slot.offset,
            number: slot.number,
            data,
            hint,
        };
        let mut pages = lock(&self.pages);
        pages.insert(page.offset, page);
        self.count.store(pages.len(), SeqCst);
        true
    }

    /// Forgets the writes up to the latest of `applied`, which must have been all that were staged.
    pub(super) fn release(&self, applied: &[StagedPage]) -> io::Result<()> {
        let last = applied.iter().map(|page| page.number).max().unwrap_or(0);
        if let Some(ring) = &mut *lock(&self.ring) {
            let before = std::mem::replace(&mut ring.header.applied, last);
            (ring.header.write(&*ring.file)).inspect_err(|_| ring.header.applied = before)?;
        }
        let mut pages = lock(&self.pages);
        pages.retain(|_, page| page.number > last);
        self.count.store(pages.len(), SeqCst);
        Ok(())
    }
}

/// What a killed process left in the staging file.
pub(super) enum Recovered {
    /// Pages and their offsets, in order. There are none after a reboot, which also ended the guest.
    Writes(Vec<(u64, Vec<u8>)>),
    /// Writes that must not be applied, since the image is another one or has changed since.
    Stale,
}

/// Reads the staging file. `stamp` was taken before this process wrote to the image.
pub(super) fn recover(
    host: &dyn HistoryHost,
    size: u64,
    path: u32,
    stamp: Stamp,
) -> io::Result<Recovered> {
    let Some(file) = host.staging_file()? else {
        return Ok(Recovered::Writes(Vec::new()));
    };
    let end = file.size()?;
    let header = match end
        .checked_sub(HEADER_LEN)
        .map(|_| frame::check_header(&*file, MAGIC))
    {
        Some(Ok(())) => frame::read::<Header>(&*file, HEADER_LEN, end)?,
        Some(Err(error)) if error.kind() != io::ErrorKind::InvalidData => return Err(error),
        _ => None,
    };
    let Some((mut header, _)) = header.filter(|(it, _)| it.boot_id == host.boot_id()) else {
        return Ok(Recovered::Writes(Vec::new()));
    };
    let mut writes = Vec::new();
    for number in (1..=SLOTS).filter_map(|ahead| header.applied.checked_add(ahead)) {
        let (at, mut data) = (slot_offset(number), vec![0; to_usize(PAGE)]);
        let slot = match at + FRAME_ROOM + PAGE <= end {
            true => frame::read::<Slot>(&*file, at, at + FRAME_ROOM)?,
            false => None,
        };
        let is_next = |it: &Slot| it.number == number && it.offset.saturating_add(PAGE) <= size;
        let Some((slot, _)) = slot.filter(|(it, _)| is_next(it)) else {
            break;
        };
        file.read_at(&mut data, at + FRAME_ROOM)?;
        if crc32c::crc32c(&data) != slot.crc {
            break;
        }
        writes.push((slot.offset, data));
    }
    if writes.is_empty() {
        return Ok(Recovered::Writes(writes));
    }
    if header.path != path || !header.stamps.allows(stamp) {
        tracing::warn!("the staged writes are dropped, since the image has changed");
        return Ok(Recovered::Stale);
    }
    // This process may die too, after it has applied some of them.
    header.stamps.extend(
        header
            .stamps
            .lease()
            .max(host.now())
            .saturating_add(REPLAY_TIME),
    );
    header.write(&*file)?;
    Ok(Recovered::Writes(writes))
}
