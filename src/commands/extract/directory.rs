//! Extracts files into a directory.
//!
//! One thread walks the tree, and creates the directories and the files that have several names. Worker
//! threads create the other files. Directories get their attributes last.

use std::collections::HashMap;
use std::convert::Infallible;
use std::num::NonZeroUsize;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::{fs, thread};

use anyhow::Result;
use blksight_introspect::{File, FileId, FilePath, FileReader, FileSystem, Kind, LastSymlink};
use crossbeam_channel::{Receiver, Sender, bounded};
use rustix::fs::{AtFlags, FileType, Mode, OFlags, linkat, makedev, mknodat, openat, symlinkat};

use super::attributes::Handle;
use super::selection::{Allowed, Report, Selection, name};
use super::target::{Directory, Target};
use crate::commands::file_volume::{CHUNK, chunks};

const MAX_WORKERS: usize = 8;
/// A batch is sent once it has this many files or bytes. Two threads that create files in the same
/// directory wait for each other, so a batch should be a whole directory.
const BATCH_FILES: usize = 1024;
const BATCH_BYTES: u64 = 16 << 20;

pub(super) fn extract(
    fs: &FileSystem<'_>,
    selection: &Selection<'_>,
    dir: &Path,
    overwrites: bool,
) -> Result<()> {
    let target = &Target::open(dir, overwrites)?;
    // A special file gets its mode when it is created.
    rustix::process::umask(Mode::empty());
    let (allowed, report, reopen) = (selection.allowed, selection.report, fs.factory());
    let workers = thread::available_parallelism().map_or(1, NonZeroUsize::get);
    let (sender, batches) = bounded(2 * MAX_WORKERS);
    let mut writer = Writer::new(selection.files, target, allowed, report);
    let created = thread::scope(|scope| {
        for batches in vec![batches; workers.min(MAX_WORKERS)] {
            let reopen = &reopen;
            scope.spawn(move || work(&reopen(), &batches, target, allowed, report));
        }
        let mut walker = Walker {
            writer: &mut writer,
            sender,
            batch: Vec::new(),
            batch_bytes: 0,
            first_names: HashMap::new(),
            created: Vec::new(),
        };
        for top in &selection.tops {
            match walker.create_ancestors(top) {
                Ok(()) => {
                    let Ok(()) =
                        selection.walk(top, |file| Ok::<_, Infallible>(walker.visit(file)));
                }
                Err(error) => report.fail(&top.path, error),
            }
        }
        walker.send_batch();
        walker.created
    });
    // Children first: a directory's new mode may forbid entering it.
    for dir in created.iter().rev() {
        let result = target.open_dir(&dir.path);
        let result = result.and_then(|fd| writer.set_attributes(Handle::Open(fd.as_fd()), dir));
        result.unwrap_or_else(|error| report.fail(&dir.path, error));
    }
    Ok(())
}

fn work(
    fs: &FileSystem<'_>,
    batches: &Receiver<Vec<File>>,
    target: &Target,
    allowed: Allowed,
    report: &Report,
) {
    let files = match fs.files() {
        Ok(files) => files,
        Err(error) => return report.fail(&FilePath::default(), error.into()),
    };
    let mut writer = Writer::new(&files, target, allowed, report);
    for file in batches.iter().flatten() {
        (writer.create(&file)).unwrap_or_else(|error| report.fail(&file.path, error));
    }
}

struct Walker<'a, 'w> {
    writer: &'a mut Writer<'w>,
    sender: Sender<Vec<File>>,
    batch: Vec<File>,
    batch_bytes: u64,
    /// The path at which each file with several names was extracted.
    first_names: HashMap<FileId, FilePath>,
    /// The new directories, each before its children.
    created: Vec<File>,
}

impl Walker<'_, '_> {
    fn create_ancestors(&mut self, top: &File) -> Result<()> {
        let Some((parent, _)) = top.path.split_last() else {
            return Ok(());
        };
        let files = self.writer.files;
        let found = files.resolve(&parent.to_bytes(), LastSymlink::Keep)?;
        let mut dirs = found.ancestors.iter().chain(&found.file);
        dirs.try_for_each(|dir| self.create_dir(dir, true))
    }

    /// Returns false if the file could not be created.
    fn visit(&mut self, file: &File) -> bool {
        let result = match file.stat.kind {
            Kind::Dir => self.create_dir(file, false),
            _ if file.stat.links > 1 => self.create_linked(file),
            _ => {
                self.add_to_batch(file);
                Ok(())
            }
        };
        (result.map_err(|error| self.writer.report.fail(&file.path, error))).is_ok()
    }

