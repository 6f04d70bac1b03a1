//! The requests that real guests made, recorded once and kept.

use std::fs::{self, File};
use std::ops::RangeInclusive;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, iter};

use anyhow::{Context, Result, ensure};
use blksight_spec::btrfs::BTRFS_SUPER_OFFSET;
use blksight_spec::ext4::{JBD2_MAGIC, Jbd2BlockType, Jbd2Header};
use blksight_spec::log_writes::{LogWritesEntry, LogWritesFlags, LogWritesHeader};
use blksight_spec::{Place, View};
use blksight_vm_images::{Disk, FileSystem, Kernel, Vm, device, host};

use crate::workload::Workload;

/// A workload on one file system.
pub(crate) struct Subject {
    pub(crate) fs: FileSystem,
    pub(crate) workload: Workload,
    /// The disk before the workload. It is only read.
    pub(crate) pristine: PathBuf,
    /// A copy of it, on which the workload is recorded and played.
    pub(crate) image: PathBuf,
}

#[derive(Clone, Copy)]
pub(crate) enum Request {
    Flush,
    Write(Write),
}

#[derive(Clone, Copy)]
pub(crate) struct Write {
    pub(crate) offset: u64,
    pub(crate) len: usize,
    /// The position of its data within the recording's data.
    pub(crate) data: usize,
}

impl Write {
    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        self.offset < other.offset + other.len as u64
            && other.offset < self.offset + self.len as u64
    }
}

pub(crate) struct Recording {
    pub(crate) requests: Vec<Request>,
    pub(crate) data: Vec<u8>,
}

impl Subject {
    fn log(&self) -> PathBuf {
        self.image.with_extension("log")
    }

    pub(crate) fn history(&self) -> PathBuf {
        self.image.with_extension("history")
    }

    /// The bytes of the files in the last run's history, if it had one.
    pub(crate) fn history_size(&self) -> Result<u64> {
        let files = fs::read_dir(self.history()).into_iter().flatten();
        files.map(|file| Ok(file?.metadata()?.len())).sum()
    }

    /// Takes back what the recording writes. Those blocks stay allocated on the host, so its
    /// flushes are as fast as those of a preallocated image.
    pub(crate) fn restore(&self, recording: &Recording) -> Result<()> {
        if self.history().exists() {
            fs::remove_dir_all(self.history())?;
        }
        let pristine = File::open(&self.pristine)?;
        let image = File::options().write(true).open(&self.image)?;
        let mut buffer = Vec::new();
        for request in &recording.requests {
            if let Request::Write(write) = request {
                buffer.resize(write.len, 0);
                pristine.read_exact_at(&mut buffer, write.offset)?;
                image.write_all_at(&buffer, write.offset)?;
            }
        }
        Ok(image.sync_all()?)
    }

    pub(crate) fn recording(&self) -> Result<Recording> {
        let log = fs::read(self.log())?;
        let header = LogWritesHeader::parse(&log, Place::default(), blksight_spec::Path::ROOT)?
            .constrained()?;
        let sector = header.sectorsize().try_into()?;
        let (mut requests, mut data, mut rest) = (Vec::new(), Vec::new(), &log[..]);
        let mut take = |len| rest.split_off(..len).context("the log is cut short");
        take(sector)?;
        for index in 0..header.nr_entries() {
            let entry =
                LogWritesEntry::parse(take(sector)?, Place { id: 0, index }, header.path())?;
            let flush = |flag| entry.flags().contains(flag).then_some(Request::Flush);
            ensure!(
                !entry.flags().contains(LogWritesFlags::DISCARD),
                "the guest has discarded"
            );
            let write = Write {
                offset: entry.offset(),
                len: entry.len().try_into()?,
                data: data.len(),
            };
            data.extend(take(write.len)?);
            requests.extend(flush(LogWritesFlags::FLUSH));
            requests.extend((write.len > 0).then_some(Request::Write(write)));
            requests.extend(flush(LogWritesFlags::FUA));
        }
        Ok(Recording { requests, data })
    }
}

impl Recording {
    pub(crate) fn flushes(&self) -> usize {
        let is_flush = |request: &&Request| matches!(request, Request::Flush);
        self.requests.iter().filter(is_flush).count()
    }

