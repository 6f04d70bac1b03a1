//! Inodes, names, paths and file operations, as values that are the same for every format.

mod layout;
mod name;
mod operation;
mod stat;

pub(crate) use layout::{Encoding, FileLayout, LayoutExtent, Storage};
pub use name::FilePath;
pub(crate) use name::{Entry, EntryRef, Name};
pub use operation::{Action, AttrChange, FileOperation};
pub(crate) use stat::Xattr;
pub use stat::{Digest, FileFlags, FileId, Kind, Stat, Time};
