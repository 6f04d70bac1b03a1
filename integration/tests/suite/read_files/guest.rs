//! One guest fills a disk of each kind and describes its files. The host must find the same.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use blksight_integration::Event;
use blksight_vm_images::FileSystem::{self, Btrfs, Ext4, F2fs};
use blksight_vm_images::{Disk, Guest, Kernel, Vm};

use super::{mounted, sh};
use crate::rig::{self, Subject, each};

#[derive(Debug)]
struct Variant {
    fs: FileSystem,
    mkfs: &'static str,
    mount: &'static str,
    /// Runs in `tree`, after [`FILL`].
    scripts: &'static [&'static str],
}

const VARIANTS: [Variant; 5] = [
    Variant {
        fs: Ext4,
        mkfs: "-b 4096 -O inline_data,encrypt,fast_commit",
        mount: "commit=300",
        scripts: &[UNWRITTEN, ENCRYPTED],
    },
    Variant {
        fs: Ext4,
        mkfs: "-t ext3 -b 1024 -I 128",
        mount: "commit=300,data=journal",
        scripts: &[],
    },
    Variant {
        fs: Btrfs,
        mkfs: "",
        mount: "commit=300",
        scripts: &[UNWRITTEN, BTRFS],
    },
    Variant {
        fs: F2fs,
        mkfs: "-O extra_attr,inode_crtime,compression,encrypt",
        mount: "background_gc=off",
        scripts: &[UNWRITTEN, ENCRYPTED, F2FS],
    },
    Variant {
        fs: F2fs,
        mkfs: "",
        mount: "background_gc=off,noinline_data,noinline_dentry,noinline_xattr",
        scripts: &[],
    },
];

/// `far` needs every height of node. `/tmp/mixed` has text, long runs of zeros and random bytes.
const FILL: &str = r#"mkdir -p d/e many acl; : >empty; echo short >short; seq 40 >longer; cp /tmp/mixed large
    ln large d/e/hard; ln -s short near; ln -s $(printf %0300d 1) long-link; ln -s /tree/d/e absolute
    mknod null c 1 3; mknod wide b 300 70000; mkfifo fifo; ln fifo d/fifo
    echo a >$(printf %0255d 3); echo b >"$(printf 'bad\377 name\303\251')"; ln large d/$(printf %0150d 4)
    xfs_io -f -c 'pwrite -S 1 0 5' -c 'pwrite -S 2 5m 9k' -c 'pwrite -S 3 5g 4k' -c 'pwrite -S 4 9g 1' far
    xfs_io -f -c 'pwrite 8k 1' -c 'truncate 99999' holes; truncate -s 100 blank
    (cd many; seq 300 | sed "s/^/a-rather-longer-name-/;/7$/s/$/$(printf %0200d 0)/" | xargs touch)
    chown 3000000:80000 large; chown -h 5:6 near; chmod 6711 large; chmod 3777 d; chmod 0 empty
    /usr/bin/touch -m -d '1931-02-03 04:05:06.123456789' short; /usr/bin/touch -a -d '2033-01-01 00:00:00.5' large
    list=0x0200000001000700ffffffff020005007011010004000500ffffffff080004000500000010000500ffffffff20000000ffffffff
    setfattr -h --restore=- <<END
# file: acl
system.posix_acl_access=$list
system.posix_acl_default=$list

# file: large
user.empty
user.a%\075b="c"
security.capability=0x0100000200200000000000000000000000000000
trusted.long="$(printf %0600d 4)"

# file: near
trusted.b="c"
END
    : >acl/inherited"#;

/// The space had contents before it was set aside.
const UNWRITTEN: &str = "xfs_io -f -c 'pwrite 0 1m' -c fsync -c 'truncate 0' -c fsync -c 'falloc 0 1m' \
    -c 'pwrite 12k 5k' -c 'falloc -k 1m 1m' unwritten";

