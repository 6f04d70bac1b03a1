//! Sources that the host's tools can make, and that must be left as they are.

use std::io::Write;
use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use blksight_vm_images::FileSystem::{Btrfs, Ext4};
use blksight_vm_images::host;

use super::{MIB, convert, create_tree, filled, find, noise, overwrite, refused, sh};
use crate::rig::{blksight, closed_pipe, scratch};

#[test]
fn unfit_source_is_refused_with_its_cause() -> Result<()> {
    let dir = scratch()?;
    let tree = create_tree(dir.path())?;
    let debugfs = |request| format!("debugfs -w -R '{request}' $1");
    let md =
        r"truncate -s +1M $1; printf '\374\116\053\251\1' | dd of=$1 bs=8K seek=12415 conv=notrunc";
    // debugfs would clear the claim as it ends.
    let claim = "at=$(dumpe2fs -h $1 | awk '/MMP block/ { print $4 }')
        printf x | dd of=$1 bs=1 seek=$((at * 4096 + 4)) conv=notrunc";
    #[rustfmt::skip]
    let cases: &[(_, &[&str], &str, &str)] = &[
        (Ext4, &["-b", "1024"], "", "(block-size)"),
        (Ext4, &["-O", "quota"], "", "(quota)"),
        (Ext4, &[], &debugfs("ssv state 3"), "(errors)"),
        (Ext4, &["-O", "^has_journal"], &debugfs("ssv state 0"), "(dirty)"),
        (Ext4, &["-O", "mmp,^metadata_csum"], claim, "(dirty)"),
        (Ext4, &[], "echo 20000 >$1.bad; e2fsck -yl $1.bad $1 || [ $? = 1 ]", "(bad-blocks)"),
        (Ext4, &[], &debugfs("sif large links_count 2"), "it is damaged: link-count"),
        (Ext4, &[], &debugfs("unlink small"), "it is damaged"),
        (Ext4, &[], &debugfs("fallocate large 2000 15000"), "(space)"),
        (Ext4, &[], &debugfs("sif large size 0x40000000000"), "(too-large)"),
        (Ext4, &[], &debugfs("ea_set large gnu.translator x"), "(xattr-namespace)"),
        (Ext4, &[], "resize2fs $1 48M", "(size)"),
        (Ext4, &[], md, "(raid-member)"),
        (Ext4, &[], "wipefs -a $1", "no file system"),
        (Btrfs, &[], "btrfstune -S 1 $1", "(seed)"),
        (Btrfs, &[], "truncate -s 256M $1 $1.2; mkfs.btrfs -f $1 $1.2", "on 2 devices"),
    ];
    for (fs, options, script, cause) in cases {
        let image = filled(*fs, &tree, options)?;
        sh(script, &[&image])?;
        refused(&image, &["--yes"], cause).with_context(|| format!("{options:?} {script}"))?;
    }
    Ok(())
}

/// Makes `tree/swapfile`, and returns the bytes that its signature follows.
fn add_swap_file(tree: &Path, page_size: u64) -> Result<Vec<u8>> {
    let file = tree.join("swapfile");
    std::fs::write(&file, noise(100, MIB)?)?;
    sh(&format!("mkswap --pagesize {page_size} $1"), &[&file])?;
    let before = noise(101, 32)?;
    overwrite(&file, page_size - 42, &before)?;
    Ok(before)
}

/// Writes to the image, as the kernel writes past the file system.
fn set_swap_signature(image: &Path, before: &[u8], signature: &str) -> Result<()> {
    let at = find(image, before)?[0] + before.len() as u64;
    overwrite(image, at, format!("{signature:\0<10}").as_bytes())
}

#[test]
fn swap_file_is_refused_while_it_contains_a_hibernation_image() -> Result<()> {
    let dir = scratch()?;
    let tree = create_tree(dir.path())?;
    for (fs, page_size, signature) in [
        (Ext4, 4096, "S1SUSPEND"),
        (Ext4, 16384, "S2SUSPEND"),
        (Btrfs, 4096, "ULSUSPEND"),
        (Btrfs, 65536, "LINHIB0001"),
    ] {
        let before = add_swap_file(&tree, page_size)?;
        let image = filled(fs, &tree, &[])?;
        convert(&image, &["--dry-run"])?;
        set_swap_signature(&image, &before, signature)?;
        let lines = refused(&image, &["--yes"], "(hibernation)")?;
        ensure!(lines[0]["paths"][0] == "/swapfile", "{lines:?}");
    }
    Ok(())
}

