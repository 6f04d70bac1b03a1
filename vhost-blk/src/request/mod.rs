//! The stages of a request (virtio 1.2, section 5.2.6).
//!
//! A descriptor chain is [parsed](parse()) into a [`Command`], which says what to do, and a
//! [`Completion`], which answers it. Together they are a [`Job`]. Answering consumes
//! the completion, so no request is answered twice.

mod failure;
mod parse;

use std::io;

use blksight_storage::{Buffers, Direction, Image, IoHint, Transfer, WriteTicket};

pub(crate) use self::failure::Failure;
pub(crate) use self::parse::parse;
use crate::buffers::OwnedBuffers;
use crate::disk::Disk;
use crate::queue::{AnswerBatch, Completion};
use crate::{Op, SECTOR};

pub(crate) enum Parsed {
    Command(Command),
    /// The request needed nothing from the image, and this many bytes have been given to the guest.
    Answered(usize),
}

/// The range that a request names, not yet validated.
#[derive(Default)]
pub(crate) struct Extent {
    pub(crate) sector: u64,
    pub(crate) len: u64,
    pub(crate) unmap: bool,
}

/// A valid request for a range inside the image.
#[derive(Debug)]
pub(crate) struct Command {
    pub(crate) op: Op,
    pub(crate) offset: u64,
    pub(crate) len: u64,
    /// The driver cannot flush, so the change has to be durable before it is answered.
    pub(crate) write_through: bool,
    pub(crate) hint: IoHint,
    /// A write-zeroes may free the range.
    unmap: bool,
    /// Empty unless this is a read or a write.
    data: OwnedBuffers,
}

impl Command {
    /// Checks a request against the disk. `data` is called only for one that becomes a command.
    #[inline]
    pub(crate) fn validate(
        disk: &Disk,
        op: Op,
        extent: Extent,
        data: impl FnOnce() -> OwnedBuffers,
    ) -> Result<Parsed, Failure> {
        if op.modifies() && disk.image.is_read_only() {
            return Err(Failure::ReadOnly);
        }
        let Extent { sector, len, unmap } = extent;
        if !len.is_multiple_of(SECTOR) {
            return Err(Failure::PartialSector(len));
        }
        let offset = sector
            .checked_mul(SECTOR)
            .filter(|&offset| disk.image.contains(offset, len))
            .ok_or(Failure::OutOfRange { sector, len })?;
        if len == 0 && op != Op::Flush {
            return Ok(Parsed::Answered(0));
        }
        Ok(Parsed::Command(Self {
            op,
            offset,
            len,
            write_through: op.modifies() && disk.is_write_through(),
            hint: IoHint::default(),
            unmap,
            data: data(),
        }))
    }

    /// The command as a transfer. It must be a read or a write.
    pub(crate) fn transfer(&self) -> Transfer<'_> {
        Transfer {
            direction: match self.op {
                Op::Read => Direction::Read,
                _ => Direction::Write,
            },
            buffers: self.data(),
            offset: self.offset,
            hint: self.hint,
        }
    }

    pub(crate) fn data(&self) -> &Buffers<'_> {
        self.data.get()
    }

    /// Carries the command out on this thread, with `data` as its buffers.
    pub(crate) fn execute(&self, image: &Image, data: &Buffers<'_>) -> io::Result<()> {
        let (offset, len, hint) = (self.offset, self.len, self.hint);
        match self.op {
            Op::Read => image.store().read(data, offset, hint),
            Op::Write => image.modify(|store| store.write(data, offset, hint)),
            Op::Flush => image.flush(),
            Op::Discard => image.modify(|store| store.discard(offset, len, hint)),
            Op::WriteZeroes => image.modify(|store| store.zero(offset, len, self.unmap, hint)),
        }?;
        if self.write_through {
            image.flush()?;
        }
        Ok(())
    }

    /// What the guest is told of `result`: how many bytes of data it was given, or the failure.
    pub(crate) fn outcome(&self, result: io::Result<()>) -> Result<usize, Failure> {
        let is_read = self.op == Op::Read;
        let Err(cause) = result else {
            return Ok(if is_read { self.data().len() } else { 0 });
        };
        // An answer's length counts from the first writable byte, and is never zero.
        if is_read {
            self.data().fill_with_zeros(0);
        }
        Err(Failure::Io {
            op: self.op,
            offset: self.offset,
            len: self.len,
            cause,
        })
    }
}

/// A command that has yet to be answered.
pub(crate) struct Job {
    pub(crate) command: Command,
    pub(crate) ticket: Option<WriteTicket>,
    pub(crate) completion: Completion,
}

impl Job {
    /// Carries the job out on this thread, answers it and interrupts the guest.
    pub(crate) fn run(mut self, image: &Image) {
        let it = &self.command;
        let result = match it.op == Op::Write && !it.write_through {
            true => image.write_on_thread(it.data(), it.offset, it.hint, self.ticket.take()),
            false => self.execute(image),
        };
        self.finish(result);
    }

    /// Answers, and interrupts the guest.
    pub(crate) fn finish(self, result: io::Result<()>) {
        drop(self.ticket);
        self.completion.finish(self.command.outcome(result));
    }

    pub(crate) fn execute(&self, image: &Image) -> io::Result<()> {
        self.command.execute(image, self.command.data())
    }

    /// Answers along with `others`.
    pub(crate) fn finish_with(self, others: &mut AnswerBatch, result: io::Result<()>) {
        drop(self.ticket);
        let outcome = self.command.outcome(result);
        self.completion.finish_with(others, outcome);
    }
}
