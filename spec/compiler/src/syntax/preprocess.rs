//! The part of the C preprocessor that formats need: `#include`, `#define` and `#pragma once`.
//!
//! There are no conditionals, so the C compiler and this one always see the same header.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

use super::lex::{self, Kind, Token};
use crate::error::{Result, Span};

/// The header that defines the annotations as empty for a C compiler. This compiler skips it.
const BUILT_IN: &str = "annotations.h";

struct Macro {
    parameters: Option<Vec<String>>,
    body: Vec<Token>,
}

#[derive(Default)]
pub(super) struct Preprocessor {
    macros: HashMap<String, Macro>,
    order: Vec<String>,
    pub(super) tokens: Vec<Token>,
    pub(super) inputs: Vec<PathBuf>,
}

impl Preprocessor {
    /// The macros without parameters, expanded, in order.
    pub(super) fn defines(&self) -> Result<Vec<(String, Vec<Token>)>> {
        let mut defines = Vec::new();
        for name in &self.order {
            let Macro { parameters, body } = &self.macros[name];
            if parameters.is_none() {
                defines.push((name.clone(), self.expand(body, &mut vec![name.clone()])?));
            }
        }
        Ok(defines)
    }

    pub(super) fn include(&mut self, path: &Path, from: &Span) -> Result<()> {
        if self.inputs.iter().any(|seen| seen == path) {
            return Ok(());
        }
        self.inputs.push(path.into());
        let text = fs::read_to_string(path)
            .map_err(|error| from.error(format!("cannot read {}: {error}", path.display())))?;
        let mut pending = Vec::new();
        for line in lex::lines(path.display().to_string().into(), &text)? {
            match line.split_first() {
                Some((hash, directive)) if hash.is("#") => {
                    self.flush(&mut pending)?;
                    self.directive(path, &hash.span, directive)?;
                }
                _ => pending.extend(line),
            }
        }
        self.flush(&mut pending)
    }

    fn flush(&mut self, pending: &mut Vec<Token>) -> Result<()> {
        let expanded = self.expand(&std::mem::take(pending), &mut Vec::new())?;
        self.tokens.extend(expanded);
        Ok(())
    }

    fn directive(&mut self, path: &Path, span: &Span, tokens: &[Token]) -> Result<()> {
        let kind = tokens.get(1).map(|token| &token.kind);
        match (tokens, kind) {
            ([pragma, once], _) if pragma.is("pragma") && once.is("once") => Ok(()),
            ([include, _], Some(Kind::Text(name))) if include.is("include") => {
                if Path::new(name).ends_with(BUILT_IN) {
                    return Ok(());
                }
                self.include(&path.with_file_name(name), span)
            }
            ([define, _, rest @ ..], Some(Kind::Name(name))) if define.is("define") => {
                self.define(span, name, rest)
            }
            _ => {
                let cause = "only `#define`, `#include \"file\"` and `#pragma once` are supported";
                Err(span.error(cause))
            }
        }
    }

    fn define(&mut self, span: &Span, name: &str, rest: &[Token]) -> Result<()> {
        let (parameters, body) = match rest.first() {
            Some(open) if open.is("(") && !open.after_space => {
                let (lists, body) = arguments(rest, span)?;
                let names = lists.iter().map(|list| match list {
                    [token] if let Some(name) = token.name() => Ok(name.to_owned()),
                    _ => Err(span.error("a macro's parameter must be one name")),
                });
                (Some(names.collect::<Result<_>>()?), body)
            }
            _ => (None, rest),
        };
        let body = body.to_vec();
        let definition = Macro { parameters, body };
        if self.macros.insert(name.into(), definition).is_some() {
            return Err(span.error(format!("`{name}` is defined twice")));
        }
        self.order.push(name.into());
        Ok(())
    }

    /// Expands macros. As in C, those in `active` are being expanded and are not expanded again.
    fn expand(&self, mut tokens: &[Token], active: &mut Vec<String>) -> Result<Vec<Token>> {
        let mut out = Vec::new();
        while let Some((token, rest)) = tokens.split_first() {
            tokens = rest;
            let found = token
                .name()
                .filter(|name| !active.iter().any(|other| other == name))
                .and_then(|name| self.macros.get_key_value(name))
                .filter(|(_, m)| m.parameters.is_none() || rest.first().is_some_and(|t| t.is("(")));
            let Some((name, definition)) = found else {
                out.push(token.clone());
                continue;
            };
            let mut values = HashMap::new();
            if let Some(parameters) = &definition.parameters {
                let (lists, after) = arguments(rest, &token.span)?;
                if lists.len() != parameters.len() {
                    let (want, got) = (parameters.len(), lists.len());
                    let cause = format!("`{name}` takes {want} arguments, not {got}");
                    return Err(token.span.error(cause));
                }
                for (parameter, list) in parameters.iter().zip(lists) {
                    values.insert(parameter.as_str(), self.expand(list, active)?);
                }
                tokens = after;
            }
            let mut body = Vec::new();
            for part in &definition.body {
                match part.name().and_then(|name| values.get(name)) {
                    Some(value) => body.extend(value.iter().cloned()),
                    // Errors point at the macro's use, since names are resolved there.
                    None => body.push(Token {
                        span: token.span.clone(),
                        ..part.clone()
                    }),
                }
            }
            active.push(name.clone());
            out.extend(self.expand(&body, active)?);
            active.pop();
        }
        Ok(out)
    }
}

/// Splits the `(a, b)` that starts `tokens` into its arguments and the remaining tokens.
fn arguments<'a>(tokens: &'a [Token], span: &Span) -> Result<(Vec<&'a [Token]>, &'a [Token])> {
    let mut lists = Vec::new();
    let mut depth = 0;
    let mut start = 1;
    for (i, token) in tokens.iter().enumerate() {
        if token.is("(") {
            depth += 1;
        } else if token.is(",") && depth == 1 {
            lists.push(&tokens[start..i]);
            start = i + 1;
        } else if token.is(")") {
            depth -= 1;
            if depth == 0 {
                if i > 1 {
                    lists.push(&tokens[start..i]);
                }
                return Ok((lists, &tokens[i + 1..]));
            }
        }
    }
    Err(span.error("this `(` is never closed"))
}
