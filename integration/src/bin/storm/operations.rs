//! The table of operations.

use std::io;

use rustix::io::Errno;

use crate::{Storm, attributes, big_directory, contents, names, renames};

pub(crate) enum Outcome {
    Done,
    /// The file system gave one of the operation's allowed errors.
    Declined,
    /// The tree has nothing suitable yet.
    NothingToWorkOn,
}

pub(crate) type Step = io::Result<Outcome>;

/// Unwraps a choice from the tree, or ends the operation for want of one.
macro_rules! need {
    ($choice:expr) => {
        match $choice {
            Some(chosen) => chosen,
            None => return Ok($crate::operations::Outcome::NothingToWorkOn),
        }
    };
}
pub(crate) use need;

/// The properties of an operation that the scheduler needs.
pub(crate) enum Role {
    Adds,
    Changes,
    Fsync,
    Syncfs,
}

pub(crate) struct Operation {
    pub(crate) name: &'static str,
    pub(crate) weight: usize,
    pub(crate) role: Role,
    action: fn(&mut Storm) -> Step,
    allowed: &'static [Errno],
}

impl Operation {
    pub(crate) fn run(&self, storm: &mut Storm) -> Step {
        (self.action)(storm).or_else(|error| match Errno::from_io_error(&error) {
            Some(errno) if self.allowed.contains(&errno) => Ok(Outcome::Declined),
            _ => Err(error),
        })
    }

    const fn allow(mut self, allowed: &'static [Errno]) -> Self {
        self.allowed = allowed;
        self
    }
}

const fn op(
    name: &'static str,
    weight: usize,
    role: Role,
    action: fn(&mut Storm) -> Step,
) -> Operation {
    Operation {
        name,
        weight,
        role,
        action,
        allowed: &[],
    }
}

/// Files without extents cannot preallocate, and compressed ones may refuse holes.
const UNSUPPORTED: &[Errno] = &[Errno::OPNOTSUPP];
/// An inode has room for only so many extended attributes.
const XATTRS_FULL: &[Errno] = &[Errno::NOSPC, Errno::TOOBIG, Errno::RANGE];

use Role::{Adds, Changes, Fsync, Syncfs};

pub(crate) const OPERATIONS: &[Operation] = &[
    op("create", 80, Adds, names::create),
    op("mkdir", 50, Adds, names::mkdir),
    op("newline-name", 8, Adds, names::newline_name),
    op("non-utf8-name", 8, Adds, names::non_utf8_name),
    op("longest-name", 8, Adds, names::longest_name),
    op("symlink", 16, Adds, names::symlink),
    op("special", 16, Adds, names::special),
    op("link", 40, Adds, names::link),
    op("tmpfile-link", 12, Adds, names::tmpfile_link),
    op("unlink", 40, Changes, names::unlink),
    op("unlink-open", 16, Changes, names::unlink_open),
    op("rmdir", 8, Changes, names::rmdir),
    op("remove-tree", 8, Changes, names::remove_tree),
    op("reuse-inode", 16, Changes, names::reuse_inode),
    op("rename", 40, Changes, renames::rename),
    op("rename-over", 24, Changes, renames::rename_over),
    op("rename-dir", 24, Changes, renames::rename_dir),
    op("rename-dir-over", 8, Changes, renames::rename_dir_over),
    op("exchange", 16, Changes, renames::exchange),
    op("swap-parent", 12, Changes, renames::swap_parent),
    op("write", 40, Changes, contents::write),
    op("append", 40, Changes, contents::append),
    op("sparse-write", 6, Changes, contents::sparse_write),
    op("truncate", 30, Changes, contents::truncate),
    op("fallocate", 20, Changes, contents::fallocate).allow(UNSUPPORTED),
    op("punch", 20, Changes, contents::punch).allow(UNSUPPORTED),
    op("fragment", 8, Changes, contents::fragment),
    op("deep-extents", 0, Adds, contents::deep_extents),
    op("chmod", 20, Changes, attributes::chmod),
    op("chown", 20, Changes, attributes::chown),
    op("set-times", 10, Changes, attributes::set_times),
    op("set-xattr", 24, Changes, attributes::set_xattr).allow(XATTRS_FULL),
    op("large-xattr", 10, Changes, attributes::large_xattr).allow(XATTRS_FULL),
    op("remove-xattr", 30, Changes, attributes::remove_xattr),
    op("big-grow", 24, Changes, big_directory::grow),
    op("big-churn", 12, Changes, big_directory::churn),
    op("fsync", 60, Fsync, contents::fsync),
    op("fsync-dir", 20, Fsync, contents::fsync_dir),
    op("syncfs", 100, Syncfs, contents::syncfs),
];
