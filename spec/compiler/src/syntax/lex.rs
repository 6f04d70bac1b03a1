//! C tokens, with `$` allowed at the start of a name.

use std::fmt;
use std::rc::Rc;

use crate::error::{Result, Span};

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Kind {
    Name(String),
    Int(u64),
    Text(String),
    Punct(&'static str),
}

#[derive(Clone, Debug)]
pub(super) struct Token {
    pub(super) kind: Kind,
    pub(super) span: Span,
    /// Distinguishes `#define F(x)` from `#define F (x)`.
    pub(super) after_space: bool,
}

impl Token {
    pub(super) fn is(&self, text: &str) -> bool {
        match &self.kind {
            Kind::Name(name) => name == text,
            Kind::Punct(punct) => *punct == text,
            _ => false,
        }
    }

    pub(super) fn name(&self) -> Option<&str> {
        match &self.kind {
            Kind::Name(name) => Some(name),
            _ => None,
        }
    }
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.kind {
            Kind::Name(name) => write!(f, "`{name}`"),
            Kind::Int(value) => write!(f, "`{value}`"),
            Kind::Text(text) => write!(f, "{text:?}"),
            Kind::Punct(punct) => write!(f, "`{punct}`"),
        }
    }
}

/// Longer operators come before their prefixes.
const PUNCTUATION: &[&str] = &[
    "<<", ">>", "<=", ">=", "==", "!=", "&&", "||", "(", ")", "[", "]", "{", "}", ",", ";", ".",
    "?", ":", "=", "+", "-", "*", "/", "%", "&", "|", "^", "~", "!", "<", ">", "#",
];

/// Splits `text` into logical lines of tokens.
pub(super) fn lines(file: Rc<str>, text: &str) -> Result<Vec<Vec<Token>>> {
    let mut span = Span { file, line: 1 };
    let mut lines = Vec::new();
    let mut line = Vec::new();
    let mut rest = text;
    let mut is_space = true;
    while !rest.is_empty() {
        let (kind, length) = next(rest, &span)?;
        let (taken, after) = rest.split_at(length);
        let after_space = std::mem::replace(&mut is_space, kind.is_none());
        if let Some(kind) = kind {
            line.push(Token {
                kind,
                span: span.clone(),
                after_space,
            });
        }
        if taken == "\n" && !line.is_empty() {
            lines.push(std::mem::take(&mut line));
        }
        span.line = taken.matches('\n').fold(span.line, |line, _| line + 1);
        rest = after;
    }
    lines.push(line);
    Ok(lines)
}

/// The token that starts `text` (`None` for space or a comment), and its length.
fn next(text: &str, span: &Span) -> Result<(Option<Kind>, usize)> {
    let first = text.chars().next().unwrap_or(' ');
    let word = |from: usize| {
        let tail = &text[from..];
        let end = tail.find(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        &text[..from + end.unwrap_or(tail.len())]
    };
    if first.is_whitespace() {
        Ok((None, first.len_utf8()))
    } else if let Some(join) = ["\\\n", "\\\r\n"].iter().find(|j| text.starts_with(**j)) {
        Ok((None, join.len()))
    } else if text.starts_with("//") {
        Ok((None, text.find('\n').unwrap_or(text.len())))
    } else if let Some(body) = text.strip_prefix("/*") {
        let end = body.find("*/");
        let end = end.ok_or_else(|| span.error("unterminated comment"))?;
        Ok((None, end + 4))
    } else if let Some(body) = text.strip_prefix('"') {
        let end = body
            .find(['"', '\n'])
            .filter(|end| body[*end..].starts_with('"'));
        let end = end.ok_or_else(|| span.error("unterminated string"))?;
        Ok((Some(Kind::Text(body[..end].into())), end + 2))
    } else if let [b'\'', byte, b'\'', ..] = text.as_bytes() {
        Ok((Some(Kind::Int((*byte).into())), 3))
    } else if first.is_ascii_digit() {
        let word = word(0);
        let value = number(word).ok_or_else(|| span.error(format!("`{word}` is not a number")))?;
        Ok((Some(Kind::Int(value)), word.len()))
    } else if first.is_ascii_alphabetic() || first == '_' || first == '$' {
        let word = word(1);
        Ok((Some(Kind::Name(word.into())), word.len()))
    } else if let Some(punct) = PUNCTUATION.iter().find(|p| text.starts_with(**p)) {
        Ok((Some(Kind::Punct(punct)), punct.len()))
    } else {
        Err(span.error(format!("unexpected character `{first}`")))
    }
}

fn number(word: &str) -> Option<u64> {
    let digits = word.trim_end_matches(['u', 'U', 'l', 'L']);
    match digits.strip_prefix("0x").or(digits.strip_prefix("0X")) {
        Some(hex) => u64::from_str_radix(hex, 16).ok(),
        None if digits.starts_with('0') => u64::from_str_radix(digits, 8).ok(),
        None => digits.parse().ok(),
    }
}
