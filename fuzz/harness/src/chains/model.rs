//! What a chain asks for, worked out from virtio 1.2 (sections 2.7.5 and 5.2.6) and without the
//! crates that the device reads it with.

use std::ops::Range;

use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_S_IOERR, VIRTIO_BLK_S_OK, VIRTIO_BLK_S_UNSUPP, VIRTIO_BLK_T_DISCARD,
    VIRTIO_BLK_T_FLUSH, VIRTIO_BLK_T_GET_ID, VIRTIO_BLK_T_IN, VIRTIO_BLK_T_OUT,
    VIRTIO_BLK_T_WRITE_ZEROES,
};

use super::device::{SERIAL, is_refused};
use super::layout::{DISK, Descriptor, END, INDIRECT, NEXT, REGIONS, SIZE, WRITE};
use crate::input::to_usize;

/// The device's own limit, for each direction.
const MAX_SEGMENTS: usize = 2048;
const IOERR: Effect = Effect::Fails(VIRTIO_BLK_S_IOERR);
const UNSUPP: Effect = Effect::Fails(VIRTIO_BLK_S_UNSUPP);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Effect {
    Fails(u32),
    Nothing,
    Serial,
    Read,
    Write,
    Discard,
    Zero,
}

#[derive(Debug)]
pub(super) struct Chain {
    pub(super) head: u16,
    pub(super) effect: Effect,
    /// The bytes of the disk that it concerns.
    pub(super) sectors: Range<u64>,
    /// The descriptors themselves.
    pub(super) tables: Vec<Range<u64>>,
    /// Buffers that touch are joined.
    pub(super) readable: Vec<Range<u64>>,
    pub(super) writable: Vec<Range<u64>>,
}

fn is_memory(range: &Range<u64>) -> bool {
    let is_below_the_hole = range.end <= REGIONS[1].end;
    range.is_empty() || is_below_the_hole || (range.start >= REGIONS[2].start && range.end <= END)
}

fn append(ranges: &mut Vec<Range<u64>>, range: Range<u64>) {
    match ranges.last_mut() {
        _ if range.is_empty() => {}
        Some(last) if last.end == range.start => last.end = range.end,
        _ => ranges.push(range),
    }
}

fn total(ranges: &[Range<u64>]) -> u64 {
    ranges.iter().map(|range| range.end - range.start).sum()
}

fn gather(memory: &[u8], ranges: &[Range<u64>], most: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    for range in ranges {
        let part = &memory[to_usize(range.start)..to_usize(range.end)];
        bytes.extend_from_slice(&part[..part.len().min(most - bytes.len())]);
    }
    bytes
}

fn number(bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .rfold(0, |sum, byte| sum << 8 | u64::from(*byte))
}

impl Chain {
    pub(super) fn read(memory: &[u8], head: u16, is_read_only: bool) -> Self {
        let mut chain = Self {
            head,
            effect: IOERR,
            sectors: 0..0,
            tables: Vec::new(),
            readable: Vec::new(),
            writable: Vec::new(),
        };
        if chain.walk(memory) && !chain.writable.is_empty() && total(&chain.readable) >= 16 {
            (chain.effect, chain.sectors) = match chain.interpret(memory, is_read_only) {
                Ok(request) => request,
                Err(failure) => (failure, 0..0),
            };
        }
        chain
    }

    /// Whether the chain is well formed.
    fn walk(&mut self, memory: &[u8]) -> bool {
        let (mut table, mut size, mut index) = (0, u32::from(SIZE), self.head);
        let (mut left, mut is_indirect, mut is_sound) = (size, false, true);
        let (mut bytes, mut segments) = (0, [0; 2]);
        while left > 0 && u32::from(index) < size {
            let at = (u64::from(index) * Descriptor::SIZE).saturating_add(table);
            let place = at..at.saturating_add(Descriptor::SIZE);
            if place.is_empty() || !is_memory(&place) {
                return false;
            }
            append(&mut self.tables, place);
            let Descriptor {
                address,
                len,
                flags,
                next,
            } = Descriptor::read(memory, at);
            if flags & INDIRECT != 0 {
                if is_indirect || len % 16 != 0 || len / 16 > u16::MAX.into() {
                    return false;
                }
                (table, size, left, index, is_indirect) = (address, len / 16, len / 16, 0, true);
                continue;
            }
            bytes += u64::from(len);
            if bytes > u32::MAX.into() {
                return false;
            }
            // One that wraps round is as far outside memory as one that ends at the top.
            let start = address.min(u64::MAX - u64::from(len));
            let (buffer, is_writable) = (start..start + u64::from(len), flags & WRITE != 0);
            let count = &mut segments[usize::from(is_writable)];
            *count += REGIONS.iter().filter(|it| super::meet(it, &buffer)).count();
            is_sound &= is_memory(&buffer) && *count <= MAX_SEGMENTS;
            is_sound &= is_writable || self.writable.is_empty();
            append(
                if is_writable {
                    &mut self.writable
                } else {
                    &mut self.readable
                },
                buffer,
            );
            if flags & NEXT == 0 {
                return is_sound;
            }
            (index, left) = (next, left - 1);
        }
        false
    }

