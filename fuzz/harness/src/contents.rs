//! Files in every encoding, with edits to their stored data and their metadata, read and compared.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, OnceLock};

use anyhow::Result;
use blksight_introspect::{
    ContentCheck, Device, DiskOffset, FileReader, FileSystem, LastSymlink, Volume, volumes,
};
use blksight_vm_images::FileSystem::{Btrfs, Ext4, F2fs};
use blksight_vm_images::{Disk, Kernel, Vm, cached, device};

use crate::disk::offline::{self, tolerated};
use crate::disk::{Catalogue, Memory};
use crate::input::{Choices, to_usize};
use crate::watch::{self, tell};

const EDIT_SIZE: usize = 8;
const MAX_EDITS: usize = 12;

/// The mkfs options, and a script that copies `/tmp/content` to each file in `whole`.
const RECIPES: [(blksight_vm_images::FileSystem, &str, &str); 3] = [
    (
        Ext4,
        "-b 1024 -N 128 -O inline_data",
        "cp /tmp/content whole/plain; seq 30 >inline; seq -f %0200g 30 | xargs touch",
    ),
    (
        Btrfs,
        "-n 4096 -m single",
        "cp /tmp/content whole/plain; sync
        for codec in zlib lzo zstd; do
            mount -o remount,compress-force=$codec .; cp /tmp/content whole/$codec; seq 400 >$codec; sync
        done",
    ),
    (
        F2fs,
        "-O extra_attr,compression",
        "for codec in 0 1 2 3; do
            : >whole/$codec; chattr +c whole/$codec; f2fs_io set_coption $codec 3 whole/$codec
            cat /tmp/content >>whole/$codec; sync; [ $(f2fs_io get_cblocks whole/$codec) -gt 0 ]
        done; seq -f %0200g 30 | xargs touch",
    ),
];

const MAKE_CONTENT: &str = "{ seq 3000; head -c 9000 /dev/zero; seq 4000; } >/tmp/content";

/// What [`MAKE_CONTENT`] makes.
fn content() -> Vec<u8> {
    let seq = |last| (1..=last).flat_map(|number: u32| format!("{number}\n").into_bytes());
    seq(3000).chain([0; 9000]).chain(seq(4000)).collect()
}

struct Base {
    disk: Memory,
    volume: Volume,
    catalogue: Catalogue,
    /// Where the files in `whole` are stored.
    data: Vec<Range<u64>>,
}

/// The target for file contents.
pub fn contents(input: &[u8]) {
    static BASES: OnceLock<Vec<Base>> = OnceLock::new();
    let bases = BASES.get_or_init(|| bases().expect("cannot make the disks"));
    watch::run(|| run(bases, Choices::new(input)));
}

fn run(bases: &[Base], mut choices: Choices<'_>) {
    let index = choices.below(bases.len());
    let (base, [keeps_checksums, ..]) = (&bases[index], choices.flags());
    let (fs, edited) = (RECIPES[index].0, base.disk.copy());
    tell(format_args!("{fs}, keeping checksums: {keeps_checksums}"));
    if fs == Btrfs && !keeps_checksums {
        // With the flag NODATASUM, an edit reaches the decompressors.
        let field = "btrfs_inode_item.flags";
        (0..base.catalogue.count(field)).for_each(|n| base.catalogue.set(&edited, field, n, 1));
    }
    let (mut has_data_edit, mut has_metadata_edit) = (false, false);
    for mut edit in choices.records(EDIT_SIZE).take(MAX_EDITS) {
        match edit.byte() {
            how @ ..0x40 => {
                has_metadata_edit = true;
                base.catalogue.edit(&edited, how, &mut edit);
            }
            how => {
                has_data_edit = true;
                edit_data(base, &edited, how, &mut edit);
            }
        }
    }

    let Some(opened) = tolerated(FileSystem::open(&edited, &base.volume)) else {
        return assert!(has_metadata_edit, "a sound disk cannot be opened");
    };
    offline::read_files(&opened);
    let original = base.disk.copy();
    let sound = FileSystem::open(&original, &base.volume).expect("it is sound");
    let sound = sound.files().expect("it is sound");
    let Some(files) = tolerated(opened.files()) else {
        return;
    };
    tolerated(sound.diff(&files, b"/", ContentCheck::Always));
    let is_verified = fs == Btrfs && keeps_checksums;
    for read in read_whole(&sound, &files) {
        match tolerated(read) {
            _ if has_metadata_edit => {}
            Some(read) => assert!(read == content() || has_data_edit && !is_verified),
            None => assert!(has_data_edit, "a sound file cannot be read"),
        }
    }
}

