//! `mount` ends cleanly while its files are in use.

use anyhow::Result;

use super::sh;
use crate::rig::scratch;

#[test]
fn interrupt_unmounts_although_a_file_is_open() -> Result<()> {
    sh(
        scratch()?.path(),
        "mkdir tree mnt; echo x >tree/file; mke2fs -qt ext4 -d tree image 8M
        timeout 60 $program mount image mnt >log 2>&1 & server=$!
        until grep -q 'is mounted' log; do kill -0 $server; sleep 0.05; done
        exec 3<mnt/file; kill -INT $server; wait $server
        exits 1 grep $PWD/mnt /proc/mounts; exits 1 cat <&3
        exits 2 blksight mount image missing; grep 'cannot mount on missing' errors",
    )
    .map(drop)
}
