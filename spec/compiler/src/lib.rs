//! Compiles an annotated C header into a Rust module for `blksight-spec`.
//!
//! The language is described in `docs/extend.md`. A header passes through three stages:
//! `syntax` turns text into declarations, `layout` gives each member its offset and checks the
//! annotations, and `emit` resolves the expressions and writes the code.

mod emit;
mod error;
mod layout;
mod syntax;

use std::path::{Path, PathBuf};

pub use error::Error;

/// The result of compiling one header.
#[derive(Debug)]
#[non_exhaustive]
pub struct Compiled {
    /// The body of a Rust module.
    pub rust: String,
    /// The header and every file that it includes.
    pub inputs: Vec<PathBuf>,
}

/// Compiles the header at `path`.
pub fn compile(path: &Path) -> Result<Compiled, Error> {
    let header = syntax::parse(path)?;
    let format = layout::lay_out(&header)?;
    Ok(Compiled {
        rust: emit::module(&format)?,
        inputs: header.inputs,
    })
}
