//! One module for each subcommand.

mod cat;
mod check;
mod control;
mod convert;
mod corrupt;
mod diff;
mod drain;
mod dump;
mod extract;
mod file_volume;
mod generate;
mod history;
mod inspect;
mod ls;
mod mount;
mod owner;
mod replay;
mod serve;
mod space;
mod status;
mod top;
mod volume_runner;

use anyhow::Result;
use blksight_introspect::Volume;
use clap::{Args, Subcommand};

use crate::image::Disk;
use crate::source::SourceArgs;

/// The result of a command that ran to completion. It determines the exit status.
pub(crate) enum Outcome {
    Success,
    /// The command found damage, a violation or another problem.
    Findings,
    /// Part of the work failed, and the errors have been printed.
    Incomplete,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Serve disks to VMs, and stream the changes to their files.
    #[command(
        after_help = "Examples:\n  blksight serve web1.raw --socket /run/web1.sock --events web1.jsonl\n  blksight serve --config blksight.toml"
    )]
    Serve(Box<serve::Serve>),
    /// Show the disks and volumes of a running daemon.
    #[command(after_help = "Examples:\n  blksight status --json\n  blksight status --check")]
    Status(status::Status),
    /// Show a running daemon's live I/O by disk, file, user and block type.
    #[command(after_help = "Example:\n  blksight top --control /run/blksight/control.sock")]
    Top(top::Top),
    /// Follow a running daemon's events.
    #[command(after_help = "Example:\n  blksight watch --disk web1 --event file --path '/etc/**'")]
    Watch(control::Watch),
    /// Reload a running daemon's configuration and rules, as SIGHUP does.
    #[command(after_help = "Example:\n  blksight reload")]
    Reload(control::Reload),
    /// Unblock writes to a disk after a refused commit. Unmount its file systems first.
    #[command(after_help = "Example:\n  blksight release web1")]
    Release(control::Release),
    /// List the points of a disk's history.
    #[command(after_help = "Example:\n  blksight points web1")]
    Points(history::Points),

    /// Take a point of a disk now, and keep it under a name.
    #[command(
        after_help = "Examples:\n  blksight snapshot web1 before-upgrade\n  blksight snapshot web1 before-upgrade --delete"
    )]
    Snapshot(history::Snapshot),

    /// List the changes to a file or a directory, point by point.
    #[command(after_help = "Example:\n  blksight log web1 /etc/passwd")]
    Log(history::Log),

    /// Make a disk equal to one of its points again. No VMM may be connected.
    #[command(after_help = "Example:\n  blksight rollback web1@before-upgrade")]
    Rollback(history::Rollback),

    /// Write a log that a crash has left to its image, which then needs no other file.
    #[command(after_help = "Example:\n  blksight drain web1.raw --writeback web1.writeback")]
    Drain(drain::Drain),

    /// Show an image's volumes and file systems, and whether they are supported.
    #[command(after_help = "Example:\n  blksight inspect web1.raw")]
    Inspect(inspect::Inspect),
    /// List every file and directory in an image, or those below a path.
    #[command(
        after_help = "Examples:\n  blksight ls web1.raw --volume 1 --json\n  blksight ls web1.raw /etc --max-depth 1"
    )]
    Ls(ls::Ls),
    /// Print the content of a file in an image.
    #[command(after_help = "Example:\n  blksight cat web1.raw /etc/passwd")]
    Cat(cat::Cat),
    /// Copy files out of an image, with their attributes, links and holes.
    #[command(
        after_help = "Examples:\n  blksight extract web1.raw /etc --to restored\n  blksight extract web1.raw /etc --tar >etc.tar"
    )]
    Extract(extract::Extract),
    /// Mount an image's file system read-only through FUSE, until it is unmounted or interrupted.
    #[command(after_help = "Example:\n  blksight mount web1.raw /mnt/web1")]
    Mount(mount::Mount),
    /// Show how the files of two images differ.
    #[command(
        after_help = "Example:\n  blksight diff before.raw web1.raw /etc --patch\n\nThe exit status is 1 if they differ."
    )]
    Diff(diff::Diff),
    /// Show which file or structure owns a byte offset of an image.
    #[command(after_help = "Example:\n  blksight owner web1.raw 0x8200000")]
    Owner(owner::Owner),
    /// Check an image's file systems for corruption (read-only).
    #[command(after_help = "Example:\n  blksight check web1.raw --volume 1")]
    Check(check::Check),
    /// Print every field of an image's metadata, as JSON Lines or XML.
    #[command(
        after_help = "Examples:\n  blksight dump web1.raw --type ext4_inode --inode 12\n  blksight dump web1.raw --output xml >web1.xml\n\nThe exit status is 1 if a damaged structure was found."
    )]
    Dump(dump::Dump),
    /// Show the sizes of an image's free extents, and a map of its blocks by type.
    #[command(after_help = "Example:\n  blksight space web1.raw --volume 1")]
    Space(space::Space),
    /// Corrupt one metadata field of an image, to test detection. Use it on a copy.
    #[command(
        after_help = "Example:\n  blksight corrupt copy.raw --type ext4_inode --id 12 --field i_links_count --value 7"
    )]
    Corrupt(corrupt::Corrupt),
    /// Convert Ext4 or Btrfs to F2FS in place. After a crash, run it again to resume.
    #[command(
        after_help = "Example:\n  blksight convert data.raw --to f2fs --dry-run\n  blksight convert data.raw --to f2fs --volume 1 --yes"
    )]
    Convert(convert::Convert),
    /// Apply a dm-log-writes log to an image, as if a guest were writing, and print the events.
    #[command(
        after_help = "Example:\n  cp --sparse=always before.raw copy.raw\n  blksight replay writes.log copy.raw"
    )]
    Replay(replay::Replay),
    /// Write the man pages, and completions for bash, fish and zsh.
    #[command(after_help = "Example:\n  blksight generate ~/.local/share")]
    Generate(generate::Generate),
}