    /// The guest's root is the target itself, which keeps its attributes.
    fn create_dir(&mut self, dir: &File, is_ancestor: bool) -> Result<()> {
        let Some((parent, name)) = dir.path.split_last() else {
            return Ok(());
        };
        let target = self.writer.target;
        if target.create_dir(&target.open_dir(parent)?, name, is_ancestor)? == Directory::Created {
            self.created.push(dir.clone());
        }
        Ok(())
    }

    fn create_linked(&mut self, file: &File) -> Result<()> {
        let Some(first) = self.first_names.get(&file.id) else {
            self.writer.create(file)?;
            self.first_names.insert(file.id, file.path.clone());
            return Ok(());
        };
        let target = self.writer.target;
        let (from, to) = (
            target.open_dir(&parent(first))?,
            target.open_dir(&parent(&file.path))?,
        );
        let link = |new: &[u8]| linkat(&from, name(first), &to, new, AtFlags::empty());
        target.create(&to, name(&file.path), link, |(), _| Ok(()))
    }

    fn add_to_batch(&mut self, file: &File) {
        let is_full = self.batch.len() >= BATCH_FILES || self.batch_bytes >= BATCH_BYTES;
        if is_full || (self.batch.last()).is_some_and(|last| !are_siblings(&last.path, &file.path))
        {
            self.send_batch();
        }
        self.batch.push(file.clone());
        self.batch_bytes = self.batch_bytes.saturating_add(file.stat.size);
    }

    fn send_batch(&mut self) {
        // This fails only if every worker has failed, and has reported that.
        let _ = self.sender.send(std::mem::take(&mut self.batch));
        self.batch_bytes = 0;
    }
}

fn parent(path: &FilePath) -> FilePath {
    (path.split_last()).map_or_else(FilePath::default, |(parent, _)| parent.clone())
}

fn are_siblings(a: &FilePath, b: &FilePath) -> bool {
    parent(a).components().eq(parent(b).components())
}

/// Creates the files of one thread.
struct Writer<'a> {
    files: &'a FileReader<'a>,
    target: &'a Target,
    allowed: Allowed,
    report: &'a Report,
    buffer: Vec<u8>,
    /// The path of the last file, and its open directory.
    last: Option<(FilePath, OwnedFd)>,
}

impl<'a> Writer<'a> {
    fn new(
        files: &'a FileReader<'a>,
        target: &'a Target,
        allowed: Allowed,
        report: &'a Report,
    ) -> Self {
        Self {
            files,
            target,
            allowed,
            report,
            buffer: vec![0; CHUNK],
            last: None,
        }
    }

    /// Creates anything but a directory.
    fn create(&mut self, file: &File) -> Result<()> {
        let dir = match self.last.take() {
            Some((last, dir)) if are_siblings(&last, &file.path) => dir,
            _ => self.target.open_dir(&parent(&file.path))?,
        };
        let result = self.create_in(&dir, file);
        self.last = Some((file.path.clone(), dir));
        result
    }

    fn create_in(&mut self, dir: &OwnedFd, file: &File) -> Result<()> {
        let (target, name) = (self.target, name(&file.path));
        if file.stat.kind == Kind::File {
            let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
            let create = |name: &[u8]| openat(dir, name, flags, Mode::RUSR | Mode::WUSR);
            return target.create(dir, name, create, |fd, _| self.fill(&fd.into(), file));
        }
        let finish = |(), name: &[u8]| self.set_attributes(Handle::Named(dir.as_fd(), name), file);
        if file.stat.kind == Kind::Symlink {
            let link = self.files.read_link(file.id)?;
            return target.create(dir, name, |name| symlinkat(&link[..], dir, name), finish);
        }
        let (major, minor) = self.files.metadata(file.id)?.device;
        let kind = FileType::from_raw_mode(file.stat.kind.mode());
        let mode = Mode::from_raw_mode(file.stat.mode) - Mode::SUID - Mode::SGID;
        let create = |name: &[u8]| mknodat(dir, name, kind, mode, makedev(major, minor));
        target.create(dir, name, create, finish)
    }

    fn fill(&mut self, output: &fs::File, file: &File) -> Result<()> {
        let ranges = self.files.data_ranges(file.id)?;
        if ranges.last().map_or(0, |last| last.end) < file.stat.size {
            output.set_len(file.stat.size)?;
        }
        for (offset, len) in ranges.into_iter().flat_map(chunks) {
            let buffer = &mut self.buffer[..len];
            self.files.read_at(file.id, buffer, offset)?;
            output.write_all_at(buffer, offset)?;
        }
        self.set_attributes(Handle::Open(output.as_fd()), file)
    }

    fn set_attributes(&self, handle: Handle<'_>, file: &File) -> Result<()> {
        let attributes = self.report.attributes(self.files, file, self.allowed)?;
        handle.set_attributes(file, attributes, self.report)
    }
}
