//! One directory that grows large enough to need an index, and keeps changing as it does.

use std::path::{Path, PathBuf};
use std::{fs, io};

use rustix::fs::{CWD, FileType, Mode};

use crate::Storm;
use crate::operations::{Outcome::Done, Step};

pub(crate) const PATH: &str = "./big";

/// The directory's entries. They are kept out of the tree, where they would swamp every choice.
pub(crate) struct BigDirectory(Vec<PathBuf>);

impl BigDirectory {
    pub(crate) fn open() -> io::Result<Self> {
        fs::create_dir_all(PATH)?;
        let entries = fs::read_dir(PATH)?.map(|entry| Ok(entry?.path()));
        let mut entries = entries.collect::<io::Result<Vec<_>>>()?;
        entries.sort();
        Ok(Self(entries))
    }
}

fn fresh(s: &mut Storm) -> PathBuf {
    let padding = "-".repeat(s.rng.usize(..24));
    Path::new(PATH).join(format!("{:x}{padding}", s.rng.u64(..)))
}

/// Adds at most `limit` entries, stopping at the directory's full size.
pub(crate) fn fill(s: &mut Storm, limit: usize) -> Step {
    let missing = s.options.big_directory.saturating_sub(s.big.0.len());
    let mut left = missing.min(limit);
    while left > 0 {
        let path = fresh(s);
        match rustix::fs::mknodat(CWD, &path, FileType::RegularFile, Mode::from(0o644), 0) {
            Ok(()) => {
                s.big.0.push(path);
                left -= 1;
            }
            // An earlier storm with the same seed made this name.
            Err(rustix::io::Errno::EXIST) => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(Done)
}

pub(crate) fn grow(s: &mut Storm) -> Step {
    fill(s, s.options.big_directory.div_ceil(60))
}

/// Removes some entries and renames others.
pub(crate) fn churn(s: &mut Storm) -> Step {
    for _ in 0..s.big.0.len().min(10) {
        let index = s.rng.usize(..s.big.0.len());
        let (old, new) = (s.big.0.swap_remove(index), fresh(s));
        if s.rng.bool() || new.exists() {
            fs::remove_file(old)?;
        } else {
            fs::rename(old, &new)?;
            s.big.0.push(new);
        }
    }
    Ok(Done)
}