/// A Btrfs that was mounted when its guest hibernated looks like any other.
#[test]
fn hibernation_image_in_a_file_of_another_volume_is_refused() -> Result<()> {
    let dir = scratch()?;
    let tree = create_tree(dir.path())?;
    let home = filled(Btrfs, &tree, &[])?;
    let before = add_swap_file(&tree, 4096)?;
    let (root, disk) = (filled(Ext4, &tree, &[])?, dir.path().join("disk"));
    set_swap_signature(&root, &before, "S1SUSPEND")?;
    sh(
        "debugfs -w -R 'feature needs_recovery' $1
        truncate -s 227M $3; printf 'label: gpt\n2048,96M\n,128M\n' | sfdisk -q $3
        dd if=$1 of=$3 bs=1M seek=1 conv=notrunc,sparse
        dd if=$2 of=$3 bs=1M seek=97 conv=notrunc,sparse",
        &[&root, &home, &disk],
    )?;
    for volume in ["--volume=1", "--volume=2"] {
        let lines = refused(&disk, &["--yes", volume], "(hibernation)")?;
        let message = lines[0]["message"].to_string();
        ensure!(message.contains("on volume 1"), "{lines:?}");
    }
    Ok(())
}

#[test]
fn duplicated_data_must_agree() -> Result<()> {
    let dir = scratch()?;
    let (tree, image) = (create_tree(dir.path())?, dir.path().join("dup.img"));
    Btrfs.create(
        &image,
        256 * MIB,
        &["-d", "dup", "--rootdir", &tree.to_string_lossy()],
    )?;
    let start = noise(0, 64)?;
    let copy = find(&image, &start)?[0];
    overwrite(&image, copy, b"rot")?;
    let lines = refused(&image, &["--yes"], "(copies-differ)")?;
    ensure!(lines[0]["paths"][0] == "/large", "{lines:?}");
    overwrite(&image, copy, &start)?;
    convert(&image, &["--no-extra-attr"])?;
    super::compare_with_grub(&image, &tree, "")
}

#[test]
fn data_must_match_its_checksums() -> Result<()> {
    let dir = scratch()?;
    let image = filled(Btrfs, &create_tree(dir.path())?, &[])?;
    let deep = &noise(0, 4 * MIB)?[3 << 20..][..64];
    overwrite(&image, find(&image, deep)?[0], b"rot")?;
    let lines = refused(&image, &["--yes"], "(damaged-data)")?;
    ensure!(
        lines[0]["paths"] == serde_json::json!(["/large"]),
        "{lines:?}"
    );
    Ok(())
}

#[test]
fn nothing_is_written_without_consent_and_the_lock() -> Result<()> {
    let dir = scratch()?;
    let image = filled(Ext4, &create_tree(dir.path())?, &[])?;
    let daemon = blksight().serve(&image, &[])?;
    refused(&image, &["--yes"], "lock")?;
    refused(&image, &["--dry-run"], "lock")?;
    daemon.stop()?;
    refused(&image, &[], "pass --yes")?;

    let mut command = blksight().command("convert")?;
    command.arg(&image).arg("--to=f2fs");
    let unasked = command.stderr(closed_pipe()?).output()?;
    ensure!(unasked.status.code() == Some(2), "{unasked:?}");
    let plan = convert(&image, &["--dry-run"])?;
    ensure!(plan["from"] == "ext4" && plan["inodes"] == 63, "{plan}");
    for (answer, is_converted) in [("n", false), ("y", true)] {
        ensure!(
            image.metadata()?.modified()? == std::time::UNIX_EPOCH,
            "it wrote"
        );
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()?;
        writeln!(child.stdin.take().context("no input")?, "{answer}")?;
        let output = child.wait_with_output()?;
        let said = host::tail(&output.stdout);
        ensure!(
            said.contains("data that moves") && output.status.success() == is_converted,
            "{said}"
        );
    }
    ensure!(convert(&image, &[])?["state"] == "f2fs");
    Ok(())
}

mod privileged {
    use super::*;

    /// It takes no lock, and a Btrfs that is mounted through it looks like any other.
    #[test]
    fn image_behind_a_loop_device_is_refused() -> Result<()> {
        let dir = scratch()?;
        let image = filled(Btrfs, &create_tree(dir.path())?, &[])?;
        let other_name = dir.path().join("link");
        std::fs::hard_link(&image, &other_name)?;
        let device = sh("losetup --find --show $1", &[&other_name])
            .context("this test needs root; leave it out with `--skip privileged`")?;
        let outcome = refused(&image, &["--yes"], device.trim());
        sh("losetup --detach $1", &[device.trim().as_ref()])?;
        outcome.map(drop)
    }
}