const ENCRYPTED: &str = r#"mkdir ../secret; key=$(head -c 64 /tmp/mixed | xfs_io -c add_enckey . | sed 's/.* //')
    xfs_io -c "set_encpolicy $key" ../secret; seq 2000 >../secret/file; ln ../secret/file ../locked"#;

/// Each packed file ends up with parts of extents, and with a plain block among them.
const BTRFS: &str = "btrfs -q subvolume create sub; seq 3000 >sub/file; btrfs -q subvolume snapshot sub snap
    xfs_io -f -c 'reflink large 0 0 128k' -c 'reflink large 8k 128k 64k' -c 'pwrite 40k 4k' twin
    : >nocow; chattr +C nocow; seq 2000 >>nocow
    for codec in zlib lzo zstd; do
        mount -o remount,compress-force=$codec ..; cp /tmp/mixed $codec; seq 400 >$codec-inline; sync
        xfs_io -c 'fpunch 64k 8k' $codec; xfs_io -d -c 'pwrite 140k 4k' $codec
    done";

/// The largest cluster has 1 MiB, and is read in parts through FUSE.
const F2FS: &str = "for choice in '0 2 lzo' '1 8 lz4' '2 4 zstd' '3 5 lzo-rle' '1 2 summed'; do
        set -- $choice; [ $3 != summed ] || mount -o remount,compress_chksum ..
        : >$3; chattr +c $3; f2fs_io set_coption $1 $2 $3; cat /tmp/mixed >>$3; truncate -s 3M $3; echo end >>$3
        sync; [ $(f2fs_io get_cblocks $3) -gt 0 ]
    done";

/// Prints everything about the current directory's files, in the guest and on the host alike.
const LIST: &str = r#"find . -type f -printf '%p %A@\n' | sort
    find . ! -type d -printf '%p %y %m %U:%G %T@ %s %n %l\n' -o -printf '%p %m %U:%G %T@\n' | sort
    find . -samefile large | sort; stat -c '%t:%T' null wide
    find . -type f -size +0 ! -name far -print0 | sort -z | xargs -0 md5sum
    for at in 0 1280 1282 1283 1310720 2359296; do dd if=far bs=4k skip=$at count=1 2>/dev/null; done | md5sum
    getfattr -RPhd -m - -e hex . | awk '/^#/ { file = $3; next } NF { print file, $0 }' | sort"#;

const BEFORE: &str = r#"mkdir -p old/inner gone; seq 50 >edited; seq 9 >old/inner/file; echo 1 >gone/file
    printf 'no end\rof line' >'two words'; seq 2000 >backdated; echo same >same; echo 1 >replaced
    echo x >private; echo y >shared; echo z >twice; ln twice again; printf '\0' >binary"#;

const CHANGE: &str = r#"echo 51 >>edited; mv old new; echo 10 >>new/inner/file; echo new >created
    printf 's\n' >>'two words'; echo 22 >saved; mv saved replaced; chmod 600 private; ln shared linked; rm again
    rm -r gone; printf '\1' >>binary
    /usr/bin/touch -r backdated /tmp/time; printf X | dd of=backdated bs=1 seek=5000 conv=notrunc
    /usr/bin/touch -r /tmp/time backdated"#;

const CHANGES: &str = "file.attr /text/private
file.create /text/created
file.delete /text/gone
file.delete /text/gone/file
file.link /text/linked
file.rename /text/old /text/new
file.unlink /text/again
file.write /text/backdated
file.write /text/binary
file.write /text/edited
file.write /text/new/inner/file
file.write /text/replaced
file.write /text/two words";

/// With `data=journal` this is a commit. Otherwise it goes into the fsync log.
const LOGGED: &str = "echo logged | dd of=logged conv=fsync";

