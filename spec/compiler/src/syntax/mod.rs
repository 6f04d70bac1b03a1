//! Parses the text of a header into declarations.

pub(crate) mod ast;
mod cursor;
mod declaration;
mod expression;
mod lex;
mod preprocess;

use std::path::Path;

use crate::error::Result;
use ast::Header;
use cursor::Cursor;

pub(crate) fn parse(path: &Path) -> Result<Header> {
    let source = preprocess::run(path)?;
    // A macro may contain any tokens. Those that parse as an expression may be constants.
    let defines = source
        .defines
        .iter()
        .filter_map(|(name, body)| {
            let mut cursor = Cursor::new(body)?;
            let value = expression::parse(&mut cursor).ok()?;
            cursor.is_done().then(|| (name.clone(), value))
        })
        .collect();
    let items = match Cursor::new(&source.tokens) {
        Some(mut cursor) => declaration::items(&mut cursor)?,
        None => Vec::new(),
    };
    Ok(Header {
        start: source.start,
        items,
        defines,
        inputs: source.inputs,
    })
}
