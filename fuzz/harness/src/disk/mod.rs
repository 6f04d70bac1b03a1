//! What the targets that read disks share.

pub(crate) mod bases;
mod catalogue;
mod edit;
mod live;
mod memory;
pub(crate) mod offline;

pub(crate) use catalogue::{Catalogue, Container};
pub(crate) use live::{Request, Session, Settings};
pub(crate) use memory::{Memory, SECTOR};
