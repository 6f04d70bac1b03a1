//! Images with many files, which are kept between runs.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::{env, slice};

use anyhow::{Context, Result};
use blksight_vm_images::{FileSystem, host, target_dir};

use crate::{Blksight, scratch_dir};

const FLAT_FILES: u64 = 1_000_000;

/// The number of files in the images that checkers are compared on. Each has 3 KB.
pub const CHECKED_FILES: u64 = 200_000;

/// How many files a directory has.
pub const FILES_PER_DIRECTORY: u64 = 500;

/// The path of file number `index`, from the root of its image.
pub fn file_path(index: u64) -> String {
    format!("dir-{:04}/file-{index:07}", index / FILES_PER_DIRECTORY)
}

/// Outside the checkers' images, one file in sixteen is too large to be kept with its inode.
fn file_size(index: u64, files: u64) -> usize {
    match files {
        CHECKED_FILES => 3000,
        _ if index.is_multiple_of(16) => 5000,
        _ => 100,
    }
}

/// A sparse image of `fs` with this many files, and room for 50,000 more.
///
/// It is made on first use, in the directory that `BLKSIGHT_BENCH_DIR` names or else under Cargo's
/// target directory. Whoever writes to it must take a copy.
pub fn populated(fs: FileSystem, files: u64) -> Result<PathBuf> {
    prepare(slice::from_ref(&fs), files)?;
    Ok(path(fs, files))
}

/// Makes those of these images that are missing, all from one tree of files.
pub fn prepare(file_systems: &[FileSystem], files: u64) -> Result<()> {
    let mut tree = None;
    for &fs in file_systems {
        let image = path(fs, files);
        if image.exists() {
            continue;
        }
        let dir = directory();
        fs::create_dir_all(&dir).with_context(|| format!("cannot create {}", dir.display()))?;
        let lock = File::create(image.with_extension("lock"))?;
        lock.lock()?;
        // Another process may have held the lock in order to make it.
        if image.exists() {
            continue;
        }
        eprintln!("making {}", image.display());
        let tree = match &mut tree {
            Some(tree) => tree,
            None => tree.insert(plant(files)?),
        };
        let partial = image.with_extension("partial");
        format(fs, &partial, tree.path(), files)?;
        fs::rename(&partial, &image)?;
    }
    Ok(())
}

/// Where the images are kept.
pub fn directory() -> PathBuf {
    env::var_os("BLKSIGHT_BENCH_DIR").map_or_else(|| target_dir().join("bench"), PathBuf::from)
}

fn path(fs: FileSystem, files: u64) -> PathBuf {
    directory().join(format!("{fs}-{files}.img"))
}

/// The files to load, in memory if there is room for them.
fn plant(files: u64) -> Result<tempfile::TempDir> {
    let memory = Path::new("/dev/shm");
    let has_room = rustix::fs::statvfs(memory)
        .is_ok_and(|it| it.f_bavail * it.f_frsize > files * 8192 && it.f_favail > 2 * files);
    let tree = match has_room {
        true => scratch_dir(memory)?,
        false => scratch_dir(&directory())?,
    };
    for index in 0..files {
        let file = tree.path().join(file_path(index));
        if index.is_multiple_of(FILES_PER_DIRECTORY) {
            fs::create_dir(file.parent().context("a file has no directory")?)?;
        }
        fs::write(file, vec![b'x'; file_size(index, files)])?;
    }
    Ok(tree)
}

fn format(fs: FileSystem, image: &Path, tree: &Path, files: u64) -> Result<()> {
    let size = (1 << 30) + files * (12 << 10);
    let source = tree.to_str().context("the tree's path is not UTF-8")?;
    match fs {
        FileSystem::Ext4 => {
            let inodes = (files + 60_000).to_string();
            fs.create(image, size, &["-b", "4096", "-N", &inodes, "-d", source])?;
            // mke2fs leaves directories without the index that Linux would give them.
            host::bytes(host::command("e2fsck")?.arg("-fyD").arg(image)).map(drop)
        }
        FileSystem::Btrfs => fs.create(image, size, &["--rootdir", source]),
        FileSystem::F2fs => {
            fs.create(image, size, &[])?;
            // Debugging output replaces a progress line that counts every segment for every block.
            let mut sload = host::command("sload.f2fs")?;
            sload.args(["-d", "1", "-f", source]).stdout(Stdio::null());
            host::bytes(sload.arg(image)).map(drop)
        }
    }
}

/// An image in the benchmarks' directory. If it is missing, `make` creates it under another name.
pub fn kept(name: &str, make: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    let image = directory().join(format!("{name}.img"));
    if !image.exists() {
        eprintln!("making {}", image.display());
        fs::create_dir_all(directory())?;
        make(&image.with_extension("partial"))?;
        fs::rename(image.with_extension("partial"), &image)?;
    }
    Ok(image)
}

/// An image with a million files in the directory `/d`.
///
/// The tools need hours to fill one large directory. So the host's kernel fills Ext4 and Btrfs,
/// which needs root, and F2FS is converted from Ext4.
pub fn flat(blksight: &Blksight, fs: FileSystem) -> Result<PathBuf> {
    kept(&format!("{fs}-flat"), |image| {
        if fs == FileSystem::F2fs {
            let mut copy = host::command("cp")?;
            host::bytes(
                copy.arg("--sparse=always")
                    .arg(flat(blksight, FileSystem::Ext4)?)
                    .arg(image),
            )?;
            let mut convert = blksight.command("convert")?;
            return host::bytes(convert.arg(image).args(["--to", "f2fs", "--yes"])).map(drop);
        }
        fs.create(
            image,
            8 << 30,
            if fs == FileSystem::Ext4 {
                &["-N", "1100000"]
            } else {
                &[]
            },
        )?;
        let point = scratch_dir(&directory())?;
        let script = format!(
            "mount -o loop \"$0\" \"$1\"; (cd \"$1\"; mkdir d; cd d; seq {FLAT_FILES} | xargs touch
            for name in $(seq 1000 1000 {FLAT_FILES}); do echo $name >$name; done); umount \"$1\""
        );
        let mut shell = host::command("unshare")?;
        shell.args(["--mount", "sh", "-ec", &script]);
        host::bytes(shell.arg(image).arg(point.path())).map(drop)
    })
}

/// The name of a file in a [`flat`] image's directory that contains its own name.
pub fn flat_file(random: &mut fastrand::Rng) -> u64 {
    1000 * random.u64(1..=FLAT_FILES / 1000)
}