/// Half the edits are near the start of an extent, where its headers are.
fn edit_data(base: &Base, disk: &Memory, how: u8, choices: &mut Choices<'_>) {
    let extent = choices.pick(&base.data);
    let len = to_usize(extent.end - extent.start);
    let at = extent.start + choices.index(if how & 1 == 0 { len } else { 48 }) as u64;
    let bytes = match how >> 1 & 3 {
        0 => vec![disk.read(at, 1)[0] ^ 1 << choices.below(8)],
        1 => vec![choices.byte()],
        2 => choices.bytes(4).into(),
        _ => vec![*choices.pick(&[0, 0xff]); choices.below(256)],
    };
    tell(format_args!("at {at}, in {extent:?}, come {bytes:x?}"));
    disk.write(at, &bytes[..bytes.len().min(to_usize(extent.end - at))]);
}

/// Reads from `files` each file that `sound` has in `whole`.
fn read_whole(
    sound: &FileReader<'_>,
    files: &FileReader<'_>,
) -> Vec<blksight_introspect::Result<Vec<u8>>> {
    let dir = sound
        .find(b"/whole", LastSymlink::Keep)
        .expect("it is sound");
    let entries = sound.entries(dir.id).expect("it is sound");
    let read = |(_, file)| {
        let mut bytes = vec![0; 1 << 16];
        let len = files.read_at(file, &mut bytes, 0)?;
        bytes.truncate(len);
        Ok(bytes)
    };
    entries.into_iter().map(read).collect()
}

/// A disk that lists the reads that are made of it.
struct Traced<'a>(&'a Memory, Mutex<Vec<Range<u64>>>);

impl Device for Traced<'_> {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read_at(&self, buf: &mut [u8], offset: DiskOffset) -> io::Result<()> {
        (self.1.lock().unwrap()).push(offset.0..offset.0 + buf.len() as u64);
        self.0.read_at(buf, offset)
    }
}

fn bases() -> Result<Vec<Base>> {
    let mut recipe = DefaultHasher::new();
    format!("{MAKE_CONTENT}{RECIPES:?}").hash(&mut recipe);
    let dir = cached(&format!("fuzz-{:016x}", recipe.finish()), fill_images)?;
    let load = |fs| {
        let disk = Memory::load(&image(&dir, fs))?;
        let volume = volumes(&disk)?.remove(0);
        Ok(Base {
            catalogue: Catalogue::of_volume(&disk.copy(), &volume, &|_| false),
            data: data_extents(&disk, &volume)?,
            disk,
            volume,
        })
    };
    RECIPES.map(|(fs, ..)| fs).into_iter().map(load).collect()
}

/// The second pass finds all metadata in the reader's cache, and so reads only data.
fn data_extents(disk: &Memory, volume: &Volume) -> Result<Vec<Range<u64>>> {
    let traced = Traced(disk, Mutex::default());
    let fs = FileSystem::open(&traced, volume)?;
    let files = fs.files()?;
    read_whole(&files, &files);
    let dir = files.find(b"/whole", LastSymlink::Keep)?;
    let mut extents = Vec::new();
    for (_, file) in files.entries(dir.id)? {
        traced.1.lock().unwrap().clear();
        files.read_at(file, &mut vec![0; 1 << 16], 0)?;
        extents.append(&mut traced.1.lock().unwrap());
    }
    Ok(extents)
}

fn image(dir: &Path, fs: blksight_vm_images::FileSystem) -> PathBuf {
    dir.join(format!("{fs}.img"))
}

fn fill_images(dir: &Path) -> Result<()> {
    let programs = ["seq", "chattr", "f2fs_io"].into_iter();
    let mut vm = programs.fold(Vm::new(Kernel::V6_12), Vm::program);
    for (fs, mkfs, _) in RECIPES {
        fs.create(&image(dir, fs), 128 << 20, &Vec::from_iter(mkfs.split(' ')))?;
        vm = vm.file_system(fs).disk(Disk::plain(image(dir, fs)));
    }
    let mut guest = vm.boot()?;
    guest.sh(MAKE_CONTENT)?;
    for (index, (fs, _, script)) in RECIPES.into_iter().enumerate() {
        guest.mount(fs, &device(index), "/mnt/0", "")?;
        guest.sh(&format!(
            "cd /mnt/0; mkdir whole\n{script}\ncd /; umount /mnt/0"
        ))?;
    }
    guest.power_off()
}
