//! What a transaction did to a file.

use std::sync::Arc;

use super::{Digest, FileFlags, FileId, FilePath, Stat};

/// One part of the net change of a transaction.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FileOperation {
    /// What happened.
    pub action: Action,
    /// The inode.
    pub file: FileId,
    /// Its path after the transaction. For a name that went, its path before.
    pub path: FilePath,
    /// All its paths after the transaction if it has several, and otherwise none.
    pub paths: Arc<[FilePath]>,
    /// Its attributes after the transaction. For a file that went, those before.
    pub stat: Stat,
}

impl FileOperation {
    pub(crate) fn new(action: Action, file: FileId, path: FilePath, stat: Stat) -> Self {
        Self {
            action,
            file,
            path,
            paths: Arc::default(),
            stat,
        }
    }

    /// The paths that it concerns: all of them for a change to the inode, and one for that to a name.
    pub fn changed_paths(&self) -> &[FilePath] {
        match self.action {
            Action::Write { .. } | Action::Attr { .. } if !self.paths.is_empty() => &self.paths,
            _ => std::slice::from_ref(&self.path),
        }
    }
}

/// What happened to a file.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Action {
    /// Its first name appeared.
    Create,
    /// Its last name went.
    Delete,
    /// A further name appeared.
    Link,
    /// A name went, and another remains.
    Unlink,
    /// One name replaced another. What lies below a directory moves with it, unreported.
    #[non_exhaustive]
    Rename {
        /// The path before the transaction.
        old_path: FilePath,
    },
    /// Its content, size or modification time changed. Never reported of a directory.
    #[non_exhaustive]
    Write {
        /// The size before the transaction.
        old_size: u64,
        /// Its size and modification time are as they were.
        is_backdated: bool,
    },
    /// Its attributes changed.
    #[non_exhaustive]
    Attr {
        /// Never empty.
        changes: Vec<AttrChange>,
    },
    /// A subvolume appeared. What a snapshot holds is not reported.
    #[non_exhaustive]
    CreateSubvolume {
        /// The subvolume that it is a snapshot of.
        source: Option<FilePath>,
    },
    /// A subvolume went, with all that it held.
    DeleteSubvolume,
}

impl Action {
    /// The name of its event, such as `file.create`.
    pub fn event(&self) -> &'static str {
        match self {
            Self::Create => "file.create",
            Self::Delete => "file.delete",
            Self::Link => "file.link",
            Self::Unlink => "file.unlink",
            Self::Rename { .. } => "file.rename",
            Self::Write { .. } => "file.write",
            Self::Attr { .. } => "file.attr",
            Self::CreateSubvolume { .. } => "subvolume.create",
            Self::DeleteSubvolume => "subvolume.delete",
        }
    }
}

/// An attribute's value before and after.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AttrChange {
    /// The permissions.
    Mode(u32, u32),
    /// The owner.
    Uid(u32, u32),
    /// The group.
    Gid(u32, u32),
    /// The `chattr` flags.
    Flags(FileFlags, FileFlags),
    /// The extended attribute of this name.
    Xattr(Vec<u8>, Option<Digest>, Option<Digest>),
}
