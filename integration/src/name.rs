//! Paths inside a guest's file system.

use std::fmt;

use anyhow::{Context, Result, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::Value;

/// A path from the root of a volume, byte for byte. A directory sorts before its contents.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name(pub Vec<u8>);

impl Name {
    /// Reads the path in `field` of an object, or the exact bytes in its `_base64` twin.
    pub fn from_json(object: &Value, field: &str) -> Result<Self> {
        let readable = object[field]
            .as_str()
            .with_context(|| format!("no {field}"))?;
        let bytes = match object[format!("{field}_base64")].as_str() {
            Some(exact) => STANDARD.decode(exact)?,
            None => readable.into(),
        };
        ensure!(bytes.starts_with(b"/"), "{field} does not start with /");
        Ok(Self(bytes))
    }

    pub(crate) fn components(&self) -> impl DoubleEndedIterator<Item = &[u8]> {
        let parts = self.0.split(|&byte| byte == b'/');
        parts.filter(|part| !part.is_empty())
    }

    pub(crate) fn join(&self, component: &[u8]) -> Self {
        Self([&self.0[..], b"/", component].concat())
    }

    pub(crate) fn is_below(&self, dir: &Self) -> bool {
        let rest = self.0.strip_prefix(&dir.0[..]);
        rest.is_some_and(|rest| rest.starts_with(b"/"))
    }
}

impl From<&str> for Name {
    fn from(path: &str) -> Self {
        Self(path.into())
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.0.escape_ascii())
    }
}
