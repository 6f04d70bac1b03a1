//! Zero-copy views of on-disk structures, generated from the annotated C headers in `formats/`.
//!
//! Each header becomes a module with one [`View`] for each structure. A view borrows its bytes and
//! the [`Path`] of named structures above it. No input makes a view panic, loop forever or allocate
//! without bound. Every view wraps a [`Node`], the same structure without its Rust type, for code
//! that works on any format.
//!
//! ```
//! use blksight_spec::ext4::Ext4SuperBlock;
//! use blksight_spec::{Path, Place, View};
//!
//! let mut bytes = [0; Ext4SuperBlock::FIXED_SIZE];
//! Ext4SuperBlock::edit(&mut bytes, Place::default(), Path::ROOT).set_s_log_block_size(2)?;
//!
//! let sb = Ext4SuperBlock::parse(&bytes, Place::default(), Path::ROOT)?;
//! assert_eq!(sb.block_size(), 4096);
//! assert!(sb.check().is_err(), "it has no magic number");
//! # Ok::<(), blksight_spec::Error>(())
//! ```

mod check;
mod diff;
mod edit;
mod error;
mod field;
mod int;
mod node;
mod operators;
mod pointer;
mod table;
#[cfg(test)]
mod tests;
mod vector;
mod view;

pub use diff::{Change, diff, diff_fixed};
pub use edit::Editor;
pub use error::{Cause, Error, Result};
pub use field::{Field, Value};
pub use int::Ints;
pub use node::{Node, Path, Place};
pub use pointer::{Container, Pointer};
pub use table::{Format, Names, Type, Unit};
pub use vector::{Elements, Vector};
pub use view::View;

/// The items that the generated code uses.
mod runtime {
    pub(crate) use crate::int::Int;
    pub(crate) use crate::operators::*;
    pub(crate) use crate::table::*;
    pub(crate) use crate::view::Wrap;
    pub(crate) use crate::{Editor, Ints, Node, Pointer, Result, Vector, View};
}

include!(concat!(env!("OUT_DIR"), "/formats.rs"));