#[test]
fn host_reads_what_the_guest_wrote() -> Result<()> {
    let format = |(index, variant): (_, &Variant)| {
        let options: Vec<_> = variant.mkfs.split_whitespace().collect();
        Subject::format(index, variant.fs, 160 << 20, &options)
    };
    let subjects = VARIANTS.iter().enumerate().map(format);
    let subjects = subjects.collect::<Result<Vec<_>>>()?;
    let programs = "stat xargs getfattr setfattr touch chattr xfs_io btrfs f2fs_io".split(' ');
    let modules = "cbc cts ecb sha512_generic xts".split(' ');
    let vm = programs.fold(rig::vm(Kernel::V6_12, &subjects), Vm::program);
    let vm = modules.fold(vm, Vm::module).since(Kernel::V6_1);
    let vm = (subjects.iter()).fold(vm, |vm, it| vm.disk(Disk::plain(&it.image)));
    let mut guest = vm.boot()?;
    guest.sh(
        "{ seq 70000; head -c 300000 /dev/zero; head -c 70001 /dev/urandom
        yes 'a line' | head -c 400000; head -c 9 /dev/zero; seq 9000; } >/tmp/mixed",
    )?;
    let listings = each(&subjects, |subject| fill(subject, &mut guest))?;
    each(&subjects, |subject| subject.sh(&mut guest, LOGGED))?;
    guest.kill();

    rig::all(subjects.iter().zip(listings).map(|(subject, listing)| {
        let variant = &VARIANTS[subject.index];
        check(subject, variant, &listing)
            .with_context(|| format!("{}, {}", variant.fs, variant.mkfs))
    }))
}

/// Leaves a copy of the image from before [`CHANGE`], and returns the listing.
fn fill(subject: &Subject, guest: &mut Guest) -> Result<String> {
    let variant = &VARIANTS[subject.index];
    subject.mount(guest, &format!("noatime,{}", variant.mount))?;
    let scripts = variant.scripts.join("\n");
    let script = format!("mkdir tree text; cd tree\n{FILL}\n{scripts}\ncd ../text\n{BEFORE}\nsync");
    subject.sh(guest, &script)?;
    sh(
        &subject.path(""),
        &format!("cp --sparse=always {}.img before", subject.fs),
    )?;
    subject.sh(guest, &format!("cd text\n{CHANGE}\nsync"))?;
    let listing = guest.bytes(&format!("cd {}/tree\n{LIST}", subject.mount_point))?;
    Ok(String::from_utf8_lossy(&listing).into_owned())
}

