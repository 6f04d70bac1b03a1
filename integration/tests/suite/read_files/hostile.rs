//! Whatever names an image has, `extract` writes only inside its target.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};
use blksight_vm_images::FileSystem::{self, Ext4, F2fs};

use super::{mounted, sh};
use crate::rig::scratch;

/// Names that the tools accept, and what they are changed to in the image.
const RENAMES: [(&str, &str); 5] = [
    ("QQQQQQQQQQescaped", "../../././escaped"),
    ("QQQQQQQzero", "..\0QQQQzero"),
    ("QQ-twin-2", "QQ-twin-1"),
    ("QQ-file-2", "QQ-file-1"),
    ("QQ-link-Xfile", "QQ-link-/file"),
];

/// Each pair of twins is a symlink to `outside`, and a directory or a file of the same name.
fn hostile_image(dir: &Path, fs: FileSystem) -> Result<()> {
    let format = match fs {
        Ext4 => "mke2fs -qt ext4 -O ^metadata_csum -d tree image",
        _ => "mkfs.f2fs -q image; sload.f2fs -f tree image",
    };
    sh(
        dir,
        &format!(
            "mkdir -p outside tree/a tree/b tree/c/QQ-twin-2 tree/d tree/e/QQQQQQQzero; echo kept >outside/file
            echo good >tree/good; echo bad | tee tree/a/QQQQQQQQQQescaped tree/b/QQ-link-Xfile \
                tree/c/QQ-twin-2/file tree/d/QQ-file-2 tree/e/QQQQQQQzero/file
            ln -s $PWD/outside tree/b/QQ-link-; ln -s $PWD/outside tree/c/QQ-twin-1
            ln -s $PWD/outside/file tree/d/QQ-file-1; truncate -s 64M image; {format}"
        ),
    )?;
    let mut image = fs::read(dir.join("image"))?;
    for (old, new) in RENAMES {
        let places: Vec<_> = memchr::memmem::find_iter(&image, old).collect();
        ensure!(!places.is_empty(), "the image lacks {old}");
        for at in places {
            image[at..][..old.len()].copy_from_slice(new.as_bytes());
        }
    }
    Ok(fs::write(dir.join("image"), image)?)
}

#[test]
fn invalid_and_repeated_names_are_refused() -> Result<()> {
    for fs in [Ext4, F2fs] {
        let dir = scratch()?;
        let dir = dir.path();
        hostile_image(dir, fs)?;
        sh(
            dir,
            r#"for option in '' --overwrite; do
                rm -rf deep; exits 2 blksight extract image / --to deep/out $option
                [ $(grep -c '^error' errors) = 5 ]; [ $(grep -c 'this name twice' errors) = 2 ]
                grep good deep/out/good; [ "$(ls -A deep)" = out ]
            done
            exits 2 blksight extract image / --tar >archive; tar -tf archive >members; grep -x good members
            exits 1 grep -e '\.\.' -e 'link-/' members; [ -z "$(sed 's,/$,,' members | sort | uniq -d)" ]
            [ "$(ls -A outside)" = file ]; [ $(cat outside/file) = kept ]; [ ! -e escaped ]"#,
        )?;
        mounted(dir, &dir.join("image"), || {
            sh(
                dir,
                r#"grep good mnt/good; names=$(ls -A mnt/e); [ -z "$names" ]"#,
            )
            .map(drop)
        })?;
    }
    Ok(())
}

#[test]
fn what_is_in_the_target_is_neither_followed_nor_replaced_unasked() -> Result<()> {
    sh(
        scratch()?.path(),
        r#"mkdir -p tree/dir tree/shared outside out/shared; echo kept >outside/file
        echo new | tee tree/dir/file tree/linked tree/plain tree/hard tree/shared/file; ln tree/plain tree/second
        mke2fs -qt ext4 -d tree image 8M
        ln -s ../outside out/dir; ln -s ../outside/file out/linked; ln outside/file out/hard
        echo old >out/plain; chmod 701 out/shared

        exits 2 blksight extract image / --to out; [ $(grep -c 'exists in the target' errors) = 4 ]
        [ $(cat out/plain) = old ]; [ $(cat out/second) = new ]; [ $(cat out/shared/file) = new ]
        exits 2 blksight extract image /dir/file --to out --overwrite; [ -L out/dir ]

        blksight extract image / --to out --overwrite; diff -r --no-dereference -x lost+found tree out
        [ out/plain -ef out/second ]; [ $(stat -c %a out/shared) = 701 ]
        [ "$(ls -A outside)" = file ]; [ $(cat outside/file) = kept ]"#,
    )
    .map(drop)
}

#[test]
fn directory_that_contains_itself_ends() -> Result<()> {
    sh(
        scratch()?.path(),
        "mkdir -p tree/a/b; echo x >tree/z; mke2fs -qt ext4 -d tree image 8M; cp image sound
        debugfs -w -R 'ln a a/b/loop' image
        exits 2 blksight extract image / --to out; grep 'another name' errors; cmp tree/z out/z
        exits 2 blksight diff sound image; grep 'another name' errors",
    )
    .map(drop)
}

#[test]
fn user_without_privileges_gets_the_files() -> Result<()> {
    let dir = tempfile::tempdir()?;
    sh(
        dir.path(),
        "mkdir -p tree/closed/inner; echo x >tree/closed/inner/file; ln tree/closed/inner/file tree/later
        setfattr -n user.a -v b tree/later; chmod 4555 tree/later; chmod 0 tree/closed
        mke2fs -qt ext4 -d tree image 8M; chmod 777 .; cp $program copy
        exits 0 setpriv --reuid 65534 --regid 65534 --clear-groups ./copy extract image / --to out --setuid
        grep owners errors; [ $(stat -c %a:%u:%h out/later) = 555:65534:2 ]
        [ $(stat -c %a out/closed) = 0 ]; getfattr -n user.a out/later",
    )
    .map(drop)
}
