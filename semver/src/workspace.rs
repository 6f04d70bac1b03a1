//! Runs cargo on today's workspace and on a copy of the released one.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use crate::remove_directory;

/// The flags with which cargo-semver-checks itself runs rustdoc.
const RUSTDOC_FLAGS: &str = "-Z unstable-options --output-format=json --cap-lints=allow \
    --document-private-items --document-hidden-items";

/// A workspace, as `cargo metadata` describes it.
#[derive(Deserialize)]
pub(crate) struct Workspace {
    pub(crate) target_directory: PathBuf,
    #[serde(rename = "workspace_root")]
    root: PathBuf,
    packages: Vec<Package>,
}

#[derive(Deserialize)]
pub(crate) struct Package {
    pub(crate) name: String,
    manifest_path: PathBuf,
    /// The registries that the package may go to. `publish = false` gives an empty list.
    publish: Option<Vec<String>>,
}

impl Workspace {
    pub(crate) fn open(directory: &Path) -> Result<Self> {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["metadata", "--no-deps", "--format-version=1"]);
        let metadata = output(cargo.current_dir(directory))?;
        Ok(serde_json::from_str(&metadata)?)
    }

    /// Replaces `directory` with the files of `commit`.
    pub(crate) fn extract(commit: &str, directory: &Path) -> Result<Self> {
        remove_directory(directory)?;
        fs::create_dir_all(directory)?;
        let tar = directory.join("source.tar");
        output(
            Command::new("git")
                .args(["archive", commit, "-o"])
                .arg(&tar),
        )?;
        output(
            Command::new("tar")
                .arg("-xf")
                .arg(&tar)
                .arg("-C")
                .arg(directory),
        )?;

        // Without a version of their own, cargo would confuse these crates with today's, both in
        // a lock file and in the shared build directory.
        let version = format!("version = \"0.0.0-g{commit}\"");
        replace_lines(&directory.join("Cargo.toml"), "version = ", &version)?;
        Self::open(directory)
    }

    /// The packages that are published. Each has a library of the same name.
    pub(crate) fn libraries(&self) -> impl Iterator<Item = &Package> {
        let is_published = |package: &&Package| package.publish != Some(Vec::new());
        self.packages.iter().filter(is_published)
    }

    /// Replaces `destination` with a directory that has rustdoc's JSON for each library.
    pub(crate) fn document(&self, build: &Path, destination: &Path) -> Result<()> {
        let doc = build.join("doc");
        remove_directory(&doc)?;
        let mut cargo = self.cargo(build);
        cargo.args(["doc", "--no-deps", "--lib"]);
        for library in self.libraries() {
            cargo.args(["--package", &library.name]);
        }
        output(cargo.env("RUSTDOCFLAGS", RUSTDOC_FLAGS))?;
        remove_directory(destination)?;
        Ok(fs::rename(doc, destination)?)
    }

    /// Points each dependency on a published library at that library in `other`.
    pub(crate) fn use_libraries_of(&self, other: &Self) -> Result<()> {
        for library in other.libraries() {
            let directory = library.manifest_path.with_file_name("");
            let prefix = format!("{} = {{ path = ", library.name);
            let dependency = format!("{prefix}'{}' }}", directory.display());
            for package in &self.packages {
                replace_lines(&package.manifest_path, &prefix, &dependency)?;
            }
        }
        fs::copy(other.root.join("Cargo.lock"), self.root.join("Cargo.lock"))?;
        Ok(())
    }

    /// Runs `cargo check` on every library and program, and returns whether all compile.
    pub(crate) fn check(&self, build: &Path) -> Result<bool> {
        let mut cargo = self.cargo(build);
        cargo.args(["check", "--workspace", "--keep-going"]);
        // The compiler generates this crate's code, which uses the crate's private items. So the
        // two work together only at the same version.
        cargo.args(["--exclude", "blksight-spec"]);
        Ok(cargo.status()?.success())
    }

    fn cargo(&self, build: &Path) -> Command {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.current_dir(&self.root).env("CARGO_TARGET_DIR", build);
        // A stable rustdoc writes JSON only with this variable. Every command gets it, because
        // cargo rebuilds dependencies when it changes.
        cargo.env("RUSTC_BOOTSTRAP", "1");
        // The release uses items that are deprecated today.
        cargo.env("RUSTFLAGS", "--cap-lints=allow");
        cargo
    }
}

/// Replaces each line of `file` that starts with `prefix`.
fn replace_lines(file: &Path, prefix: &str, replacement: &str) -> Result<()> {
    let mut text = String::new();
    for line in fs::read_to_string(file)?.lines() {
        text += if line.starts_with(prefix) {
            replacement
        } else {
            line
        };
        text += "\n";
    }
    Ok(fs::write(file, text)?)
}

/// Runs a command that must succeed, and returns its standard output without the final newline.
pub(crate) fn output(command: &mut Command) -> Result<String> {
    let result = command.stderr(Stdio::inherit()).output();
    let result = result.with_context(|| format!("cannot run {command:?}"))?;
    ensure!(result.status.success(), "{command:?} failed");
    Ok(String::from_utf8(result.stdout)?.trim_end().to_owned())
}
