//! Resolves a path as Linux does, with the volume's root as `/`.

use super::{File, FileReader};
use crate::model::error::{Error, Result};
use crate::model::file::{FilePath, Kind};

/// Linux's limit on the symlinks in one path.
const MAX_SYMLINKS: usize = 40;

/// What to do if the last name of a path is a symlink. One that a `/` follows is always followed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LastSymlink {
    /// Find its target, as `stat` does.
    Follow,
    /// Find the symlink itself, as `lstat` does.
    Keep,
}

/// The result of resolving a path.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Resolution {
    /// `None` if the path does not exist.
    pub file: Option<File>,
    /// Every other file that was visited, in order: the root, each ancestor that exists, and each
    /// symlink that was followed.
    pub ancestors: Vec<File>,
}

/// Adds the names of `path` to a stack, with the first on top.
fn push_names(stack: &mut Vec<Vec<u8>>, path: &[u8]) {
    stack.extend(path.rsplit(|byte| *byte == b'/').map(Vec::from));
}

impl FileReader<'_> {
    /// Like [`resolve`](Self::resolve), for a path that must exist.
    pub fn find(&self, path: &[u8], last: LastSymlink) -> Result<File> {
        let file = self.resolve(path, last)?.file;
        file.ok_or_else(|| Error::NotFound("there is no such file or directory".into()))
    }

    /// Resolves a path from the root. No symlink and no `..` leads out of the volume.
    pub fn resolve(&self, path: &[u8], last: LastSymlink) -> Result<Resolution> {
        let root = File {
            path: FilePath::default(),
            id: self.root(),
            stat: self.stat(self.root())?,
        };
        let (mut current, mut parents) = (root.clone(), Vec::new());
        let (mut names, mut visited, mut symlinks) = (Vec::new(), vec![root.clone()], 0);
        push_names(&mut names, path);
        let file = loop {
            let Some(name) = names.pop() else {
                visited.pop_if(|file| file.id == current.id);
                break Some(current);
            };
            match &name[..] {
                _ if current.stat.kind != Kind::Dir => break None,
                b"" | b"." => continue,
                b".." => {
                    current = parents.pop().unwrap_or(current);
                    continue;
                }
                _ => {}
            }
            let Some(next) = self.child(&current, &name)? else {
                break None;
            };
            visited.push(next.clone());
            if next.stat.kind != Kind::Symlink || names.is_empty() && last == LastSymlink::Keep {
                parents.push(std::mem::replace(&mut current, next));
                continue;
            }
            symlinks += 1;
            if symlinks > MAX_SYMLINKS {
                return Err(Error::NotFound("it has too many levels of symlinks".into()));
            }
            let target = self.read_link(next.id)?;
            if target.starts_with(b"/") {
                (current, parents) = (root.clone(), Vec::new());
            }
            push_names(&mut names, &target);
        };
        Ok(Resolution {
            file,
            ancestors: visited,
        })
    }

    fn child(&self, dir: &File, name: &[u8]) -> Result<Option<File>> {
        if dir.stat.is_encrypted() {
            return Err(Error::Encrypted);
        }
        let Some(entry) = self.source.search(dir.id, name)? else {
            return Ok(None);
        };
        Ok(Some(File {
            id: entry.file,
            stat: self.stat(entry.file)?,
            path: dir.path.join(entry.name),
        }))
    }
}
