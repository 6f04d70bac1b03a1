//! From a descriptor chain to a command.
//!
//! A request is two streams of bytes, cut into descriptors wherever the driver likes: the header
//! and any data for us, then any data for the guest and the status. Each descriptor and each field
//! is read once, so what is checked is what is used.

use std::sync::Arc;

use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_T_DISCARD, VIRTIO_BLK_T_FLUSH, VIRTIO_BLK_T_GET_ID, VIRTIO_BLK_T_IN,
    VIRTIO_BLK_T_OUT, VIRTIO_BLK_T_WRITE_ZEROES, VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP,
};
use virtio_queue::desc::split::Descriptor;
use vm_memory::{Address, GuestAddress};

use super::{Command, Extent, Failure, Parsed};
use crate::buffers::Stream;
use crate::disk::Disk;
use crate::{Memory, Op, SECTOR};

const HEADER_LEN: usize = 16;
const RANGE_LEN: usize = 16;

/// Far more than the guest is told it may send. It bounds the memory that a request costs us.
const MAX_SEGMENTS: usize = 2048;

/// Returns where the status goes, which even a malformed request may have, and the request.
pub(crate) fn parse(
    chain: impl Iterator<Item = Descriptor>,
    memory: &Arc<Memory>,
    disk: &Disk,
) -> (Option<GuestAddress>, Result<Parsed, Failure>) {
    let (mut readable, mut writable) = (Stream::new(memory, false), Stream::new(memory, true));
    let mut status = None;
    let mut valid = Ok(());
    let mut ended = false;
    // The walk goes on past a mistake, to find the status that reports it.
    for descriptor in chain {
        valid = valid.and_then(|()| push(&mut readable, &mut writable, &descriptor));
        if descriptor.is_write_only() && descriptor.len() > 0 {
            status = descriptor.addr().checked_add((descriptor.len() - 1).into());
        }
        ended = !descriptor.has_next();
    }
    let parsed = match (ended, status) {
        (false, _) => Err(Failure::BrokenChain),
        (true, None) => Err(Failure::NoStatus),
        (true, Some(_)) => valid.and_then(|()| interpret(readable, writable, disk)),
    };
    (status, parsed)
}

fn push<'a>(
    readable: &mut Stream<'a>,
    writable: &mut Stream<'a>,
    descriptor: &Descriptor,
) -> Result<(), Failure> {
    let stream = if descriptor.is_write_only() {
        writable
    } else if writable.get().len() == 0 {
        readable
    } else {
        return Err(Failure::ReadableAfterWritable);
    };
    if !stream.push(descriptor.addr(), descriptor.len() as usize) {
        return Err(Failure::OutsideMemory);
    }
    if stream.get().segments().len() > MAX_SEGMENTS {
        return Err(Failure::TooManySegments);
    }
    Ok(())
}

fn interpret(mut readable: Stream, mut writable: Stream, disk: &Disk) -> Result<Parsed, Failure> {
    let mut header = [0; HEADER_LEN];
    if !readable.get().gather(0, &mut header) {
        return Err(Failure::ShortHeader);
    }
    let [k0, k1, k2, k3, _, _, _, _, sector @ ..] = header;
    let kind = u32::from_le_bytes([k0, k1, k2, k3]);
    let sector = u64::from_le_bytes(sector);
    readable.skip(HEADER_LEN);
    writable.drop_last_byte();

    let (op, mut data, other) = match kind {
        VIRTIO_BLK_T_IN => (Op::Read, writable, readable),
        VIRTIO_BLK_T_OUT => (Op::Write, readable, writable),
        VIRTIO_BLK_T_FLUSH => (Op::Flush, readable, writable),
        VIRTIO_BLK_T_DISCARD => (Op::Discard, readable, writable),
        VIRTIO_BLK_T_WRITE_ZEROES => (Op::WriteZeroes, readable, writable),
        VIRTIO_BLK_T_GET_ID => {
            let serial = &disk.settings.serial;
            writable.get().scatter(0, serial);
            return Ok(Parsed::Answered(serial.len().min(writable.get().len())));
        }
        _ => return Err(Failure::UnknownType(kind)),
    };
    // A driver should send no data with a flush, but it may.
    if op == Op::Flush {
        data.skip(data.get().len());
    } else if other.get().len() > 0 {
        return Err(Failure::WrongBuffers);
    }
    let extent = match op {
        Op::Read | Op::Write => Extent {
            sector,
            len: data.get().len() as u64,
            unmap: false,
        },
        Op::Flush => Extent::default(),
        Op::Discard | Op::WriteZeroes => Extent::take(&mut data, op)?,
    };

    Command::validate(disk, op, extent, || data.keep())
}

impl Extent {
    /// Takes the range of a discard or a write-zeroes out of its data.
    fn take(data: &mut Stream<'_>, op: Op) -> Result<Self, Failure> {
        let mut range = [0; RANGE_LEN];
        let len = data.get().len();
        if !len.is_multiple_of(RANGE_LEN) || !data.get().gather(0, &mut range) {
            return Err(Failure::WrongBuffers);
        }
        if len > RANGE_LEN {
            return Err(Failure::SeveralRanges);
        }
        data.skip(RANGE_LEN);

        let [sector @ .., n0, n1, n2, n3, f0, f1, f2, f3] = range;
        let unmap = match u32::from_le_bytes([f0, f1, f2, f3]) {
            0 => false,
            VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP if op == Op::WriteZeroes => true,
            flags => return Err(Failure::UnknownFlags(flags)),
        };
        Ok(Self {
            sector: u64::from_le_bytes(sector),
            len: u64::from(u32::from_le_bytes([n0, n1, n2, n3])) * SECTOR,
            unmap,
        })
    }
}
