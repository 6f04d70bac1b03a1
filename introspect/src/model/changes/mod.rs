//! Derives file operations from the difference between two states.

mod backdated;
mod compare;
mod infer;
#[cfg(test)]
mod tests;

pub(crate) use backdated::{BackdatedWrites, Overwrites, Suspects};
pub(crate) use compare::{compare_trees, links_match_names};
pub(crate) use infer::backdated_write;
use infer::infer;
