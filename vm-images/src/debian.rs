//! Downloads Debian packages and unpacks them. Nothing is installed, and root is not needed.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::{cache, host};

/// Debian's stable release.
pub(crate) const STABLE: &str = "trixie";

/// Where packages come from.
#[derive(Clone, Copy)]
pub(crate) enum Suite {
    /// Whatever the host's apt is set to use.
    Host,
    /// Debian 11.
    Bullseye,
    /// [`STABLE`], and its backports where there are any.
    Backports,
}

/// Finds `program` on the host, or else unpacks it from `package`. This is for packages that would
/// start a service if they were installed.
pub fn unpacked_program(package: &str, program: &str) -> Result<PathBuf> {
    if let Ok(installed) = host::locate(Path::new(program)) {
        return Ok(installed);
    }
    let dir = cache::entry(program, |dir| {
        let root = tempfile::tempdir_in(dir)?;
        Apt::new(Suite::Host, dir)?.unpack(&[package], root.path())?;
        let candidates =
            ["usr/bin", "usr/sbin", "sbin"].map(|it| root.path().join(it).join(program));
        let file = candidates.into_iter().find(|path| path.is_file());
        let file = file.with_context(|| format!("{package} has no {program}"))?;
        Ok(fs::rename(file, dir.join(program))?)
    })?;
    Ok(dir.join(program))
}

/// Unpacks the newest kernel whose version starts with `prefix` ("6.1.") to `dir/vmlinuz` and
/// `dir/modules`.
pub(crate) fn fetch_kernel(suite: Suite, prefix: &str, dir: &Path) -> Result<()> {
    let apt = Apt::new(suite, dir)?;
    let series = format!("linux-image-{}-amd64", prefix.trim_end_matches('.'));
    let image = apt
        .dependencies(&["linux-image-amd64", &series])?
        .into_iter()
        .find(|package| package.starts_with(&format!("linux-image-{prefix}")))
        .context("apt does not offer it")?;
    // Newer kernels are split into several packages, which end in the same version.
    let mut packages = apt.dependencies(&[&image])?;
    packages.retain(|name| name.ends_with(image.trim_start_matches("linux-image")));
    packages.push(image);

    let root = tempfile::tempdir_in(dir)?;
    let root = root.path();
    apt.unpack(&packages, root)?;
    if !root.join("lib").exists() {
        fs::rename(root.join("usr/lib"), root.join("lib"))?;
    }
    let modules = find(&root.join("lib/modules"), "")?;
    let release = modules.file_name().unwrap_or_default();
    host::bytes(host::command("depmod")?.arg("-b").arg(root).arg(release))?;

    let image = find(&modules, "vmlinuz").or_else(|_| find(&root.join("boot"), "vmlinuz-"))?;
    fs::copy(image, dir.join("vmlinuz"))?;
    Ok(fs::rename(modules, dir.join("modules"))?)
}

/// The address of the Debian mirror that the host's apt uses.
pub(crate) fn mirror() -> Result<String> {
    let mut apt = host::command("apt-get")?;
    apt.args([
        "indextargets",
        "--no-release-info",
        "--format",
        "$(REPO_URI)",
    ]);
    let addresses = host::text(&mut apt)?;
    let found = addresses.lines().find(|uri| uri.ends_with("/debian/"));
    Ok(found.context("apt's sources name no Debian mirror")?.into())
}

/// An apt with package lists of its own. The host's may be absent, or name versions that have left
/// the archive.
pub(crate) struct Apt {
    dir: TempDir,
    options: Vec<String>,
}

impl Apt {
    /// Fetches the lists of `suite` into a temporary directory below `parent`.
    pub(crate) fn new(suite: Suite, parent: &Path) -> Result<Self> {
        let dir = tempfile::tempdir_in(parent)?;
        let path = dir.path().display();
        for partial in ["lists/partial", "archives/partial"] {
            fs::create_dir_all(dir.path().join(partial))?;
        }
        let mut options = vec![
            format!("-oDir::State::Lists={path}/lists"),
            format!("-oDir::Cache={path}"),
            "-oDir::State::Status=/dev/null".into(),
            "-oDebug::NoLocking=true".into(),
            "-oAcquire::Retries=3".into(),
        ];
        let backports = format!("{STABLE}-backports");
        let releases: &[&str] = match suite {
            Suite::Host => &[],
            Suite::Bullseye => &["bullseye"],
            Suite::Backports => &[STABLE, &backports],
        };
        if let Some(preferred) = releases.last() {
            let mirror = mirror()?;
            let line = |release| format!("deb {mirror} {release} main\n");
            let sources: String = releases.iter().map(line).collect();
            fs::write(dir.path().join("sources.list"), sources)?;
            options.extend([
                format!("-oDir::Etc::SourceList={path}/sources.list"),
                "-oDir::Etc::SourceParts=/dev/null".into(),
                format!("-oAPT::Default-Release={preferred}"),
            ]);
        }
        let apt = Self { dir, options };
        // One unreachable third-party source fails the update, yet leaves Debian's lists usable.
        apt.command("apt-get")?.arg("update").output()?;
        Ok(apt)
    }

    /// Unpacks `packages` into `root`.
    fn unpack(&self, packages: &[impl AsRef<str>], root: &Path) -> Result<()> {
        self.download(&["download"], packages, root)
    }

    /// Unpacks `packages` and all their dependencies into `root`.
    pub(crate) fn unpack_with_dependencies(&self, packages: &[&str], root: &Path) -> Result<()> {
        let install = [
            "install",
            "--download-only",
            "--no-install-recommends",
            "-y",
        ];
        self.download(&install, packages, root)
    }

    fn download(&self, action: &[&str], packages: &[impl AsRef<str>], root: &Path) -> Result<()> {
        let archives = self.dir.path().join("archives");
        let mut apt = self.command("apt-get")?;
        apt.args(action).args(packages.iter().map(AsRef::as_ref));
        host::bytes(apt.current_dir(&archives))?;
        for entry in fs::read_dir(archives)? {
            let file = entry?.path();
            if file.extension().is_some_and(|extension| extension == "deb") {
                host::bytes(host::command("dpkg-deb")?.arg("-x").arg(file).arg(root))?;
            }
        }
        Ok(())
    }

    /// The direct dependencies of `packages`. Packages that do not exist are ignored.
    fn dependencies(&self, packages: &[&str]) -> Result<Vec<String>> {
        let text = host::text(self.command("apt-cache")?.arg("depends").args(packages))?;
        let names = text
            .lines()
            .filter_map(|line| line.trim().strip_prefix("Depends: "));
        Ok(names.map(String::from).collect())
    }

    fn command(&self, program: &str) -> Result<Command> {
        let mut command = host::command(program)?;
        command.args(&self.options);
        Ok(command)
    }
}

fn find(dir: &Path, prefix: &str) -> Result<PathBuf> {
    fs::read_dir(dir)?
        .flatten()
        .find(|entry| entry.file_name().to_string_lossy().starts_with(prefix))
        .map(|entry| entry.path())
        .with_context(|| format!("{} contains no {prefix}*", dir.display()))
}
