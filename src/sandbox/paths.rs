//! The paths that a configuration needs, and the access rights for each.

use std::path::{Path, PathBuf};
use std::{env, fs};

use blksight_storage::{Image, sysfs_directory};
use landlock::{AccessFs, BitFlags, make_bitflags};

use crate::config::{Config, DiskConfig};
use crate::image::FormatName;

pub(super) type Rights = BitFlags<AccessFs>;

const READ: Rights = make_bitflags!(AccessFs::{ReadFile | IoctlDev});
/// A direct write to an image's last, partial block extends the file, which is then truncated.
const WRITE: Rights = make_bitflags!(AccessFs::{ReadFile | WriteFile | Truncate | IoctlDev});
const APPEND: Rights = make_bitflags!(AccessFs::{WriteFile | MakeReg});
/// For the directory of a write-back log, which is synced when the log has been created.
const LOG: Rights = make_bitflags!(AccessFs::{ReadFile | WriteFile | Truncate | ReadDir | MakeReg});
/// For a directory in which the daemon creates and removes a socket and its own files.
const MANAGE: Rights = make_bitflags!(AccessFs::{
    ReadFile | WriteFile | IoctlDev | Truncate | ReadDir | MakeReg | MakeDir | MakeSock | RemoveFile
});

/// The C library and the standard library read CPU and memory information from these, and the
/// staging file is checked against the boot's id.
const SYSTEM: [&str; 5] = [
    "/proc/sys/kernel/random/boot_id",
    "/proc/self",
    "/proc/sys/vm/overcommit_memory",
    "/sys/devices/system/cpu",
    "/sys/fs/cgroup",
];

#[derive(Clone)]
pub(super) struct PathAccess {
    pub(super) path: PathBuf,
    pub(super) rights: Rights,
}

impl PathAccess {
    fn new(path: impl Into<PathBuf>, rights: Rights) -> Self {
        let path = path.into();
        Self { path, rights }
    }

    pub(super) fn read(path: impl Into<PathBuf>) -> Self {
        Self::new(path, READ)
    }

    fn socket(path: &Path) -> Self {
        Self::new(parent_directory(path), MANAGE)
    }

    /// The key of `[sandbox]` that would grant this access.
    pub(super) fn config_key(&self) -> &'static str {
        if READ.contains(self.rights) {
            "read"
        } else {
            "write"
        }
    }

    /// Adds the directories of the path and of its symlink target, because a rule for a file is lost
    /// when the file is replaced. Devices and pipes get no rule for their directory.
    fn with_directories(self) -> Vec<Self> {
        if fs::metadata(&self.path).is_ok_and(|file| !file.is_file()) {
            return vec![self];
        }
        let names = [fs::canonicalize(&self.path).ok(), Some(self.path.clone())];
        let directories = names.iter().flatten().map(|name| parent_directory(name));
        directories
            .filter(|directory| fs::canonicalize(directory).is_ok_and(|it| it != Path::new("/dev")))
            .map(|directory| Self::new(directory, self.rights))
            .chain([self.clone()])
            .collect()
    }
}

pub(super) fn parent_directory(path: &Path) -> &Path {
    let parent = path.parent().filter(|parent| *parent != "");
    parent.unwrap_or(Path::new("."))
}

fn images(disk: &DiskConfig) -> impl Iterator<Item = PathAccess> {
    let image = PathAccess::new(&disk.image, if disk.read_only { READ } else { WRITE });
    let backing = match disk.format {
        Some(FormatName::Qcow2) => Image::backing_files(&disk.image),
        _ => Vec::new(),
    };
    [image]
        .into_iter()
        .chain(backing.into_iter().map(PathAccess::read))
}

fn runtime_files(disk: &DiskConfig) -> impl Iterator<Item = PathAccess> {
    let sockets = [&disk.socket, &disk.pending_file()].map(|path| PathAccess::socket(path));
    let history = disk
        .history
        .iter()
        .map(|path| PathAccess::new(path, MANAGE));
    let log = (disk.writeback.iter()).map(|path| PathAccess::new(parent_directory(path), LOG));
    let has_stamp = disk.history.is_some() || disk.writeback.is_some();
    let system = sysfs_directory(&disk.image).filter(|_| has_stamp);
    (sockets.into_iter().chain(history).chain(log)).chain(system.map(PathAccess::read))
}

pub(super) fn for_disk(disk: &DiskConfig) -> impl Iterator<Item = PathAccess> {
    images(disk).chain(runtime_files(disk))
}

/// The event file and the rule files.
pub(super) fn shared(config: &Config) -> impl Iterator<Item = PathAccess> {
    let events = config.events.iter().map(|path| {
        // A named pipe is opened for reading too.
        let is_special = fs::metadata(path).is_ok_and(|file| !file.is_file());
        PathAccess::new(path, if is_special { WRITE } else { APPEND })
    });
    let rules = config.disks.values().flat_map(|disk| &disk.rules);
    events.chain(rules.map(PathAccess::read))
}

/// Every path that the daemon may open during its lifetime.
pub(super) fn at_startup(config: &Config) -> Vec<PathAccess> {
    let files = shared(config).chain(config.source.iter().map(PathAccess::read));
    let mut accesses: Vec<_> = files.flat_map(PathAccess::with_directories).collect();
    for disk in config.disks.values() {
        // Without a configuration file, a reload cannot add an image.
        match config.source {
            Some(_) => accesses.extend(images(disk).flat_map(PathAccess::with_directories)),
            None => accesses.extend(images(disk)),
        }
        accesses.extend(runtime_files(disk));
    }
    accesses.extend(
        config
            .control
            .iter()
            .chain(&config.nbd)
            .map(|it| PathAccess::socket(it)),
    );
    for (paths, rights) in [
        (&config.sandbox.read, READ),
        (&config.sandbox.write, MANAGE),
    ] {
        for path in paths {
            if let Err(error) = fs::metadata(path) {
                tracing::warn!("{} is left out of the sandbox: {error}", path.display());
            }
            accesses.push(PathAccess::new(path, rights));
        }
    }
    // Printing a backtrace reads the executable.
    let system = SYSTEM
        .map(PathBuf::from)
        .into_iter()
        .chain(env::current_exe());
    accesses.extend(system.map(PathAccess::read));
    accesses
}
