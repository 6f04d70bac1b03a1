//! Valid file systems that are easy to misread. A small one has 1 KiB blocks unless told otherwise.

use anyhow::Result;
use blksight_vm_images::Kernel;
use serde_json::{Value, json};

use super::case::{Case, case, run};

/// A little of everything, over two commits.
const SOME_FILES: &str = "mkdir -p a/b; seq 9000 >a/b/f; ln a/b/f g; ln -s a s; touch h; commit
    mv a c; rm h; seq 9000 >>g";

fn attr(path: &str, changes: Value) -> Value {
    json!({"event": "file.attr", "path": path, "changes": changes})
}

fn digest(value: &[u8]) -> Value {
    json!({"size": value.len(), "crc32c": format!("{:08x}", crc32c::crc32c(value))})
}

#[rustfmt::skip]
fn layouts() -> Vec<Case> {
    vec![
        // Four meta groups of 16 groups each, with every inode in use.
        case("-g 1024 -N 512 -O meta_bg,^resize_inode,^flex_bg", "seq 501 | xargs touch; commit; rm 1*")
            .shows("dumpe2fs", "Group descriptor at 49153 ")
            .shows("imap <512>", "is part of block group 63 ")
            .shows("testi <512>", "is marked in use"),
        case("-O ^64bit", SOME_FILES)
            .edited("ssv desc_size 64", "")
            // The tools hide the field, which is the last word of this line.
            .shows("block_dump 1", " 0101 4000 ")
            .shows("dumpe2fs", "Group descriptors at 2-2 "),
        case("", SOME_FILES)
            .edited("feature FEATURE_C20", "feature -FEATURE_C20")
            .shows("stats -h", "FEATURE_C20"),
        case("-O ^64bit,^flex_bg,^metadata_csum,uninit_bg", SOME_FILES)
            .mounted("journal_checksum")
            .shows("dumpe2fs", "INODE_UNINIT, BLOCK_UNINIT")
            .shows("dumpe2fs", "Journal checksum type: crc32 "),
        case("-t ext3 -O ^filetype,^sparse_super,^resize_inode,^dir_index", SOME_FILES)
            .shows("dumpe2fs", "Backup superblock at 16385,")
            .shows("ls -l c", " 40755 (0) "),
        case("-O sparse_super2 -E num_backup_sb=1", "dd if=/dev/zero of=f bs=1M count=30")
            .shows("stats -h", "Backup block groups: 1 ")
            // Otherwise this is where group 3 would have its copy of the superblock.
            .shows("icheck 24577", "24577 12 "),
        // The checksums no longer follow from the UUID.
        case("-O metadata_csum_seed", SOME_FILES)
            .edited("ssv uuid 01234567-89ab-cdef-0123-456789abcdef", "")
            .shows("stats -h", "UUID: 01234567-")
            .shows("stats -h", "Checksum seed: "),
        case("-b 4096 -O bigalloc -C 65536", "echo >f")
            .shows("stat f", "Blockcount: 128 "),
        case("-I 128", "touch f; setfattr -n user.k -v v f")
            .shows("imap f", "offset 0x0180")
            .shows("stat f", "Blockcount: 2 ")
            .gives(json!({"event": "file.create", "path": "/f"})),
        // The heartbeat is written around the journal.
        case("-O mmp -E mmp_update_interval=1", "hostname beating; touch f")
            .then_silently("beat() { dd if=$DISK iflag=direct bs=1M count=8 | md5sum; }
                first=$(beat); while [ \"$(beat)\" = \"$first\" ]; do sleep 0.2; done")
            .shows("dump_mmp", "device_name: vd"),
        // An orphan brings the superblock into the commits before and after tune2fs has changed it.
        case("-O fast_commit", "exec 3>open; rm open; commit; ln -sf /proc/mounts /etc/mtab
            tune2fs -O ^fast_commit,^dir_nlink,^extra_isize $DISK; exec 3>&-; commit")
            .shows("stats -h", "dir_index filetype ")
            .shows("stats -h", "huge_file metadata_csum "),
        case("-O quota,project", "mkdir d; chattr +P -p 77 d; commit; seq 9000 >d/f; chown 1234 d/f")
            .shows("get_quota project 77", "77 45056 ")
            .shows("get_quota user 1234", "1234 44032 ")
            .gives(json!({"event": "file.create", "path": "/d/f", "uid": 1234})),
    ]
}

#[rustfmt::skip]
fn mappings(kernel: Kernel) -> Vec<Case> {
    // The newest kernel commits no size before the last byte has its block.
    let early_size = if kernel == Kernel::Newest { 0 } else { 100 };
    vec![
        // A node has room for 84 entries, and the inode for 4.
        case("", "storm . --operations 0 --big-directory 0 --extents 1500; mv deep-* cut
            storm . --operations 0 --big-directory 0 --extents 1500; mv deep-* deep; commit
            fallocate -p -o 100K -l 2M deep; commit; truncate -s 9000 cut")
            .shows("dump_extents deep", " 2/ 2 "),
        case("-t ext3", "for file in cut far; do
                for block in 0 20 300 66000 140000; do echo | dd of=$file bs=1K seek=$block; commit; done
            done; truncate -s 70M cut; commit; truncate -s 100K cut")
            .shows("stat far", "(TIND)"),
        case("", "fallocate -l 1M f; commit; echo | dd of=f bs=1K seek=500 conv=notrunc; commit
            truncate -s 9M f; : >empty; fallocate -n -l 64K empty")
            .shows("stat f", "-1023[u]):")
            .shows("stat f", "Size: 9437184 ")
            .shows("stat empty", "(0-63[u]):"),
        case("-t ext3 -O extent", ": >f; chattr -e f; seq 90000 >f; [ $(lsattr f | grep -c e-) = 0 ]")
            .then_silently("chattr +e f")
            .shows("stat f", "EXTENTS:"),
        case("-b 4096", "for block in $(seq 0 2 40) $(seq 1 2 40); do
                dd if=/dev/urandom of=f bs=64K seek=$block count=1 conv=notrunc,fsync
                dd if=/dev/zero bs=64K count=1 >>spacer; sync spacer
            done; ln -sf /proc/mounts /etc/mtab")
            .then_silently("before=$(filefrag -v f); e4defrag f; [ \"$(filefrag -v f)\" != \"$before\" ]"),
        // The last byte waits for its block, and with it the size. Once space is short, the pages
        // that are written through a mapping do not wait.
        case("-t ext3 -b 4096 -m 0", "dd if=/dev/zero of=spare bs=4K count=1000
            ! dd if=/dev/zero of=ballast bs=1M; commit; rm spare; commit
            xfs_io -f -c 'pwrite -q 100k 1' f; dd if=/dev/zero of=spare bs=4K count=950 oflag=direct
            xfs_io -c 'mmap 0 100k' -c 'mwrite 0 20k' f; sync .
            xfs_io -c 'pwrite -q 0 100' -c 'mmap 0 100k' -c 'mwrite 20k 20k' f; sync .; chmod 644 f; sync .")
            .gives(json!({"event": "file.create", "path": "/f", "size": 0}))
            .gives(json!({"event": "file.write", "path": "/f", "size": early_size}))
            .gives(attr("/f", json!({"mode": [0o600, 0o644]})))
            .shows("stat f", "Size: 102401 "),
        // The tree of hashes is in blocks past the end of the file.
        case("-b 4096 -O verity", "dd if=/dev/urandom of=f bs=4K count=200; commit; fsverity enable f")
            .shows("stat f", "Size: 819200 ")
            .shows("dump_extents f", " 208 - ")
            .gives(attr("/f", json!({"flags": [[], ["verity"]]}))),
    ]
}

/// What Linux does in several transactions if a commit is waiting, as one is while it reads the disk.
#[rustfmt::skip]
fn interruptions() -> Vec<Case> {
    vec![
        // No extent begins its cluster, so each cluster is freed only with the next extent.
        case("-b 1024 -O bigalloc -C 2048", "for file in cut punched gone; do
                seq -f 'pwrite -q %.0f 1' 1024 2048 1500000 | xfs_io -f $file
            done
            interrupted 'truncate -s 0 cut; fallocate -p -l 2M punched; rm gone'")
            .shows("stat cut", "Blockcount: 0 ")
            .gives(json!({"event": "file.write", "path": "/cut", "old_size": 1_498_113})),
        // Each byte has an indirect block, and those are in many groups. They are read beforehand,
        // since Linux 6.12 silently gives up if it is interrupted before the new tree is whole.
        case("-t ext3 -g 256 -O extent", ": >f; chattr -e f
            seq -f 'pwrite -q %.0f 1' 0 262144 200000000 | xfs_io f
            interrupted 'filefrag f; chattr +e f'; chattr +e f")
            .shows("dump_extents f", " 2/ 2 "),
        case("", "seq -f 'pwrite -q %.0f 1' 0 2048 1000000 | xfs_io -f f
            interrupted 'fallocate -i -o 1K -l 8K f; fallocate -c -o 2K -l 100K f; fallocate -z -l 99K f'")
            .gives(json!({"event": "file.write", "path": "/f"})),
    ]
}

#[rustfmt::skip]
fn directories() -> Vec<Case> {
    vec![
        case("-O large_dir", "mkdir d; cd d; long=$(printf %0240d 0)
            seq 300 | sed s/^/$long/ | xargs touch; commit
            seq 301 700 | sed s/^/$long/ | xargs touch; commit; rm *7")
            .shows("htree d", "Indirect levels: 1 "),
        case("-O casefold", "mkdir d; chattr +F d; cd d; touch Straße Été; seq 200 | sed s/^/Name/ | xargs touch
            commit; mv éTÉ Summer; rm NAME7; echo >>STRASSE")
            .shows("stat d", "Flags: 0x40081000 ")
            .gives(json!({"event": "file.rename", "old_path": "/d/Été", "path": "/d/Summer"}))
            .gives(json!({"event": "file.delete", "path": "/d/Name7"}))
            .gives(json!({"event": "file.write", "path": "/d/Straße"})),
        // An inode stores 60 bytes, and the attribute system.data what follows them.
        case("-O inline_data", "mkdir spilt grown; printf %050d 0 >file; cp file big; commit
            for name in a b c d e f g; do touch spilt/$name grown/$name; commit; done
            printf %050d 0 >>file; seq 900 >>big; commit
            mv spilt/g spilt/z; rm spilt/f; seq 20 | (cd grown; xargs touch)")
            // Linux reads such a link, but makes none.
            .edited(concat!("symlink link /a-target-that-is-longer", "/than-the-sixty-bytes/that-an-inode-has-for-it"), "")
            .shows("ea_list file", "system.data (40)")
            .shows("stat link", "Flags: 0x10000000 ")
            .shows("stat spilt", "Size of inline data: 128 ")
            .shows("stat grown", "EXTENTS:")
            .shows("stat big", "EXTENTS:")
            .gives(json!({"event": "file.rename", "old_path": "/spilt/g", "path": "/spilt/z"})),
    ]
}

#[rustfmt::skip]
fn logged_contents() -> Vec<Case> {
    let long = [b'0'; 20_000];
    // A block that starts as the journal's own do is escaped there.
    let magic = [&[0xc0, 0x3b, 0x39, 0x98], &[0; 3000][..]].concat();
    vec![
        case("-O ea_inode", "touch f; commit; setfattr -n user.k -v $(printf %020000d 0 | sed 's/.*/\"&\"/') f; commit
            setfattr -n user.k -v 0xc03b3998$(printf %06000d 0) f")
            .shows("stat <14>", "Flags: 0x280000 ")
            .gives(attr("/f", json!({"xattr.user.k": [null, digest(&long)]})))
            .gives(attr("/f", json!({"xattr.user.k": [digest(&long), digest(&magic)]}))),
        // The inner superblock, descriptors and commit blocks pass through the outer journal.
        nested("data=journal"),
        nested("data=ordered"),
    ]
}

fn nested(mount: &'static str) -> Case {
    let script = "truncate -s 8M inner.img; mke2fs -q -t ext4 inner.img
        mkdir -p /mnt/inner; mount -o loop inner.img /mnt/inner
        for name in a b c d e; do mkdir /mnt/inner/$name; sync -f /mnt/inner; commit; done
        cp inner.img dirty.img; umount /mnt/inner
        dumpe2fs -h dirty.img | grep 'Journal start: *[1-9]'";
    case("", script).mounted(mount)
}

#[test]
fn every_feature_is_used_and_read_as_the_guest_reads_it() -> Result<()> {
    let cases = [
        layouts(),
        mappings(Kernel::V6_12.unless_overridden()?),
        interruptions(),
        directories(),
        logged_contents(),
    ];
    let cases: Vec<_> = cases.into_iter().flatten().collect();
    run(&cases, |vm| {
        let programs = "chattr dumpe2fs e4defrag fallocate filefrag fsverity lsattr mke2fs \
            seq setfattr tune2fs xfs_io";
        let vm = programs.split(' ').fold(vm, |vm, name| vm.program(name));
        // Debian's Linux 5.10 has no casefold.
        let vm = vm.since(Kernel::V6_1);
        vm.module("loop").module("quota_v2").module("utf8data")
    })
}
