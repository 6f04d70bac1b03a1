//! Paths inside a guest's file system.

use std::fmt;

use anyhow::{Context, Result, ensure};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use serde_json::Value;

/// A path from the root of a volume, byte for byte. A directory sorts before its contents.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name(pub Vec<u8>);

/// The `exact` bytes of a path, but an encrypted name that contains a `/` stays as `readable` has
/// it.
fn without_slashes_in_names(mut exact: &[u8], readable: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    for name in readable.split('/') {
        let stored = URL_SAFE_NO_PAD.decode(name).unwrap_or_default();
        if stored.contains(&b'/') && exact.starts_with(&stored) {
            bytes.extend(name.as_bytes());
            exact = &exact[stored.len()..];
        }
        let end = exact.iter().position(|&byte| byte == b'/');
        let (taken, rest) = exact.split_at(end.map_or(exact.len(), |at| at + 1));
        bytes.extend(taken);
        exact = rest;
    }
    bytes.extend(exact);
    bytes
}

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

    /// Like [`from_json`](Self::from_json), for a path that is to be split into its names.
    pub(crate) fn splittable(object: &Value, field: &str) -> Result<Self> {
        let exact = Self::from_json(object, field)?;
        let readable = object[field].as_str().unwrap_or_default();
        Ok(Self(without_slashes_in_names(&exact.0, readable)))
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slash_in_an_encrypted_name_does_not_split_it() {
        let exact = b"/secret/a/b/\xff/a/b";
        let event = serde_json::json!({
            "path": "/secret/YS9i/\\xff/YS9i",
            "path_base64": STANDARD.encode(exact),
        });
        let name = Name::splittable(&event, "path").unwrap();
        assert_eq!(name.0, b"/secret/YS9i/\xff/YS9i");
    }
}
