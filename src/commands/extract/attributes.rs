//! Sets the owner, extended attributes, mode and times of an extracted file.

use std::os::fd::{AsRawFd, BorrowedFd};

use anyhow::{Context, Result};
use blksight_introspect::{Attribute, File, Metadata, Time};
use rustix::fs::{self, AtFlags, Gid, Mode, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::Errno;

use super::selection::{Report, SETUID_AND_SETGID};

/// A file that has just been created.
#[derive(Clone, Copy)]
pub(super) enum Handle<'a> {
    Open(BorrowedFd<'a>),
    /// A symlink or a special file, by its directory and name. It has its mode from its creation.
    Named(BorrowedFd<'a>, &'a [u8]),
}

fn timespec(time: Time) -> Timespec {
    Timespec {
        tv_sec: time.seconds,
        // Larger values are invalid, or mean "now" and "unchanged".
        tv_nsec: time.nanoseconds.min(999_999_999).into(),
    }
}

impl Handle<'_> {
    /// The order matters. A new owner clears capabilities and the setuid bit, and only root can set
    /// an attribute once the mode or an ACL forbids writing.
    pub(super) fn set_attributes(
        self,
        file: &File,
        (mut mode, metadata): (u32, Metadata),
        report: &Report,
    ) -> Result<()> {
        match self.set_owner(file.stat.uid, file.stat.gid) {
            Err(Errno::PERM | Errno::INVAL) => {
                report.omit("owners that this user cannot set are dropped", &file.path);
                mode &= !SETUID_AND_SETGID;
            }
            result => result.context("cannot set its owner")?,
        }
        let mut attributes = metadata.attributes;
        attributes.sort_by_key(|it| !matches!(it, Attribute::Plain(..)));
        for attribute in &attributes {
            match self.set_xattr(attribute.name(), &attribute.value()) {
                Err(error @ (Errno::IO | Errno::DQUOT)) => {
                    return Err(error).context("cannot set its extended attributes");
                }
                Err(_) => {
                    let what = "extended attributes that the target refuses are dropped";
                    report.omit(what, &file.path);
                    if let Attribute::AccessAcl(_) = attribute {
                        // The group bits are the ACL's mask, which may allow more than the group has.
                        mode &= !Mode::RWXG.bits();
                    }
                }
                Ok(()) => {}
            }
        }
        let times = Timestamps {
            last_access: timespec(metadata.accessed),
            last_modification: timespec(file.stat.modified()),
        };
        match self {
            Self::Open(fd) => {
                fs::fchmod(fd, Mode::from_raw_mode(mode)).and_then(|()| fs::futimens(fd, &times))
            }
            Self::Named(dir, name) => fs::utimensat(dir, name, &times, AtFlags::SYMLINK_NOFOLLOW),
        }
        .context("cannot set its mode and times")
    }

    fn set_owner(self, uid: u32, gid: u32) -> rustix::io::Result<()> {
        // To the kernel, -1 means "unchanged".
        if [uid, gid].contains(&u32::MAX) {
            return Err(Errno::INVAL);
        }
        let (uid, gid) = (Some(Uid::from_raw(uid)), Some(Gid::from_raw(gid)));
        match self {
            Self::Open(fd) => fs::fchown(fd, uid, gid),
            Self::Named(dir, name) => fs::chownat(dir, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW),
        }
    }

    fn set_xattr(self, key: &[u8], value: &[u8]) -> rustix::io::Result<()> {
        match self {
            Self::Open(fd) => fs::fsetxattr(fd, key, value, XattrFlags::empty()),
            Self::Named(dir, name) => {
                let dir = format!("/proc/self/fd/{}/", dir.as_raw_fd());
                fs::lsetxattr(
                    [dir.as_bytes(), name].concat(),
                    key,
                    value,
                    XattrFlags::empty(),
                )
            }
        }
    }
}
