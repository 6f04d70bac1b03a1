//! Operations on modes, owners, times and extended attributes.

use std::fs::{self, Permissions};
use std::ops::Range;
use std::os::unix::fs::PermissionsExt;

use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, XattrFlags};

use crate::Storm;
use crate::operations::{Outcome::Done, Step, need};
use crate::tree::Kind::{Dir, File, Other};

pub(crate) fn chmod(s: &mut Storm) -> Step {
    let path = need!(s.tree.pick(&mut s.rng, &[File, Dir]));
    fs::set_permissions(path, Permissions::from_mode(s.rng.u32(..=0o7777)))?;
    Ok(Done)
}

pub(crate) fn chown(s: &mut Storm) -> Step {
    let path = need!(s.tree.pick(&mut s.rng, &[File, Dir, Other]));
    // Ext4 stores the upper half of an id apart from the lower.
    let mut id =
        || [None, Some(0), Some(1000), Some(70_000), Some(4_000_000_000)][s.rng.usize(..5)];
    std::os::unix::fs::lchown(path, id(), id())?;
    Ok(Done)
}

pub(crate) fn set_times(s: &mut Storm) -> Step {
    let path = need!(s.tree.pick(&mut s.rng, &[File, Dir, Other]));
    // The range passes 2038, where the seconds need more than 31 bits.
    let time = Timespec {
        tv_sec: s.rng.i64(0..5_000_000_000),
        tv_nsec: s.rng.i64(0..1_000_000_000),
    };
    let times = Timestamps {
        last_access: time,
        last_modification: time,
    };
    rustix::fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW)?;
    Ok(Done)
}

fn set(s: &mut Storm, sizes: Range<usize>) -> Step {
    let path = need!(s.tree.pick(&mut s.rng, &[File, Dir]));
    let name = ["user.a", "user.second", "trusted.t", "security.s"][s.rng.usize(..4)];
    // Few distinct values, so that inodes come to share an attribute block.
    let size = if s.rng.bool() {
        sizes.start
    } else {
        s.rng.usize(sizes)
    };
    let value = vec![s.rng.u8(b'a'..=b'b'); size];
    rustix::fs::lsetxattr(path, name, &value, XattrFlags::empty())?;
    Ok(Done)
}

pub(crate) fn set_xattr(s: &mut Storm) -> Step {
    set(s, 0..80)
}

pub(crate) fn large_xattr(s: &mut Storm) -> Step {
    set(s, 700..3500)
}

pub(crate) fn remove_xattr(s: &mut Storm) -> Step {
    let path = need!(s.tree.pick(&mut s.rng, &[File, Dir]));
    let mut list = [0; 1024];
    let length = rustix::fs::llistxattr(&path, &mut list)?;
    let mut names: Vec<_> = list[..length].split(|&byte| byte == 0).collect();
    names.retain(|name| !name.is_empty());
    names.sort_unstable();
    rustix::fs::lremovexattr(&path, need!(s.rng.choice(names)))?;
    Ok(Done)
}
