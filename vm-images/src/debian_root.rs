//! A disk with a real Debian system on it, which boots with systemd.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use anyhow::{Result, bail};

use crate::debian::{self, STABLE};
use crate::{FileSystem, cache, host, shell};

const PACKAGES: &str = "btrfs-progs,dbus,e2fsprogs,git,postgresql,systemd-sysv,udev";
const SIZE: u64 = 3 << 30;

/// The systemd unit that runs the test shell once the system is up.
const SHELL_UNIT: &str = "[Unit]
After=multi-user.target

[Service]
ExecStart=/bin/sh /usr/local/bin/test-shell
";

/// Creates `image` as one file system with Debian's stable release on it. The downloaded packages
/// stay in `/var/cache/apt/archives`. Needs root.
pub(crate) fn install(image: &Path, fs: FileSystem) -> Result<()> {
    let root = cache::entry("debian-root", |dir| bootstrap(&dir.join("root")))?.join("root");
    let root = root.to_string_lossy();
    match fs {
        FileSystem::Ext4 => fs.create(image, SIZE, &["-d", &root]),
        FileSystem::Btrfs => fs.create(image, SIZE, &["--rootdir", &root]),
        FileSystem::F2fs => bail!("Debian does not install to F2FS"),
    }
}

fn bootstrap(root: &Path) -> Result<()> {
    let mut mmdebstrap = host::command("mmdebstrap")?;
    mmdebstrap
        .args(["--variant=apt", "--include", PACKAGES])
        .args(["--skip=essential/unlink", "--skip=cleanup/apt/cache"])
        .arg("--aptopt=APT::Keep-Downloaded-Packages true");
    host::bytes(mmdebstrap.arg(STABLE).arg(root).arg(debian::mirror()?))?;

    fs::write(root.join("etc/fstab"), "/dev/vda / auto defaults 0 1\n")?;
    fs::write(
        root.join("usr/local/bin/test-shell"),
        shell::serve(shell::Port::Virtio),
    )?;
    let units = root.join("etc/systemd/system");
    fs::write(units.join("test-shell.service"), SHELL_UNIT)?;
    let wanted = units.join("multi-user.target.wants/test-shell.service");
    Ok(symlink("../test-shell.service", wanted)?)
}
