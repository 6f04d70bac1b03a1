//! Finds and runs the host's programs.

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};

/// The full path of a program. A name with a slash is taken as a path.
///
/// The error for a missing program gives the command that installs it.
pub fn locate(program: impl AsRef<Path>) -> Result<PathBuf> {
    let program = program.as_ref();
    let name = program.to_string_lossy();
    if name.contains('/') {
        ensure!(program.is_file(), "{name} does not exist");
        return Ok(program.to_owned());
    }
    // Debian leaves the sbin directories out of an ordinary user's PATH.
    let path = env::var_os("PATH").unwrap_or_default();
    let found = env::split_paths(&path)
        .chain(["/usr/sbin", "/sbin"].map(PathBuf::from))
        .map(|dir| dir.join(program))
        .find(|candidate| candidate.is_file());
    match (found, package(&name)) {
        (Some(found), _) => Ok(found),
        (None, Some(package)) => {
            bail!("{name} is not installed\n  help: sudo apt-get install {package}")
        }
        (None, None) => bail!("{name} is not installed\n  help: make packages"),
    }
}

fn package(program: &str) -> Option<&str> {
    Some(match program {
        "busybox" => "busybox-static",
        "btrfs" | "mkfs.btrfs" => "btrfs-progs",
        "chattr" | "debugfs" | "dumpe2fs" | "e2freefrag" | "e2fsck" | "e4defrag" | "mke2fs" => {
            "e2fsprogs"
        }
        "depmod" | "modprobe" => "kmod",
        tool if tool.contains("f2fs") => "f2fs-tools",
        "find" => "findutils",
        "grub-mkimage" => "grub-pc-bin",
        "objcopy" => "binutils",
        "mkfs.fat" => "dosfstools",
        "getfattr" | "setfattr" => "attr",
        "nbdcopy" | "nbdinfo" => "libnbd-bin",
        "qemu-img" => "qemu-utils",
        "qemu-system-x86_64" => "qemu-system-x86",
        "blkdiscard" | "setpriv" => "util-linux",
        "fdisk" | "sfdisk" => "fdisk",
        "cryptsetup" => "cryptsetup-bin",
        "mkfs.exfat" => "exfatprogs",
        "mkfs.xfs" => "xfsprogs",
        "mkntfs" => "ntfs-3g",
        "mksquashfs" => "squashfs-tools",
        "xmllint" => "libxml2-utils",
        "xz" => "xz-utils",
        "lvm" => "lvm2",
        "dash" | "fsverity" | "genisoimage" | "gzip" | "mmdebstrap" | "stress-ng" | "time"
        | "zstd" => program,
        _ => return None,
    })
}

/// A command for `program`, with no input and with untranslated messages.
pub fn command(program: impl AsRef<Path>) -> Result<Command> {
    let mut command = Command::new(locate(program)?);
    command.env("LC_ALL", "C").stdin(Stdio::null());
    Ok(command)
}

/// A shell that runs `script` and stops at the first error. Further arguments are `$1` and so on.
pub fn shell(script: &str) -> Result<Command> {
    let mut shell = command("sh")?;
    shell.args([
        "-ec",
        &format!("PATH=$PATH:/usr/sbin:/sbin\n{script}"),
        "sh",
    ]);
    Ok(shell)
}

/// Runs a command that must succeed, and returns its standard output.
pub fn bytes(command: &mut Command) -> Result<Vec<u8>> {
    let output = command
        .output()
        .with_context(|| format!("cannot run {command:?}"))?;
    ensure!(
        output.status.success(),
        "{command:?} failed ({})\n{}\n{}",
        output.status,
        tail(&output.stdout),
        tail(&output.stderr)
    );
    Ok(output.stdout)
}

/// Like [`bytes`], for a command that prints text.
pub fn text(command: &mut Command) -> Result<String> {
    Ok(String::from_utf8_lossy(&bytes(command)?).into_owned())
}

/// The last 8,000 bytes of `output`, for a failure message.
pub fn tail(output: &[u8]) -> String {
    let start = output.len().saturating_sub(8000);
    String::from_utf8_lossy(&output[start..]).trim().to_owned()
}

/// The contents of a file, decompressed if they are xz, zstd or gzip.
pub(crate) fn decompress(file: &Path) -> Result<Vec<u8>> {
    let contents =
        std::fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
    let program = match contents[..] {
        [0xfd, b'7', b'z', ..] => "xz",
        [0x28, 0xb5, 0x2f, 0xfd, ..] => "zstd",
        [0x1f, 0x8b, ..] => "gzip",
        _ => return Ok(contents),
    };
    bytes(
        command(program)?
            .arg("-dc")
            .stdin(std::fs::File::open(file)?),
    )
}
