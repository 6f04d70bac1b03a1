//! Landlock: restricts which files can be opened, and forbids TCP `bind` and `connect`.

use std::collections::HashMap;
use std::fs::{self, File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Result, bail, ensure};
use landlock::{
    ABI, Access, AccessFs, AccessNet, PathBeneath, Ruleset, RulesetAttr, RulesetCreatedAttr,
    RulesetStatus, Scope,
};
use rustix::fs::{FsWord, Mode, OFlags};

use super::paths::{PathAccess, Rights, parent_directory};

/// The newest ABI that the tests have run on. An older kernel enforces the subset that it supports.
const ABI_VERSION: ABI = ABI::V6;

/// The magic numbers of pipefs and sockfs. Landlock does not restrict anonymous pipes and sockets.
const ANONYMOUS_FS: [FsWord; 2] = [0x5049_5045, 0x534f_434b];

/// A copy of the active rules, keyed by device and inode as in the kernel.
pub(super) struct LandlockRules(HashMap<(u64, u64), Rights>);

fn file_id(file: &Metadata) -> (u64, u64) {
    (file.dev(), file.ino())
}

/// The subset of `rights` that applies to this type of file.
fn applicable(rights: Rights, file: &Metadata) -> Rights {
    if file.is_dir() {
        rights
    } else {
        rights & AccessFs::from_file(ABI_VERSION)
    }
}

fn open_path(path: &Path) -> Option<File> {
    let file = rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).ok()?;
    let magic = rustix::fs::fstatfs(&file).ok()?.f_type;
    (!ANONYMOUS_FS.contains(&magic)).then(|| file.into())
}

impl LandlockRules {
    /// Skips paths that do not exist. The code that opens them reports the error.
    pub(super) fn enforce(accesses: &[PathAccess]) -> Result<Self> {
        let mut rules = Ruleset::default()
            .handle_access(AccessFs::from_all(ABI_VERSION))?
            .handle_access(AccessNet::from_all(ABI_VERSION))?
            .scope(Scope::from_all(ABI_VERSION))?
            .create()?;
        let mut grants = HashMap::<_, Rights>::new();
        for access in accesses {
            let Some(file) = open_path(&access.path) else {
                continue;
            };
            let metadata = file.metadata()?;
            let rights = applicable(access.rights, &metadata);
            tracing::debug!(
                "the sandbox allows {} for {rights:?}",
                access.path.display()
            );
            rules = rules.add_rule(PathBeneath::new(file, rights))?;
            *grants.entry(file_id(&metadata)).or_default() |= rights;
        }
        ensure!(
            rules.restrict_self()?.ruleset != RulesetStatus::NotEnforced,
            "the kernel does not support it, or it is disabled"
        );
        Ok(Self(grants))
    }

    /// Checks `access` against the rules. A missing path passes, since `open` gives a better error.
    pub(super) fn check(&self, access: &PathAccess) -> Result<()> {
        let will_create = access.rights.contains(AccessFs::MakeReg) && !access.path.exists();
        let path = if will_create {
            parent_directory(&access.path)
        } else {
            &access.path
        };
        let (Ok(real_path), Ok(metadata)) = (fs::canonicalize(path), fs::metadata(path)) else {
            return Ok(());
        };
        let ancestors = real_path
            .ancestors()
            .filter_map(|path| fs::metadata(path).ok());
        let granted = ancestors.filter_map(|file| self.0.get(&file_id(&file)).copied());
        if granted
            .collect::<Rights>()
            .contains(applicable(access.rights, &metadata))
        {
            return Ok(());
        }
        let directory = if metadata.is_dir() {
            &real_path
        } else {
            parent_directory(&real_path)
        };
        bail!(
            "{} is outside the sandbox, which is fixed when the daemon starts: \
             put {directory:?} in `{}` of [sandbox], and restart the daemon",
            access.path.display(),
            access.config_key()
        )
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;
    use crate::config::{Config, DiskConfig};
    use crate::sandbox::paths;

    #[test]
    fn image_can_be_truncated_inside_the_sandbox() -> Result<()> {
        let (images, sockets) = (tempfile::tempdir()?, tempfile::tempdir()?);
        let [image, other] = ["image", "other"].map(|name| images.path().join(name));
        fs::write(&image, [0; 4096])?;
        fs::write(&other, [])?;
        let disk = DiskConfig {
            image: image.clone(),
            socket: sockets.path().join("socket"),
            ..DiskConfig::default()
        };
        let accesses = paths::at_startup(&Config::with_one_disk("a".into(), disk));
        // Landlock applies only to the calling thread.
        let confined = thread::spawn(move || {
            LandlockRules::enforce(&accesses)?;
            ensure!(File::open(other).is_err());
            Ok(File::options().write(true).open(image)?.set_len(512)?)
        });
        confined.join().expect("the sandboxed thread panicked")
    }
}
