//! One line of the event stream.

use std::fmt;
use std::ops::Deref;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::{Name, schema};

/// An event that the manual's schema allows. Index it like a JSON object.
#[derive(Clone)]
pub struct Event(Value);

impl Event {
    /// Parses JSON Lines.
    pub fn parse_all(lines: &[u8]) -> Result<Vec<Self>> {
        let lines = str::from_utf8(lines)?.lines();
        lines
            .map(|line| Self::parse(line).with_context(|| format!("bad event: {line}")))
            .collect()
    }

    fn parse(line: &str) -> Result<Self> {
        let event = serde_json::from_str(line)?;
        schema::check(&event)?;
        Ok(Self(event))
    }

    /// The `event` field, such as "file.create".
    pub fn name(&self) -> &str {
        self["event"].as_str().unwrap_or_default()
    }

    /// Whether this is a `file.*` or `subvolume.*` event, and so part of a transaction.
    pub fn changes_names_or_files(&self) -> bool {
        self.name().starts_with("file.") || self.name().starts_with("subvolume.")
    }

    /// The exact `path`.
    pub fn path(&self) -> Result<Name> {
        Name::from_json(self, "path")
    }

    /// The `old_path`, fit to be split into its names.
    pub fn old_path(&self) -> Result<Name> {
        Name::splittable(self, "old_path")
    }

    /// A field that must be a string.
    pub fn text(&self, field: &str) -> Result<&str> {
        self[field].as_str().with_context(|| format!("no {field}"))
    }

    /// A field that must be a whole number.
    pub fn number(&self, field: &str) -> Result<u64> {
        self[field].as_u64().with_context(|| format!("no {field}"))
    }

    /// Whether every field of the object `pattern` is here, with the same value.
    pub fn matches(&self, pattern: &Value) -> bool {
        let fields = pattern.as_object();
        fields.is_some_and(|fields| fields.iter().all(|(key, value)| self[key] == *value))
    }

    pub(crate) fn rename(&mut self, name: &str) {
        self.0["event"] = name.into();
    }

    #[cfg(test)]
    pub(crate) fn unchecked(object: Value) -> Self {
        Self(object)
    }
}

impl Deref for Event {
    type Target = Value;

    fn deref(&self) -> &Value {
        &self.0
    }
}

impl fmt::Debug for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.0)
    }
}
