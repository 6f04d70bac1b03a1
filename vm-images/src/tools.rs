//! The two sets of programs that tests use: the host's, and the newest that Debian has.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::debian::{Apt, Suite};
use crate::{cache, host};

const QEMU: &str = "qemu-system-x86_64";
const PACKAGES: [&str; 7] = [
    "btrfs-progs",
    "e2fsprogs",
    "f2fs-tools",
    "mount",
    "qemu-system-x86",
    "quota",
    "xfsprogs",
];
const LIBRARIES: &str = "usr/lib/x86_64-linux-gnu";
const LOADER: &str = "ld-linux-x86-64.so.2";

/// Where programs come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Tools {
    /// Those that are installed.
    Host,
    /// QEMU and the file systems' tools from Debian's stable release and its backports, and the
    /// host's for the rest. They are downloaded on first use, and run through their own loader.
    Newest,
}

impl Tools {
    /// A command that runs `program` on the host.
    pub fn command(self, program: &str) -> Result<Command> {
        let file = self.locate(Path::new(program))?;
        if self == Self::Host {
            return host::command(file);
        }
        let mut command = loader(program)?;
        command.args(["--argv0", program]).arg(file);
        Ok(command)
    }

    pub(crate) fn qemu(self) -> Result<Command> {
        let mut qemu = self.command(QEMU)?;
        if self == Self::Newest {
            for firmware in ["usr/share/qemu", "usr/share/seabios"] {
                qemu.arg("-L").arg(newest_root()?.join(firmware));
            }
        }
        Ok(qemu)
    }

    /// The file of a program, which is given by name or path.
    pub(crate) fn locate(self, program: &Path) -> Result<PathBuf> {
        if self == Self::Host {
            return host::locate(program);
        }
        let root = newest_root()?;
        let candidates = ["usr/bin", "usr/sbin"].map(|dir| root.join(dir).join(program));
        let found = candidates.into_iter().find(|file| file.is_file());
        found.map_or_else(|| host::locate(program), Ok)
    }

    /// The libraries of the program in `file`: for each, its path in a guest and on the host.
    pub(crate) fn libraries(self, file: &Path) -> Result<Vec<(PathBuf, PathBuf)>> {
        let mut list = match self {
            Self::Host => host::command("ldd")?,
            Self::Newest => loader("ldd")?,
        };
        // This fails on a static program, and the empty list is then correct.
        let output = list
            .args((self == Self::Newest).then_some("--list"))
            .arg(file)
            .output()?;
        let text = String::from_utf8_lossy(&output.stdout);
        ensure!(
            !text.contains("not found"),
            "{} lacks a library:\n{text}",
            file.display()
        );
        // A line is "NAME => FILE (ADDRESS)", or "FILE (ADDRESS)".
        let library = |line: &str| {
            let names = line.trim().rsplit_once(" (")?.0;
            let (name, file) = names.split_once(" => ").unwrap_or((names, names));
            let in_guest = Path::new("/").join(LIBRARIES).join(name);
            file.starts_with('/').then(|| (in_guest, file.into()))
        };
        Ok(text.lines().filter_map(library).collect())
    }
}

fn newest_root() -> Result<PathBuf> {
    cache::entry("newest-tools", |dir| {
        Apt::new(Suite::Backports, dir)?.unpack_with_dependencies(&PACKAGES, dir)
    })
    .context("cannot fetch Debian's newest tools")
}

/// Runs the newest dynamic loader through a symlink `name`, so that errors name the real program.
fn loader(name: &str) -> Result<Command> {
    let libraries = newest_root()?.join(LIBRARIES);
    let dir = cache::entry(&format!("newest-tools-{name}"), |dir| {
        let target = Path::new("../newest-tools").join(LIBRARIES).join(LOADER);
        Ok(symlink(target, dir.join(name))?)
    })?;
    let mut command = host::command(dir.join(name))?;
    command.arg("--library-path").arg(libraries);
    Ok(command)
}