    /// Drops the requests after this many flushes.
    pub(crate) fn truncate(&mut self, flushes: usize) {
        let mut seen = 0;
        self.requests.retain(|request| {
            seen += usize::from(matches!(request, Request::Flush) || seen >= flushes);
            seen <= flushes
        });
    }

    /// The requests from the last flush before one up to that one.
    pub(crate) fn since_flush(&self, index: usize) -> RangeInclusive<usize> {
        let is_flush = |request: &Request| matches!(request, Request::Flush);
        self.requests[..index]
            .iter()
            .rposition(is_flush)
            .unwrap_or(index)..=index
    }

    /// jbd2 also writes its superblock between two flushes.
    fn may_commit(&self, write: &Write) -> bool {
        let is_other = |header: Jbd2Header<'_>| {
            u64::from(header.h_magic()) == JBD2_MAGIC
                && header.h_blocktype() != Jbd2BlockType::COMMIT
        };
        let (data, root) = (&self.data[write.data..], blksight_spec::Path::ROOT);
        write.len == 4096 && !Jbd2Header::parse(data, Place::default(), root).is_ok_and(is_other)
    }

    /// Which requests are commits, if the guest logs no fsync. A commit is one block that is
    /// between two flushes, alone or with the mirrors that follow it.
    pub(crate) fn commits(&self) -> Vec<usize> {
        let (mut commits, mut start) = (Vec::new(), 0);
        for stretch in self.requests.split(|it| matches!(it, Request::Flush)) {
            let blocks = iter::zip(stretch, start..).map(|(request, index)| match request {
                Request::Write(write) if self.may_commit(write) => Some((write.offset, index)),
                _ => None,
            });
            // `None` is less than any block.
            let first = blocks.min().flatten();
            let first = first.filter(|&(at, _)| stretch.len() == 1 || at == BTRFS_SUPER_OFFSET);
            commits.extend(first.map(|(_, index)| index));
            start += stretch.len() + 1;
        }
        commits
    }
}

/// Records, in one boot, those subjects that have no recording yet.
pub(crate) fn record<'a>(subjects: impl IntoIterator<Item = &'a Subject>) -> Result<()> {
    let is_missing = |subject: &&Subject| !subject.log().exists();
    let subjects: Vec<_> = subjects.into_iter().filter(is_missing).collect();
    if subjects.is_empty() {
        return Ok(());
    }
    eprintln!("a guest is running {} workloads", subjects.len());
    let program = env::current_exe()?;
    let name = program.file_name().unwrap_or_default().display();
    let partial = |subject: &Subject| subject.image.with_extension("partial");
    let mut vm = Vm::new(Kernel::V6_12).memory_mib(1024).program(&program);
    for subject in &subjects {
        copy(&subject.pristine, &subject.image)?;
        let disk = Disk::recorded(&subject.image, partial(subject));
        vm = vm.file_system(subject.fs).disk(disk);
    }
    let mut guest = vm.boot()?;
    guest.set_timeout(Duration::from_mins(30));
    for (index, subject) in subjects.iter().enumerate() {
        // Discards and the zeroing of inode tables would only slow both sides down alike.
        let options = match subject.fs {
            _ if subject.workload == Workload::Synchronous => "nodiscard,sync",
            FileSystem::Ext4 => "nodiscard,noinit_itable",
            _ => "nodiscard",
        };
        guest.mount(subject.fs, &device(index), "/mnt/0", options)?;
        let workload = subject.workload.name();
        guest.sh(&format!(
            "cd /mnt/0; {name} --in-guest {workload}; cd /; umount /mnt/0"
        ))?;
    }
    guest.power_off()?;
    let mut subjects = subjects.into_iter();
    Ok(subjects.try_for_each(|subject| fs::rename(partial(subject), subject.log()))?)
}

fn copy(from: &Path, to: &Path) -> Result<()> {
    let mut cp = host::command("cp")?;
    cp.args(["--sparse=always", "--no-preserve=mode"]);
    host::bytes(cp.args([from, to])).map(drop)
}
