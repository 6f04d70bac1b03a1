//! The stages of a request (virtio 1.2, section 5.2.6).
//!
//! A descriptor chain is [parsed](parse) into a [`Command`], which says what to do, and a
//! [`Completion`], which is the right to answer. Together they are a [`Job`]. Answering consumes
//! the completion, so no request is answered twice.

mod failure;
mod parse;

use std::io;

pub(crate) use self::failure::Failure;
pub(crate) use self::parse::{Parsed, parse};
use crate::buffers::GuestBuffers;
use crate::queue::{Answers, Completion};
use crate::{Image, Op};
use blksight_storage::Buffers;
use blksight_storage::Worth;
use blksight_storage::WriteTicket;

/// A valid request for a range inside the image.
#[derive(Debug)]
pub(crate) struct Command {
    pub(crate) op: Op,
    pub(crate) offset: u64,
    pub(crate) len: u64,
    /// The driver cannot flush, so the change has to be durable before it is answered.
    pub(crate) write_through: bool,
    pub(crate) worth: Worth,
    /// A write-zeroes may free the range.
    unmap: bool,
    /// Empty unless this is a read or a write.
    data: GuestBuffers,
}

impl Command {
    pub(crate) fn data(&self) -> &Buffers<'_> {
        self.data.get()
    }

    /// Carries the command out on this thread, with `data` as its buffers.
    pub(crate) fn execute(&self, image: &Image, data: &Buffers<'_>) -> io::Result<()> {
        let Self { offset, len, .. } = *self;
        match self.op {
            Op::Read => image.read(data, offset, self.worth),
            Op::Write => image.write(data, offset, self.worth),
            Op::Flush => image.flush(),
            Op::Discard => image.erase(offset, len, |store| store.discard(offset, len)),
            Op::WriteZeroes => {
                image.erase(offset, len, |store| store.zero(offset, len, self.unmap))
            }
        }?;
        if self.write_through {
            image.flush()?;
        }
        Ok(())
    }

    /// What the guest is told of `result`: how many bytes of data it was given, or the failure.
    pub(crate) fn outcome(&self, result: io::Result<()>) -> Result<usize, Failure> {
        match result {
            Ok(()) if self.op == Op::Read => Ok(self.data().len()),
            Ok(()) => Ok(0),
            Err(cause) => {
                // An answer's length counts from the first writable byte, and is never zero.
                if self.op == Op::Read {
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
    }
}

/// A command that has yet to be answered.
#[derive(Debug)]
pub(crate) struct Job {
    pub(crate) command: Command,
    pub(crate) ticket: Option<WriteTicket>,
    pub(crate) completion: Completion,
}

impl Job {
    /// Carries the job out on this thread, answers it and interrupts the guest.
    pub(crate) fn run(self, image: &Image) {
        let result = self.execute(image);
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
    pub(crate) fn finish_with(self, others: &mut Answers, result: io::Result<()>) {
        drop(self.ticket);
        let outcome = self.command.outcome(result);
        self.completion.finish_with(others, outcome);
    }
}
