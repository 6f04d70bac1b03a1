//! Fills, rewrites and deletes files as fast as a nearly full disk allows. It is meant for the test
//! guest.
//!
//! `churn run DIR` goes on until `/tmp/stop` appears. `churn verify DIR` prints how many files it
//! has found right. A file's name gives its content. It is made read-only once that is durable, and
//! must be right from then on, even after a power cut.
//!
//! `churn run-unordered DIR` is for a file system that may reuse a block before its freeing is
//! committed. A file is then made writable again before it is deleted.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::{env, process, thread};

use anyhow::{Context, Result, bail, ensure};
use fastrand::Rng;
use rustix::fs::{Advice, fadvise, syncfs};

const WORKERS: u64 = 2;

fn content(seed: u64) -> Vec<u8> {
    let mut rng = Rng::with_seed(seed);
    let mut bytes = vec![0; rng.usize(5_000..400_000)];
    for sector in bytes.chunks_mut(512) {
        sector.fill(rng.u8(1..));
    }
    bytes
}

fn seed_of(path: &Path) -> Result<u64> {
    let name = path.file_name().unwrap_or_default();
    Ok(name.to_string_lossy().parse()?)
}

fn verify(path: &Path) -> Result<()> {
    fadvise(File::open(path)?, 0, None, Advice::DontNeed)?;
    let (found, expected) = (fs::read(path)?, content(seed_of(path)?));
    if found != expected {
        let at = found.iter().zip(&expected).position(|(a, b)| a != b);
        let lengths = (found.len(), expected.len());
        bail!("{} is wrong at {at:?}, of {lengths:?}", path.display());
    }
    Ok(())
}

fn set_mode(path: &Path, mode: u32) -> io::Result<()> {
    fs::set_permissions(path, Permissions::from_mode(mode))?;
    File::open(path)?.sync_all()
}

fn write(path: &Path, bytes: &[u8], offset: usize) -> io::Result<()> {
    let mut options = File::options();
    let file = options.write(true).create(true).open(path)?;
    file.write_all_at(bytes, offset as u64)?;
    file.sync_all()
}

/// Returns the files that are durable, and removes the others.
fn survivors(dir: &Path) -> Result<Vec<PathBuf>> {
    fs::create_dir_all(dir)?;
    let mut files = Vec::new();
    for entry in fs::read_dir(dir)? {
        let path = entry?.path();
        match fs::metadata(&path)?.permissions().readonly() {
            true => files.push(path),
            false => fs::remove_file(path)?,
        }
    }
    Ok(files)
}

fn is_full(result: io::Result<()>) -> io::Result<bool> {
    match result {
        Err(error) if error.kind() == ErrorKind::StorageFull => Ok(true),
        other => other.map(|()| false),
    }
}

fn work(dir: &Path, is_unordered: bool) -> Result<()> {
    let (mut files, mut rng, mut doomed) = (survivors(dir)?, Rng::new(), 0);
    while !Path::new("/tmp/stop").exists() {
        let victim = rng.choice(0..files.len());
        match (rng.u8(..10), victim) {
            (choice, Some(index)) if doomed > 0 || choice < 2 => {
                let path = files.swap_remove(index);
                verify(&path)?;
                if is_unordered {
                    set_mode(&path, 0o600)?;
                }
                is_full(fs::remove_file(path))?;
                doomed = 0.max(doomed - 1);
            }
            (2, Some(index)) => {
                let bytes = content(seed_of(&files[index])?);
                let start = rng.usize(..bytes.len());
                is_full(write(&files[index], &bytes[start..], start))?;
            }
            (3 | 4, _) => syncfs(File::open(dir)?)?,
            _ => {
                let seed = rng.u64(..);
                let path = dir.join(seed.to_string());
                let made = write(&path, &content(seed), 0).and_then(|()| set_mode(&path, 0o400));
                if is_full(made)? {
                    let _ = fs::remove_file(path);
                    doomed = 3;
                } else {
                    files.push(path);
                }
            }
        }
    }
    Ok(())
}

fn main() -> Result<()> {
    let args: Vec<_> = env::args().skip(1).collect();
    let [verb, dir] = args.as_slice() else {
        bail!("usage: churn run|run-unordered|verify DIR");
    };
    let dirs = (0..WORKERS).map(|worker| Path::new(dir).join(worker.to_string()));
    if verb == "verify" {
        let files = dirs.map(|dir| survivors(&dir));
        let files = files.collect::<Result<Vec<_>>>()?.concat();
        files.iter().try_for_each(|path| verify(path))?;
        println!("{}", files.len());
        return Ok(());
    }
    ensure!(verb.starts_with("run"), "{verb} is no verb");
    thread::scope(|scope| {
        for dir in dirs {
            scope.spawn(move || {
                let worked = work(&dir, verb == "run-unordered");
                if let Err(error) = worked.with_context(|| dir.display().to_string()) {
                    eprintln!("{error:#}");
                    process::exit(1);
                }
            });
        }
    });
    Ok(())
}
