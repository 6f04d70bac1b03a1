//! The storm's record of what exists, from which it picks operands that are sure to be valid.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::{fs, io};

use fastrand::Rng;

use crate::big_directory;

/// Directories stay this far below PATH_MAX, so that any name fits in any of them.
const LONGEST_PATH: usize = 3000;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    File,
    Dir,
    Other,
}

pub(crate) struct Tree(Vec<(PathBuf, Kind)>);

impl Tree {
    /// Reads the tree under the current directory, in an order that no hash seed affects.
    pub(crate) fn scan() -> io::Result<Self> {
        let reserved = [Path::new("./lost+found"), Path::new(big_directory::PATH)];
        let mut entries = Vec::new();
        let mut pending = vec![PathBuf::from(".")];
        while let Some(dir) = pending.pop() {
            for entry in fs::read_dir(dir)? {
                let entry = entry?;
                let (path, kind) = (entry.path(), entry.file_type()?);
                if reserved.contains(&path.as_path()) {
                    continue;
                }
                if kind.is_dir() {
                    pending.push(path.clone());
                    entries.push((path, Kind::Dir));
                } else {
                    entries.push((
                        path,
                        if kind.is_file() {
                            Kind::File
                        } else {
                            Kind::Other
                        },
                    ));
                }
            }
        }
        entries.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(Self(entries))
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// Any name of one of these kinds. Never the root.
    pub(crate) fn pick(&self, rng: &mut Rng, kinds: &[Kind]) -> Option<PathBuf> {
        // Recent names are favoured, so that one transaction often changes an inode several times.
        let recent = if rng.u8(..3) == 0 { 8 } else { usize::MAX };
        let suitable = self.0.iter().rev().filter(|(_, kind)| kinds.contains(kind));
        let suitable: Vec<_> = suitable.take(recent).collect();
        rng.choice(suitable).map(|(path, _)| path.clone())
    }

    /// Any directory with room for a further name, the root included.
    pub(crate) fn pick_parent(&self, rng: &mut Rng) -> PathBuf {
        self.pick(rng, &[Kind::Dir])
            .filter(|dir| dir.as_os_str().len() < LONGEST_PATH / 3 && rng.u8(..8) != 0)
            .unwrap_or_else(|| ".".into())
    }

    /// An unused path in any directory, whose last component is `prefix` and eight more bytes.
    pub(crate) fn fresh_with(&self, rng: &mut Rng, prefix: &[u8]) -> PathBuf {
        let parent = self.pick_parent(rng);
        loop {
            let suffix = format!("{:08x}", rng.u32(..));
            let path = parent.join(OsString::from_vec([prefix, suffix.as_bytes()].concat()));
            if fs::symlink_metadata(&path).is_err() {
                return path;
            }
        }
    }

    pub(crate) fn fresh(&self, rng: &mut Rng) -> PathBuf {
        self.fresh_with(rng, b"")
    }

    pub(crate) fn add(&mut self, path: PathBuf, kind: Kind) {
        self.0.push((path, kind));
    }

    pub(crate) fn kind(&self, path: &Path) -> Option<Kind> {
        let entry = self
            .0
            .iter()
            .find(|(p, _)| p.as_os_str() == path.as_os_str());
        entry.map(|(_, kind)| *kind)
    }

    /// The number of names below `dir`.
    pub(crate) fn count_below(&self, dir: &Path) -> usize {
        let rests = self.0.iter().filter_map(|(path, _)| rest(path, dir));
        rests.filter(|rest| !rest.is_empty()).count()
    }

    /// Whether `from` can move to `to` without entering itself or making a path too long.
    pub(crate) fn can_move(&self, from: &Path, to: &Path) -> bool {
        let mut rests = self.0.iter().filter_map(|(path, _)| rest(path, from));
        rest(to, from).is_none()
            && rests.all(|rest| to.as_os_str().len() + rest.len() < LONGEST_PATH)
    }

    /// Forgets `top` and all below it.
    pub(crate) fn remove(&mut self, top: &Path) {
        self.0.retain(|(path, _)| rest(path, top).is_none());
    }

    /// Records simultaneous moves, each of a name and all below it.
    pub(crate) fn relocate(&mut self, moves: &[(&Path, &Path)]) {
        for (path, _) in &mut self.0 {
            let moved = moves.iter().find_map(|(from, to)| {
                Some([to.as_os_str().as_bytes(), rest(path, from)?].concat())
            });
            if let Some(moved) = moved {
                *path = OsString::from_vec(moved).into();
            }
        }
    }
}

/// What follows `top` in `path`, if `path` is `top` or is below it. Comparing bytes is many times
/// faster than comparing components, which matters under emulation.
fn rest<'a>(path: &'a Path, top: &Path) -> Option<&'a [u8]> {
    let rest = path
        .as_os_str()
        .as_bytes()
        .strip_prefix(top.as_os_str().as_bytes())?;
    matches!(rest, [] | [b'/', ..]).then_some(rest)
}
