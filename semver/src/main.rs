//! `make semver`: checks that code written against a release still compiles.
//!
//! cargo-semver-checks compares each library with its released version. It does not compare the
//! types in signatures, so the release's own crates are also compiled against today's libraries.

mod rustdoc;
mod workspace;

use std::path::Path;
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use crate::rustdoc::Api;
use crate::workspace::{Workspace, output};

fn main() -> Result<()> {
    let revision = env::args()
        .nth(1)
        .context("usage: blksight-semver RELEASED_COMMIT")?;
    let commit = output(Command::new("git").args(["rev-parse", "--short=12", &revision]))
        .context("the released commit is not in this clone")?;
    let current = Workspace::open(Path::new("."))?;
    let scratch = current.target_directory.join("semver");
    let build = scratch.join("build");
    let release = Workspace::extract(&commit, &scratch.join("release"))?;

    // The format of rustdoc's JSON depends on the toolchain.
    let toolchain = output(Command::new("rustdoc").arg("--version"))?;
    let toolchain = toolchain.split(' ').nth(1).unwrap_or_default();
    let release_json = scratch.join(format!("{commit}-rust-{toolchain}"));
    if !release_json.exists() {
        release.document(&build, &release_json)?;
    }
    let current_json = scratch.join("current");
    current.document(&build, &current_json)?;

    let mut broken = Vec::new();
    for library in release.libraries() {
        eprintln!("Comparing {} with {revision}", library.name);
        let old = Api::load(&release_json, &library.name)?;
        let new = Api::load(&current_json, &library.name)?;
        if !is_compatible(&old, &new)? {
            broken.push(library.name.as_str());
        }
    }

    eprintln!("Compiling the crates of {revision} against today's libraries");
    release.use_libraries_of(&current)?;
    if !release.check(&build)? {
        broken.push("the release's own crates");
    }

    ensure!(broken.is_empty(), "failed: {}", broken.join(", "));
    eprintln!("No break since {revision}");
    Ok(())
}

/// Prints each change that a minor release may not make, and returns whether there is none.
fn is_compatible(old: &Api, new: &Api) -> Result<bool> {
    let status = Command::new("cargo-semver-checks")
        .args(["semver-checks", "--release-type", "minor"])
        .arg("--baseline-rustdoc")
        .arg(&old.file)
        .arg("--current-rustdoc")
        .arg(&new.file)
        .status()
        .context("cannot run cargo-semver-checks")?;
    let missing = old.aliases_missing_from(new);
    for alias in &missing {
        eprintln!("error: the type alias {alias} is missing");
    }
    Ok(status.success() && missing.is_empty())
}

/// Removes a directory, if it exists.
fn remove_directory(path: &Path) -> Result<()> {
    if path.exists() {
        fs::remove_dir_all(path).with_context(|| format!("cannot remove {}", path.display()))?;
    }
    Ok(())
}
