//! A position in a list of tokens.

use super::lex::Token;
use crate::error::{Error, Result, Span};

pub(super) struct Cursor<'a> {
    rest: &'a [Token],
    end: &'a Span,
}

impl<'a> Cursor<'a> {
    /// `None` if there are no tokens.
    pub(super) fn new(tokens: &'a [Token]) -> Option<Self> {
        Some(Self {
            rest: tokens,
            end: &tokens.last()?.span,
        })
    }

    pub(super) fn is_done(&self) -> bool {
        self.rest.is_empty()
    }

    pub(super) fn peek(&self, ahead: usize) -> Option<&'a Token> {
        self.rest.get(ahead)
    }

    pub(super) fn peek_is(&self, ahead: usize, text: &str) -> bool {
        self.peek(ahead).is_some_and(|token| token.is(text))
    }

    pub(super) fn span(&self) -> Span {
        self.peek(0).map_or(self.end, |token| &token.span).clone()
    }

    pub(super) fn advance(&mut self) {
        self.rest = self.rest.get(1..).unwrap_or_default();
    }

    pub(super) fn eat(&mut self, text: &str) -> bool {
        let found = self.peek_is(0, text);
        if found {
            self.advance();
        }
        found
    }

    pub(super) fn expect(&mut self, text: &str) -> Result<()> {
        if self.eat(text) {
            Ok(())
        } else {
            Err(self.expected(&format!("`{text}`")))
        }
    }

    pub(super) fn name(&mut self, what: &str) -> Result<String> {
        let name = self.peek(0).and_then(Token::name);
        let name = name.ok_or_else(|| self.expected(what))?;
        self.advance();
        Ok(name.into())
    }

    /// Parses items separated by commas, up to and including `close`.
    pub(super) fn list<T>(
        &mut self,
        close: &str,
        mut item: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut items = Vec::new();
        while !self.eat(close) {
            items.push(item(self)?);
            if !self.eat(",") && !self.peek_is(0, close) {
                return Err(self.expected(&format!("`,` or `{close}`")));
            }
        }
        Ok(items)
    }

    pub(super) fn expected(&self, what: &str) -> Error {
        let found = self.peek(0).map(Token::to_string);
        let found = found.as_deref().unwrap_or("the end of the file");
        self.span().error(format!("expected {what}, found {found}"))
    }
}
