//! Where a request goes when it has to wait for storage.

mod pool;
mod restricted;
mod uring;

use self::pool::Pool;
pub(crate) use self::uring::Uring;
use crate::Op;

/// How reads and writes that have to wait for storage are carried out.
///
/// With either engine, the queue's own thread serves what the page cache can do at once, and
/// flushes, discards and write-zeroes go to a thread pool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Engine {
    /// io_uring where the kernel allows it, and threads elsewhere.
    #[default]
    Auto,
    /// io_uring, or an error from [`Server::bind`](crate::Server::bind).
    IoUring,
    /// Blocking calls on a thread pool.
    Threads,
}

/// A pool for each kind of wait, so that a backlog of one kind leaves threads for the others.
pub(crate) struct Pools {
    reads: Pool,
    pub(crate) writes: Pool,
    flushes: Pool,
    space: Pool,
    pub(crate) read_ahead: Pool,
}

impl Pools {
    pub(crate) fn new() -> Self {
        Self {
            reads: Pool::new("blk-read", 64),
            writes: Pool::new("blk-write", 64),
            flushes: Pool::new("blk-flush", 16),
            space: Pool::new("blk-space", 16),
            read_ahead: Pool::new("blk-ahead", 8),
        }
    }

    pub(crate) fn for_op(&self, op: Op) -> &Pool {
        match op {
            Op::Read => &self.reads,
            Op::Write => &self.writes,
            Op::Flush => &self.flushes,
            Op::Discard | Op::WriteZeroes => &self.space,
        }
    }

    /// Finishes all work and ends the threads.
    pub(crate) fn shut_down(&self) {
        for pool in [
            &self.reads,
            &self.writes,
            &self.flushes,
            &self.space,
            &self.read_ahead,
        ] {
            pool.shut_down();
        }
    }
}
