//! An Ext4 and the writes of a commit to it, both made by `debugfs`.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use blksight_vm_images::FileSystem;
use tempfile::TempDir;

use super::run;
use crate::driver::{BLOCK, Write, debugfs, debugfs_writes};
use crate::rig::scratch;

pub(super) struct Sample {
    /// In the order of the disk, so the last is the commit block.
    writes: Vec<Write>,
    /// The same blocks, at their home locations.
    checkpoint: Vec<Write>,
    dir: TempDir,
}

impl Sample {
    /// Its commit makes `/made`.
    pub(super) fn small() -> Result<Self> {
        Self::new(16, "", "", "mkdir made")
    }

    /// `before` fills the file system, and `change` is what the commit does.
    pub(super) fn new(mib: u64, mkfs: &str, before: &str, change: &str) -> Result<Self> {
        let dir = scratch()?;
        let image = dir.path().join("base");
        let options = format!("-b {BLOCK} -J size=4 {mkfs}");
        let options: Vec<_> = options.split_whitespace().collect();
        FileSystem::Ext4.create(&image, mib << 20, &options)?;
        debugfs(&image, before)?;
        let mut sample = Self {
            writes: Vec::new(),
            checkpoint: Vec::new(),
            dir,
        };
        sample.image("home")?;
        sample.image("logged")?;
        sample.next_commit(change)?;
        Ok(sample)
    }

    /// From here on, its writes are those of the next commit, which does `change`.
    pub(super) fn next_commit(&mut self, change: &str) -> Result<()> {
        let [home, logged, blocks] =
            ["home", "logged", "blocks"].map(|it| self.dir.path().join(it));
        let mut changed = debugfs_writes(&home, change)?;
        // The superblock's counts are only hints.
        changed.retain(|write| write.offset > 0);
        let numbers = changed.iter().map(|write| write.offset / BLOCK as u64);
        let numbers: Vec<_> = numbers.map(|number| number.to_string()).collect();
        let contents: Vec<_> = changed.iter().flat_map(|it| it.data.clone()).collect();
        fs::write(&blocks, contents)?;
        let script = format!("jo\njw -b {} {}\njc", numbers.join(","), blocks.display());
        (self.writes, self.checkpoint) = (debugfs_writes(&logged, &script)?, changed);
        ensure!(
            self.writes.len() > numbers.len(),
            "debugfs wrote no journal"
        );
        Ok(())
    }

    /// A new image, without the commit.
    pub(super) fn image(&self, name: &str) -> Result<PathBuf> {
        let (base, image) = (self.dir.path().join("base"), self.dir.path().join(name));
        run(&format!("cp {} {}", base.display(), image.display()))?;
        Ok(image)
    }

    /// All that comes before the commit block.
    pub(super) fn log(&self) -> &[Write] {
        &self.writes[..self.writes.len() - 1]
    }

    pub(super) fn commit(&self) -> &[Write] {
        &self.writes[self.writes.len() - 1..]
    }

    pub(super) fn all(&self) -> &[Write] {
        &self.writes
    }

    pub(super) fn checkpoint(&self) -> &[Write] {
        &self.checkpoint
    }

    /// The commit, and then its checkpoint.
    pub(super) fn synced(&self) -> Vec<Write> {
        [self.all(), self.checkpoint()].concat()
    }

    pub(super) fn is_committed_on(&self, name: &str) -> Result<bool> {
        let (commit, mut found) = (&self.commit()[0], vec![0; BLOCK]);
        File::open(self.dir.path().join(name))?.read_exact_at(&mut found, commit.offset)?;
        Ok(found == commit.data)
    }
}
