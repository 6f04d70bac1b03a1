//! Downloads Debian packages and unpacks them. Nothing is installed, and root is not needed.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::{cache, host};

/// A program whose package would start a service if it were installed. One that is installed is used.
pub fn unpacked_program(package: &str, program: &str) -> Result<PathBuf> {
    if let Ok(installed) = host::locate(Path::new(program)) {
        return Ok(installed);
    }
    let dir = cache::entry(program, |dir| {
        let work = tempfile::tempdir_in(dir)?;
        let work = work.path();
        let file =
            fetch(package, work, &[]).or_else(|_| fetch(package, work, &private_lists(work)?))?;
        host::bytes(host::command("dpkg")?.arg("-x").arg(file).arg(work))?;
        Ok(fs::rename(
            work.join("usr/bin").join(program),
            dir.join(program),
        )?)
    })?;
    Ok(dir.join(program))
}

/// Unpacks the newest kernel of `series` ("6.1") to `dir/vmlinuz` and `dir/modules`.
pub(crate) fn fetch_kernel(series: &str, dir: &Path) -> Result<()> {
    let work = tempfile::tempdir_in(dir)?;
    let work = work.path();
    // The system's package lists may be absent, or name a version that has left the archive.
    let package =
        download(series, work, &[]).or_else(|_| download(series, work, &private_lists(work)?))?;

    let root = work.join("root");
    host::bytes(host::command("dpkg")?.arg("-x").arg(package).arg(&root))?;
    if !root.join("lib").exists() {
        fs::rename(root.join("usr/lib"), root.join("lib"))?;
    }
    let modules = find(&root.join("lib/modules"), "")?;
    let release = modules.file_name().unwrap_or_default();
    host::bytes(host::command("depmod")?.arg("-b").arg(&root).arg(release))?;

    fs::copy(find(&root.join("boot"), "vmlinuz-")?, dir.join("vmlinuz"))?;
    fs::rename(modules, dir.join("modules"))?;
    Ok(())
}

fn download(series: &str, dir: &Path, apt_options: &[String]) -> Result<PathBuf> {
    let dependencies = host::text(
        host::command("apt-cache")?
            .args(apt_options)
            .args(["depends", "linux-image-amd64"])
            .arg(format!("linux-image-{series}-amd64")),
    )?;
    let prefix = format!("linux-image-{series}.");
    let package = dependencies
        .lines()
        .filter_map(|line| line.trim().strip_prefix("Depends: "))
        .find(|package| package.starts_with(&prefix))
        .with_context(|| format!("apt offers no Linux {series}"))?;
    fetch(package, dir, apt_options)
}

fn fetch(package: &str, dir: &Path, apt_options: &[String]) -> Result<PathBuf> {
    host::bytes(
        host::command("apt-get")?
            .args(apt_options)
            .args(["download", package])
            .current_dir(dir),
    )?;
    find(dir, package)
}

/// Fetches package lists into `dir`, and returns the options that make apt use them.
fn private_lists(dir: &Path) -> Result<[String; 2]> {
    fs::create_dir_all(dir.join("lists/partial"))?;
    let options = [
        format!("-oDir::State::Lists={}/lists", dir.display()),
        format!("-oDir::Cache={}", dir.display()),
    ];
    // One unreachable third-party source fails the update, yet leaves Debian's lists usable.
    host::command("apt-get")?
        .args(&options)
        .arg("update")
        .output()?;
    Ok(options)
}

fn find(dir: &Path, prefix: &str) -> Result<PathBuf> {
    fs::read_dir(dir)?
        .flatten()
        .find(|entry| entry.file_name().to_string_lossy().starts_with(prefix))
        .map(|entry| entry.path())
        .with_context(|| format!("{} holds no {prefix}*", dir.display()))
}
