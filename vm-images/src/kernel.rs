//! The guest's kernel and its modules.

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::{env, fmt, fs};

use anyhow::{Context, Result, bail};

use crate::debian::{self, Suite};
use crate::{cache, host};

/// One of Debian's stock kernels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Kernel {
    /// Linux 5.10.
    V5_10,
    /// Linux 6.1.
    V6_1,
    /// Linux 6.12.
    V6_12,
    /// The newest in the backports of Debian's stable release. It runs under the newest QEMU.
    Newest,
}

impl fmt::Display for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::V5_10 => "5.10",
            Self::V6_1 => "6.1",
            Self::V6_12 => "6.12",
            Self::Newest => "newest",
        })
    }
}

impl FromStr for Kernel {
    type Err = anyhow::Error;

    fn from_str(name: &str) -> Result<Self> {
        let found = Self::ALL.into_iter().find(|k| k.to_string() == name);
        found.context("the kernels are 5.10, 6.1, 6.12 and newest")
    }
}

impl Kernel {
    /// Every kernel, oldest first.
    pub const ALL: [Self; 4] = [Self::V5_10, Self::V6_1, Self::V6_12, Self::Newest];

    /// The kernel that `BLKSIGHT_LINUX` names, or else this one.
    pub fn unless_overridden(self) -> Result<Self> {
        env::var("BLKSIGHT_LINUX").map_or(Ok(self), |name| name.parse().context("BLKSIGHT_LINUX"))
    }

    /// Finds the kernel's files, downloading them on first use.
    pub(crate) fn files(self) -> Result<KernelFiles> {
        match ["BLKSIGHT_KERNEL", "BLKSIGHT_MODULES"].map(env::var_os) {
            [Some(image), Some(modules)] => Ok(KernelFiles {
                image: image.clone().into(),
                bz_image: image.into(),
                modules: fs::canonicalize(modules).context("cannot find BLKSIGHT_MODULES")?,
                debian: None,
            }),
            [None, None] => self.debian_files().with_context(|| {
                format!(
                    "cannot fetch Debian's Linux {self}\n  help: to use another kernel, set \
                     BLKSIGHT_KERNEL to its image and BLKSIGHT_MODULES to its modules directory"
                )
            }),
            _ => bail!("set both BLKSIGHT_KERNEL and BLKSIGHT_MODULES, or neither"),
        }
    }

    fn debian_files(self) -> Result<KernelFiles> {
        let dir = cache::entry(&format!("linux-{self}"), |dir| {
            match self {
                Self::V5_10 => debian::fetch_kernel(Suite::Bullseye, "5.10.", dir),
                Self::V6_1 => debian::fetch_kernel(Suite::Host, "6.1.", dir),
                Self::V6_12 => debian::fetch_kernel(Suite::Host, "6.12.", dir),
                Self::Newest => debian::fetch_kernel(Suite::Backports, "", dir),
            }?;
            extract_elf(&dir.join("vmlinuz"), &dir.join("vmlinux"))
        })?;
        Ok(KernelFiles {
            image: dir.join("vmlinux"),
            bz_image: dir.join("vmlinuz"),
            modules: dir.join("modules"),
            debian: Some(self),
        })
    }
}

/// Extracts the ELF kernel from a bzImage. QEMU starts it at its PVH entry point, which saves an
/// emulated CPU seconds of decompression on every boot.
fn extract_elf(bz_image: &Path, elf: &Path) -> Result<()> {
    fs::write(
        elf,
        payload(&fs::read(bz_image)?).context("the kernel is not a bzImage")?,
    )?;
    Ok(fs::write(elf, host::decompress(elf)?)?)
}

/// The compressed kernel, located by the setup header of the x86 boot protocol.
fn payload(image: &[u8]) -> Option<&[u8]> {
    const SETUP_SECTS: usize = 0x1f1;
    const PAYLOAD_OFFSET: usize = 0x248;
    const PAYLOAD_LENGTH: usize = 0x24c;
    let field = |at: usize| Some(u32::from_le_bytes(*image.get(at..)?.first_chunk()?) as usize);

    let start = (usize::from(*image.get(SETUP_SECTS)?) + 1) * 512 + field(PAYLOAD_OFFSET)?;
    // The last four bytes are the uncompressed size, which xz and zstd reject as garbage.
    image.get(start..start + field(PAYLOAD_LENGTH)?.checked_sub(4)?)
}

pub(crate) struct KernelFiles {
    /// The kernel for QEMU to load.
    pub(crate) image: PathBuf,
    /// The kernel for a boot loader to load.
    pub(crate) bz_image: PathBuf,
    modules: PathBuf,
    /// `None` for the kernel that `BLKSIGHT_KERNEL` names.
    pub(crate) debian: Option<Kernel>,
}

impl KernelFiles {
    /// The files of these modules and their dependencies, in load order. Built-in ones have none.
    pub(crate) fn module_files(&self, names: &[String]) -> Result<Vec<PathBuf>> {
        // modprobe looks only below lib/modules/RELEASE of some root.
        let root = tempfile::tempdir()?;
        let releases = root.path().join("lib/modules");
        fs::create_dir_all(&releases)?;
        let link = releases.join("guest");
        std::os::unix::fs::symlink(&self.modules, &link)?;

        let mut files = Vec::new();
        for name in names {
            let commands = host::text(
                host::command("modprobe")?
                    .args(["--show-depends", "-C", "/dev/null", "-S", "guest", "-d"])
                    .arg(root.path())
                    .arg(name),
            );
            // Newer kernels have the plain hash functions in libraries, and no modules for them.
            let commands = match commands {
                Err(_) if name.ends_with("_generic") => continue,
                commands => commands?,
            };
            for file in commands
                .lines()
                .filter_map(|line| line.strip_prefix("insmod "))
            {
                let file = self
                    .modules
                    .join(Path::new(file.trim()).strip_prefix(&link)?);
                if !files.contains(&file) && !needs_cpu_support(&file) {
                    files.push(file);
                }
            }
        }
        match &self.debian {
            Some(kernel) => files
                .iter()
                .map(|file| stripped_module(*kernel, file))
                .collect(),
            None => Ok(files),
        }
    }
}

/// Tables for tracing and unwinding, which no code of a module needs. Processing them, and the
/// signature, adds seconds to an emulated boot.
const UNNEEDED_SECTIONS: [&str; 5] = [
    ".BTF",
    ".orc_unwind",
    ".orc_unwind_ip",
    "_ftrace_eval_map",
    "_ftrace_events",
];

/// A copy of a module without its [`UNNEEDED_SECTIONS`].
fn stripped_module(kernel: Kernel, module: &Path) -> Result<PathBuf> {
    let name = module.file_prefix().unwrap_or_default();
    let dir = cache::entry(&format!("linux-{kernel}-{}", name.display()), |dir| {
        fs::write(dir.join(name), host::decompress(module)?)?;
        let mut objcopy = host::command("objcopy")?;
        objcopy.args(UNNEEDED_SECTIONS.map(|section| format!("--remove-section={section}")));
        host::bytes(objcopy.arg("--strip-unneeded").arg(dir.join(name))).map(drop)
    })?;
    Ok(dir.join(name))
}

/// Whether the module fails to load on a basic CPU. Each such module has a generic equivalent.
fn needs_cpu_support(module: &Path) -> bool {
    let name = module.file_name().unwrap_or_default().to_string_lossy();
    name.starts_with("crc32c-intel.") || name.starts_with("crc32-pclmul.")
}