impl Command {
    pub(crate) fn run(self) -> Result<Outcome> {
        match self {
            Self::Serve(command) => command.run(),
            Self::Status(command) => command.run(),
            Self::Top(command) => command.run(),
            Self::Watch(command) => command.run(),
            Self::Reload(command) => command.run(),
            Self::Release(command) => command.run(),
            Self::Points(command) => command.run(),
            Self::Snapshot(command) => command.run(),
            Self::Log(command) => command.run(),
            Self::Rollback(command) => command.run(),
            Self::Drain(command) => command.run(),
            Self::Inspect(command) => command.run(),
            Self::Ls(command) => command.run(),
            Self::Cat(command) => command.run(),
            Self::Extract(command) => command.run(),
            Self::Mount(command) => command.run(),
            Self::Diff(command) => command.run(),
            Self::Owner(command) => command.run(),
            Self::Check(command) => command.run(),
            Self::Dump(command) => command.run(),
            Self::Space(command) => command.run(),
            Self::Corrupt(command) => command.run(),
            Self::Convert(command) => command.run(),
            Self::Replay(command) => command.run(),
            Self::Generate(command) => command.run(),
        }
    }
}

/// Selects all volumes of an image, or one, for reading.
#[derive(Args)]
struct VolumeArgs {
    #[command(flatten)]
    image: SourceArgs,

    /// Only this volume.
    #[arg(long)]
    volume: Option<String>,
}

impl VolumeArgs {
    fn read(&self) -> Result<(Disk, Vec<Volume>)> {
        let disk = self.image.read()?;
        let volumes = disk.volumes(self.volume.as_deref())?;
        Ok((disk, volumes))
    }
}

/// Options for tracking a disk's file systems.
#[derive(Args)]
struct TrackerArgs {
    /// Rescan the file system after every commit, and report fs.blind if the result differs from
    /// the incrementally updated block map. Slow: for testing blksight.
    #[arg(long)]
    self_check: bool,
}
