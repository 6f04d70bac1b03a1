//! The trait that every policy implements.

pub use blksight_introspect::{Policies, Policy};
