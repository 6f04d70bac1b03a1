//! Single writes to a mounted F2FS, put among those that a guest made.

use std::ops::ControlFlow;

use anyhow::{Context, Result, ensure};
use blksight_introspect::{FileSystem, volumes};
use blksight_spec::f2fs::{F2fsCheckpoint, F2fsInode, F2fsSuperBlock};
use blksight_spec::{Path, Place, Type, View};

use super::f2fs::PLAN;
use super::recording::{self, Commit, Write};
use super::trial::{Trial, Verdict};
use crate::memory::Memory;
use crate::rig;

const BLOCK: usize = 4096;
/// What the guest's last fsync wrote, into an inode.
const FSYNCED: &[u8] = b"fsynced content";

/// The first structure of a type: its offset and its bytes.
fn find(disk: &Memory, ty: &str) -> Result<Write> {
    let volume = volumes(disk)?.remove(0);
    let found = FileSystem::open(disk, &volume)?.structures(|structure| match structure {
        Ok(structure) if structure.node().ty().name() == ty => ControlFlow::Break(Write {
            offset: structure.offset().unwrap().0,
            data: structure.node().bytes().into(),
        }),
        _ => ControlFlow::Continue(()),
    })?;
    found
        .break_value()
        .with_context(|| format!("there is no {ty}"))
}

struct Fixture {
    commit: Commit,
    /// The writes of that commit, as the guest made them.
    original: Vec<Write>,
    superblock: Write,
}

impl Fixture {
    /// Sets a field of the structure that `write` begins with, and recomputes its checksum.
    fn edited(&self, write: &Write, ty: &'static Type, field: &str, value: i128) -> Result<Write> {
        let sb = F2fsSuperBlock::parse(&self.superblock.data, Place::default(), Path::ROOT)?;
        let mut write = write.clone();
        let mut editor = ty.edit(&mut write.data, Place::default(), sb.path());
        editor.set(field, value)?;
        editor.mend()?;
        Ok(write)
    }

    fn play(&mut self, writes: Vec<Write>) -> Verdict {
        self.commit.writes = writes;
        Trial::new(&self.commit).verdict(&[])
    }

    fn refuses(&mut self, what: &str, writes: Vec<Write>, rule: &str) -> Result<()> {
        let verdict = self.play(writes);
        ensure!(
            verdict.fires(rule),
            "{what} gave {verdict:?}, and not {rule}"
        );
        Ok(())
    }

    fn overwrites(&mut self) -> Result<()> {
        for (ty, rule) in [
            ("f2fs_checkpoint", "metadata-overwritten"),
            ("f2fs_nat_block", "metadata-overwritten"),
            ("f2fs_sit_block", "metadata-overwritten"),
            ("f2fs_inode", "metadata-overwritten"),
            ("f2fs_indirect_node", "metadata-overwritten"),
            ("f2fs_dentry_block", "metadata-overwritten"),
            ("f2fs_summary_block", "summary-overwritten"),
        ] {
            let mut write = find(&self.commit.before, ty)?;
            write.data = vec![0; BLOCK];
            self.refuses(ty, vec![write], rule)?;
        }
        let write = self.edited(&self.superblock, F2fsSuperBlock::TYPE, "feature", 1)?;
        self.refuses("a new feature", vec![write], "unreadable")
    }

    fn packs(&mut self) -> Result<()> {
        let head = find(&self.commit.after, "f2fs_checkpoint")?;
        let sb = F2fsSuperBlock::parse(&self.superblock.data, Place::default(), Path::ROOT)?;
        let version =
            F2fsCheckpoint::parse(&head.data, Place::default(), sb.path())?.checkpoint_ver();
        let last = self.original.len() - 1;
        let first = self
            .original
            .iter()
            .position(|write| write.offset == head.offset);
        for (step, rule) in [(2, "checkpoint-version"), (-4, "unreadable")] {
            let (mut writes, version) = (self.original.clone(), i128::from(version) + step);
            for i in [first.context("no write begins the pack")?, last] {
                writes[i] =
                    self.edited(&writes[i], F2fsCheckpoint::TYPE, "checkpoint_ver", version)?;
            }
            self.refuses("another version", writes, rule)?;
        }
        let mut writes = self.original.clone();
        writes[last].data[BLOCK / 2] ^= 1;
        self.refuses("a damaged last block", writes, "checksum")
    }

    fn fsync(&mut self) -> Result<()> {
        let at = self.original.iter().position(is_fsynced).unwrap();
        ensure!(
            self.original[at].data.len() == BLOCK,
            "fsync wrote more than the inode"
        );
        let damaged = self.edited(&self.original[at], F2fsInode::TYPE, "i_blocks", 0)?;
        let writes = [&self.original[..at], std::slice::from_ref(&damaged)].concat();
        self.refuses("a damaged inode", writes, "constraint")?;

        // The same bytes in a free block are the content of some file.
        let offset = PLAN.size - BLOCK as u64;
        let mut writes = self.original.clone();
        writes.insert(at + 1, Write { offset, ..damaged });
        let verdict = self.play(writes);
        ensure!(
            verdict == Verdict::Accepted,
            "file content gave {verdict:?}"
        );
        Ok(())
    }
}

fn is_fsynced(write: &Write) -> bool {
    write
        .data
        .windows(FSYNCED.len())
        .any(|text| text == FSYNCED)
}

#[test]
fn writes_that_no_f2fs_driver_would_make_are_refused() -> Result<()> {
    let scratch = rig::scratch()?;
    let mut commits = recording::commits(&PLAN, scratch.path())?.into_iter();
    let commit = commits.find(|commit| commit.writes.iter().any(is_fsynced));
    let commit = commit.context("the guest made no fsync")?;
    let mut fixture = Fixture {
        original: commit.writes.clone(),
        superblock: find(&commit.before, "f2fs_super_block")?,
        commit,
    };
    fixture.overwrites()?;
    fixture.packs()?;
    fixture.fsync()
}
