//! The image lock that QEMU's programs understand.
//!
//! Each kind of access has a number. A process that makes the access takes a shared
//! open-file-description lock on byte 100 plus that number, and one that forbids it to others locks
//! byte 200 plus that number. Everyone marks their own bytes first and then looks for a conflict,
//! so two that race cannot both win.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

const PERM_BASE: libc::off_t = 100;
const UNSHARED_PERM_BASE: libc::off_t = 200;

#[derive(Clone, Copy)]
enum Access {
    Read = 0,
    Write = 1,
    Resize = 3,
}

/// Locks `file` until it is closed or [released](release). Returns false if another holder
/// conflicts.
pub(crate) fn acquire(file: &File, read_only: bool) -> io::Result<bool> {
    let used: &[Access] = if read_only {
        &[Access::Read]
    } else {
        &[Access::Read, Access::Write]
    };
    let forbidden = [Access::Write, Access::Resize];
    let claims = || {
        let used = used
            .iter()
            .map(|&access| (access, PERM_BASE, UNSHARED_PERM_BASE));
        used.chain(forbidden.map(|access| (access, UNSHARED_PERM_BASE, PERM_BASE)))
    };

    for (access, ours, _) in claims() {
        match byte_lock(file, libc::F_OFD_SETLK, libc::F_RDLCK, ours, access) {
            Ok(_) => {}
            Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => {
                return Ok(false);
            }
            Err(error) => return Err(error),
        }
    }
    for (access, _, theirs) in claims() {
        if byte_lock(file, libc::F_OFD_GETLK, libc::F_WRLCK, theirs, access)? != libc::F_UNLCK {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Closing is not enough while a child process that has yet to `exec` shares the descriptor.
pub(crate) fn release(file: &File) {
    for access in [Access::Read, Access::Write, Access::Resize] {
        for base in [PERM_BASE, UNSHARED_PERM_BASE] {
            let _ = byte_lock(file, libc::F_OFD_SETLK, libc::F_UNLCK, base, access);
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
    Ok(lock_at(file, libc::F_OFD_GETLK, libc::F_WRLCK, marked_byte(token))? != libc::F_UNLCK)
}

/// Far from QEMU's bytes, and within what any lock manager can name.
fn marked_byte(token: u64) -> libc::off_t {
    const MARKS: u64 = 1 << 30;
    (MARKS + token % MARKS).cast_signed()
}

fn byte_lock(
    file: &File,
    command: i32,
    kind: i32,
    base: libc::off_t,
    access: Access,
) -> io::Result<i32> {
    lock_at(file.as_fd(), command, kind, base + access as libc::off_t)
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
