//! The requests of a real guest, and its own listings of the files along the way.
//!
//! One boot records all workloads, and the recordings are kept under `target`.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;
use std::sync::LazyLock;

use anyhow::{Context, Result};
use blksight_integration::Listing;
use blksight_introspect::Device;
use blksight_pipeline::write_log;
use blksight_vhost_blk::Op;
use blksight_vm_images::{Disk, FileSystem, Guest, Kernel, Vm, cached, device, sparse_file};

use crate::MemoryDisk;

/// A sync point follows each of these scripts and a `sync`. Step N creates the file `/stepN`.
const STEPS: [&str; 6] = [
    "mkdir a b a/deep; seq 2000 >a/text; echo small >b/small; ln -s ../a/text b/link",
    "ln a/text b/hard; mv a/deep b/moved; chmod 4700 b/small; seq 900 >>a/text",
    "seq 3000 | dd of=a/logged conv=fsync 2>/dev/null",
    "rm a/text b/link; mv b/small a/renamed; truncate -s 100 a/logged",
    "for i in $(seq 9); do echo $i >b/moved/$i; done; chown 5:6 b/hard",
    "rm -r b/moved; mv a b/a",
];

/// How to record one workload.
#[derive(Debug)]
struct Recipe {
    name: &'static str,
    fs: FileSystem,
    mib: u64,
    /// The options of the host's mkfs. Without them the disk starts blank.
    mkfs: Option<&'static str>,
    /// What follows the disk's name in that of the device to mount.
    partition: &'static str,
    mount: &'static str,
    /// Scripts that run before the mount and after the unmount. `@` stands for the disk.
    before: &'static str,
    after: &'static str,
}

const EXT4: Recipe = Recipe {
    name: "ext4",
    fs: FileSystem::Ext4,
    mib: 16,
    mkfs: Some("-b 1024 -N 64"),
    partition: "",
    mount: "noatime,commit=300",
    before: "",
    after: "",
};

const RECIPES: [Recipe; 5] = [
    EXT4,
    Recipe {
        name: "btrfs",
        fs: FileSystem::Btrfs,
        mib: 256,
        mkfs: Some("-n 4096"),
        mount: "noatime,commit=300,nodiscard",
        ..EXT4
    },
    Recipe {
        name: "f2fs",
        fs: FileSystem::F2fs,
        mib: 64,
        mkfs: Some(""),
        mount: "noatime,background_gc=off",
        ..EXT4
    },
    Recipe {
        name: "ext2",
        mkfs: Some("-t ext2 -b 1024 -N 64"),
        mount: "noatime",
        ..EXT4
    },
    Recipe {
        name: "provisioning",
        mkfs: None,
        partition: "1",
        before: "echo , | sfdisk -q @; mke2fs -q -t ext4 -b 1024 -N 64 -J size=1 @1",
        after: "debugfs -w -R 'mkdir offline' @1",
        ..EXT4
    },
];

/// One request of a guest.
#[derive(Debug)]
#[expect(missing_docs, reason = "as in virtio-blk, with bytes for sectors")]
pub struct Request {
    pub op: Op,
    pub offset: u64,
    pub len: u64,
    pub data: Vec<u8>,
}

impl Request {
    pub(crate) fn overlaps(&self, offset: u64, len: u64) -> bool {
        self.offset < offset + len && offset < self.offset + self.len
    }

    pub(crate) fn apply_to(&self, disk: &mut MemoryDisk) {
        match self.op {
            Op::Write => disk.write(&self.data, self.offset),
            Op::WriteZeroes => disk.write_zeroes(self.offset, self.len),
            _ => {}
        }
    }
}

/// A moment at which the guest had synced, and listed its files.
pub(crate) struct SyncPoint {
    /// The number of requests before it.
    pub(crate) position: usize,
    pub(crate) listing: Listing,
}

/// A disk, and what a real guest did to it.
pub struct Workload {
    /// `ext4`, `btrfs`, `f2fs`, `ext2` (no journal) or `provisioning` (partitioned and formatted by
    /// the guest, and later changed by `debugfs`).
    pub name: &'static str,
    /// The disk before the first request.
    pub image: MemoryDisk,
    /// In the order in which they completed.
    pub requests: Vec<Request>,
    /// The first follows the mount, one follows each step, and the last follows the last request.
    pub(crate) sync_points: Vec<SyncPoint>,
    /// Whether the file system changes only by commits, from the first request to the last.
    pub(crate) is_transactional: bool,
}

impl Workload {
    /// The number of steps. Sync point 0 follows the mount, and sync point N follows step N.
    pub const STEPS: usize = STEPS.len();

