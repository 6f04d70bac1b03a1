//! File systems that are not a whole raw image, and ones that are very large.

use std::fs;

use anyhow::{Result, ensure};
use blksight_integration::oracle;
use blksight_vm_images::FileSystem::{Ext4, F2fs};
use blksight_vm_images::{partition, sparse_file};

use super::{MIB, compare_with_grub, convert, create_tree, filled, noise, overwrite, refused, sh};
use crate::rig::scratch;

#[test]
fn one_partition_of_a_qcow2_image_is_converted_and_no_other_byte_changes() -> Result<()> {
    let dir = scratch()?;
    let tree = create_tree(dir.path())?;
    let part = filled(Ext4, &tree, &["-L", "données"])?;
    let [base, overlay, flat] = ["base", "overlay", "flat"].map(|name| dir.path().join(name));
    sparse_file(&base, 200 * MIB)?;
    // The second is a MiB larger than its file system.
    partition(&base, "label: gpt\n2048,96M\n,97M\n,1M\n")?;
    sh(
        "for at in 1 97; do dd if=$1 of=$2 bs=1M seek=$at conv=notrunc,sparse; done",
        &[&part, &base],
    )?;
    overwrite(&base, 193 * MIB, &noise(1, MIB)?)?;
    let swap_signature = 194 * MIB + 4086;
    overwrite(&base, swap_signature, b"S1SUSPEND")?;
    refused(
        &base,
        &["--yes", "--volume=2"],
        "volume 3 contains a hibernated guest",
    )?;
    overwrite(&base, swap_signature, b"SWAPSPACE2")?;
    refused(&base, &["--yes"], "--volume")?;

    let identity = || sh("blkid -p -o value -s LABEL -s UUID $1", &[&part]);
    let before = identity()?;
    sh(
        "qemu-img create -f qcow2 -F raw -b $1 $2",
        &[&base, &overlay],
    )?;
    convert(
        &overlay,
        &["--format=qcow2", "--volume=2", "--no-extra-attr"],
    )?;
    sh(
        "qemu-img check $2; qemu-img convert $2 $3; cmp -n 97M $1 $3; cmp -i 193M $1 $3
        dd if=$3 of=$4 bs=1M skip=97 count=97 conv=sparse",
        &[&base, &overlay, &flat, &part],
    )?;
    ensure!(identity()? == before && before.contains("donn"), "{before}");
    oracle::fsck(F2fs, &part)?;
    compare_with_grub(&part, &tree, "")
}

#[test]
fn data_outside_the_fixed_areas_is_not_written() -> Result<()> {
    let dir = scratch()?;
    let tree = create_tree(dir.path())?;
    fs::write(tree.join("bulk"), noise(2, 30 * MIB)?)?;
    let image = dir.path().join("image");
    Ext4.create(
        &image,
        256 * MIB,
        &["-b", "4096", "-N", "512", "-d", &tree.to_string_lossy()],
    )?;
    let allocated = || anyhow::Ok(std::os::unix::fs::MetadataExt::blocks(&image.metadata()?) * 512);
    let (before, plan) = (allocated()?, convert(&image, &["--no-extra-attr"])?);
    // The fixed areas take 16 MiB, and the source's data began within the first.
    let moved = plan["moved_bytes"].as_u64().unwrap_or(0);
    ensure!((14 * MIB..16 * MIB).contains(&moved), "{plan}");
    ensure!(
        allocated()? - before < 20 * MIB,
        "it has copied more than it says"
    );
    oracle::fsck(F2fs, &image)?;
    compare_with_grub(&image, &tree, "")
}

/// Its checkpoint has a payload, and its data is in the summary area.
#[test]
fn two_tebibytes_are_converted() -> Result<()> {
    let dir = scratch()?;
    let (tree, image) = (create_tree(dir.path())?, dir.path().join("image"));
    let options = [
        "-N",
        "512",
        "-J",
        "size=4",
        "-O",
        "sparse_super2,^resize_inode",
        "-d",
        &tree.to_string_lossy(),
    ];
    Ext4.create(&image, 2 << 40, &options)?;
    convert(&image, &["--no-extra-attr"])?;
    oracle::fsck(F2fs, &image)?;
    compare_with_grub(&image, &tree, "")
}
