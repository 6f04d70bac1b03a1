//! Landlock: the files that can still be opened. No TCP port can be bound or connected to.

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

use super::paths::{Need, Rights, directory_of};

/// The newest that the tests have run on. An older kernel enforces the part that it knows.
const VERSION: ABI = ABI::V6;

/// The file systems of pipes and sockets that have no name, which Landlock leaves alone.
const NAMELESS: [FsWord; 2] = [0x5049_5045, 0x534f_434b];

/// The rules, as the kernel keeps them: by device and inode.
pub(super) struct Grants(HashMap<(u64, u64), Rights>);

fn identity(file: &Metadata) -> (u64, u64) {
    (file.dev(), file.ino())
}

/// Those of `rights` that mean something for a file of this kind.
fn applicable(rights: Rights, file: &Metadata) -> Rights {
    if file.is_dir() {
        rights
    } else {
        rights & AccessFs::from_file(VERSION)
    }
}

fn locate(path: &Path) -> Option<File> {
    let file = rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).ok()?;
    let kind = rustix::fs::fstatfs(&file).ok()?.f_type;
    (!NAMELESS.contains(&kind)).then(|| file.into())
}

impl Grants {
    /// What does not exist is left out. Whoever needs it reports that.
    pub(super) fn enforce(needs: &[Need]) -> Result<Self> {
        let mut rules = Ruleset::default()
            .handle_access(AccessFs::from_all(VERSION))?
            .handle_access(AccessNet::from_all(VERSION))?
            .scope(Scope::from_all(VERSION))?
            .create()?;
        let mut grants = HashMap::<_, Rights>::new();
        for need in needs {
            let Some(file) = locate(&need.path) else {
                continue;
            };
            let found = file.metadata()?;
            let rights = applicable(need.rights, &found);
            tracing::debug!("the sandbox has {} for {rights:?}", need.path.display());
            rules = rules.add_rule(PathBeneath::new(file, rights))?;
            *grants.entry(identity(&found)).or_default() |= rights;
        }
        ensure!(
            rules.restrict_self()?.ruleset != RulesetStatus::NotEnforced,
            "the kernel does not have it, or has it turned off"
        );
        Ok(Self(grants))
    }

    /// A path that leads nowhere passes, since opening it gives the better message.
    pub(super) fn check(&self, need: &Need) -> Result<()> {
        let is_made = need.rights.contains(AccessFs::MakeReg) && !need.path.exists();
        let path = if is_made {
            directory_of(&need.path)
        } else {
            &need.path
        };
        let (Ok(real), Ok(found)) = (fs::canonicalize(path), fs::metadata(path)) else {
            return Ok(());
        };
        let above = real.ancestors().filter_map(|path| fs::metadata(path).ok());
        let granted = above.filter_map(|file| self.0.get(&identity(&file)).copied());
        if granted
            .collect::<Rights>()
            .contains(applicable(need.rights, &found))
        {
            return Ok(());
        }
        let directory = if found.is_dir() {
            &real
        } else {
            directory_of(&real)
        };
        bail!(
            "{} is outside the sandbox, which is fixed when the daemon starts: \
             restart it, with {directory:?} in `{}` of [sandbox] for the next time",
            need.path.display(),
            need.key()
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
    fn image_can_be_cut_back_to_its_size() -> Result<()> {
        let (images, sockets) = (tempfile::tempdir()?, tempfile::tempdir()?);
        let [image, other] = ["image", "other"].map(|name| images.path().join(name));
        fs::write(&image, [0; 4096])?;
        fs::write(&other, [])?;
        let disk = DiskConfig {
            image: image.clone(),
            socket: sockets.path().join("socket"),
            ..DiskConfig::default()
        };
        let needs = paths::at_start(&Config::of_one_disk("a".into(), disk));
        // Landlock binds only the thread that asks for it.
        let confined = thread::spawn(move || {
            Grants::enforce(&needs)?;
            ensure!(File::open(other).is_err());
            Ok(File::options().write(true).open(image)?.set_len(512)?)
        });
        confined.join().expect("it panicked")
    }
}
