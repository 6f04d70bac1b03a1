//! The sound disks that inputs edit: what the tools make, and what a guest then writes.
//!
//! They are kept under `target`. The first bases of all kinds come from one boot, and are all that
//! the ordinary tests use. The others take a boot for each kind.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};

use anyhow::Result;
use blksight_introspect::volumes;
use blksight_vm_images::{
    Disk, FileSystem, Kernel, Vm, cached, device, host, partition, sparse_file,
};

use super::Memory;

/// Small, since every input scans all of it. Each `sync` ends a commit.
const WORKLOAD: &str = r#"
long=$(printf '%0200d' 0)
put() { echo x | dd of=$1 bs=4096 seek=$2 conv=notrunc$3 2>/dev/null; }
mkdir a b a/deep a/deep/er wide; seq 2000 >a/text; echo small >b/small; seq 1500 >a/held
ln -s ../a/text b/short; ln -s "/$long" b/long; ln a/text b/hard; mknod b/null c 1 3
setfattr -n user.one -v 1 b/small; setfattr -n user.long -v "$long" a/text b/small
for i in 0 2 4 6 1500 70000; do put a/sparse $i; done
for i in 1 2 3; do for j in 1 2 3 4 5 6 7; do : >wide/$long$i$j; done; done
sync
mv a/deep b/moved; mv b/small a/renamed; seq 900 >>a/text; chmod 4700 a/sparse; : >wide/new
put a/logged 0 ,fsync; put a/logged 2 ,fsync
sync
exec 3<a/held; rm a/held b/hard wide/${long}11; truncate -s 10000 a/sparse; rmdir b/moved/er
sync
exec 3<&-
"#;

/// A file system, and what a guest does to it.
#[derive(Debug)]
pub(crate) struct Formatted {
    pub(crate) fs: FileSystem,
    pub(crate) mkfs: &'static str,
    mib: u64,
    mount: &'static str,
    /// It runs after the common one.
    script: &'static str,
}

