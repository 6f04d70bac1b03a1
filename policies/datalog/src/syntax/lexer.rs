//! Splits text into tokens.

use std::fmt;

use super::ast::{Piece, Radix};
use crate::error::{LoadResult, Pos};

/// A symbol must precede any symbol that is a prefix of it.
const SYMBOLS: [&str; 24] = [
    ":-", "!=", "<=", ">=", "<<", ">>", "(", ")", "{", "}", ",", ".", ":", "=", "<", ">", "+", "-",
    "*", "/", "&", "|", "^", "~",
];

/// Syntax from other languages, and its equivalent here.
const FOREIGN_SYMBOLS: [(&str, &str); 9] = [
    ("==", "`=`"),
    ("=<", "`<=`"),
    ("\\=", "`!=`"),
    ("\\+", "`not`"),
    ("&&", "`,`"),
    ("//", "`%` to start a comment"),
    ("#", "`%` to start a comment"),
    (";", "one rule for each alternative"),
    ("'", "text between double quotes"),
];

const CURLY_QUOTES: [char; 5] = ['\u{201c}', '\u{201d}', '\u{201e}', '\u{2018}', '\u{2019}'];
const CURLY_CAUSE: &str =
    "this is a curly quote, as word processors write; use a straight one (\")";

#[derive(Clone, Debug)]
pub(super) enum Token<'a> {
    Name(&'a str),
    Variable(&'a str),
    Int(i128),
    Text(Vec<Piece>),
    Symbol(&'static str),
    End,
}

impl fmt::Display for Token<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(word) | Self::Variable(word) | Self::Symbol(word) => write!(f, "`{word}`"),
            Self::Int(int) => write!(f, "`{int}`"),
            Self::Text(_) => f.write_str("text"),
            Self::End => f.write_str("the end of the file"),
        }
    }
}

/// The tokens of `text`. The last is [`Token::End`], placed just after the one before it.
pub(super) fn tokens(text: &str) -> LoadResult<Vec<(Pos, Token<'_>)>> {
    let mut lexer = Lexer {
        rest: text,
        pos: Pos::START,
    };
    let mut tokens = Vec::new();
    loop {
        let end = lexer.pos;
        lexer.take_while(char::is_whitespace);
        while lexer.eat("%") {
            lexer.take_while(|c| c != '\n' && c != '\r');
            lexer.take_while(char::is_whitespace);
        }
        let Some(first) = lexer.rest.chars().next() else {
            tokens.push((end, Token::End));
            return Ok(tokens);
        };
        tokens.push((lexer.pos, lexer.token(first)?));
    }
}

fn is_word(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

fn starts_variable(c: char) -> bool {
    c.is_ascii_uppercase() || c == '_'
}

struct Lexer<'a> {
    rest: &'a str,
    pos: Pos,
}

impl<'a> Lexer<'a> {
    fn take(&mut self, len: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(len);
        taken.chars().for_each(|c| self.pos.advance(c));
        self.rest = rest;
        taken
    }

    fn take_while(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        self.take(self.rest.find(|c| !wanted(c)).unwrap_or(self.rest.len()))
    }

    fn eat(&mut self, prefix: &str) -> bool {
        let found = self.rest.starts_with(prefix);
        if found {
            self.take(prefix.len());
        }
        found
    }

    fn next_char(&mut self) -> Option<char> {
        let c = self.rest.chars().next()?;
        self.take(c.len_utf8());
        Some(c)
    }

    fn token(&mut self, first: char) -> LoadResult<Token<'a>> {
        if first.is_ascii_digit() {
            return self.number();
        } else if starts_variable(first) {
            return Ok(Token::Variable(self.take_while(is_word)));
        } else if is_word(first) {
            return Ok(Token::Name(self.take_while(is_word)));
        } else if first == '"' {
            return self.text();
        }
        for (foreign, equivalent) in FOREIGN_SYMBOLS {
            if self.rest.starts_with(foreign) {
                let cause = format!("`{foreign}` is not part of the language; write {equivalent}");
                return self.pos.fail(cause);
            }
        }
        match SYMBOLS.into_iter().find(|symbol| self.eat(symbol)) {
            Some(symbol) => Ok(Token::Symbol(symbol)),
            None if CURLY_QUOTES.contains(&first) => self.pos.fail(CURLY_CAUSE),
            None => self.pos.fail(format!("unexpected character {first:?}")),
        }
    }

    fn number(&mut self) -> LoadResult<Token<'a>> {
        let pos = self.pos;
        let word = self.take_while(is_word);
        let (radix, digits) = match word.split_at_checked(2) {
            Some(("0x", digits)) => (16, digits),
            Some(("0o", digits)) => (8, digits),
            // A mode such as 0644 is meant as octal, so it must not be read as decimal.
            Some(_) if word.starts_with('0') && word.bytes().all(|b| b.is_ascii_digit()) => {
                return pos.fail(format!("`{word}` is ambiguous; start an octal number with 0o, and a decimal one without 0"));
            }
            _ => (10, word),
        };
        match i128::from_str_radix(&digits.replace('_', ""), radix) {
            Ok(int) => Ok(Token::Int(int)),
            Err(error) if *error.kind() == std::num::IntErrorKind::PosOverflow => {
                pos.fail("this number is too large; the largest is 2^127 - 1")
            }
            Err(_) => pos.fail(format!("`{word}` is not a number")),
        }
    }

    fn text(&mut self) -> LoadResult<Token<'a>> {
        let start = self.pos;
        self.take(1);
        let mut pieces = Vec::new();
        let mut text = String::new();
        let mut curly = None;
        loop {
            let pos = self.pos;
            match self.next_char() {
                Some('"') => break,
                None | Some('\n' | '\r') => {
                    let unclosed = (start, "this text has no closing quote on its line");
                    let (pos, cause) = curly.map_or(unclosed, |pos| (pos, CURLY_CAUSE));
                    return pos.fail(cause);
                }
                Some('\\') => text.push(match self.next_char() {
                    Some('n') => '\n',
                    Some('t') => '\t',
                    Some(c @ ('\\' | '"')) => c,
                    _ => return pos.fail(r#"unknown escape; text can contain \\, \", \n and \t"#),
                }),
                Some('{') if self.eat("{") => text.push('{'),
                Some('}') if self.eat("}") => text.push('}'),
                Some('{') => {
                    pieces.push(Piece::Text(std::mem::take(&mut text)));
                    pieces.push(self.hole(pos)?);
                }
                Some('}') => return pos.fail("this `}` closes nothing; write `}}` for a brace"),
                Some(c) => {
                    curly = CURLY_QUOTES.contains(&c).then_some(pos).or(curly);
                    text.push(c);
                }
            }
        }
        pieces.push(Piece::Text(text));
        Ok(Token::Text(pieces))
    }

    fn hole(&mut self, brace: Pos) -> LoadResult<Piece> {
        let pos = self.pos;
        let name = self.take_while(is_word);
        let ends = [
            ("}", Radix::Decimal),
            (":x}", Radix::Hex),
            (":o}", Radix::Octal),
        ];
        match ends.into_iter().find(|(end, _)| self.eat(end)) {
            Some((_, radix)) if name.starts_with(starts_variable) => {
                Ok(Piece::Hole(pos, name.to_owned(), radix))
            }
            _ => brace
                .fail("expected {Variable}, {Variable:x} or {Variable:o}; write `{{` for a brace"),
        }
    }
}
