//! The events expected of a disk whose volumes are created, changed and removed.
//!
//! The *timeline* of a volume is its `fs.*` events without the prefix, with the format after a
//! colon where one is found, and each [`step`] of the test in brackets once it is over:
//! `attach:ext4 [made] maintenance resize [grown] detach`. The word `files` stands for file events
//! that maintenance itself gives.

use std::collections::{BTreeMap, HashSet};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use blksight_integration::{Daemon, Event, Fold, Listing};
use blksight_vm_images::{FileSystem, Guest, Kernel, Vm, sparse_file};
use tempfile::TempDir;

use crate::rig::{Subject, all, blksight, scratch};

const MARKER: &str = "step-";

/// The program that makes `fs`, and the options that let it overwrite another.
fn maker(fs: FileSystem) -> (&'static str, &'static str) {
    match fs {
        FileSystem::Ext4 => ("mke2fs", "-qF -t ext4"),
        FileSystem::Btrfs => ("mkfs.btrfs", "-qf"),
        FileSystem::F2fs => ("mkfs.f2fs", "-qf"),
    }
}

/// A guest that can make and mount Ext4 and `file_systems`, and has these further programs.
pub(crate) fn vm(kernel: Kernel, file_systems: &[FileSystem], programs: &[&str]) -> Vm {
    let vm = Vm::new(kernel).program(env!("CARGO_BIN_EXE_storm"));
    let vm = programs.iter().fold(vm, Vm::program);
    let all = file_systems.iter().chain([&FileSystem::Ext4]);
    all.fold(vm, |vm, &fs| vm.file_system(fs).program(maker(fs).0))
}

/// The script that creates a step's marker in the mounted file system `dir`, and then works there.
fn step_script(dir: &str, name: &str) -> Result<String> {
    let round = name.bytes().map(u64::from).sum();
    let storm = Subject::storm_command(round, "--operations 40 --big-directory 20 --extents 8")?;
    Ok(format!(
        "cd {dir}; mkdir {MARKER}{name}; sync; {storm}; sync; cd /"
    ))
}

/// Runs `script`, which leaves a file system mounted on `dir`, and at once goes on working there.
pub(crate) fn step(guest: &mut Guest, dir: &str, name: &str, script: &str) -> Result<()> {
    let script = format!("{script}\n{}", step_script(dir, name)?);
    guest.sh(&script).map(drop)
}

/// Formats `device` and mounts it on `dir`, as the step `made`.
pub(crate) fn make(guest: &mut Guest, fs: FileSystem, device: &str, dir: &str) -> Result<()> {
    let (mkfs, options) = maker(fs);
    let script = format!("mkdir -p {dir}; {mkfs} {options} {device}; mount -t {fs} {device} {dir}");
    step(guest, dir, "made", &script)
}

/// The names in a new file system.
pub(crate) fn first_names(fs: FileSystem) -> Result<Listing> {
    Subject::format(0, fs, 128 << 20, &[])?.first_names()
}

/// Unmounts `dir`, and returns what the guest saw last.
pub(crate) fn unmount(guest: &mut Guest, dir: &str) -> Result<Listing> {
    let listing = Listing::from_guest(guest, dir)?;
    guest.sh(&format!("umount {dir}"))?;
    Ok(listing)
}

/// A served disk, and what is expected of its volumes.
pub(crate) struct CheckedDisk {
    pub(crate) image: PathBuf,
    pub(crate) daemon: Daemon,
    timelines: BTreeMap<String, Vec<String>>,
    /// For each `fs.attach` of each volume, the first and the last names.
    attachments: BTreeMap<String, Vec<(Listing, Listing)>>,
    ignored: Vec<&'static str>,
    _dir: Option<TempDir>,
}

impl CheckedDisk {
    pub(crate) fn blank(size: u64, options: &[&str]) -> Result<Self> {
        let dir = scratch()?;
        let image = dir.path().join("disk.img");
        sparse_file(&image, size)?;
        Ok(Self {
            _dir: Some(dir),
            ..Self::serve(image, options)?
        })
    }

    pub(crate) fn serve(image: PathBuf, options: &[&str]) -> Result<Self> {
        Ok(Self {
            daemon: blksight().serve(&image, &[options, &["--self-check"]].concat())?,
            image,
            timelines: BTreeMap::new(),
            attachments: BTreeMap::new(),
            ignored: Vec::new(),
            _dir: None,
        })
    }

    /// Appends `words` to the expected timeline of `volume`.
    pub(crate) fn expect(&mut self, volume: &str, words: &str) {
        let timeline = self.timelines.entry(volume.into()).or_default();
        timeline.extend(words.split_whitespace().map(String::from));
    }

    /// Checks only that `volume` raises no alarm.
    pub(crate) fn ignore(&mut self, volume: &'static str) {
        self.ignored.push(volume);
    }

