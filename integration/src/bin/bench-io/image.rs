//! Populated file systems, each with one large file for the load to work in.

use std::fs::{self, File};
use std::io::{BufReader, BufWriter, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use blksight_vm_images::{FileSystem, host};
use rustix::fs::{Advice, fadvise};

pub(crate) const BLOCK: usize = 4096;

/// Begins every block of the large file, so that the blocks are found without the daemon's help.
pub(crate) const MARK: &[u8] = b"a block of the large file\n";

/// How much data a file system contains.
#[derive(Clone, Copy)]
pub(crate) struct Contents {
    pub(crate) large_file: usize,
    pub(crate) small_files: usize,
}

pub(crate) struct Image {
    pub(crate) path: PathBuf,
    /// Where the blocks of the large file are, in order.
    blocks: Vec<u64>,
}

impl Image {
    /// The image at `path`, which is made unless it is there.
    pub(crate) fn at(path: PathBuf, fs: FileSystem, contents: Contents) -> Result<Self> {
        if !path.exists() {
            eprintln!("making {}", path.display());
            let partial = path.with_extension("partial");
            format(&partial, fs, contents)?;
            File::open(&partial)?.sync_all()?;
            fs::rename(partial, &path)?;
        }
        let file = File::open(&path)?;
        let size = file.metadata()?.len();
        let mut reader = BufReader::with_capacity(1 << 20, file);
        let (mut block, mut blocks) = ([0; BLOCK], Vec::new());
        for offset in (0..size).step_by(BLOCK) {
            reader.read_exact(&mut block)?;
            blocks.extend(block.starts_with(MARK).then_some(offset));
        }
        let (found, name) = (blocks.len() * BLOCK, path.display());
        ensure!(found == contents.large_file, "{name} is damaged: remove it");
        Ok(Self { path, blocks })
    }

    pub(crate) fn copy_to(&self, path: PathBuf) -> Result<Self> {
        host::bytes(host::command("cp")?.args([&self.path, &path]))?;
        let blocks = self.blocks.clone();
        Ok(Self { path, blocks })
    }

    /// Where transfers of `len` bytes can start, and stay inside the large file.
    pub(crate) fn places(&self, len: usize) -> Vec<u64> {
        let last = (len - BLOCK) as u64;
        let runs = self.blocks.chunks_exact(len / BLOCK);
        let whole = runs.filter(|run| run.last() == Some(&(run[0] + last)));
        whole.map(|run| run[0]).collect()
    }

    /// Brings the large file into the page cache afresh. Scattered requests fill that with single
    /// pages. Read-ahead fills it with large folios, where the host's file system has them.
    pub(crate) fn warm(&self, reads_ahead: bool) -> Result<()> {
        let (file, mut buffer) = (File::open(&self.path)?, vec![0; 32 * BLOCK]);
        file.sync_all()?;
        fadvise(&file, 0, None, Advice::DontNeed)?;
        if !reads_ahead {
            fadvise(&file, 0, None, Advice::Random)?;
        }
        let mut places = self.places(buffer.len()).into_iter();
        Ok(places.try_for_each(|offset| file.read_exact_at(&mut buffer, offset))?)
    }

    /// Has the host write back what is dirty, which a direct transfer would wait for.
    pub(crate) fn sync(&self) -> Result<()> {
        Ok(File::open(&self.path)?.sync_all()?)
    }
}

/// A block of the large file.
pub(crate) fn fill(block: &mut [u8]) {
    fastrand::fill(block);
    block[..MARK.len()].copy_from_slice(MARK);
}

fn format(path: &Path, fs: FileSystem, contents: Contents) -> Result<()> {
    let dir = tempfile::tempdir_in(path.parent().unwrap_or(path))?;
    let mut block = [0; BLOCK];
    fill(&mut block);
    let mut large = BufWriter::new(File::create(dir.path().join("large"))?);
    (0..contents.large_file / BLOCK).try_for_each(|_| large.write_all(&block))?;
    large.flush()?;
    for number in 0..contents.small_files {
        let parent = dir.path().join(format!("dir-{}", number / 100));
        fs::create_dir_all(&parent)?;
        fs::write(parent.join(format!("file-{number}")), [b'x'; 6000])?;
    }

    let needed = contents.large_file + contents.small_files * 4 * BLOCK;
    let size = (needed as u64 * 3 / 2).next_multiple_of(32 << 20);
    let tree = dir.path().to_string_lossy();
    match fs {
        FileSystem::Ext4 => fs.create(path, size, &["-b", "4096", "-d", &tree]),
        FileSystem::Btrfs => fs.create(path, size, &["--rootdir", &tree]),
        FileSystem::F2fs => {
            fs.create(path, size, &[])?;
            host::bytes(host::command("sload.f2fs")?.args(["-f", &tree]).arg(path)).map(drop)
        }
    }
}