    /// Every workload. The first call after `cargo clean` boots a guest.
    pub fn all() -> &'static [Self] {
        static ALL: LazyLock<Vec<Workload>> =
            LazyLock::new(|| load_all().expect("cannot record the workloads"));
        &ALL
    }

    /// The workload of that [name](Self::name).
    pub fn named(name: &str) -> &'static Self {
        let found = Self::all().iter().find(|it| it.name == name);
        found.expect("there is no such workload")
    }
}

fn load_all() -> Result<Vec<Workload>> {
    let mut hasher = DefaultHasher::new();
    format!("{STEPS:?}{RECIPES:?}").hash(&mut hasher);
    let dir = cached(&format!("simulator-{:016x}", hasher.finish()), record_all)?;
    let load = |recipe: &Recipe| load(recipe, &dir.join(recipe.name)).context(recipe.name);
    RECIPES.iter().map(load).collect()
}

fn read_log(base: &Path, disk_size: u64) -> Result<Vec<Request>> {
    let (log, mut requests) = (base.with_extension("log"), Vec::new());
    // QEMU writes the header with the first entry.
    if fs::metadata(&log)?.len() == 0 {
        return Ok(requests);
    }
    write_log::read(&log, disk_size, |logged| {
        requests.push(Request {
            op: logged.op,
            offset: logged.offset,
            len: logged.len,
            data: logged.data.into(),
        });
        Ok(())
    })?;
    Ok(requests)
}

fn load(recipe: &Recipe, base: &Path) -> Result<Workload> {
    let image = MemoryDisk::load(&base.with_extension("img"))?;
    let mut requests = read_log(base, image.size())?;
    let mut sync_points = Vec::new();
    for number in 0..STEPS.len() + 2 {
        let read = |what| fs::read(base.with_extension(format!("{number}.{what}")));
        sync_points.push(SyncPoint {
            position: str::from_utf8(&read("position")?)?.parse()?,
            listing: Listing::parse(&read("listing")?)?,
        });
    }
    // Powering off adds a flush.
    requests.truncate(sync_points[STEPS.len() + 1].position);
    Ok(Workload {
        name: recipe.name,
        image,
        requests,
        sync_points,
        is_transactional: recipe.mkfs.is_some_and(|it| !it.contains("ext2")),
    })
}

fn record_all(dir: &Path) -> Result<()> {
    let scratch = tempfile::tempdir_in(dir)?;
    let programs = ["seq", "sfdisk", "mke2fs", "debugfs"].into_iter();
    let mut vm = programs.fold(Vm::new(Kernel::V6_12), Vm::program);
    for recipe in &RECIPES {
        let image = dir.join(recipe.name).with_extension("img");
        match recipe.mkfs {
            Some(options) => {
                let options: Vec<_> = options.split_whitespace().collect();
                recipe.fs.create(&image, recipe.mib << 20, &options)?;
            }
            None => sparse_file(&image, recipe.mib << 20)?,
        }
        let copy = scratch.path().join(recipe.name);
        MemoryDisk::load(&image)?.save(&copy)?;
        vm = vm.file_system(recipe.fs);
        vm = vm.disk(Disk::recorded(copy, image.with_extension("log")));
    }
    let mut guest = vm.boot()?;
    for (index, recipe) in RECIPES.iter().enumerate() {
        record(&mut guest, recipe, &device(index), &dir.join(recipe.name))?;
    }
    guest.power_off()
}

fn record(guest: &mut Guest, recipe: &Recipe, disk: &str, base: &Path) -> Result<()> {
    let save = |number: usize, listing: Vec<u8>| {
        let position = read_log(base, recipe.mib << 20)?.len();
        let write = |what, bytes| fs::write(base.with_extension(format!("{number}.{what}")), bytes);
        write("position", position.to_string().into_bytes())?;
        anyhow::Ok(write("listing", listing)?)
    };
    let (volume, find) = (
        disk.to_owned() + recipe.partition,
        Listing::command("/mnt/0"),
    );

    guest.sh(&recipe.before.replace('@', disk))?;
    guest.mount(recipe.fs, &volume, "/mnt/0", recipe.mount)?;
    guest.sh("sync")?;
    save(0, guest.bytes(&find)?)?;
    for (number, step) in (1..).zip(STEPS) {
        guest.sh(&format!("cd /mnt/0; : >step{number}; {step}; sync"))?;
        save(number, guest.bytes(&find)?)?;
    }
    guest.sh(&format!(
        "umount /mnt/0\n{}",
        recipe.after.replace('@', disk)
    ))?;
    guest.mount(recipe.fs, &volume, "/mnt/0", "ro")?;
    let listing = guest.bytes(&find)?;
    guest.sh("umount /mnt/0")?;
    save(STEPS.len() + 1, listing)
}
