//! Parses the bytes of a source into a syntax tree.

pub(crate) mod ast;
mod lexer;
mod parser;

use crate::error::{LoadResult, Pos};

pub(crate) fn parse(bytes: &[u8]) -> LoadResult<Vec<ast::Rule>> {
    parser::parse(lexer::tokens(decode(bytes)?)?)
}

fn decode(bytes: &[u8]) -> LoadResult<&str> {
    if matches!(
        bytes,
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, 1..=255, 0, ..] | [1..=255, 0, _, 0, ..]
    ) {
        return Pos::START.fail("the file is encoded as UTF-16; save it as UTF-8");
    }
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    str::from_utf8(bytes).or_else(|error| {
        let mut pos = Pos::START;
        let valid = String::from_utf8_lossy(&bytes[..error.valid_up_to()]);
        valid.chars().for_each(|c| pos.advance(c));
        pos.fail("this is not valid UTF-8; save the file as UTF-8")
    })
}
