//! Builds the Debian package with dpkg's own tools.

mod maintainer;

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use blksight_vm_images::host;

const PROGRAM: &str = "usr/bin/blksight";

/// Each path to copy from the repository, and its destination directory in the package.
const CONTENTS: &[(&str, &str)] = &[
    ("packaging/files/blksight.toml", "etc/blksight"),
    ("packaging/files/logrotate.d", "etc"),
    ("packaging/files/blksight.service", "lib/systemd/system"),
    ("packaging/files/sysusers.d", "usr/lib"),
    ("packaging/files/tmpfiles.d", "usr/lib"),
    ("packaging/files/DEBIAN", ""),
    ("README.md", "usr/share/doc/blksight"),
    ("docs", "usr/share/doc/blksight"),
    ("policies/rules", "usr/share/doc/blksight/policies"),
    ("spec/formats", "usr/share/doc/blksight/spec"),
];

/// Packages `program` in `directory`, and returns the package's path.
pub fn build(program: &Path, directory: &Path) -> Result<PathBuf> {
    let work = tempfile::tempdir()?;
    let root = work.path().join("debian/blksight");
    install_files(program, &root)?;
    write_control(work.path(), &root)?;

    let mut chmod = host::command("chmod")?;
    host::bytes(chmod.args(["-R", "u=rwX,go=rX"]).arg(&root))?;
    fs::create_dir_all(directory)?;
    let version = env!("CARGO_PKG_VERSION");
    let package = directory.join(format!("blksight_{version}_{}.deb", architecture()?));
    let mut dpkg = host::command("dpkg-deb")?;
    dpkg.args(["--root-owner-group", "-Zgzip", "-z6", "--build"]);
    host::bytes(dpkg.args([&root, &package]))?;
    Ok(package)
}

fn install_files(program: &Path, root: &Path) -> Result<()> {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    for (from, to) in CONTENTS {
        fs::create_dir_all(root.join(to))?;
        let mut copy = host::command("cp")?;
        host::bytes(copy.arg("-R").args([source.join(from), root.join(to)]))?;
    }
    let licences = ["LICENSE-MIT", "LICENSE-APACHE"].map(|it| fs::read_to_string(source.join(it)));
    let licences = licences.into_iter().collect::<Result<Vec<_>, _>>()?;
    let copyright = format!("Either licence applies.\n\n{}", licences.join("\n"));
    fs::write(root.join("usr/share/doc/blksight/copyright"), copyright)?;

    fs::create_dir_all(root.join("usr/bin"))?;
    // The symbols stay, for backtraces and profiles.
    let mut strip = host::command("strip")?;
    strip.args(["--strip-debug", "-o"]).arg(root.join(PROGRAM));
    host::bytes(strip.arg(program))?;
    fs::set_permissions(root.join(PROGRAM), Permissions::from_mode(0o755))?;

    let share = root.join("usr/share");
    host::bytes(host::command(program)?.arg("generate").arg(&share))?;
    // Debian's zsh keeps site-functions for /usr/local.
    let zsh = |name| share.join("zsh").join(name);
    fs::rename(zsh("site-functions"), zsh("vendor-completions"))?;
    host::bytes(host::command("gzip")?.arg("-9nr").arg(share.join("man")))?;
    Ok(())
}

/// Fills in the control file.
fn write_control(work: &Path, root: &Path) -> Result<()> {
    // dpkg-shlibdeps insists on a source package.
    fs::write(work.join("debian/control"), "")?;
    let mut shlibdeps = host::command("dpkg-shlibdeps")?;
    let libraries = host::text(
        shlibdeps
            .current_dir(work)
            .arg("-O")
            .arg(root.join(PROGRAM)),
    )?;
    let libraries = libraries.trim().strip_prefix("shlibs:Depends=");
    let usage = host::text(host::command("du")?.arg("-sk").arg(root))?;

    let path = root.join("DEBIAN/control");
    let control = fs::read_to_string(&path)?
        .replace("@VERSION@", env!("CARGO_PKG_VERSION"))
        .replace("@ARCHITECTURE@", &architecture()?)
        .replace("@MAINTAINER@", &maintainer::maintainer()?)
        .replace("@SIZE@", usage.split('\t').next().unwrap_or_default())
        .replace(
            "@LIBRARIES@",
            libraries.context("dpkg-shlibdeps printed no dependencies")?,
        );
    Ok(fs::write(path, control)?)
}

fn architecture() -> Result<String> {
    let name = host::text(host::command("dpkg")?.arg("--print-architecture"))?;
    Ok(name.trim().into())
}
