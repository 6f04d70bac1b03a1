//! `blksight log`
//!
//! No index of changes is kept. The points are bisected: if a file and its ancestors have the same
//! inodes at two points, nothing has happened to it in between.

use std::fmt;
use std::path::PathBuf;
use std::slice::from_ref;

use anyhow::{Context, Result, anyhow};
use blksight_introspect::{
    ContentCheck, Error, FileId, FileOperation, FileSystem, Kind, LastSymlink, Stat,
};
use blksight_policies::OperationFields;
use clap::Args;
use serde::Serialize;

use crate::commands::Outcome;
use crate::commands::file_volume::{FileVolume, GuestPath, has_any, only_volume};
use crate::daemon::protocol::PointLine;
use crate::event_text::describe_fields;
use crate::output::{Output, Printable, Style, print_error};
use crate::source::{DiskHistory, HistoryArgs};

#[derive(Args)]
pub(crate) struct Log {
    /// The disk's name.
    disk: PathBuf,

    /// A file, or a directory for everything below it.
    path: GuestPath,

    /// Only the changes after this point.
    #[arg(long, value_name = "POINT", allow_hyphen_values = true)]
    since: Option<String>,

    /// The volume. By default, the one that has the path or its nearest ancestor.
    #[arg(long)]
    volume: Option<String>,

    #[command(flatten)]
    history: HistoryArgs,

    #[command(flatten)]
    style: Style,
}

/// The volume at one point.
struct Version<'a> {
    point: &'a PointLine,
    source: FileVolume,
    /// The path's file and its ancestors. `None` for a directory, whose inode does not show the
    /// changes below it.
    inodes: Option<Vec<(FileId, Stat)>>,
}

struct Search<'a> {
    history: &'a DiskHistory<'a>,
    volume: String,
    path: &'a GuestPath,
    output: Output,
    outcome: Outcome,
}

impl Log {
    fn choose_volume(&self, history: &DiskHistory<'_>, newest: &PointLine) -> Result<String> {
        if let Some(name) = &self.volume {
            return Ok(name.clone());
        }
        let disk = history.read(&newest.point.to_string())?;
        let (volumes, mut path) = (disk.volumes(None)?, self.path.clone());
        loop {
            let having = volumes
                .iter()
                .filter(|it| has_any(&disk, it, from_ref(&path)));
            let having = Vec::from_iter(having.cloned());
            if !having.is_empty() || path.0.is_empty() {
                return Ok(only_volume(having, from_ref(&self.path))?.name().into());
            }
            (path.0).truncate(path.0.iter().rposition(|byte| *byte == b'/').unwrap_or(0));
        }
    }

    pub(in crate::commands) fn run(self) -> Result<Outcome> {
        let history = self.history.open(&self.disk)?;
        let first = self
            .since
            .as_deref()
            .map(|it| history.number_of(it))
            .transpose()?;
        // This takes a point if the disk has changed since the last one.
        history.number_of("now")?;
        let points = history.points()?;
        let mut points = Vec::from_iter(points.iter().filter(|it| Some(it.point) >= first));
        let newest = points.last().context("the disk has no point yet")?;
        let mut search = Search {
            volume: self.choose_volume(&history, newest)?,
            history: &history,
            path: &self.path,
            output: Output::new(self.style),
            outcome: Outcome::Success,
        };
        let newest = std::iter::from_fn(|| points.pop()).find_map(|it| search.open(it));
        let newest = newest
            .with_context(|| format!("no point has a file system on volume {}", search.volume))?;
        let mut rest = points.into_iter();
        if let Some(oldest) = rest.by_ref().find_map(|it| search.open(it)) {
            search.print_between(&oldest, rest.as_slice(), &newest)?;
        }
        search.output.finish().map(|()| search.outcome)
    }
}

impl Search<'_> {
    fn fail(&mut self, error: anyhow::Error, point: &PointLine) {
        print_error(&error.context(format!("cannot read point {}", point.point)));
        self.outcome = Outcome::Incomplete;
    }

    /// `None` if the volume has no file system at that point, or cannot be read.
    fn open<'p>(&mut self, point: &'p PointLine) -> Option<Version<'p>> {
        self.try_open(point).unwrap_or_else(|error| {
            self.fail(error, point);
            None
        })
    }

    fn try_open<'p>(&self, point: &'p PointLine) -> Result<Option<Version<'p>>> {
        let disk = self.history.read(&point.point.to_string())?;
        let Some(volume) = disk
            .volumes(None)?
            .into_iter()
            .find(|it| it.name() == self.volume)
        else {
            return Ok(None);
        };
        let found = match FileSystem::open(&disk, &volume) {
            Err(Error::NoFileSystem | Error::Foreign(_)) => return Ok(None),
            fs => fs?.files()?.resolve(&self.path.0, LastSymlink::Keep)?,
        };
        let is_dir = found
            .file
            .as_ref()
            .is_some_and(|it| it.stat.kind == Kind::Dir);
        let inodes = found
            .ancestors
            .iter()
            .chain(&found.file)
            .map(|it| (it.id, it.stat));
        Ok(Some(Version {
            point,
            inodes: (!is_dir).then(|| inodes.collect()),
            source: FileVolume { disk, volume },
        }))
    }

    fn print_between(
        &mut self,
        old: &Version<'_>,
        between: &[&PointLine],
        new: &Version<'_>,
    ) -> Result<()> {
        // A rollback brings earlier inodes back.
        let has_rollback = between
            .iter()
            .chain([&new.point])
            .any(|it| it.restored.is_some());
        if old.inodes.is_some() && old.inodes == new.inodes && !has_rollback {
            return Ok(());
        }
        let (before, rest) = between.split_at(between.len() / 2);
        let Some((middle, after)) = rest.split_first() else {
            return self.print_changes(old, new);
        };
        match self.open(middle) {
            Some(middle) => {
                self.print_between(old, before, &middle)?;
                self.print_between(&middle, after, new)
            }
            None => self.print_between(old, &[before, after].concat(), new),
        }
    }

    fn print_changes(&mut self, old: &Version<'_>, new: &Version<'_>) -> Result<()> {
        let [old_fs, new_fs] =
            [old, new].map(|it| FileSystem::open(&it.source.disk, &it.source.volume));
        let (old_fs, new_fs) = (old_fs?, new_fs?);
        let difference = old_fs.files()?.diff(
            &new_fs.files()?,
            &self.path.0,
            ContentCheck::UnlessUnchanged,
        )?;
        for operation in &difference.operations {
            self.output
                .print(&Line::new(new.point, &self.volume, operation))?;
        }
        for (path, error) in difference.errors {
            self.fail(
                anyhow!(error).context(format!("cannot compare {path}")),
                new.point,
            );
        }
        Ok(())
    }
}

#[derive(Serialize)]
struct Line<'a> {
    /// The first point that has the change.
    point: u64,
    time: &'a str,
    volume: &'a str,
    event: &'static str,
    #[serde(flatten)]
    fields: OperationFields<'a>,
}

impl<'a> Line<'a> {
    fn new(point: &'a PointLine, volume: &'a str, operation: &'a FileOperation) -> Self {
        Self {
            point: point.point,
            time: &point.time,
            volume,
            event: operation.action.event(),
            fields: OperationFields::new(operation),
        }
    }
}

impl fmt::Display for Line<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut event = serde_json::to_value(self).map_err(|_| fmt::Error)?;
        let event = event.as_object_mut().ok_or(fmt::Error)?;
        event.shift_remove("point");
        write!(
            f,
            "{:>8}  {}  {}",
            self.point,
            self.time,
            Printable(describe_fields(event))
        )
    }
}
