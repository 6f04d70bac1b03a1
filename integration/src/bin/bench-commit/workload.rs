//! What the recorded guests do. This runs inside them, on the mounted file system.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::ValueEnum;
use fastrand::Rng;

const MAILBOX: usize = 1000;
const DELIVERIES: usize = 500;
const BULK_DIRECTORIES: usize = 100;
const BULK_FILES_EACH: usize = 50;
const SINGLE_FILES: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Workload {
    /// A mail server with one thread: delete, create, fsync, rename, append, fsync
    Mail,
    /// Unpack a tree, sync, delete it, sync
    Bulk,
    /// Create, extend or delete one file, and commit
    Single,
}

impl Workload {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Mail => "mail",
            Self::Bulk => "bulk",
            Self::Single => "single",
        }
    }

    pub(crate) fn run(self, root: &Path) -> Result<()> {
        let rng = &mut Rng::with_seed(1);
        match self {
            Self::Mail => mail(root, rng),
            Self::Bulk => bulk(root, rng),
            Self::Single => single(root, rng),
        }
    }
}

fn append(path: &Path, len: usize) -> Result<File> {
    let mut file = File::options().create(true).append(true).open(path)?;
    file.write_all(&vec![b'x'; len])?;
    Ok(file)
}

fn sync(root: &Path) -> Result<()> {
    Ok(rustix::fs::syncfs(File::open(root)?)?)
}

fn mail(root: &Path, rng: &mut Rng) -> Result<()> {
    let (incoming, mailbox) = (root.join("tmp"), root.join("new"));
    fs::create_dir(&incoming)?;
    fs::create_dir(&mailbox)?;
    let name = |number: usize| format!("{number:08}.mail.example.org");
    let mut messages: Vec<_> = (0..MAILBOX).map(|it| mailbox.join(name(it))).collect();
    for message in &messages {
        append(message, rng.usize(1..32 << 10))?;
    }
    sync(root)?;
    for name in (MAILBOX..MAILBOX + DELIVERIES).map(name) {
        fs::remove_file(messages.swap_remove(rng.usize(..MAILBOX)))?;
        append(&incoming.join(&name), rng.usize(1..16 << 10))?.sync_all()?;
        fs::rename(incoming.join(&name), mailbox.join(&name))?;
        messages.push(mailbox.join(name));
        append(&messages[rng.usize(..MAILBOX)], rng.usize(1..16 << 10))?.sync_all()?;
    }
    Ok(())
}

fn bulk(root: &Path, rng: &mut Rng) -> Result<()> {
    let tree = root.join("tree");
    for number in 0..BULK_DIRECTORIES {
        let dir = tree.join(format!("part{}/module{number}", number / 10));
        fs::create_dir_all(&dir)?;
        for number in 0..BULK_FILES_EACH {
            append(
                &dir.join(format!("source{number}.c")),
                rng.usize(..24 << 10),
            )?;
        }
    }
    sync(root)?;
    fs::remove_dir_all(tree)?;
    sync(root)
}

fn single(root: &Path, rng: &mut Rng) -> Result<()> {
    let is_ext4 = root.join("lost+found").exists();
    // Ext4 commits for an fsync, and would checkpoint too for a sync. The others only log an fsync.
    let commit = |file: File| match is_ext4 {
        true => Ok(file.sync_all()?),
        false => sync(root),
    };
    for _ in 0..SINGLE_FILES {
        let dir = any_leaf(root, rng)?;
        let path = dir.join("one-more");
        commit(append(&path, 3000)?)?;
        commit(append(&path, 4096)?)?;
        fs::remove_file(path)?;
        commit(File::open(dir)?)?;
    }
    Ok(())
}

/// A directory that has no other in it.
fn any_leaf(dir: &Path, rng: &mut Rng) -> Result<PathBuf> {
    let mut inner = Vec::new();
    for entry in fs::read_dir(dir).with_context(|| format!("cannot list {}", dir.display()))? {
        let entry = entry?;
        if entry.file_type()?.is_dir() && entry.file_name() != "lost+found" {
            inner.push(entry.path());
        }
    }
    rng.choice(inner)
        .map_or_else(|| Ok(dir.into()), |inner| any_leaf(&inner, rng))
}
