//! Formatted disks, and guests to use them.

use std::env;
use std::fmt::Debug;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use blksight_integration::{Blksight, Daemon, Listing, oracle, scratch_dir};
use blksight_vm_images::{FileSystem, Guest, Kernel, Vm, device, host};
use tempfile::TempDir;

pub(crate) fn blksight() -> Blksight {
    let built = env!("CARGO_BIN_EXE_blksight-under-test");
    Blksight::at(env::var_os("BLKSIGHT_PROGRAM").unwrap_or(built.into()))
}

/// A directory on a real disk, where images may be large and O_DIRECT works.
pub(crate) fn scratch() -> Result<TempDir> {
    scratch_dir(Path::new(env!("CARGO_TARGET_TMPDIR")))
}

/// A pipe whose read end is closed.
pub(crate) fn closed_pipe() -> Result<Stdio> {
    Ok(std::io::pipe()?.1.into())
}

pub(crate) fn file_systems() -> Result<Vec<FileSystem>> {
    match env::var("BLKSIGHT_FS") {
        Ok(names) => names.split(',').map(str::parse).collect(),
        Err(_) => Ok(crate::FILE_SYSTEMS.into()),
    }
}

/// A guest with the storm and the drivers for `subjects`, but no disk yet.
pub(crate) fn vm(kernel: Kernel, subjects: &[Subject]) -> Vm {
    let vm = Vm::new(kernel).program(env!("CARGO_BIN_EXE_storm"));
    subjects.iter().fold(vm, |vm, s| vm.file_system(s.fs))
}

/// Starts a daemon for each subject, which checks its map after every commit.
pub(crate) fn serve(subjects: &[Subject]) -> Result<Vec<Daemon>> {
    let start = |s: &Subject| blksight().serve(&s.image, &["--self-check"]);
    subjects.iter().map(start).collect()
}

pub(crate) fn plug(vm: Vm, daemons: &[Daemon]) -> Vm {
    daemons.iter().fold(vm, |vm, daemon| daemon.plug_into(vm))
}

/// Does something for each subject in turn. An error says for which.
pub(crate) fn each<T>(
    subjects: &[Subject],
    mut action: impl FnMut(&Subject) -> Result<T>,
) -> Result<Vec<T>> {
    let act = |s: &Subject| action(s).with_context(|| format!("on {} ({})", s.device, s.fs));
    subjects.iter().map(act).collect()
}

/// Like [`each`], handing every subject its own one of `items`.
pub(crate) fn each_with<I, T>(
    subjects: &[Subject],
    items: impl IntoIterator<Item = I>,
    mut action: impl FnMut(&Subject, I) -> Result<T>,
) -> Result<Vec<T>> {
    let mut items = items.into_iter();
    each(subjects, |s| action(s, items.next().context("too few")?))
}

/// Fails with every one of the errors, so that one boot shows them all.
pub(crate) fn all(results: impl IntoIterator<Item = Result<()>>) -> Result<()> {
    let errors = results.into_iter().filter_map(Result::err);
    let errors: Vec<_> = errors.map(|error| format!("{error:#}")).collect();
    ensure!(errors.is_empty(), "{}", errors.join("\n\n"));
    Ok(())
}

/// Checks each subject, and fails with [`all`] the errors, each with its variant.
pub(crate) fn check_variants(
    subjects: &[Subject],
    variants: &[impl Debug],
    daemons: Vec<Daemon>,
    listings: &[Listing],
    check_outcome: impl Fn(&Subject, Daemon, &Listing) -> Result<()>,
) -> Result<()> {
    all(subjects.iter().zip(daemons).map(|(subject, daemon)| {
        let verdict = check_outcome(subject, daemon, &listings[subject.index]);
        verdict.with_context(|| format!("{:?}", variants[subject.index]))
    }))
}

/// A disk with one file system.
pub(crate) struct Subject {
    pub(crate) fs: FileSystem,
    pub(crate) image: PathBuf,
    /// Its position among the guest's disks.
    pub(crate) index: usize,
    pub(crate) device: String,
    pub(crate) mount_point: String,
    /// A copy of the image as mkfs left it.
    pub(crate) pristine: PathBuf,
    dir: TempDir,
}

