//! Files, their names and what happens to them, in the same terms for every format.

mod backdated;
mod compare;
mod infer;
mod layout;
mod logged;
mod name;
mod name_index;
mod namespace;
mod operation;
mod stat;
#[cfg(test)]
mod tests;
mod walk;

pub(crate) use backdated::{Backdated, Overwrites, Suspects};
pub(crate) use compare::{compare_trees, links_match_names};
pub(crate) use infer::backdated_write;
use infer::infer;
pub(crate) use layout::{Layout, Packing, Piece, Stored};
pub use logged::Effect;
pub(crate) use logged::Replay;
pub use name::FilePath;
pub(crate) use name::{Entry, EntryRef};
pub(crate) use name_index::NameIndex;
pub(crate) use namespace::Namespace;
pub use operation::{Action, AttrChange, FileOperation};
pub(crate) use stat::Xattr;
pub use stat::{Digest, FileFlags, FileId, Kind, Stat};
pub(crate) use walk::Walk;
