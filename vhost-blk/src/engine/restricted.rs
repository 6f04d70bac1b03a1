//! A ring's operations are not system calls, so seccomp does not see them. The ring itself has to
//! refuse to open files and sockets.

use std::io::{self, ErrorKind};

use io_uring::register::Restriction;
use io_uring::squeue::Flags;
use io_uring::{Builder, IoUring, opcode};

const OPERATIONS: [u8; 5] = [
    opcode::Nop::CODE,
    opcode::Read::CODE,
    opcode::Readv::CODE,
    opcode::Write::CODE,
    opcode::Writev::CODE,
];

/// A ring that only reads and writes files that are open, and with which nothing can be registered.
pub(super) fn ring(builder: Builder, depth: u32) -> io::Result<IoUring> {
    let ring = match builder.clone().setup_r_disabled().build(depth) {
        // Linux has had restrictions since 5.10.
        Err(error) if error.kind() == ErrorKind::InvalidInput => return builder.build(depth),
        ring => ring?,
    };
    let mut allowed = Vec::from(OPERATIONS.map(Restriction::sqe_op));
    allowed.push(Restriction::sqe_flags_allowed(Flags::ASYNC.bits()));
    ring.submitter().register_restrictions(&mut allowed)?;
    ring.submitter().register_enable_rings()?;
    Ok(ring)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ring_refuses_to_make_a_socket() {
        let mut ring = ring(IoUring::builder(), 2).unwrap();
        let entry = opcode::Socket::new(libc::AF_UNIX, libc::SOCK_STREAM, 0).build();
        // SAFETY: the entry refers to no memory.
        unsafe { ring.submission().push(&entry) }.unwrap();
        ring.submit_and_wait(1).unwrap();
        let results: Vec<_> = ring.completion().map(|entry| entry.result()).collect();
        assert_eq!(results, [-libc::EACCES]);
    }
}