impl Subject {
    /// One of each file system under test.
    pub(crate) fn all() -> Result<Vec<Self>> {
        Self::of(&file_systems()?)
    }

    pub(crate) fn of(file_systems: &[FileSystem]) -> Result<Vec<Self>> {
        let format = |(index, &fs)| {
            let options: &[&str] = match fs {
                // The smallest journal, which a storm wraps many times.
                FileSystem::Ext4 => &["-b", "4096", "-J", "size=4"],
                FileSystem::Btrfs | FileSystem::F2fs => &[],
            };
            Self::format(index, fs, 512 << 20, options)
        };
        file_systems.iter().enumerate().map(format).collect()
    }

    /// Makes the disk that will be a guest's `index`th.
    pub(crate) fn format(index: usize, fs: FileSystem, size: u64, mkfs: &[&str]) -> Result<Self> {
        let dir = scratch()?;
        let image = dir.path().join(format!("{fs}.img"));
        let pristine = dir.path().join("pristine.img");
        fs.create(&image, size, mkfs)?;
        host::bytes(
            host::command("cp")?
                .arg("--sparse=always")
                .args([&image, &pristine]),
        )?;
        Ok(Self {
            fs,
            image,
            index,
            device: device(index),
            mount_point: format!("/mnt/{index}"),
            pristine,
            dir,
        })
    }

    /// The path of a scratch file beside the image.
    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// The names that mkfs made.
    pub(crate) fn first_names(&self) -> Result<Listing> {
        blksight().ls(&self.pristine, &[])
    }

    pub(crate) fn mount(&self, guest: &mut Guest, options: &str) -> Result<()> {
        guest.mount(self.fs, &self.device, &self.mount_point, options)
    }

    /// Mounts so that no timer starts a commit in the middle of a script.
    pub(crate) fn mount_without_timer(&self, guest: &mut Guest) -> Result<()> {
        let options = match self.fs {
            FileSystem::Ext4 | FileSystem::Btrfs => "commit=300",
            FileSystem::F2fs => "background_gc=off",
        };
        self.mount(guest, options)
    }

    /// Runs a script in the root of the mounted file system.
    pub(crate) fn sh(&self, guest: &mut Guest, script: &str) -> Result<String> {
        guest.sh(&format!("cd {}\n{script}", self.mount_point))
    }

    /// The command for a storm in the current directory. Each `round` has a seed of its own.
    pub(crate) fn storm_command(round: u64, options: &str) -> Result<String> {
        let seed = env::var("BLKSIGHT_SEED").map_or(Ok(1), |seed| seed.parse::<u64>())?;
        Ok(format!("storm . --seed {} {options}", seed + round))
    }

    /// Runs a storm that has every kind of operation, but takes little time.
    pub(crate) fn short_storm(&self, guest: &mut Guest, round: u64) -> Result<()> {
        let options = "--operations 300 --big-directory 300 --extents 50";
        self.sh(guest, &Self::storm_command(round, options)?)
            .map(drop)
    }

    /// Unmounts, and returns what the guest saw last.
    pub(crate) fn unmount(&self, guest: &mut Guest) -> Result<Listing> {
        let listing = Listing::from_guest(guest, &self.mount_point)?;
        guest.sh(&format!("umount {}", self.mount_point))?;
        Ok(listing)
    }

    /// Runs fsck on the unmounted image, and compares `ls` with the guest and `owner` with the dump
    /// tool.
    pub(crate) fn check_image(&self, guest: &Listing) -> Result<()> {
        oracle::fsck(self.fs, &self.image)?;
        host::bytes(blksight().command("check")?.arg(&self.image))?;
        let mut dump = blksight().command("dump")?;
        host::bytes(dump.arg(&self.image).stdout(Stdio::null()))?;
        blksight().ls(&self.image, &[])?.check_against(guest)?;
        oracle::check_owners(&blksight(), self.fs, &self.image, guest).map(drop)
    }
}

/// Fails unless the command exits with 2 and says `text`.
pub(crate) fn expect_error(command: &mut Command, text: &str) -> Result<()> {
    let output = command.output()?;
    let said = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.code() == Some(2) && said.contains(text),
        "{command:?}: {said}"
    );
    Ok(())
}
