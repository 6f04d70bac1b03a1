//! The image lock that QEMU's programs understand.
//!
//! Each kind of access has a number. A process that makes the access takes a shared
//! open-file-description lock on byte 100 plus that number, and one that forbids it to others locks
//! byte 200 plus that number. Everyone marks their own bytes first and then looks for a conflict,
//! so two that race cannot both win.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

const PERM: libc::off_t = 100;
const UNSHARED: libc::off_t = 200;

const READ: libc::off_t = 0;
const WRITE: libc::off_t = 1;
const RESIZE: libc::off_t = 3;

/// Locks `file` until it is closed or [released](release). Returns false if another holder
/// conflicts.
pub(crate) fn acquire(file: &File, read_only: bool) -> io::Result<bool> {
    let used: &[_] = if read_only { &[READ] } else { &[READ, WRITE] };
    // Each byte to lock, and the byte on which another's lock conflicts with it.
    let used = used.iter().map(|it| (PERM + it, UNSHARED + it));
    let bytes = used.chain([WRITE, RESIZE].map(|it| (UNSHARED + it, PERM + it)));

    for (ours, _) in bytes.clone() {
        match lock_at(file.as_fd(), libc::F_OFD_SETLK, libc::F_RDLCK, ours) {
            Ok(_) => {}
            Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => {
                return Ok(false);
            }
            Err(error) => return Err(error),
        }
    }
    for (_, theirs) in bytes {
        if is_locked(file.as_fd(), theirs)? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Closing is not enough while a child process that has yet to `exec` shares the descriptor.
pub(crate) fn release(file: &File) {
    for access in [READ, WRITE, RESIZE] {
        for base in [PERM, UNSHARED] {
            let _ = lock_at(
                file.as_fd(),
                libc::F_OFD_SETLK,
                libc::F_UNLCK,
                base + access,
            );
        }
    }
}

/// Takes a shared lock on a byte that `token` selects. This mark excludes nobody, and lasts as long
/// as the open file description.
pub fn mark(file: BorrowedFd<'_>, token: u64) -> io::Result<()> {
    lock_at(file, libc::F_OFD_SETLK, libc::F_RDLCK, marked_byte(token)).map(drop)
}

/// Whether another open file has the [`mark`].
pub fn is_marked(file: BorrowedFd<'_>, token: u64) -> io::Result<bool> {
    is_locked(file, marked_byte(token))
}

/// Far from QEMU's bytes, and within what any lock manager can name.
fn marked_byte(token: u64) -> libc::off_t {
    const MARKS: u64 = 1 << 30;
    (MARKS + token % MARKS).cast_signed()
}

fn is_locked(file: BorrowedFd<'_>, byte: libc::off_t) -> io::Result<bool> {
    Ok(lock_at(file, libc::F_OFD_GETLK, libc::F_WRLCK, byte)? != libc::F_UNLCK)
}

/// Sets or tests a lock on one byte, and returns the lock type that the kernel left in the request.
fn lock_at(file: BorrowedFd<'_>, command: i32, kind: i32, byte: libc::off_t) -> io::Result<i32> {
    // SAFETY: `flock` contains only integers, for which zero is valid.
    let mut request: libc::flock = unsafe { std::mem::zeroed() };
    request.l_type = kind.try_into().map_err(io::Error::other)?;
    request.l_start = byte;
    request.l_len = 1;
    // SAFETY: both commands take a pointer to one `flock`, and do not keep it.
    if unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut request) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(request.l_type.into())
}
