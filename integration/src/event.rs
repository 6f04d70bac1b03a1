//! One line of the event stream.

use std::fmt;
use std::ops::Deref;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::Name;

/// An event with the fields that all must have. Index it like a JSON object for the rest.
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
        let event = Self(serde_json::from_str(line)?);
        ensure!(event["v"] == 1, "v is not 1");
        ensure!(event["seq"].is_u64(), "no seq");
        ensure!(is_utc_time(event.text("time")?), "time is malformed");
        event.text("event")?;
        if event.changes_names_or_files() {
            for field in ["disk", "volume", "fs"] {
                event.text(field)?;
            }
            event.number("txn")?;
            event.path()?;
        }
        Ok(event)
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

    /// The exact `old_path`.
    pub fn old_path(&self) -> Result<Name> {
        Name::from_json(self, "old_path")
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

fn is_utc_time(time: &str) -> bool {
    time.replace(|c: char| c.is_ascii_digit(), "0") == "0000-00-00T00:00:00.000000Z"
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