const fn formatted(
    fs: FileSystem,
    mib: u64,
    [mkfs, mount, script]: [&'static str; 3],
) -> Formatted {
    Formatted {
        fs,
        mkfs,
        mib,
        mount,
        script,
    }
}

const fn ext4(mkfs: &'static str, mount: &'static str, script: &'static str) -> Formatted {
    formatted(FileSystem::Ext4, 16, [mkfs, mount, script])
}

const fn btrfs(mkfs: &'static str, mount: &'static str, script: &'static str) -> Formatted {
    formatted(FileSystem::Btrfs, 256, [mkfs, mount, script])
}

const fn f2fs(mkfs: &'static str, mount: &'static str, script: &'static str) -> Formatted {
    formatted(FileSystem::F2fs, 64, [mkfs, mount, script])
}

pub(crate) const EXT4: &[Formatted] = &[
    ext4("-b 1024 -N 64 -O orphan_file", "commit=300", ""),
    ext4(
        "-b 4096 -g 1024 -N 64 -O inline_data,ea_inode,casefold,quota,^resize_inode,meta_bg",
        "commit=300",
        r#"setfattr -n user.large -v "$(seq 1500)" a/text
        mkdir folded; chattr +F folded; : >folded/Name; fallocate -l 40k a/unwritten; sync"#,
    ),
    ext4(
        "-t ext3 -b 1024 -N 64 -I 128",
        "commit=300,data=journal",
        "",
    ),
    ext4(
        "-b 4096 -N 64 -C 16384 -O bigalloc,fast_commit",
        "commit=300",
        "",
    ),
    ext4(
        "-b 1024 -N 64 -O ^has_journal,^metadata_csum,^64bit,^flex_bg,uninit_bg,sparse_super2",
        "",
        "",
    ),
];

pub(crate) const BTRFS: &[Formatted] = &[
    btrfs(
        "-n 4096",
        "commit=300",
        "btrfs subvolume create sub; seq 3000 >sub/first; cp --reflink=always sub/first sub/clone
        btrfs subvolume snapshot sub snap; fallocate -l 64k sub/unwritten; sync",
    ),
    btrfs(
        "-n 4096 -m single -O ^skinny-metadata,^no-holes --csum xxhash",
        "commit=300,compress=zstd",
        r#"for i in $(seq 20); do ln a/text "a/$long$i"; done
        btrfs subvolume snapshot . snap; btrfs balance start -f -m .
        btrfs subvolume delete snap; btrfs filesystem sync .; btrfs subvolume sync ."#,
    ),
    btrfs(
        "--mixed -R ^free-space-tree",
        "commit=300,space_cache=v1",
        "btrfs quota enable .; btrfs subvolume snapshot . snap",
    ),
];

pub(crate) const F2FS: &[Formatted] = &[
    f2fs("", "background_gc=off", "put a/farthest 2100000; sync"),
    f2fs(
        "-O extra_attr,inode_checksum,inode_crtime,flexible_inline_xattr,compression",
        "background_gc=off,fastboot",
        "mkdir packed; chattr +c packed; seq 9000 >packed/numbers; sync",
    ),
    f2fs(
        "-O sb_checksum,quota,casefold -C utf8",
        "background_gc=off,noinline_data,noinline_dentry,noinline_xattr",
        "mkdir folded; chattr +F folded; : >folded/Name; sync",
    ),
];

/// A script for sfdisk, and commands for LVM in which `@` is the disk.
#[derive(Debug)]
pub(crate) struct Divided {
    pub(crate) table: &'static str,
    lvm: &'static str,
}

pub(crate) const DIVIDED: &[Divided] = &[
    Divided {
        table: "label: gpt\n,4M\n,12M,V\n,12M,V\n",
        lvm: "vgcreate -s 1M --metadatasize 64k one @2 @3
            lvcreate -an -Zn -n root -L 3M one @3
            lvcreate -an -Zn -n home -L 2M one @3
            lvextend -L +2M one/root @2",
    },
    Divided {
        table: "label: dos\n,4M\n,,E\n,3M\n,2M\n,12M,V\n",
        lvm: "vgcreate -s 1M --metadatasize 64k --pvmetadatacopies 2 two @7
            lvcreate -n origin -L 3M two
            lvcreate -s -n snap -L 1M two/origin",
    },
    Divided {
        table: "",
        lvm: "vgcreate -s 1M --metadatasize 64k three @
            lvcreate -n plain -L 3M three
            lvcreate -y -n pool -L 4M --type thin-pool --poolmetadataspare n three
            lvcreate -n thin -V 8M --thinpool pool three",
    },
];

/// The guest has no udev and no other daemon.
const LVM_SET_UP: &str = r#"mkdir -p /etc/lvm /run/lock
    echo 'activation { udev_sync = 0 udev_rules = 0 monitoring = 0 }
        devices { obtain_device_list_from_udev = 0 }
        backup { backup = 0 archive = 0 }
        global { thin_check_executable = "" }' >/etc/lvm/lvm.conf"#;

/// The image as mkfs left it, and the log of the guest's writes.
pub(crate) fn recording(bases: &[Formatted], index: usize) -> Result<(PathBuf, PathBuf)> {
    let dir = match index {
        0 => first_batch(),
        _ => batch(&bases.iter().enumerate().skip(1).collect::<Vec<_>>(), &[]),
    };
    let path = dir?.join(format!("{}-{index}", bases[index].fs));
    Ok((path.with_extension("img"), path.with_extension("log")))
}

pub(crate) fn divided(index: usize) -> Result<PathBuf> {
    let dir = match index {
        0 => first_batch(),
        _ => batch(&[], &DIVIDED.iter().enumerate().skip(1).collect::<Vec<_>>()),
    };
    Ok(dir?.join(format!("divided-{index}.img")))
}

fn first_batch() -> Result<PathBuf> {
    batch(
        &[EXT4, BTRFS, F2FS].map(|all| (0, &all[0])),
        &[(0, &DIVIDED[0])],
    )
}

fn batch(formatted: &[(usize, &Formatted)], divided: &[(usize, &Divided)]) -> Result<PathBuf> {
    let mut recipe = DefaultHasher::new();
    format!("{WORKLOAD}{formatted:?}{divided:?}").hash(&mut recipe);
    cached(&format!("fuzz-{:016x}", recipe.finish()), |dir| {
        let mut vm = Vm::new(Kernel::V6_12);
        for (_, base) in formatted {
            vm = vm.file_system(base.fs);
        }
        if !formatted.is_empty() {
            vm = ["setfattr", "seq", "chattr", "btrfs", "cp"]
                .into_iter()
                .fold(vm, Vm::program);
            vm = vm.module("quota_v2").module("xxhash_generic");
        }
        if !divided.is_empty() {
            vm = vm
                .program("lvm")
                .module("dm_snapshot")
                .module("dm_thin_pool");
        }
        record(vm, dir, formatted, divided)
    })
}

fn record(
    mut vm: Vm,
    dir: &Path,
    formatted: &[(usize, &Formatted)],
    divided: &[(usize, &Divided)],
) -> Result<()> {
    let scratch = tempfile::tempdir_in(dir)?;
    for (index, base) in formatted {
        let name = format!("{}-{index}", base.fs);
        let (image, used) = (dir.join(format!("{name}.img")), scratch.path().join(&name));
        let options: Vec<_> = base.mkfs.split_whitespace().collect();
        base.fs.create(&image, base.mib << 20, &options)?;
        Memory::load(&image)?.save(&used)?;
        vm = vm.disk(Disk::recorded(used, image.with_extension("log")));
    }
    for (index, base) in divided {
        let image = dir.join(format!("divided-{index}.img"));
        sparse_file(&image, 32 << 20)?;
        if !base.table.is_empty() {
            partition(&image, base.table)?;
        }
        vm = vm.disk(Disk::plain(image));
    }

    let (mut guest, mut devices) = (vm.boot()?, (0..).map(device));
    for ((_, base), device) in formatted.iter().zip(&mut devices) {
        guest.mount(base.fs, &device, "/mnt/0", base.mount)?;
        let script = base.script;
        guest.sh(&format!(
            "cd /mnt/0\n{WORKLOAD}\n{script}\ncd /; umount /mnt/0"
        ))?;
    }
    guest.sh(LVM_SET_UP)?;
    for ((_, base), device) in divided.iter().zip(devices) {
        for command in base.lvm.replace('@', &device).lines() {
            guest.sh(&format!("lvm {command}"))?;
        }
    }
    guest.power_off()?;
    let mut images = divided
        .iter()
        .map(|(i, _)| dir.join(format!("divided-{i}.img")));
    images.try_for_each(|image| format_volumes(&image))
}

/// So that edits move volumes that are attached.
fn format_volumes(image: &Path) -> Result<()> {
    for volume in volumes(&Memory::load(image)?)? {
        if let Some((start, _)) = volume.extents().next().filter(|(_, len)| *len >= 3 << 20) {
            let options = format!(
                "-q -F -t ext4 -b 1024 -N 16 -E nodiscard,offset={}",
                start.0
            );
            let mut mkfs = host::command("mke2fs")?;
            host::bytes(mkfs.args(options.split(' ')).arg(image).arg("3M"))?;
        }
    }
    Ok(())
}