    fn interpret(&self, memory: &[u8], is_read_only: bool) -> Result<(Effect, Range<u64>), Effect> {
        let start = gather(memory, &self.readable, 32);
        let (given, wanted) = (total(&self.readable) - 16, total(&self.writable) - 1);
        let (kind, sector) = (number(&start[..4]).try_into(), number(&start[8..16]));
        let (effect, sector, len) = match kind.expect("it has four bytes") {
            VIRTIO_BLK_T_GET_ID => return Ok((Effect::Serial, 0..0)),
            VIRTIO_BLK_T_FLUSH => return Ok((Effect::Nothing, 0..0)),
            VIRTIO_BLK_T_IN if given == 0 => (Effect::Read, sector, wanted),
            VIRTIO_BLK_T_OUT if wanted == 0 => (Effect::Write, sector, given),
            VIRTIO_BLK_T_IN | VIRTIO_BLK_T_OUT => return Err(IOERR),
            kind @ (VIRTIO_BLK_T_DISCARD | VIRTIO_BLK_T_WRITE_ZEROES) => {
                if wanted > 0 || given == 0 || given % 16 != 0 {
                    return Err(IOERR);
                }
                let zeroes = kind == VIRTIO_BLK_T_WRITE_ZEROES;
                if given > 16 || number(&start[28..]) > zeroes.into() {
                    return Err(UNSUPP);
                }
                let effect = if zeroes {
                    Effect::Zero
                } else {
                    Effect::Discard
                };
                (effect, number(&start[16..24]), 512 * number(&start[24..28]))
            }
            _ => return Err(UNSUPP),
        };
        let offset = sector.saturating_mul(512);
        let is_valid = len % 512 == 0
            && offset.saturating_add(len) <= DISK
            && (effect == Effect::Read || !is_read_only)
            && (len == 0 || !is_refused(offset));
        is_valid
            .then(|| (effect, offset..offset + len))
            .ok_or(IOERR)
    }

    /// Returns how many bytes the device writes to the guest.
    pub(super) fn carry_out(&self, memory: &mut [u8], disk: &mut [u8]) -> u32 {
        let sectors = &mut disk[to_usize(self.sectors.start)..to_usize(self.sectors.end)];
        let (mut status, mut answer) = (VIRTIO_BLK_S_OK, &[][..]);
        match self.effect {
            Effect::Fails(failure) => status = failure,
            Effect::Nothing | Effect::Discard => {}
            Effect::Serial => {
                answer =
                    &SERIAL.as_bytes()[..SERIAL.len().min(to_usize(total(&self.writable) - 1))];
            }
            Effect::Read => answer = sectors,
            Effect::Write => {
                sectors.copy_from_slice(&gather(memory, &self.readable, usize::MAX)[16..])
            }
            Effect::Zero => sectors.fill(0),
        }
        let mut rest = answer;
        for range in &self.writable {
            let (part, after) = rest.split_at(rest.len().min(to_usize(range.end - range.start)));
            if !part.is_empty() {
                memory[to_usize(range.start)..][..part.len()].copy_from_slice(part);
            }
            rest = after;
        }
        let last = self.writable.last().map(|last| last.end - 1..last.end);
        let last = last.filter(is_memory);
        if let Some(last) = &last {
            memory[to_usize(last.start)] = status.to_le_bytes()[0];
        }
        u32::try_from(answer.len()).expect("the disk is small") + u32::from(last.is_some())
    }
}
