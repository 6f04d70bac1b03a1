//! `blksight dump`

mod json;
mod stream;
mod xml;

use std::collections::BTreeSet;

use anyhow::{Result, anyhow};
use blksight_introspect::{FileSystem, Printer, Selection};
use clap::{Args, ValueEnum};

use super::volume_runner::VolumeRunner;
use super::{Outcome, VolumeArgs};
use crate::output::Help;
use json::Json;
use stream::Stream;
use xml::Xml;

#[derive(Clone, Copy, ValueEnum)]
enum Syntax {
    /// One object per line.
    Json,
    /// One document.
    Xml,
}

#[derive(Args)]
pub(crate) struct Dump {
    #[command(flatten)]
    volumes: VolumeArgs,

    /// Only structures of this type, such as ext4_inode. Can be repeated.
    #[arg(long = "type", value_name = "TYPE", value_delimiter = ',')]
    types: Vec<String>,

    /// Only the structures of this inode. Can be repeated.
    #[arg(long = "inode", value_name = "NUMBER", value_delimiter = ',')]
    inodes: Vec<u64>,

    /// Also show the content of small files, which is stored inline in their metadata.
    #[arg(long)]
    contents: bool,

    /// The output format.
    #[arg(long, value_name = "SYNTAX", default_value = "json")]
    output: Syntax,

    /// The same as --output json.
    #[arg(long, conflicts_with = "output")]
    json: bool,
}

/// A [`Printer`] whose output covers several volumes.
trait Document: Printer {
    fn begin_volume(&mut self, name: &str, fs: &str);

    fn end_volume(&mut self);

    fn stream(&mut self) -> &mut Stream;

    fn finish(self) -> Stream;
}

/// Rejects unknown types. A misspelt one would otherwise just select nothing.
fn check_type_names(types: &[String], runner: &VolumeRunner) -> Result<()> {
    let volumes = runner.volumes.iter();
    let known = volumes.filter_map(|volume| FileSystem::types(&runner.disk, volume).ok());
    let known: BTreeSet<_> = known.flatten().collect();
    for given in types.iter().filter(|given| !known.contains(given.as_str())) {
        let lower = given.to_lowercase();
        let distance = |name: &&&str| {
            let edits = strsim::damerau_levenshtein(&lower, name);
            (!name.contains(&lower), edits)
        };
        if let Some(nearest) = known.iter().min_by_key(distance) {
            let error =
                anyhow!("no file system here has the type {given}; the nearest is {nearest}");
            return Err(error.context(Help(
                "a dump without --type gives the type of each structure",
            )));
        }
    }
    Ok(())
}

impl Dump {
    pub(super) fn run(self) -> Result<Outcome> {
        let runner = VolumeRunner::open(&self.volumes, "dump")?;
        check_type_names(&self.types, &runner)?;
        let mut selection = Selection::default();
        (selection.types, selection.inodes) = (self.types, self.inodes);
        selection.with_contents = self.contents;
        let mut stream = match self.output {
            Syntax::Json => print(Json::default(), &runner, &selection),
            Syntax::Xml => print(Xml::new(), &runner, &selection),
        }?;
        stream.flush()?;
        let outcome = runner.outcome()?;
        if stream.structures == 0 && matches!(outcome, Outcome::Success) {
            tracing::info!("no structure in use matches the selection");
        }
        if stream.damaged + stream.unread > 0 {
            let (damaged, unread) = (stream.damaged, stream.unread);
            tracing::warn!(
                damaged,
                unread,
                "the dump includes damaged or unreadable structures"
            );
        }
        Ok(match outcome {
            Outcome::Success if stream.unread > 0 => Outcome::Incomplete,
            Outcome::Success if stream.damaged > 0 => Outcome::Findings,
            other => other,
        })
    }
}

fn print(
    mut document: impl Document,
    runner: &VolumeRunner,
    selection: &Selection,
) -> Result<Stream> {
    runner.for_each(|volume, fs| {
        document.begin_volume(volume.name(), FileSystem::identify(&runner.disk, volume)?);
        let dumped = fs.dump(selection, &mut document);
        document.end_volume();
        document.stream().flush()?;
        Ok(dumped?)
    })?;
    Ok(document.finish())
}
