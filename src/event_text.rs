//! Formats events as human-readable lines.

use std::fmt::Write as _;
use std::io::{self, Write};

use serde_json::{Map, Value};

use crate::output::Printable;

/// Fields that have a fixed column or are omitted. The others are shown as `key=value`.
const UNLABELLED: &[&str] = &[
    "v", "seq", "time", "disk", "volume", "fs", "txn", "event", "old_path", "path",
];

/// A writer that converts JSON Lines events to text.
pub(crate) struct EventText<W> {
    output: W,
    line: Vec<u8>,
}

impl<W> EventText<W> {
    pub(crate) fn new(output: W) -> Self {
        Self {
            output,
            line: Vec::new(),
        }
    }
}

impl<W: Write> Write for EventText<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let part = bytes
            .split_inclusive(|byte| *byte == b'\n')
            .next()
            .unwrap_or_default();
        self.line.extend_from_slice(part);
        if part.ends_with(b"\n") {
            let event = serde_json::from_slice(&std::mem::take(&mut self.line))?;
            writeln!(self.output, "{}", Printable(describe(&event)))?;
        }
        Ok(part.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}

fn plain(value: &Value) -> String {
    value
        .as_str()
        .map_or_else(|| value.to_string(), String::from)
}

pub(crate) fn describe(event: &Map<String, Value>) -> String {
    let field = |key| event.get(key).map(plain).unwrap_or_default();
    let (volume, txn) = (field("volume"), field("txn"));
    format!("{volume:<3} {txn:>7}  {}", describe_fields(event))
}

/// An event without its volume and commit.
pub(crate) fn describe_fields(event: &Map<String, Value>) -> String {
    let paths: Vec<_> = ["old_path", "path"]
        .into_iter()
        .filter_map(|key| event.get(key).map(plain))
        .collect();
    let name = event.get("event").map(plain).unwrap_or_default();
    let mut text = format!("{name:<16} {}", paths.join(" -> "));
    let is_labelled = |key: &str| !UNLABELLED.contains(&key);
    for (key, value) in event.iter().filter(|(key, _)| is_labelled(key)) {
        let _ = match (key.as_str(), value.as_u64()) {
            ("mode", Some(mode)) => write!(text, " mode={mode:04o}"),
            _ => write!(text, " {key}={}", plain(value)),
        };
    }
    text
}
