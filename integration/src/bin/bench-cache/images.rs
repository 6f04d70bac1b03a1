//! Disks that a guest has filled, and the locations of their files.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use blksight_integration::Blksight;
use blksight_vm_images::{Disk, FileSystem, Kernel, Vm, device};

use crate::client::MAX_REQUEST;
use crate::{BLOCK, CACHE};

const SIZE: u64 = 384 << 20;
const FILE: u64 = 64 << 10;
pub(crate) const FAVOURED_UID: u32 = 1001;

/// The requests that read a file from front to back.
pub(crate) type Requests = Vec<Range<u64>>;

pub(crate) struct Image {
    pub(crate) fs: FileSystem,
    pub(crate) path: PathBuf,
    /// Each of these sets of files is as large as the cache, and has an owner of its own.
    pub(crate) favoured: Vec<Requests>,
    pub(crate) other: Vec<Requests>,
    /// One file of four times the cache.
    pub(crate) large: Vec<Requests>,
}

pub(crate) fn make(blksight: &Blksight, dir: &Path) -> Result<Vec<Image>> {
    let path = |fs| dir.join(format!("{fs}.img"));
    let mut vm = Vm::new(Kernel::V6_12).program("split");
    for fs in FileSystem::ALL {
        let block_size: &[_] = match fs {
            FileSystem::Ext4 => &["-b", "4096"],
            _ => &[],
        };
        fs.create(&path(fs), SIZE, block_size)?;
        vm = vm.file_system(fs).disk(Disk::plain(path(fs)));
    }
    let mut guest = vm.boot()?;
    guest.sh(&format!(
        "head -c {FILE} /dev/urandom >/tmp/set
        while [ $(stat -c %s /tmp/set) -lt {CACHE} ]; do
            cat /tmp/set /tmp/set >/tmp/twice; mv /tmp/twice /tmp/set
        done"
    ))?;
    for (index, fs) in FileSystem::ALL.into_iter().enumerate() {
        guest.mount(fs, &device(index), "/mnt", "")?;
        guest.sh(&format!(
            "cd /mnt; mkdir favoured other
            split -b {FILE} /tmp/set favoured/; chown -R {FAVOURED_UID} favoured
            split -b {FILE} /tmp/set other/; chown -R 1002 other
            cat /tmp/set /tmp/set /tmp/set /tmp/set >large
            cd /; umount /mnt"
        ))?;
    }
    guest.power_off()?;
    let survey = |fs| Image::survey(blksight, fs, path(fs));
    FileSystem::ALL.into_iter().map(survey).collect()
}

impl Image {
    fn survey(blksight: &Blksight, fs: FileSystem, path: PathBuf) -> Result<Self> {
        let (mut image, mut block, mut written) = (File::open(&path)?, [0; 4096], Vec::new());
        for offset in (0..SIZE).step_by(block.len()) {
            image.read_exact(&mut block)?;
            written.extend((block != [0; 4096]).then_some(offset));
        }
        let mut blocks = BTreeMap::new();
        for owner in blksight.owner(&path, &written)? {
            if owner["class"] == "data"
                && let (Some(name), Some(offset)) =
                    (owner["path"].as_str(), owner["offset"].as_u64())
            {
                blocks.insert((name.to_owned(), owner["file_offset"].as_u64()), offset);
            }
        }
        let mut files = BTreeMap::<_, Requests>::new();
        for ((name, _), offset) in blocks {
            let requests = files.entry(name).or_default();
            match requests.last_mut() {
                Some(last) if last.end == offset && offset - last.start < MAX_REQUEST => {
                    last.end += BLOCK;
                }
                _ => requests.push(offset..offset + BLOCK),
            }
        }
        let set = |prefix: &str, size: u64| {
            let files = files.iter().filter(|(name, _)| name.starts_with(prefix));
            let set: Vec<_> = files.map(|(_, requests)| requests.clone()).collect();
            let found: u64 = set.iter().flatten().map(|it| it.end - it.start).sum();
            ensure!(found == size, "{fs} has {found} bytes in {prefix}");
            Ok(set)
        };
        Ok(Self {
            favoured: set("/favoured/", CACHE)?,
            other: set("/other/", CACHE)?,
            large: set("/large", 4 * CACHE)?,
            fs,
            path,
        })
    }
}