fn check(subject: &Subject, variant: &Variant, listing: &str) -> Result<()> {
    let dir = &subject.path("");
    std::os::unix::fs::symlink(&subject.image, dir.join("image"))?;
    ensure!(listing.contains("inherited system.posix_acl_access") && listing.contains("12c:11170"));
    let expect_listing = |tree: &str| {
        let found = sh(dir, &format!("cd {tree}/tree\n{LIST}"))?;
        let difference = listing.lines().zip(found.lines()).find(|(a, b)| a != b);
        ensure!(found == listing, "{tree} differs at {difference:#?}");
        sh(dir, &format!("[ $(stat -c %b {tree}/tree/far) -lt 200 ]")).map(drop)
    };
    sh(
        dir,
        "blksight extract image /tree --to out --setuid --devices",
    )?;
    expect_listing("out")?;
    check_tar(dir, listing)?;
    let status = mounted(dir, &subject.image, || {
        expect_listing("mnt")?;
        let script = "exits 1 touch mnt/new; grep Read-only errors
            cp --sparse=auto mnt/tree/holes copy; cmp copy out/tree/holes; [ $(stat -c %b copy) -lt 20 ]";
        sh(dir, script).map(drop)
    })?;
    ensure!(status == 0);
    sh(
        dir,
        "blksight cat image tree/absolute/../e/hard | cmp - out/tree/large
        exits 0 blksight extract image /tree --to safe; grep -e --setuid errors; grep -e --devices errors
        [ -z \"$(find safe ! -type d -perm /6000 -o -type b -o -type c; getfattr -Rhm capability safe)\" ]
        [ $(stat -c %a safe/tree/large) = 711 ]; [ $(stat -c %a safe/tree/d) = 3777 ]",
    )?;
    check_last_commit(dir, variant)?;
    if variant.scripts.contains(&ENCRYPTED) {
        sh(
            dir,
            "for path in locked secret/file; do exits 2 blksight cat image $path; grep encrypted errors; done
            exits 2 blksight extract image /locked /secret /tree/short --to part
            [ $(grep -c 'it is encrypted' errors) = 2 ]; [ \"$(ls part)\" = tree ]",
        )?;
    }
    if variant.fs == Btrfs {
        let script = format!(
            r#"exits 1 blksight diff {0} image /tree/snap --json >created
            grep '"event":"subvolume.create","source":"/tree/sub","path":"/tree/snap"' created
            exits 1 blksight diff image {0} /tree/snap >deleted; tail -1 deleted | grep ^subvolume.delete"#,
            subject.pristine.display()
        );
        sh(dir, &script)?;
    }
    check_diff(dir, &subject.image)
}

/// GNU tar restores no access time.
fn check_tar(dir: &Path, listing: &str) -> Result<()> {
    let without_atimes = |listing: &str| listing.find("\n. ").map(|at| listing[at..].to_owned());
    for options in [
        "--xattrs-include='*'",
        "--acls --xattrs-include='[ut]*' --xattrs-include='sec*'",
    ] {
        let script = format!(
            "rm -rf tar; mkdir tar; blksight extract image /tree --tar --setuid --devices >archive
            [ $(stat -c %s archive) -lt 30000000 ]
            tar -xpf archive -C tar --numeric-owner --xattrs {options}; cd tar/tree\n{LIST}"
        );
        let (expected, found) = (without_atimes(listing), without_atimes(&sh(dir, &script)?));
        let (expected, found) = expected.zip(found).context("a listing has no root")?;
        let difference = expected.lines().zip(found.lines()).find(|(a, b)| a != b);
        ensure!(
            expected == found,
            "tar {options} differs at {difference:#?}"
        );
    }
    Ok(())
}

fn check_last_commit(dir: &Path, variant: &Variant) -> Result<()> {
    let script = match variant.mount.contains("data=journal") {
        true => {
            "[ $(exits 0 blksight cat image logged) = logged ]; [ ! -s errors ]
            [ -z \"$(debugfs -R 'cat logged' image)\" ]"
        }
        false => {
            "exits 2 blksight cat image logged; grep 'fsync log' errors; grep 'does not exist' errors"
        }
    };
    sh(dir, script)?;
    sh(
        dir,
        "exits 0 blksight cat before tree/short; [ ! -s errors ]",
    )
    .map(drop)
}

fn check_diff(dir: &Path, image: &Path) -> Result<()> {
    let events = sh(dir, "exits 1 blksight diff before image --json")?;
    // With the header that it lacks, each line must pass the schema of the daemon's events.
    let header =
        r#"{"v":1,"seq":1,"time":"2027-01-01T00:00:00.000000Z","disk":"a","fs":"ext4","txn":1,"#;
    for line in events.lines() {
        Event::parse_all((line.replacen('{', header, 1) + "\n").as_bytes())?;
    }
    let describe = |line| {
        let event: serde_json::Value = serde_json::from_str(line)?;
        let fields = ["event", "old_path", "path"].map(|key| event[key].as_str());
        Ok(Vec::from_iter(fields.into_iter().flatten()).join(" "))
    };
    let mut events = events.lines().map(describe).collect::<Result<Vec<_>>>()?;
    events.retain(|event| event != "file.create /logged");
    events.sort();
    ensure!(events.join("\n") == CHANGES, "{events:#?}");
    mounted(dir, image, || {
        let script = "exits 0 blksight diff before image /tree; exits 0 blksight diff before image /tree --read-all
            blksight extract before /text --to patched; exits 1 blksight diff before image /text --patch >changes
            grep 'binary files a/text/binary' changes; patch -d patched -p1 <changes
            diff -r -x binary patched/text mnt/text; umount mnt";
        sh(dir, script).map(drop)
    })
    .and_then(|status| (status == 0).then_some(()).context("mount failed"))
}
