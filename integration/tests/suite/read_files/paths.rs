//! How a path is found: through symlinks, directory indexes and volumes.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use anyhow::{Result, ensure};
use blksight_introspect::{ContentCheck, Device, DiskOffset, FileSystem, LastSymlink, volumes};

use super::sh;
use crate::rig::scratch;

/// An image that counts the bytes that are read from it.
struct Counted(File, AtomicUsize);

impl Device for Counted {
    fn size(&self) -> u64 {
        self.0.metadata().map_or(0, |it| it.len())
    }

    fn read_at(&self, buf: &mut [u8], offset: DiskOffset) -> io::Result<()> {
        self.1.fetch_add(buf.len(), Relaxed);
        self.0.read_exact_at(buf, offset.0)
    }
}

#[test]
fn symlinks_resolve_inside_the_image() -> Result<()> {
    sh(
        scratch()?.path(),
        r#"mkdir -p tree/etc tree/usr/lib/deep; echo guest >tree/etc/passwd; : >tree/usr/lib/deep/file
        ln -s /etc/passwd tree/usr/absolute; ln -s ../../../../etc tree/usr/up; ln -s usr/lib tree/lib
        ln -s loop tree/loop; mke2fs -qt ext4 -d tree image 8M
        for path in /usr/absolute usr/up/passwd /lib/../../etc//./passwd; do
            [ $(blksight cat image $path) = guest ]
        done
        exits 2 blksight cat image /loop; grep 'too many levels' errors
        exits 2 blksight cat image /etc; grep 'is a directory' errors
        exits 2 blksight cat image /etc/passwd/; grep 'does not exist' errors
        names() { blksight ls image "$@" | sed 's/.* //' | xargs; }
        [ "$(names /lib)" = /lib ]; [ "$(names /lib/)" = '/usr/lib/deep /usr/lib/deep/file' ]
        [ "$(names /usr --max-depth 1)" = '/usr/absolute /usr/lib /usr/up' ]
        exits 2 blksight extract image /lib/deep /missing /usr/lib/deep/file --to out
        [ $(grep -c '^error' errors) = 1 ]; [ -f out/usr/lib/deep/file ]"#,
    )
    .map(drop)
}

#[test]
fn volume_that_has_the_path_is_chosen() -> Result<()> {
    sh(
        scratch()?.path(),
        "mkdir one two; echo 1 | tee one/first one/both; echo 2 | tee two/second two/both
        truncate -s 32M image; printf ',8M\\n,8M\\n,8M\\n' | sfdisk -q image
        mke2fs -qt ext4 -d one -E offset=1048576 image 8M; mke2fs -qFt ext4 -d two -E offset=9437184 image 8M
        [ $(blksight cat image first) = 1 ]; [ $(blksight cat image second) = 2 ]
        [ $(blksight cat image both --volume 2) = 2 ]
        exits 2 blksight cat image both; grep 'several volumes have both: 1, 2' errors
        exits 2 blksight ls image neither; grep 'no volume' errors
        cp image later; debugfs -w -R 'rm second' 'later?offset=9437184'
        exits 1 blksight diff image later second >changes; grep 'file.delete  */second' changes",
    )
    .map(drop)
}

#[test]
fn different_file_systems_are_compared_by_path() -> Result<()> {
    sh(
        scratch()?.path(),
        "mkdir -p tree/d; seq 3000 >tree/d/file; ln -s file tree/d/link; touch -hd @1000 tree/d/*
        mke2fs -qt ext4 -d tree ext4 8M; truncate -s 128M btrfs; mkfs.btrfs -q --rootdir tree btrfs
        exits 0 blksight diff ext4 btrfs /d; exits 2 blksight diff ext4 btrfs /missing
        sed -i s/2999/3999/ tree/d/file; touch -d @1000 tree/d/file; mkfs.btrfs -qf --rootdir tree btrfs
        exits 1 blksight diff ext4 btrfs /d --patch >changes; grep -x +3999 changes
        [ $(grep -c '^file' changes) = 1 ]
        for image in one two; do mke2fs -qt ext4 -U 11111111-2222-3333-4444-555555555555 $image 8M; done
        printf 'mkdir a\\nmkdir b\\n' | debugfs -wf - one; printf 'mkdir b\\nmkdir a\\n' | debugfs -wf - two
        exits 0 blksight diff one two",
    )
    .map(drop)
}

#[test]
fn lookup_reads_only_a_few_blocks_of_a_large_directory() -> Result<()> {
    const NAMES: u32 = 4000;
    let dir = scratch()?;
    let script = format!(
        "mkdir -p tree/d; (cd tree/d; seq -f %0200g {NAMES} | xargs touch)
        for hash in half_md4 tea legacy; do
            mke2fs -qt ext4 -b 1024 -N 5000 -d tree $hash 16M; tune2fs -E hash_alg=$hash $hash; e2fsck -fyD $hash
        done
        truncate -s 128M btrfs f2fs; mkfs.btrfs -q -n 4096 --rootdir tree btrfs
        mkfs.f2fs -q f2fs; sload.f2fs -d 1 -f tree f2fs"
    );
    sh(dir.path(), &script)?;
    for image in ["half_md4", "tea", "legacy", "btrfs", "f2fs"] {
        let disk = Counted(File::open(dir.path().join(image))?, AtomicUsize::new(0));
        let volume = &volumes(&disk)?[0];
        let reopen = FileSystem::open(&disk, volume)?.factory();
        for number in 0..=NAMES {
            let (fs, path) = (reopen(), format!("/d/{number:0200}"));
            let files = fs.files()?;
            disk.1.store(0, Relaxed);
            let found = files.resolve(path.as_bytes(), LastSymlink::Keep)?;
            ensure!(found.file.is_some() == (number > 0), "{path} in {image}");
            ensure!(found.ancestors.len() == 2, "{:?}", found.ancestors);
            // The names alone take 800 KB.
            ensure!(
                disk.1.load(Relaxed) < 150_000,
                "{:?} bytes of {image}",
                disk.1
            );
        }
    }
    Ok(())
}

#[test]
fn unchanged_inode_is_not_read_unless_asked() -> Result<()> {
    let dir = scratch()?;
    sh(
        dir.path(),
        "mkdir tree; seq 600000 >tree/large; mke2fs -qt ext4 -b 4096 -d tree old 16M
        debugfs -w -R 'sif large ctime_extra 400' old; cp old new
        debugfs -w -R 'zap_block -f large 700' new",
    )?;
    let [old, new] = ["old", "new"].map(|name| File::open(dir.path().join(name)));
    let [old, new] = [old?, new?].map(|file| Counted(file, AtomicUsize::new(0)));
    let volume = &volumes(&old)?[0];
    let (before, after) = (
        FileSystem::open(&old, volume)?,
        FileSystem::open(&new, volume)?,
    );
    let changes = |check| before.files()?.diff(&after.files()?, b"/", check);
    ensure!(
        changes(ContentCheck::UnlessUnchanged)?
            .operations
            .is_empty()
    );
    ensure!(new.1.load(Relaxed) < 1 << 20, "{:?} bytes were read", new.1);
    ensure!(changes(ContentCheck::Always)?.operations.len() == 1);
    Ok(())
}
