//! Derives file operations from the difference between two states.

mod backdated;
mod compare;
mod infer;
#[cfg(test)]
mod tests;

pub(crate) use backdated::{BackdatedWrites, Overwrites, Suspects};
pub(crate) use compare::{compare_trees, links_match_names};
use infer::infer;
pub(crate) use infer::{attr_changes, backdated_write};
