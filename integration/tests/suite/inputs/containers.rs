//! Images in a container, made by each format's own tool, and images that were cut short.

use std::fs;

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::{run, sh};
use crate::rig::{blksight, scratch};

const EXT4: &str = "mke2fs -qt ext4 raw 2M";

/// Its name, the command that makes `packed` of `raw`, and what completes our advice to make `out`.
#[rustfmt::skip]
const CONTAINERS: &[(&str, &str, &str)] = &[
    ("vmdk", "qemu-img convert -O vmdk raw packed", "packed out"),
    ("vmdk", "qemu-img convert -O vmdk -o subformat=streamOptimized raw packed", "packed out"),
    ("vmdk", "qemu-img convert -O vmdk -o subformat=monolithicFlat raw packed", "packed out"),
    ("vhd", "qemu-img convert -O vpc -o force_size raw packed", "packed out"),
    ("vhdx", "qemu-img convert -O vhdx raw packed", "packed out"),
    ("vdi", "qemu-img convert -O vdi raw packed", "packed out"),
    ("qed", "qemu-img convert -O qed raw packed", "packed out"),
    ("parallels", "qemu-img convert -O parallels raw packed", "packed out"),
    ("android-sparse", "img2simg raw packed", "packed out"),
    ("gzip", "gzip <raw >packed", "<packed >out"),
    ("xz", "xz -0 <raw >packed", "<packed >out"),
    ("lzma", "xz -0 --format=lzma <raw >packed", "<packed >out"),
    ("zstd", "zstd <raw >packed", "<packed >out"),
    ("zstd", "pzstd -q <raw >packed", "<packed >out"),
    ("bzip2", "bzip2 <raw >packed", "<packed >out"),
    ("lz4", "lz4 <raw >packed", "<packed >out"),
    ("lz4", "lz4 -l <raw >packed", "<packed >out"),
    ("lzip", "lzip -0 <raw >packed", "<packed >out"),
    ("lzop", "lzop <raw >packed", "<packed >out"),
    ("compress", "compress <raw >packed", "<packed >out"),
    ("zip", "zip -q packed.zip raw; mv packed.zip packed", "-p packed >out"),
    ("tar", "tar -cf packed raw", "packed -O >out"),
];

/// The command that a message advises.
fn advice(message: &str) -> Result<&str> {
    let command = message.split('`').nth(1);
    command.with_context(|| format!("no advice in {message}"))
}

#[test]
fn container_is_named_and_the_advised_command_unpacks_it() -> Result<()> {
    for (name, pack, operands) in CONTAINERS {
        let dir = scratch()?;
        let dir = dir.path();
        sh(dir, &format!("{EXT4}; {pack}"))?;
        let volumes = blksight().inspect(&dir.join("packed"))?;
        ensure!(volumes[0]["fs"] == *name, "{pack}: {volumes:?}");
        let ls = run(dir, "ls packed")?;
        ensure!(ls.status == 2, "{pack}: {ls:?}");
        sh(
            dir,
            &format!("{} {operands}; cmp raw out", advice(&ls.err)?),
        )?;
    }
    Ok(())
}

/// A small sparse VMDK has its first grain at 64 KiB, and a Btrfs has nothing before that byte.
#[test]
fn every_command_names_a_vmdk_even_if_it_has_a_superblock_in_place() -> Result<()> {
    let dir = scratch()?;
    let dir = dir.path();
    sh(
        dir,
        "truncate -s 128M raw; mkfs.btrfs -q raw; qemu-img convert -O vmdk raw packed
        cmp -i 64K -n 4K raw packed; cp packed before",
    )?;
    for command in [
        "ls packed",
        "check packed",
        "dump packed",
        "space packed",
        "owner packed 0",
        "convert packed --to f2fs --yes",
        "corrupt packed --type btrfs_super_block --id 65536 --field generation --value 1",
    ] {
        let run = run(dir, command)?;
        ensure!(
            run.status == 2 && run.err.contains("a VMDK image"),
            "{run:?}"
        );
    }
    let events = blksight()
        .serve(&dir.join("packed"), &["--verify", "alarm"])?
        .stop()?
        .events;
    let named = json!({"event": "fs.unsupported", "fs": "vmdk"});
    ensure!(
        matches!(&events[..], [it] if it.matches(&named)),
        "{events:?}"
    );
    sh(dir, "cmp packed before").map(drop)
}

#[test]
fn file_system_is_followed_whatever_signature_is_written_beside_it() -> Result<()> {
    let dir = scratch()?;
    let dir = dir.path();
    sh(dir, "truncate -s 128M btrfs; mkfs.btrfs -q btrfs")?;
    let sign = |make| format!("{make}; dd if=head of=raw bs=512 count=1 conv=notrunc");
    for script in [
        sign("qemu-img create -f vmdk head 1G"),
        sign("echo text | gzip >head"),
        sign("btrfs-image btrfs head"),
        "qemu-img convert -O vpc -o subformat=fixed raw vhd; mv vhd raw".into(),
    ] {
        sh(dir, &format!("rm -f raw; {EXT4}; {script}"))?;
        ensure!(run(dir, "ls raw")?.out.contains("/lost+found"), "{script}");
        let daemon = blksight().serve(&dir.join("raw"), &[])?;
        let events = daemon.wait_for("an event", |events| !events.is_empty())?;
        ensure!(events[0].name() == "fs.attach", "{script}: {events:?}");
        daemon.stop()?;
    }
    sh(dir, "qemu-img create -f vpc -o subformat=fixed empty 1M")?;
    ensure!(blksight().inspect(&dir.join("empty"))?[0]["fs"] == "vhd");
    Ok(())
}

#[test]
fn truncated_gpt_is_named_and_the_advised_size_restores_it() -> Result<()> {
    for (sector_size, cut) in [(512, "3M"), (512, "2M"), (512, "1K"), (4096, "3M")] {
        let dir = scratch()?;
        let (dir, image) = (dir.path(), dir.path().join("raw"));
        fs::write(dir.join("keys"), "g\nn\n\n\n+2M\nw\n")?;
        sh(
            dir,
            &format!(
                "truncate -s 24M raw; fdisk -b {sector_size} raw <keys
                mke2fs -qFt ext4 -E offset=1048576 raw 2M; truncate -s {cut} raw"
            ),
        )?;
        let ls = run(dir, "ls raw")?;
        ensure!(ls.status == 2 && ls.err.contains("GPT"), "{ls:?}");
        ensure!(advice(&ls.err)? == format!("truncate -s {}", 24 << 20));

        let events = blksight()
            .serve(&image, &["--verify", "alarm"])?
            .stop()?
            .events;
        let is_named = matches!(&events[..], [it] if it.name() == "fs.unsupported"
            && it.text("reason")?.contains("GPT"));
        ensure!(is_named, "{events:?}");
        if cut == "3M" {
            sh(dir, &format!("{} raw", advice(&ls.err)?))?;
            ensure!(run(dir, "ls raw")?.out.contains("/lost+found"));
        }
    }
    Ok(())
}
