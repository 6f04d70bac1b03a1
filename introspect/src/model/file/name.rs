//! Names and paths. They are bytes, in no known encoding.

use std::fmt::{self, Write};
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use smallvec::SmallVec;

use super::FileId;

/// A directory entry whose name is still in the block that it was read from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct EntryRef<'a> {
    pub(crate) file: FileId,
    pub(crate) dir: FileId,
    pub(crate) name: &'a [u8],
    pub(crate) is_encrypted: bool,
}

impl EntryRef<'_> {
    pub(crate) fn is_dot(&self) -> bool {
        matches!(self.name, b"." | b"..")
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Name {
    bytes: SmallVec<[u8; 24]>,
    is_encrypted: bool,
}

/// A directory entry. Entries sort by the file that they name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Entry {
    pub(crate) file: FileId,
    pub(crate) dir: FileId,
    pub(crate) name: Name,
}

impl Entry {
    pub(crate) fn as_ref(&self) -> EntryRef<'_> {
        EntryRef {
            file: self.file,
            dir: self.dir,
            name: &self.name.bytes,
            is_encrypted: self.name.is_encrypted,
        }
    }
}

impl From<EntryRef<'_>> for Entry {
    fn from(entry: EntryRef<'_>) -> Self {
        let name = Name {
            bytes: SmallVec::from_slice(entry.name),
            is_encrypted: entry.is_encrypted,
        };
        Self {
            file: entry.file,
            dir: entry.dir,
            name,
        }
    }
}

/// A path from the root of a volume. Paths in one directory share the memory of their prefix.
///
/// It displays as readable text: a byte that is not UTF-8 as `\xNN`, and an encrypted name in
/// URL-safe base64. Control characters are left for each output to escape in its own way.
#[derive(Clone, Default)]
pub struct FilePath(Option<Arc<Component>>);

struct Component {
    parent: FilePath,
    name: Name,
    depth: usize,
}

impl FilePath {
    pub(crate) fn join(&self, name: Name) -> Self {
        Self(Some(Arc::new(Component {
            parent: self.clone(),
            name,
            depth: self.depth() + 1,
        })))
    }

    /// The number of names. The root has none.
    pub fn depth(&self) -> usize {
        self.0.as_ref().map_or(0, |last| last.depth)
    }

    /// The path of the parent directory, and the last name as it is stored. `None` for the root.
    pub fn split_last(&self) -> Option<(&Self, &[u8])> {
        (self.0.as_deref()).map(|last| (&last.parent, last.name.bytes.as_slice()))
    }

    /// The names as they are stored, from the root down.
    pub fn components(&self) -> impl Iterator<Item = &[u8]> {
        self.names().into_iter().map(|name| name.bytes.as_slice())
    }

    fn names(&self) -> SmallVec<[&Name; 16]> {
        let upwards =
            std::iter::successors(self.0.as_deref(), |component| component.parent.0.as_deref());
        let mut names: SmallVec<_> = upwards.map(|component| &component.name).collect();
        names.reverse();
        names
    }

    /// The names as they are stored, each after a `/`. The root is `/`.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        for name in self.names() {
            bytes.push(b'/');
            bytes.extend_from_slice(&name.bytes);
        }
        if bytes.is_empty() { b"/".into() } else { bytes }
    }

    /// Whether the displayed text is exactly [the stored bytes](Self::to_bytes).
    pub fn is_plain(&self) -> bool {
        self.names()
            .iter()
            .all(|name| !name.is_encrypted && str::from_utf8(&name.bytes).is_ok())
    }
}

impl fmt::Display for FilePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_none() {
            return f.write_char('/');
        }
        self.names()
            .iter()
            .try_for_each(|name| write!(f, "/{name}"))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_encrypted {
            return f.write_str(&URL_SAFE_NO_PAD.encode(&self.bytes));
        }
        for chunk in self.bytes.utf8_chunks() {
            f.write_str(chunk.valid())?;
            let mut invalid = chunk.invalid().iter();
            invalid.try_for_each(|byte| write!(f, "\\x{byte:02x}"))?;
        }
        Ok(())
    }
}

impl fmt::Debug for FilePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.to_string(), f)
    }
}

/// The guest chooses how deep a path is, so dropping one must not recurse.
impl Drop for FilePath {
    fn drop(&mut self) {
        while let Some(mut last) = self.0.take().and_then(Arc::into_inner) {
            self.0 = last.parent.0.take();
        }
    }
}
