//! Creates files below the target directory, and nowhere else.
//!
//! Every call names one component relative to an open directory, and none follows a symlink or writes
//! to a file that existed before.

use std::fs;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result, anyhow, ensure};
use blksight_introspect::FilePath;
use rustix::fs::{AtFlags, FileType, Mode, OFlags, mkdirat, openat, renameat, statat, unlinkat};
use rustix::io::Errno;

use crate::commands::file_volume::is_valid_name;
use crate::output::Help;

pub(super) struct Target {
    root: OwnedFd,
    overwrites: bool,
    /// Numbers the temporary names.
    replacements: AtomicU64,
}

/// Whether a directory is new. One that existed keeps its attributes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Directory {
    Created,
    Existing,
}

fn exists() -> anyhow::Error {
    anyhow!("it exists in the target").context(Help("give --overwrite, or an empty directory"))
}

impl Target {
    /// Creates the directory if it is missing.
    pub(super) fn open(path: &Path, overwrites: bool) -> Result<Self> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let root = fs::create_dir_all(path)
            .and_then(|()| Ok(rustix::fs::open(path, flags, Mode::empty())?))
            .with_context(|| format!("cannot open the directory {}", path.display()))?;
        Ok(Self {
            root,
            overwrites,
            replacements: AtomicU64::new(0),
        })
    }

    /// Opens the directory that has the guest's `path`.
    pub(super) fn open_dir(&self, path: &FilePath) -> Result<OwnedFd> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let mut dir = None;
        for name in path.components() {
            ensure!(is_valid_name(name), "its path has an invalid name");
            let parent = dir.as_ref().unwrap_or(&self.root);
            dir = Some(openat(parent, name, flags, Mode::empty())?);
        }
        Ok(dir.map_or_else(|| self.root.try_clone(), Ok)?)
    }

    /// A new directory is private until its attributes are set. One that only leads to the wanted
    /// files replaces nothing.
    pub(super) fn create_dir(
        &self,
        parent: &OwnedFd,
        name: &[u8],
        is_ancestor: bool,
    ) -> Result<Directory> {
        match mkdirat(parent, name, Mode::RWXU) {
            Err(Errno::EXIST) => {}
            result => return Ok(result.map(|()| Directory::Created)?),
        }
        let mode = statat(parent, name, AtFlags::SYMLINK_NOFOLLOW)?.st_mode;
        if FileType::from_raw_mode(mode) == FileType::Directory {
            return Ok(Directory::Existing);
        }
        ensure!(
            !is_ancestor,
            "one of its ancestors is not a directory in the target"
        );
        if !self.overwrites {
            return Err(exists());
        }
        unlinkat(parent, name, AtFlags::empty())?;
        mkdirat(parent, name, Mode::RWXU)?;
        Ok(Directory::Created)
    }

    /// Makes anything but a directory. `create` must fail if its name exists. If `fill` then fails, the
    /// new file is removed, and a file that it was to replace stays.
    pub(super) fn create<T>(
        &self,
        parent: &OwnedFd,
        name: &[u8],
        create: impl Fn(&[u8]) -> rustix::io::Result<T>,
        fill: impl FnOnce(T, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let (created, temporary) = match create(name) {
            Err(Errno::EXIST) if self.overwrites => {
                let (process, number) =
                    (std::process::id(), self.replacements.fetch_add(1, Relaxed));
                let temporary = format!(".blksight-{process}-{number}").into_bytes();
                (create(&temporary)?, Some(temporary))
            }
            Err(Errno::EXIST) => return Err(exists()),
            created => (created?, None),
        };
        let new_name = temporary.as_deref().unwrap_or(name);
        let result = fill(created, new_name).and_then(|()| match temporary {
            Some(_) => Ok(renameat(parent, new_name, parent, name)?),
            None => Ok(()),
        });
        if result.is_err() {
            let _ = unlinkat(parent, new_name, AtFlags::empty());
        }
        result
    }
}
