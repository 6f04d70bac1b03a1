//! The guest's root file system: busybox, host programs, modules and an init script.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::{BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use cpio::NewcBuilder;

use crate::{FileSystem, Tools, host};

const DIRECTORY: u32 = 0o040_755;
const EXECUTABLE: u32 = 0o100_755;
const SYMLINK: u32 = 0o120_777;

const INIT_START: &str = "#!/bin/sh -e
export PATH=/usr/bin:/bin
mount -t devtmpfs dev /dev
mount -t proc proc /proc
mount -t sysfs sys /sys
";

const START_CPUS: &str =
    "for cpu in /sys/devices/system/cpu/cpu[1-9]*; do [ ! -d $cpu ] || echo 1 >$cpu/online; done\n";

/// The end of an init script that mounts the real root and runs the program `init` from it.
pub(crate) fn switch_to(device: &str, fs: FileSystem, options: &str, init: &str) -> String {
    format!(
        "until [ -b {device} ]; do :; done\n\
         mount -t {fs} -o {options} {device} /mnt\n\
         umount -l /sys /proc /dev\n\
         exec switch_root /mnt {init}\n"
    )
}

/// Modes and contents by path. The map's order puts a directory before its entries.
pub(crate) struct Root(BTreeMap<PathBuf, (u32, Vec<u8>)>);

impl Root {
    /// A root whose /init loads `modules` and then runs the script `init_tail`.
    ///
    /// `programs` go to /usr/bin, ahead of busybox's applets in /bin.
    pub(crate) fn new(
        tools: Tools,
        programs: &[PathBuf],
        modules: &[PathBuf],
        init_tail: &str,
    ) -> Result<Self> {
        let mut root = Self(BTreeMap::new());
        for dir in ["/dev", "/etc", "/mnt", "/proc", "/run", "/sys", "/tmp"] {
            root.add(dir, DIRECTORY, Vec::new());
        }

        root.add_program(Tools::Host, Path::new("busybox"))?;
        for applet in host::text(host::command("busybox")?.arg("--list"))?.lines() {
            root.add(format!("/bin/{applet}"), SYMLINK, "/usr/bin/busybox".into());
        }
        // Busybox's shell would prefer its own applets to the programs asked for.
        root.add_program(tools, Path::new("dash"))?;
        root.add("/bin/sh", SYMLINK, "/usr/bin/dash".into());
        for program in programs {
            root.add_program(tools, program)?;
        }

        let mut init = String::from(INIT_START);
        for module in modules {
            let stem = module.file_prefix().unwrap_or_default();
            let path = format!("/modules/{}.ko", stem.display());
            init += &format!("insmod {path}\n");
            root.add(path, EXECUTABLE, host::decompress(module)?);
        }
        root.add("/init", EXECUTABLE, (init + START_CPUS + init_tail).into());
        Ok(root)
    }

    fn add(&mut self, path: impl Into<PathBuf>, mode: u32, contents: Vec<u8>) {
        let path = path.into();
        for dir in path
            .ancestors()
            .skip(1)
            .filter(|dir| dir.parent().is_some())
        {
            self.0.insert(dir.to_owned(), (DIRECTORY, Vec::new()));
        }
        self.0.insert(path, (mode, contents));
    }

    fn add_program(&mut self, tools: Tools, program: &Path) -> Result<()> {
        let file = tools.locate(program)?;
        let name = program.file_name().context("a program needs a name")?;
        self.add(
            Path::new("/usr/bin").join(name),
            EXECUTABLE,
            fs::read(&file)?,
        );
        for (in_guest, on_host) in tools.libraries(&file)? {
            self.add(in_guest, EXECUTABLE, fs::read(on_host)?);
        }
        Ok(())
    }

    /// Fills the empty directory `dir`.
    pub(crate) fn write_tree(&self, dir: &Path) -> Result<()> {
        for (path, (mode, contents)) in &self.0 {
            let path = dir.join(path.strip_prefix("/")?);
            match *mode {
                DIRECTORY => fs::create_dir(path)?,
                SYMLINK => symlink(OsStr::from_bytes(contents), path)?,
                _ => {
                    fs::write(&path, contents)?;
                    fs::set_permissions(path, Permissions::from_mode(*mode))?;
                }
            }
        }
        Ok(())
    }

    /// Writes an uncompressed initramfs.
    pub(crate) fn write_archive(&self, archive: &Path) -> Result<()> {
        let mut out = BufWriter::new(File::create(archive)?);
        for (inode, (path, (mode, contents))) in (1..).zip(&self.0) {
            let mut entry = NewcBuilder::new(&path.strip_prefix("/")?.to_string_lossy())
                .ino(inode)
                .mode(*mode)
                .write(&mut out, contents.len().try_into()?);
            entry.write_all(contents)?;
            entry.finish()?;
        }
        Ok(cpio::newc::trailer(out)?.flush()?)
    }
}