    /// Waits until `volume` is reported with a format that is identified but not supported.
    pub(crate) fn wait_until_named(&self, volume: &str) -> Result<()> {
        let names_it = |event: &Event| {
            event.name() == "fs.unsupported" && event["volume"] == volume && event["fs"].is_string()
        };
        let what = format!("volume {volume} to be named");
        self.daemon
            .wait_for(&what, |events| events.iter().any(names_it))
            .map(drop)
    }

    /// The events from the next `fs.attach` of `volume` lead from `first` to `last`.
    pub(crate) fn expect_listings(&mut self, volume: &str, first: Listing, last: Listing) {
        self.attachments
            .entry(volume.into())
            .or_default()
            .push((first, last));
    }

    /// Stops the daemon, and fails unless it has reported exactly the expected events.
    pub(crate) fn check(self) -> Result<()> {
        let report = self.daemon.stop()?;
        let mut volumes = BTreeMap::<String, Vec<Event>>::new();
        for event in &report.events {
            if let Some(volume) = event["volume"].as_str()
                && !event.name().starts_with("policy.")
                && !self.ignored.contains(&volume)
            {
                volumes
                    .entry(volume.into())
                    .or_default()
                    .push(event.clone());
            }
        }
        let timelines = volumes
            .iter()
            .map(|(name, events)| (name.clone(), timeline(events)));
        let timelines: BTreeMap<_, _> = timelines
            .filter(|(_, timeline)| !timeline.is_empty())
            .collect();
        let (found, expected) = (print(&timelines), print(&self.timelines));
        let contrast =
            || format!("the daemon reported\n{found}\nand should have reported\n{expected}");
        report.check_healthy().with_context(contrast)?;
        ensure!(found == expected, contrast());

        for (volume, events) in &volumes {
            let is_attach = |event: &Event| event.name() == "fs.attach";
            let attachments = events.chunk_by(|_, next| !is_attach(next));
            let attachments: Vec<_> = attachments
                .filter(|attachment| is_attach(&attachment[0]))
                .collect();
            let expected = self.attachments.get(volume).map_or(&[][..], Vec::as_slice);
            ensure!(
                attachments.len() == expected.len(),
                "an fs.attach of {volume} is not checked"
            );
            for (attachment, (first, last)) in attachments.into_iter().zip(expected) {
                let mut fold = Fold::new(first)?;
                let folded = fold
                    .apply(attachment)
                    .and_then(|()| fold.check_against(last));
                folded.with_context(|| format!("after {:?}", attachment[0]))?;
            }
        }
        Ok(())
    }
}

fn timeline(events: &[Event]) -> Vec<String> {
    let (mut words, mut steps) = (Vec::new(), HashSet::new());
    let mut is_after_maintenance = false;
    let is_one_transaction = |a: &Event, b: &Event| {
        a.changes_names_or_files() && b.changes_names_or_files() && a["txn"] == b["txn"]
    };
    for group in events.chunk_by(is_one_transaction) {
        let Some(notice) = group[0].name().strip_prefix("fs.") else {
            // A tool that renumbers inodes creates old markers again.
            let mut marks = group.iter().filter_map(marked_step);
            let step = marks.find(|name| steps.insert(*name));
            let changed = std::mem::take(&mut is_after_maintenance).then(|| "files".into());
            words.extend(step.map(|name| format!("[{name}]")).or(changed));
            continue;
        };
        is_after_maintenance |= notice == "maintenance";
        if notice == "attach" {
            steps.clear();
        }
        match (notice, group[0]["fs"].as_str()) {
            // Whether a volume is blank for long enough to be reported is up to the guest's speed.
            ("unsupported", None) => {}
            ("attach" | "unsupported", Some(fs)) => words.push(format!("{notice}:{fs}")),
            _ => words.push(notice.into()),
        }
    }
    // So is how often a tool pauses, and how many commits a resize takes.
    words.dedup_by(|next, last| next == last && matches!(&next[..], "maintenance" | "resize"));
    words
}

fn marked_step(event: &Event) -> Option<&str> {
    let (_, name) = event["path"].as_str()?.rsplit_once('/')?;
    name.strip_prefix(MARKER)
        .filter(|_| event.name() == "file.create")
}

fn print(timelines: &BTreeMap<String, Vec<String>>) -> String {
    let line =
        |(volume, timeline): (_, &Vec<String>)| format!("  {volume}: {}", timeline.join(" "));
    timelines.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// Checks every disk, and reports all failures.
pub(crate) fn check_all(disks: impl IntoIterator<Item = CheckedDisk>) -> Result<()> {
    let check = |(index, disk): (_, CheckedDisk)| disk.check().context(format!("disk {index}"));
    all(disks.into_iter().enumerate().map(check))
}
