//! Parses the text of a header into declarations.

pub(crate) mod ast;
mod cursor;
mod declaration;
mod expression;
mod lex;
mod preprocess;

use std::path::Path;

use crate::error::{Result, Span};
use ast::Header;
use cursor::Cursor;
use preprocess::Preprocessor;

pub(crate) fn parse(path: &Path) -> Result<Header> {
    let file = path.display().to_string().into();
    let (start, mut source) = (Span { file, line: 1 }, Preprocessor::default());
    source.include(path, &start)?;
    // A macro may contain any tokens. Those that parse as an expression may be constants.
    let parse_define = |(name, body): (String, Vec<_>)| {
        let mut cursor = Cursor::new(&body)?;
        let value = expression::parse(&mut cursor).ok()?;
        cursor.is_done().then_some((name, value))
    };
    let defines = source.defines()?.into_iter().filter_map(parse_define);
    let items = match Cursor::new(&source.tokens) {
        Some(mut cursor) => declaration::items(&mut cursor)?,
        None => Vec::new(),
    };
    Ok(Header {
        start,
        items,
        defines: defines.collect(),
        inputs: source.inputs,
    })
}
