//! Patterns for the paths of a guest's files.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use blksight_introspect::FilePath;
use globset::{GlobBuilder, GlobSet};

/// A pattern that cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("the pattern {pattern:?} {cause}")]
pub struct GlobError {
    pattern: String,
    cause: String,
}

/// A set of patterns. `*` and `?` stop at a `/`, and `**` is any number of names.
#[derive(Clone, Debug, Default)]
pub struct Globs {
    set: GlobSet,
    /// What each pattern begins with, up to its first wildcard.
    stems: Vec<String>,
}

impl Globs {
    /// Each pattern is for a whole path, and so begins with `/` or `**`.
    pub fn new(patterns: &[impl AsRef<str>]) -> Result<Self, GlobError> {
        let (mut set, mut stems) = (GlobSet::builder(), Vec::new());
        let error = |pattern: &str, cause| GlobError {
            pattern: pattern.into(),
            cause,
        };
        for pattern in patterns.iter().map(AsRef::as_ref) {
            if !pattern.starts_with('/') && !pattern.starts_with("**") {
                return Err(error(
                    pattern,
                    format!("can match no path; write \"/{pattern}\" or \"**/{pattern}\""),
                ));
            }
            if pattern.len() > 1 && pattern.ends_with('/') {
                return Err(error(
                    pattern,
                    format!("can match no path; write \"{pattern}**\" for what lies below"),
                ));
            }
            let glob = GlobBuilder::new(pattern).literal_separator(true).build();
            set.add(
                glob.map_err(|cause| error(pattern, format!("is malformed: {}", cause.kind())))?,
            );
            stems.push(
                pattern
                    .split(['*', '?', '[', '{', '\\'])
                    .next()
                    .unwrap_or_default()
                    .into(),
            );
        }
        let set = set.build().map_err(|cause| {
            error(
                cause.glob().unwrap_or_default(),
                format!("is too complex: {}", cause.kind()),
            )
        })?;
        Ok(Self { set, stems })
    }

    /// Whether there is no pattern.
    pub fn is_empty(&self) -> bool {
        self.stems.is_empty()
    }

    /// Whether any pattern matches these bytes of a path.
    pub fn matches_bytes(&self, path: &[u8]) -> bool {
        self.set.is_match(OsStr::from_bytes(path))
    }

    /// Whether any pattern matches.
    pub(crate) fn matches(&self, path: &FilePath) -> bool {
        !self.is_empty() && self.matches_bytes(&path.to_bytes())
    }

    /// False only if no pattern can match anything below this directory.
    pub(crate) fn may_match_below(&self, dir: &FilePath) -> bool {
        let mut dir = dir.to_bytes();
        dir.extend((dir != b"/").then_some(b'/'));
        let mut stems = self.stems.iter().map(String::as_bytes);
        stems.any(|stem| stem.starts_with(&dir) || dir.starts_with(stem))
    }

    /// Whether a pattern names something below this directory, so that moving it moves that.
    pub(crate) fn lead_through(&self, dir: &FilePath) -> bool {
        let dir = [dir.to_bytes().as_slice(), b"/"].concat();
        self.stems
            .iter()
            .any(|stem| stem.as_bytes().starts_with(&dir))
    }
}
