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
    /// The literal start of each pattern, up to its first wildcard.
    prefixes: Vec<String>,
    /// The patterns as the operator wrote them.
    pub(crate) patterns: Vec<String>,
    /// The patterns as regular expressions over the bytes of a whole path.
    pub(crate) regexes: Vec<String>,
}

/// Removes `//`, `.` and `..`, which no path contains. A `..` stays if the part before it may match
/// more or less than one name.
pub(crate) fn normalised(pattern: &str) -> String {
    let is_one_name = |name: &&str| {
        let is_balanced = |(open, close)| name.matches(open).count() == name.matches(close).count();
        *name != ".."
            && !name.contains("**")
            && [('{', '}'), ('[', ']')].into_iter().all(is_balanced)
    };
    let mut names = Vec::new();
    for name in pattern.split('/') {
        match name {
            "" | "." => {}
            ".." if names.last().is_none_or(is_one_name) => drop(names.pop()),
            _ => names.push(name),
        }
    }
    let root = if pattern.starts_with('/') { "/" } else { "" };
    format!("{root}{}", names.join("/"))
}

impl Globs {
    /// Compiles `patterns`. Each matches a whole path, and so must begin with `/` or `**`.
    pub fn new(patterns: &[impl AsRef<str>]) -> Result<Self, GlobError> {
        let (mut globs, mut set) = (Self::default(), GlobSet::builder());
        let error = |pattern: &str, cause| GlobError {
            pattern: pattern.into(),
            cause,
        };
        for pattern in patterns.iter().map(AsRef::as_ref) {
            if !pattern.starts_with('/') && !pattern.starts_with("**") {
                let cause = format!("can match no path; write \"/{pattern}\" or \"**/{pattern}\"");
                return Err(error(pattern, cause));
            }
            if pattern.len() > 1 && pattern.ends_with('/') {
                let cause = format!("can match no path; write \"{pattern}**\" for its contents");
                return Err(error(pattern, cause));
            }
            let build = |text: &str| GlobBuilder::new(text).literal_separator(true).build();
            // A slash within brackets, or after a backslash, may not survive normalising.
            let glob = (build(&normalised(pattern)).or_else(|_| build(pattern)))
                .map_err(|cause| error(pattern, format!("is malformed: {}", cause.kind())))?;
            let prefix = glob.glob().split(['*', '?', '[', '{', '\\']).next();
            globs.prefixes.push(prefix.unwrap_or_default().into());
            globs.patterns.push(pattern.into());
            globs.regexes.push(glob.regex().into());
            set.add(glob);
        }
        globs.set = set.build().map_err(|cause| {
            let pattern = cause.glob().unwrap_or_default();
            error(pattern, format!("is too complex: {}", cause.kind()))
        })?;
        Ok(globs)
    }

    /// Whether there is no pattern.
    pub fn is_empty(&self) -> bool {
        self.prefixes.is_empty()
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
        let mut prefixes = self.prefixes.iter().map(String::as_bytes);
        prefixes.any(|prefix| prefix.starts_with(&dir) || dir.starts_with(prefix))
    }

    /// Whether a pattern's literal prefix names a path below `dir`, which then moves with `dir`.
    pub(crate) fn names_path_below(&self, dir: &FilePath) -> bool {
        let dir = [dir.to_bytes().as_slice(), b"/"].concat();
        let mut prefixes = self.prefixes.iter().map(String::as_bytes);
        prefixes.any(|prefix| prefix.starts_with(&dir))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_are_normalised() {
        for (pattern, path) in [
            ("/usr//bin/**", "/usr/bin/ls"),
            ("//usr/./bin/./*", "/usr/bin/ls"),
            ("/usr/lib/../bin/**", "/usr/bin/ls"),
            ("/../usr/*/../{a,b}/../bin/ls/.", "/usr/bin/ls"),
            ("**//./ls", "/usr/bin/ls"),
            ("/{etc,usr//bin}/ls", "/usr/bin/ls"),
            ("/usr/..", "/"),
            ("/.../..a/.b", "/.../..a/.b"),
        ] {
            let globs = Globs::new(&[pattern]).unwrap();
            assert!(globs.matches_bytes(path.as_bytes()), "{pattern}");
            assert!(path.starts_with(&globs.prefixes[0]), "{pattern}");
        }
    }

    #[test]
    fn patterns_that_cannot_be_normalised_still_load() {
        for pattern in ["/a/**/../b", "**/../../b", "/{a/c,d}/../b", "/a\\/."] {
            let globs = Globs::new(&[pattern]).unwrap();
            assert!(!globs.matches_bytes(b"/b") && !globs.matches_bytes(b"/a/b"));
        }
    }
}
