//! The file systems that a guest can mount.

use std::fmt;
use std::path::Path;
use std::str::FromStr;

use anyhow::{Context, Result};

use crate::{host, sparse_file};

/// A file system. It displays as its name for `mount -t`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileSystem {
    /// Ext4, and Ext2 or Ext3 when made with `-t ext2` or `-t ext3`.
    Ext4,
    /// Btrfs.
    Btrfs,
    /// F2FS.
    F2fs,
}

impl FileSystem {
    /// Every file system.
    pub const ALL: [Self; 3] = [Self::Ext4, Self::Btrfs, Self::F2fs];

    /// Creates a sparse image of `size` bytes, and formats it with these extra mkfs options.
    pub fn create(self, image: &Path, size: u64, options: &[&str]) -> Result<()> {
        sparse_file(image, size)?;
        let (mkfs, defaults): (_, &[&str]) = match self {
            Self::Ext4 if options.contains(&"-t") => ("mke2fs", &["-q", "-F"]),
            Self::Ext4 => ("mke2fs", &["-q", "-F", "-t", "ext4"]),
            Self::Btrfs => ("mkfs.btrfs", &["-q", "-f"]),
            Self::F2fs => ("mkfs.f2fs", &["-q", "-f"]),
        };
        host::bytes(host::command(mkfs)?.args(defaults).args(options).arg(image)).map(drop)
    }

    pub(crate) fn module(self) -> &'static str {
        match self {
            Self::Ext4 => "ext4",
            Self::Btrfs => "btrfs",
            Self::F2fs => "f2fs",
        }
    }
}

impl FromStr for FileSystem {
    type Err = anyhow::Error;

    fn from_str(name: &str) -> Result<Self> {
        let found = Self::ALL.into_iter().find(|fs| fs.module() == name);
        found.context("the file systems are ext4, btrfs and f2fs")
    }
}

impl fmt::Display for FileSystem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.module())
    }
}
