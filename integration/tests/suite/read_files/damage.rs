//! Btrfs data that does not match its checksums, and images that have no data.

use anyhow::{Result, ensure};

use super::{mounted, sh};
use crate::rig::scratch;

/// `rot NAME N` damages the Nth copy of the marked sector of a file. That of `late` is after 1 MiB.
const IMAGE: &str = r#"mkdir -p tree; { seq 2000; echo marker-early; seq 2000; } >tree/early; seq 9000 >tree/good
    { seq 300000; echo marker-late; seq 9000; } >tree/late
    rm -rf image out; truncate -s 256M image; mkfs.btrfs -q -d dup --csum $sum --rootdir tree image
    grep -aob 'marker-[a-z]*' image >places
    rot() { printf X | dd of=image bs=1 conv=notrunc seek=$(grep $1 places | sed -n "$2s/:.*//p"); }"#;

#[test]
fn each_checksum_is_verified_and_a_good_copy_is_used() -> Result<()> {
    let dir = scratch()?;
    for sum in ["crc32c", "xxhash", "sha256", "blake2"] {
        let script = format!(
            "sum={sum}; {IMAGE}
            rot early 1; rot late 2; blksight extract image / --to out; diff -r tree out
            rot early 2; exits 2 blksight cat image early; grep 'does not match its checksum' errors"
        );
        sh(dir.path(), &script)?;
    }
    Ok(())
}

#[test]
fn damaged_file_does_not_stop_the_others() -> Result<()> {
    let dir = scratch()?;
    let dir = dir.path();
    let script = format!(
        r#"sum=crc32c; {IMAGE}
        cp --sparse=always image sound; rot early 1; rot early 2; rot late 1; rot late 2
        exits 2 blksight extract image / --to out; grep /early errors; grep /late errors
        [ "$(ls -A out)" = good ]; cmp tree/good out/good
        echo old >out/late; exits 2 blksight extract image /late --to out --overwrite
        [ $(cat out/late) = old ]; [ $(ls -A out | wc -l) = 2 ]
        exits 2 blksight extract image / --tar >archive; grep 'late: the archive has zeros' errors
        [ "$(tar -tf archive | xargs)" = './ good late' ]; tar -xOf archive good | cmp - tree/good
        exits 2 blksight diff sound image --read-all; grep 'cannot compare /early' errors"#
    );
    sh(dir, &script)?;
    let script = "exits 1 cat mnt/early; grep Input/output errors; cmp tree/good mnt/good";
    ensure!(mounted(dir, &dir.join("image"), || sh(dir, script).map(drop))? == 2);
    Ok(())
}

#[test]
fn metadata_dump_has_names_but_no_contents() -> Result<()> {
    let script = format!(
        "sum=crc32c; {IMAGE}
        btrfs-image image dump; btrfs-image -r dump restored
        for source in dump restored; do
            blksight ls $source /good | grep 43893
            exits 2 blksight cat $source good; grep 'no file contents' errors
            exits 2 blksight extract $source good --to out; grep 'no file contents' errors; [ ! -e out/good ]
        done"
    );
    sh(scratch()?.path(), &script).map(drop)
}
