//! What the recorded guests do. This runs inside them, on the mounted file system.

use std::fs::{self, File};
use std::io::{self, Write};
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
    /// Create and fsync 2,000 files of 32 KiB
    Create,
    /// A mix like PostMark's, with an fsync of the directory wherever BSD's FFS would write it
    Postmark,
    /// Create 1,000 files of 32 KiB on an Ext2 that is mounted with `sync`
    Synchronous,
}

impl Workload {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Mail => "mail",
            Self::Bulk => "bulk",
            Self::Single => "single",
            Self::Create => "create",
            Self::Postmark => "postmark",
            Self::Synchronous => "synchronous",
        }
    }

    pub(crate) fn run(self, root: &Path) -> Result<()> {
        let rng = &mut Rng::with_seed(1);
        match self {
            Self::Mail => mail(root, rng),
            Self::Bulk => bulk(root, rng),
            Self::Single => single(root, rng),
            Self::Create => create(root, 2000, File::sync_all),
            Self::Postmark => postmark(root, rng),
            Self::Synchronous => create(root, 1000, |_| Ok(())),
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

fn create(root: &Path, count: usize, finish: fn(&File) -> io::Result<()>) -> Result<()> {
    let mut files = (0..count).map(|number| append(&root.join(number.to_string()), 32 << 10));
    files.try_for_each(|file| Ok(finish(&file?)?))
}

/// The parameters are those of the smart-disk paper. Reads are left out, since they hit the cache.
fn postmark(root: &Path, rng: &mut Rng) -> Result<()> {
    const FILES: usize = 5000;
    const TRANSACTIONS: usize = 5000;
    let dirs: Vec<_> = (0..71).map(|it| root.join(format!("s{it}"))).collect();
    dirs.iter().try_for_each(fs::create_dir)?;
    sync(root)?;
    let sync_parent =
        |path: &Path| anyhow::Ok(File::open(path.parent().unwrap_or(root))?.sync_all()?);
    let create = |number: usize, rng: &mut Rng| {
        let path = dirs[rng.usize(..dirs.len())].join(number.to_string());
        append(&path, rng.usize(500..10_000))?;
        sync_parent(&path).map(|()| path)
    };
    let delete = |path: PathBuf| {
        fs::remove_file(&path)
            .map_err(Into::into)
            .and_then(|()| sync_parent(&path))
    };
    let mut files = (0..FILES)
        .map(|it| create(it, rng))
        .collect::<Result<Vec<_>>>()?;
    for number in FILES..FILES + TRANSACTIONS {
        if rng.bool() {
            append(&files[rng.usize(..files.len())], rng.usize(1..5000))?;
        }
        match rng.bool() {
            true => files.push(create(number, rng)?),
            false => delete(files.swap_remove(rng.usize(..files.len())))?,
        }
    }
    files.into_iter().try_for_each(delete)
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
