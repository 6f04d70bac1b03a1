//! A disk that the firmware can boot, with GRUB and the layout of Debian's cloud images.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::root::{self, Root};
use crate::{FileSystem, Tools, host, partition, shell, sparse_file};

const SECTOR: u64 = 512;
const MIB: u64 = (1 << 20) / SECTOR;

// Offsets and sizes, in sectors.
const LOADER_START: u64 = MIB;
const FAT_START: u64 = 4 * MIB;
const ROOT_START: u64 = 16 * MIB;
const ROOT_SIZE: u64 = 239 * MIB;
const DISK_SIZE: u64 = 256 * MIB;

const GRUB_DIR: &str = "/usr/lib/grub/i386-pc";
/// The part of the first sector that comes before the disk signature and the partition table.
const BOOT_CODE_LENGTH: usize = 440;
/// The offset, in GRUB's boot sector, of the address of the core image's first sector.
const BOOT_NEXT_SECTOR: usize = 0x5c;
/// The offset, in the core image's first sector, of the address of the rest of that image.
const CORE_NEXT_SECTOR: usize = 0x1f4;

/// The shell's own files stay off the disk, so that only a script's changes reach it.
const SCRATCH_MOUNTS: &str = "mount -t tmpfs run /run\nmount -t tmpfs tmp /tmp\n";

/// The software to install on a boot disk.
pub(crate) struct System<'a> {
    pub(crate) kernel: &'a Path,
    pub(crate) arguments: &'a str,
    pub(crate) modules: &'a [PathBuf],
    pub(crate) tools: Tools,
    pub(crate) programs: &'a [PathBuf],
}

impl System<'_> {
    pub(crate) fn install(&self, image: &Path) -> Result<()> {
        let fat_size = ROOT_START - FAT_START;
        let table = format!(
            "label: gpt\n\
             p14: start={LOADER_START}, size={}, type=21686148-6449-6E6F-744E-656564454649\n\
             p15: start={FAT_START}, size={fat_size}, type=uefi\n\
             p1: start={ROOT_START}, size={ROOT_SIZE}, type=linux\n",
            FAT_START - LOADER_START
        );
        sparse_file(image, DISK_SIZE * SECTOR)?;
        partition(image, &table)?;

        let mut mkfs = host::command("mkfs.fat")?;
        mkfs.arg(format!("--offset={FAT_START}")).arg(image);
        host::bytes(mkfs.arg((fat_size * SECTOR / 1024).to_string()))?;
        self.write_root(image)?;
        self.write_loader(image)
    }

    fn write_root(&self, image: &Path) -> Result<()> {
        let tree = tempfile::tempdir()?;
        let init = format!("{SCRATCH_MOUNTS}{}", shell::serve(shell::Port::Virtio));
        Root::new(self.tools, self.programs, &[], &init)?.write_tree(tree.path())?;
        let boot = tree.path().join("boot");
        fs::create_dir(&boot)?;
        fs::copy(self.kernel, boot.join("vmlinuz"))?;
        let switch_root = root::switch_to("/dev/vda1", FileSystem::Ext4, "rw", "/init");
        Root::new(Tools::Host, &[], self.modules, &switch_root)?
            .write_archive(&boot.join("initrd"))?;

        let mut mkfs = host::command("mke2fs")?;
        mkfs.args(["-q", "-F", "-t", "ext4", "-b", "4096"])
            .args(["-E", &format!("offset={}", ROOT_START * SECTOR), "-d"])
            .args([tree.path(), image])
            .arg(format!("{}k", ROOT_SIZE * SECTOR / 1024));
        host::bytes(&mut mkfs).map(drop)
    }

    /// Does the work of grub-install, which accepts only a block device and so needs root.
    fn write_loader(&self, image: &Path) -> Result<()> {
        let dir = tempfile::tempdir()?;
        let (config, core) = (dir.path().join("config"), dir.path().join("core"));
        let commands = format!(
            "linux (hd0,gpt1)/boot/vmlinuz {}\ninitrd (hd0,gpt1)/boot/initrd\nboot\n",
            self.arguments
        );
        fs::write(&config, commands)?;
        host::bytes(
            host::command("grub-mkimage")?
                .args(["-O", "i386-pc", "-p", "(hd0,gpt1)/boot", "-c"])
                .arg(config)
                .arg("-o")
                .arg(&core)
                .args(["biosdisk", "part_gpt", "ext2", "linux", "boot"]),
        )?;
        let mut core = fs::read(core)?;
        let mut boot = fs::read(Path::new(GRUB_DIR).join("boot.img"))
            .context("GRUB's boot sector is missing\n  help: sudo apt-get install grub-pc-bin")?;
        boot[BOOT_NEXT_SECTOR..][..8].copy_from_slice(&LOADER_START.to_le_bytes());
        core[CORE_NEXT_SECTOR..][..8].copy_from_slice(&(LOADER_START + 1).to_le_bytes());

        let disk = File::options().write(true).open(image)?;
        disk.write_all_at(&boot[..BOOT_CODE_LENGTH], 0)?;
        Ok(disk.write_all_at(&core, LOADER_START * SECTOR)?)
    }
}
