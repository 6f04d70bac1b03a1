//! Chooses the files to extract, rejects unsafe names, and reports what is left out.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use anyhow::{Result, anyhow};
use blksight_introspect::{Error, File, FilePath, FileReader, Kind, LastSymlink, Metadata};
use clap::Args;

use crate::commands::Outcome;
use crate::commands::file_volume::{GuestPath, is_valid_name};
use crate::output::{Help, print_error};

pub(super) const SETUID_AND_SETGID: u32 = 0o6000;
const CAPABILITIES: &[u8] = b"security.capability";

/// What may be created although it grants privileges on the host.
#[derive(Args, Clone, Copy)]
pub(super) struct Allowed {
    /// Keep the setuid and setgid bits and the capabilities of files.
    #[arg(long)]
    pub(super) setuid: bool,

    /// Keep character and block devices.
    #[arg(long)]
    devices: bool,
}

/// Collects the failures and omissions of all threads.
#[derive(Default)]
pub(super) struct Report {
    has_failed: AtomicBool,
    /// For each kind of omission, the number of files and the first of them.
    omissions: Mutex<BTreeMap<&'static str, (u64, FilePath)>>,
}

impl Report {
    /// Prints an error and marks the command as incomplete, without stopping it.
    fn fail_with(&self, error: &anyhow::Error) {
        self.has_failed.store(true, Relaxed);
        print_error(error);
    }

    pub(super) fn fail(&self, path: &FilePath, error: anyhow::Error) {
        self.fail_with(&error.context(format!("cannot extract {path}")));
    }

    pub(super) fn omit(&self, what: &'static str, path: &FilePath) {
        let mut omissions = (self.omissions.lock()).unwrap_or_else(PoisonError::into_inner);
        omissions.entry(what).or_insert_with(|| (0, path.clone())).0 += 1;
    }

    pub(super) fn finish(self) -> Outcome {
        let omissions = self.omissions.into_inner();
        for (what, (count, path)) in omissions.unwrap_or_else(PoisonError::into_inner) {
            match count {
                1 => tracing::warn!("{what}: {path}"),
                _ => tracing::warn!("{what}: {path} and {} more", count - 1),
            }
        }
        match self.has_failed.into_inner() {
            true => Outcome::Incomplete,
            false => Outcome::Success,
        }
    }

    /// The mode and the attributes to give to a file, without those that are not allowed.
    pub(super) fn attributes(
        &self,
        files: &FileReader<'_>,
        file: &File,
        allowed: Allowed,
    ) -> Result<(u32, Metadata)> {
        let (mut mode, mut metadata) = (file.stat.mode, files.metadata(file.id)?);
        if !allowed.setuid && file.stat.kind != Kind::Dir {
            let count = metadata.attributes.len();
            // The kernel would read a name only up to a zero byte.
            (metadata.attributes).retain(|it| it.name() != CAPABILITIES && !it.name().contains(&0));
            mode &= !SETUID_AND_SETGID;
            if (mode, metadata.attributes.len()) != (file.stat.mode, count) {
                let what = "setuid and setgid bits and capabilities are dropped without --setuid";
                self.omit(what, &file.path);
            }
        }
        Ok((mode, metadata))
    }
}

/// The paths that the user asked for.
pub(super) struct Selection<'a> {
    pub(super) files: &'a FileReader<'a>,
    pub(super) allowed: Allowed,
    pub(super) report: &'a Report,
    /// None of them is below another.
    pub(super) tops: Vec<File>,
}

impl<'a> Selection<'a> {
    pub(super) fn new(
        files: &'a FileReader<'a>,
        paths: &[GuestPath],
        allowed: Allowed,
        report: &'a Report,
    ) -> Self {
        let found = paths.iter().map(|path| path.find(files, LastSymlink::Keep));
        let found = found.filter_map(|it| it.inspect_err(|error| report.fail_with(error)).ok());
        let mut tops: Vec<_> = found.collect();
        tops.sort_by(|a, b| a.path.components().cmp(b.path.components()));
        tops.dedup_by(|later, top| {
            let prefix = later.path.components().take(top.path.depth());
            prefix.eq(top.path.components())
        });
        Self {
            files,
            allowed,
            report,
            tops,
        }
    }

    /// Visits `top` and everything below it, each directory before its contents. `visit` returns
    /// whether the file was extracted: the contents of a directory that was not are left out.
    pub(super) fn walk<E>(
        &self,
        top: &File,
        mut visit: impl FnMut(&File) -> Result<bool, E>,
    ) -> Result<(), E> {
        if !(self.admits(top) && visit(top)? && top.stat.kind == Kind::Dir) {
            return Ok(());
        }
        let mut walk = self.files.walk(top);
        // The last path at each depth. Siblings come in order, so equal names are adjacent.
        let mut previous = Vec::<FilePath>::new();
        while let Some(listed) = walk.next() {
            let file = match listed.into_file() {
                Ok(file) => file,
                Err((path, error)) => {
                    self.report.fail(&path, error.into());
                    continue;
                }
            };
            let level = file.path.depth() - top.path.depth() - 1;
            let is_repeated = (previous.get(level)).is_some_and(|it| name(it) == name(&file.path));
            previous.truncate(level);
            previous.push(file.path.clone());
            let problem = match name(&file.path) {
                _ if is_repeated => Some("its directory has this name twice"),
                name if !is_valid_name(name) => Some("its name is not a valid file name"),
                _ => None,
            };
            if let Some(problem) = problem {
                let help = Help("the directory is damaged: `blksight check` gives the details");
                self.report.fail(&file.path, anyhow!(problem).context(help));
            }
            if problem.is_some() || !(self.admits(&file) && visit(&file)?) {
                walk.skip_contents();
            }
        }
        Ok(())
    }

    fn admits(&self, file: &File) -> bool {
        match file.stat.kind {
            _ if file.stat.is_encrypted() => self.report.fail(&file.path, Error::Encrypted.into()),
            Kind::Char | Kind::Block if !self.allowed.devices => {
                (self.report).omit("devices are left out without --devices", &file.path);
            }
            _ => return true,
        }
        false
    }
}

/// The last name of a path. That of the root is empty.
pub(super) fn name(path: &FilePath) -> &[u8] {
    path.split_last().map_or(&[], |(_, name)| name)
}
