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
use crate::output::{Help, Output, Printable, Style};
use progress::Meter;
use report::{Line, Remark};

const RUN_AGAIN: Help = Help("nothing is lost: remove the cause, and run the same command again");

#[derive(Clone, Copy, ValueEnum)]
enum To {
    F2fs,
}

#[derive(Args)]
pub(crate) struct Convert {
    #[command(flatten)]
    image: ImageArgs,

    /// The file system to make of it.
    #[arg(long, value_name = "FS")]
    to: To,

    /// The volume, if several have a file system.
    #[arg(long)]
    volume: Option<String>,

    /// Print the plan, and write nothing.
    #[arg(long)]
    dry_run: bool,

    /// Do not ask.
    #[arg(long, short)]
    yes: bool,

    /// Leave out the feature extra_attr, which GRUB cannot read. Birth times are then dropped.
    #[arg(long)]
    no_extra_attr: bool,

    #[command(flatten)]
    style: Style,
}

impl Convert {
    pub(super) fn run(self) -> Result<Outcome> {
        let To::F2fs = self.to;
        let disk = self
            .image
            .open(|options| options.read_only = self.dry_run)?;
        in_use::expect_no_loop_device(&self.image.path)?;
        let volume = disk.one_volume(self.volume.as_deref())?;
        let outcome = match FileSystem::identify(&disk, &volume) {
            Err(Error::Unfinished { record }) => self.resume(&disk, &volume, record),
            Err(error) => Err(error.into()),
            // The run that made it so may have ended before its last flush.
            Ok("f2fs") => {
                (disk.flush().map_err(Into::into)).and_then(|()| self.say(&volume, &Line::Already))
            }
            Ok(_) => self.convert(&disk, &volume),
        };
        outcome.with_context(|| format!("cannot convert volume {}", volume.name()))?;
        Ok(Outcome::Fine)
    }

    /// A closed pipe must not pass for success here, as it does for a command that only prints.
    fn say(&self, volume: &Volume, line: &Line<'_>) -> Result<()> {
        let mut output = Output::new(self.style);
        let printed = output.print(&line.of(volume)).map_err(Into::into);
        match printed.and_then(|()| output.finish()) {
            Err(error) if !matches!(line, Line::Converted) => bail!("cannot print: {error}"),
            _ => Ok(()),
        }
    }

    fn convert(&self, disk: &Disk, volume: &Volume) -> Result<()> {
        in_use::expect_awake(disk)?;
        let meter = Meter::new();
        // It comes first, since the advice for a dirty journal would ruin the guest that resumes.
        let found = meter.during("looking for swap files", |_| {
            in_use::hibernation_files(disk)
        })?;
        if let Some((holder, files)) = found {
            let name = holder.name();
            let message = format!("a swap file on volume {name} holds a hibernated guest");
            return self.refuse(volume, [Remark::hibernation(&message, &files)]);
        }
        meter.during("checking the source", |_| first_damage(disk, volume))?.map_or(Ok(()), |damage| {
            Err(anyhow!("it is damaged: {damage}")
                .context(Help("`blksight check` lists the damage; repair it with the file system's own checker")))
        })?;
        let source = meter.during("reading the source", |_| Inventory::take(disk, volume))?;
        let (from, mut options) = (source.summary.fs, Options::default());
        options.extra_attr = !self.no_extra_attr;
        let plan = match meter.during("planning", |_| Plan::new(disk, volume, source, &options)) {
            Err(blksight_convert::Error::Refused(reasons)) => {
                return self.refuse(volume, reasons.iter().map(Remark::new));
            }
            plan => plan?,
        };
        self.say(volume, &Line::plan(from, &plan))?;
        if !self.may_write()? {
            return Ok(());
        }
        let conversion = meter
            .during("writing to free space", |progress| plan.stage(progress))
            .context(Help("the source is as it was"))?;
        let preview = conversion.preview();
        let checked = meter.during("checking the result", |_| {
            let volume = volumes(&preview)?.pop().context("it has no volume")?;
            first_damage(&preview, &volume)?.map_or(Ok(()), |damage| Err(anyhow!(damage)))
        });
        (checked.context("the result would not be sound"))
            .context(Help("the source is as it was; please report this"))?;
        self.finish(volume, conversion, &meter)
    }

    fn resume(&self, disk: &Disk, volume: &Volume, record: u64) -> Result<()> {
        let meter = Meter::new();
        let conversion = meter
            .during("checking the redo log", |_| {
                Conversion::resume(disk, volume, record)
            })
            .context("its unfinished conversion cannot go on")
            .context(Help(
                "write nothing to the image; see \"After a crash\" in docs/convert.md",
            ))?;
        self.say(volume, &Line::Unfinished)?;
        match self.may_write()? {
            true => self.finish(volume, conversion, &meter),
            false => Ok(()),
        }
    }

    fn finish(&self, volume: &Volume, conversion: Conversion<'_>, meter: &Meter) -> Result<()> {
        meter
            .during("replacing the source", |progress| {
                conversion.finish(progress)
            })
            .context(RUN_AGAIN)?;
        self.say(volume, &Line::Converted)
    }

    fn refuse<'a>(
        &self,
        volume: &Volume,
        reasons: impl IntoIterator<Item = Remark<'a>>,
    ) -> Result<()> {
        let mut causes = Vec::new();
        for reason in reasons {
            causes.push(reason.cause);
            match self.style.json {
                true => self.say(volume, &Line::Refused(reason))?,
                false => drop(writeln!(io::stderr(), "refused: {reason}")),
            }
        }
        bail!(
            "it is refused ({}), and nothing was written",
            causes.join(", ")
        )
    }

    fn may_write(&self) -> Result<bool> {
        if self.dry_run || self.yes {
            return Ok(!self.dry_run);
        }
        let image = Printable(self.image.path.display());
        let mut answer = String::new();
        // A question that cannot be shown has no answer.
        let asked = write!(
            io::stderr(),
            "Convert {image}? There is no way back. [y/N] "
        );
        if asked.is_ok() && io::stdin().read_line(&mut answer)? == 0 {
            drop(writeln!(io::stderr()));
        }
        match answer.trim().to_lowercase().as_str() {
            "y" | "yes" => Ok(true),
            _ => Err(anyhow!("it was not confirmed, and nothing was written")
                .context(Help("answer y, or pass --yes"))),
        }
    }
}

/// The first thing that `check` finds wrong. It fails if that cannot see everything.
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
        self.image.write_at(buf, offset.0)
    }

    fn zero(&self, offset: DiskOffset, len: u64) -> io::Result<()> {
        self.image.zero(offset.0, len)
    }

    fn flush(&self) -> io::Result<()> {
        self.image.flush()
    }
}
