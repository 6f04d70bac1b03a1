//! `blksight convert`

mod in_use;
mod progress;
mod report;

use std::io::{self, Write};

use anyhow::{Context, Result, anyhow, bail};
use blksight_convert::{Conversion, Options, Plan, Target};
use blksight_introspect::{Device, DiskOffset, Error, FileSystem, Inventory, Volume, volumes};
use blksight_policies::Finding;
use clap::{Args, ValueEnum};

use super::Outcome;
use super::check::check;
use crate::image::{Disk, ImageArgs};
use crate::output::{Help, Printable, Style, confirm, print_all};
use progress::ProgressMeter;
use report::{Line, Note};

const RUN_AGAIN: Help = Help("nothing is lost: fix the cause and run the same command again");
const REPAIR: Help =
    Help("`blksight check` lists the damage; repair it with the file system's own checker");

#[derive(Clone, Copy, ValueEnum)]
enum TargetFs {
    F2fs,
}

#[derive(Args)]
pub(crate) struct Convert {
    #[command(flatten)]
    image: ImageArgs,

    /// The file system to convert to.
    #[arg(long, value_name = "FS")]
    to: TargetFs,

    /// The volume. Required if several have a file system.
    #[arg(long)]
    volume: Option<String>,

    /// Print the plan, and write nothing.
    #[arg(long)]
    dry_run: bool,

    /// Do not ask for confirmation.
    #[arg(long, short)]
    yes: bool,

    /// Do not enable the extra_attr feature, which GRUB cannot read. Birth times are then dropped.
    #[arg(long)]
    no_extra_attr: bool,

    #[command(flatten)]
    style: Style,
}

impl Convert {
    pub(super) fn run(self) -> Result<Outcome> {
        let TargetFs::F2fs = self.to;
        let disk = self
            .image
            .open(|options| options.read_only = self.dry_run)?;
        in_use::ensure_no_loop_device(&self.image.path)?;
        let volume = disk.one_volume(self.volume.as_deref())?;
        let outcome = match FileSystem::identify(&disk, &volume) {
            Err(Error::Unfinished { record }) => self.resume(&disk, &volume, record),
            Err(error) => Err(error.into()),
            // The run that converted it may have ended before its last flush.
            Ok("f2fs") => (disk.flush().map_err(Into::into))
                .and_then(|()| self.print(&volume, &Line::AlreadyF2fs)),
            Ok(_) => self.convert(&disk, &volume),
        };
        outcome.with_context(|| format!("cannot convert volume {}", volume.name()))?;
        Ok(Outcome::Success)
    }

    /// Prints a line. Until the conversion is done, a closed pipe is an error and not a normal exit.
    fn print(&self, volume: &Volume, line: &Line<'_>) -> Result<()> {
        match print_all(self.style, &[line.for_volume(volume)]) {
            Err(error) if !matches!(line, Line::Converted) => bail!("cannot print: {error}"),
            _ => Ok(()),
        }
    }

    fn convert(&self, disk: &Disk, volume: &Volume) -> Result<()> {
        in_use::ensure_not_hibernated(disk)?;
        let meter = ProgressMeter::new();
        // Check this first: following the advice for a dirty journal would corrupt a hibernated guest.
        let found = meter.during("looking for swap files", |_| {
            in_use::hibernation_files(disk)
        })?;
        if let Some((swap_volume, files)) = found {
            let name = swap_volume.name();
            let message = format!("a swap file on volume {name} contains a hibernated guest");
            return self.refuse(volume, [Note::hibernation(&message, &files)]);
        }
        if let Some(damage) = meter.during("checking the source", |_| first_damage(disk, volume))? {
            return Err(anyhow!("it is damaged: {damage}").context(REPAIR));
        }
        let source = meter.during("reading the source", |_| Inventory::take(disk, volume))?;
        let (from, mut options) = (source.summary.fs, Options::default());
        options.extra_attr = !self.no_extra_attr;
        let plan = match meter.during("verifying and planning", |_| {
            Plan::new(disk, volume, source, &options)
        }) {
            Err(blksight_convert::Error::Refused(reasons)) => {
                return self.refuse(volume, reasons.iter().map(Note::new));
            }
            plan => plan?,
        };
        self.print(volume, &Line::plan(from, &plan))?;
        if !self.confirm()? {
            return Ok(());
        }
        let conversion = meter
            .during("writing to free space", |progress| plan.stage(progress))
            .context(Help("the source is unchanged"))?;
        let preview = conversion.preview();
        let checked = meter.during("checking the result", |_| {
            let volume = volumes(&preview)?.pop().context("it has no volume")?;
            first_damage(&preview, &volume)?.map_or(Ok(()), |damage| Err(anyhow!(damage)))
        });
        (checked.context("the result would be inconsistent"))
            .context(Help("the source is unchanged; please report this"))?;
        self.finish(volume, conversion, &meter)
    }

    fn resume(&self, disk: &Disk, volume: &Volume, record: u64) -> Result<()> {
        let meter = ProgressMeter::new();
        let conversion = meter
            .during("checking the redo log", |_| {
                Conversion::resume(disk, volume, record)
            })
            .context("its unfinished conversion cannot be resumed")
            .context(Help(
                "write nothing to the image; see \"Resume an interrupted conversion\" in \
                 docs/inspect-and-convert.md",
            ))?;
        self.print(volume, &Line::Unfinished)?;
        match self.confirm()? {
            true => self.finish(volume, conversion, &meter),
            false => Ok(()),
        }
    }

    fn finish(
        &self,
        volume: &Volume,
        conversion: Conversion<'_>,
        meter: &ProgressMeter,
    ) -> Result<()> {
        meter
            .during("replacing the source", |progress| {
                conversion.finish(progress)
            })
            .context(RUN_AGAIN)?;
        self.print(volume, &Line::Converted)
    }

    fn refuse<'a>(
        &self,
        volume: &Volume,
        reasons: impl IntoIterator<Item = Note<'a>>,
    ) -> Result<()> {
        let mut causes = Vec::new();
        for reason in reasons {
            causes.push(reason.cause);
            match self.style.json {
                true => self.print(volume, &Line::Refused(reason))?,
                false => drop(writeln!(io::stderr(), "refused: {reason}")),
            }
        }
        bail!(
            "the conversion is refused ({}), and nothing was written",
            causes.join(", ")
        )
    }

    /// Whether to write: false for a dry run, and an error if the operator declines.
    fn confirm(&self) -> Result<bool> {
        if self.dry_run || self.yes {
            return Ok(!self.dry_run);
        }
        let image = Printable(self.image.path.display());
        confirm(format_args!("Convert {image}? This cannot be undone.")).map(|()| true)
    }
}

/// The first violation that `check` finds. Fails if the volume cannot be checked in full.
fn first_damage(device: &dyn Device, volume: &Volume) -> Result<Option<String>> {
    for finding in check(device, volume, None)? {
        match finding {
            Finding::Violation(it) => return Ok(Some(format!("{}: {}", it.rule, it.message))),
            Finding::Unverified { reason, .. } => bail!("it cannot be checked in full: {reason}"),
            _ => {}
        }
    }
    Ok(None)
}

impl Target for Disk {
    fn write_at(&self, buf: &[u8], offset: DiskOffset) -> io::Result<()> {
        self.image().write_at(buf, offset.0)
    }

    fn zero(&self, offset: DiskOffset, len: u64) -> io::Result<()> {
        self.image().zero(offset.0, len)
    }

    fn flush(&self) -> io::Result<()> {
        self.image().flush()
    }
}
