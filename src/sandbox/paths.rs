//! Which files a configuration needs, and for what.

use std::path::{Path, PathBuf};
use std::{env, fs};

use blksight_vhost_blk::Image;
use landlock::{AccessFs, BitFlags, make_bitflags};

use crate::config::{Config, DiskConfig};
use crate::image::FormatName;

pub(super) type Rights = BitFlags<AccessFs>;

const READ: Rights = make_bitflags!(AccessFs::{ReadFile | IoctlDev});
/// A direct write to an image's last, partial block makes it longer, and it is then cut back.
const WRITE: Rights = make_bitflags!(AccessFs::{ReadFile | WriteFile | Truncate | IoctlDev});
const APPEND: Rights = make_bitflags!(AccessFs::{WriteFile | MakeReg});
/// A socket, and the daemon's own files beside it.
const OWN: Rights = make_bitflags!(AccessFs::{
    ReadFile | WriteFile | IoctlDev | Truncate | ReadDir | MakeReg | MakeSock | RemoveFile
});

/// Where the C library and the standard library learn of processors and memory.
const SYSTEM: [&str; 4] = [
    "/proc/self",
    "/proc/sys/vm/overcommit_memory",
    "/sys/devices/system/cpu",
    "/sys/fs/cgroup",
];

#[derive(Clone)]
pub(super) struct Need {
    pub(super) path: PathBuf,
    pub(super) rights: Rights,
}

impl Need {
    fn new(path: impl Into<PathBuf>, rights: Rights) -> Self {
        let path = path.into();
        Self { path, rights }
    }

    pub(super) fn read(path: impl Into<PathBuf>) -> Self {
        Self::new(path, READ)
    }

    fn socket(path: &Path) -> Self {
        Self::new(directory_of(path), OWN)
    }

    /// The key of `[sandbox]` that would meet it.
    pub(super) fn key(&self) -> &'static str {
        if READ.contains(self.rights) {
            "read"
        } else {
            "write"
        }
    }

    /// A rule for a file is lost when the file is replaced, so the rule is for its directory, and
    /// for that of a link to it. A device or a pipe does not bring in its neighbours.
    fn widened(self) -> Vec<Self> {
        if fs::metadata(&self.path).is_ok_and(|found| !found.is_file()) {
            return vec![self];
        }
        let names = [fs::canonicalize(&self.path).ok(), Some(self.path.clone())];
        let directories = names.iter().flatten().map(|name| directory_of(name));
        directories
            .filter(|directory| fs::canonicalize(directory).is_ok_and(|it| it != Path::new("/dev")))
            .map(|directory| Self::new(directory, self.rights))
            .chain([self.clone()])
            .collect()
    }
}

pub(super) fn directory_of(path: &Path) -> &Path {
    let parent = path.parent().filter(|parent| *parent != "");
    parent.unwrap_or(Path::new("."))
}

fn images(disk: &DiskConfig) -> impl Iterator<Item = Need> {
    let image = Need::new(&disk.image, if disk.read_only { READ } else { WRITE });
    let backing = match disk.format {
        Some(FormatName::Qcow2) => Image::backing_files(&disk.image),
        _ => Vec::new(),
    };
    [image]
        .into_iter()
        .chain(backing.into_iter().map(Need::read))
}

fn own_files(disk: &DiskConfig) -> [Need; 2] {
    [&disk.socket, &disk.pending_file()].map(|path| Need::socket(path))
}

pub(super) fn of_disk(disk: &DiskConfig) -> impl Iterator<Item = Need> {
    images(disk).chain(own_files(disk))
}

/// The event file and the rule files.
pub(super) fn shared(config: &Config) -> impl Iterator<Item = Need> {
    let events = config.events.iter().map(|path| {
        // A named pipe is opened for reading too.
        let is_special = fs::metadata(path).is_ok_and(|found| !found.is_file());
        Need::new(path, if is_special { WRITE } else { APPEND })
    });
    let rules = config.disks.values().flat_map(|disk| &disk.rules);
    events.chain(rules.map(Need::read))
}

/// All that the daemon may ever open.
pub(super) fn at_start(config: &Config) -> Vec<Need> {
    let files = shared(config).chain(config.source.iter().map(Need::read));
    let mut needs: Vec<_> = files.flat_map(Need::widened).collect();
    for disk in config.disks.values() {
        // Without a file to read again, no other image can come.
        match config.source {
            Some(_) => needs.extend(images(disk).flat_map(Need::widened)),
            None => needs.extend(images(disk)),
        }
        needs.extend(own_files(disk));
    }
    needs.extend(config.control.as_deref().map(Need::socket));
    for (paths, rights) in [(&config.sandbox.read, READ), (&config.sandbox.write, OWN)] {
        for path in paths {
            if let Err(error) = fs::metadata(path) {
                tracing::warn!("{} is left out of the sandbox: {error}", path.display());
            }
            needs.push(Need::new(path, rights));
        }
    }
    // A backtrace reads the program.
    let system = SYSTEM
        .map(PathBuf::from)
        .into_iter()
        .chain(env::current_exe());
    needs.extend(system.map(Need::read));
    needs
}
