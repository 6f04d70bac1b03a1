//! The `key=value` arguments of one annotation.

use super::model::{Element, Format, Int, StructId};
use crate::error::{Error, Result, Span};
use crate::syntax::ast::{Annotation, Expr, ExprKind};

impl Annotation {
    /// Rejects keys that are repeated or not in `known`.
    pub(super) fn check_keys(&self, known: &[&str]) -> Result<()> {
        for (i, (key, value)) in self.arguments.iter().enumerate() {
            if !known.contains(&key.as_str()) {
                let (keyword, known) = (&self.keyword, known.join(", "));
                let cause = format!("{keyword} has no argument `{key}` here; it takes {known}");
                return Err(value.error(cause));
            }
            let mut earlier = self.arguments[..i].iter();
            if earlier.any(|(other, _)| other == key) {
                return Err(value.error(format!("`{key}` is given twice")));
            }
        }
        Ok(())
    }

    pub(super) fn error(&self, cause: impl Into<String>) -> Error {
        self.span.error(cause)
    }

    pub(super) fn has(&self, key: &str) -> bool {
        self.arguments.iter().any(|(other, _)| other == key)
    }

    pub(super) fn optional(&self, key: &str) -> Option<Expr> {
        let found = self.arguments.iter().find(|(other, _)| other == key);
        found.map(|(_, value)| value.clone())
    }

    pub(super) fn required(&self, key: &str) -> Result<Expr> {
        let missing = || self.error(format!("{} needs `{key}=`", self.keyword));
        self.optional(key).ok_or_else(missing)
    }

    pub(super) fn name(&self, key: &str) -> Result<String> {
        let value = self.required(key)?;
        let not_name = || value.error(format!("`{key}=` takes a name, not `{value}`"));
        value.as_name().map(str::to_owned).ok_or_else(not_name)
    }

    pub(super) fn optional_name(&self, key: &str) -> Result<Option<String>> {
        self.has(key).then(|| self.name(key)).transpose()
    }

    pub(super) fn optional_text(&self, key: &str) -> Result<Option<String>> {
        let text = self.optional(key).map(|value| match &value.kind {
            ExprKind::Text(text) => Ok(text.clone()),
            _ => Err(value.error(format!("`{key}=` takes a string"))),
        });
        text.transpose()
    }

    pub(super) fn element(&self, format: &Format) -> Result<Element> {
        element(format, &self.name("type")?, &self.span)
    }

    pub(super) fn structure(&self, key: &str, format: &Format) -> Result<StructId> {
        let name = self.name(key)?;
        match element(format, &name, &self.span)? {
            Element::Struct(id) => Ok(id),
            Element::Int(_) => Err(self.error(format!("`{key}=` takes a structure, not `{name}`"))),
        }
    }
}

pub(super) fn element(format: &Format, name: &str, span: &Span) -> Result<Element> {
    let found = Int::named(name)
        .map(Element::Int)
        .or(format.find(name).map(Element::Struct));
    found.ok_or_else(|| {
        span.error(format!(
            "unknown type `{name}`: use an FSSTRUCT, a VECTOR, or an integer such as __le32"
        ))
    })
}
