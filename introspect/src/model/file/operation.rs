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
    /// The path after the transaction. For a removed name, the path before it.
    pub path: FilePath,
    /// All paths of the file after the transaction if it has several, and otherwise none.
    pub paths: Arc<[FilePath]>,
    /// The attributes after the transaction. For a deleted file, those before it.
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

    /// Sorts removed names (deepest first), added names (parents first), writes, then attributes.
    pub(crate) fn order(&self) -> (u8, usize) {
        match self.action {
            Action::Delete | Action::Unlink | Action::DeleteSubvolume => {
                (0, usize::MAX - self.path.depth())
            }
            Action::Write { .. } => (2, 0),
            Action::Attr { .. } => (3, 0),
            _ => (1, self.path.depth()),
        }
    }

    /// The affected paths: all of them for a change to the inode, and one for a change to a name.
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
    /// The file got its first name.
    Create,
    /// The file lost its last name.
    Delete,
    /// The file got a further name.
    Link,
    /// The file lost a name, and still has another.
    Unlink,
    /// One name replaced another. The files below a renamed directory are not reported.
    #[non_exhaustive]
    Rename {
        /// The path before the transaction.
        old_path: FilePath,
    },
    /// The content, size or modification time changed. This is never reported for a directory.
    #[non_exhaustive]
    Write {
        /// The size before the transaction.
        old_size: u64,
        /// The size and the modification time are unchanged.
        is_backdated: bool,
    },
    /// The attributes changed.
    #[non_exhaustive]
    Attr {
        /// The changes, of which there is at least one.
        changes: Vec<AttrChange>,
    },
    /// A subvolume was created. The files in a snapshot are not reported.
    #[non_exhaustive]
    CreateSubvolume {
        /// The subvolume that it is a snapshot of.
        source: Option<FilePath>,
    },
    /// A subvolume was deleted, with all its files.
    DeleteSubvolume,
}

impl Action {
    /// The name of the event for this action, such as `file.create`.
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
