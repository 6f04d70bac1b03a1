//! One guest fills the sources, and another finds the same in the results and goes on using them.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use blksight_integration::oracle;
use blksight_vm_images::FileSystem::{self, Btrfs, Ext4, F2fs};
use blksight_vm_images::{Disk, Guest, Kernel, Vm};
use rustix::fs::{CWD, FileType, Mode, mknodat};
use serde_json::{Value, json};

use super::{MIB, compare_with_grub, convert, find, noise, overwrite, refused, sh};
use crate::rig::{self, Subject, blksight, each, each_with};

/// `far` needs every height of node. `tail` gets something past its end once the guest has gone.
const FILL: &str = r#"mkdir -p d/e/f many acl flags; : >empty; echo short >short; seq 60 >longer; seq 800 >d/page
    seq 60000 >large; ln large d/e/hard; ln large d/hard; ln short d/short
    ln -s short near; ln -s $(printf %0100d 1) longer-link; ln -s $(printf %04000d 2) longest-link
    mknod null c 1 3; mknod wide b 300 70000; mkfifo fifo; ln fifo d/fifo
    printf '%05000d end of the tail' 0 >tail; : >$(printf %0255d 3); : >$(printf 'bad\377name\303\251')
    xfs_io -f -c 'pwrite -S 1 0 5' -c 'pwrite -S 2 5m 9k' -c 'pwrite -S 3 5g 4k' -c 'pwrite -S 4 9g 1' far
    xfs_io -f -c 'pwrite 8k 1' -c 'truncate 99999' holes; truncate -s 100 blank
    (cd many; seq 250 | sed "s/^/a-rather-longer-name-/;/7$/s/$/$(printf %0200d 0)/" | xargs touch)
    chown 70000:80000 large; chown -h 5:6 near; chmod 4711 large; chmod 1777 d; chmod 0 empty
    /usr/bin/touch -m -d '1931-02-03 04:05:06.123456789' short; /usr/bin/touch -a -d '2400-01-01 00:00:00.5' large
    list=0x0200000001000700ffffffff020005007011010004000500ffffffff080004000500000010000500ffffffff20000000ffffffff
    setfattr --restore=- <<END
# file: acl
system.posix_acl_access=$list
system.posix_acl_default=$list

# file: large
user.empty
security.label="a"
trusted.long="$(printf %03000d 4)"

# file: d
user.a="b"

# file: null
trusted.b="c"
END
    : >acl/inherited; : >flags/i; : >flags/a; mkdir flags/d; chattr +i flags/i; chattr +aAdS flags/a; chattr +D flags/d"#;

/// The space had contents before it was set aside.
const UNWRITTEN: &str = "xfs_io -f -c 'pwrite 0 1m' -c fsync -c 'truncate 0' -c fsync -c 'falloc 0 1m' \
    -c 'pwrite 12k 5k' -c 'falloc -k 1m 4m' unwritten; xfs_io -f -c 'pwrite 0 9' -c 'falloc -k 0 64k' begun";

const EXT4: &str = r#"mkdir project; chattr +P -p 77 project; : >project/f; chattr +T d
    setfattr -n user.in-an-inode -v "$(printf %04100d 5)" longer"#;

/// `tail` must have no checksums, since its block is changed.
const BTRFS: &str = "btrfs -q subvolume create sub; seq 3000 >sub/file; sync
    xfs_io -f -c 'reflink large 0 0 128k' -c 'reflink large 8k 128k 64k' -c 'pwrite 40k 4k' twin
    xfs_io -c 'pwrite 200k 8k' -c 'fpunch 256k 12k' large; : >nocow; chattr +C nocow; seq 2000 >>nocow
    mv tail summed; : >tail; chattr +C tail; cat summed >>tail; rm summed
    for codec in zlib lzo zstd; do
        mkdir $codec; mount -o remount,compress=$codec $PWD
        seq 70000 >$codec/packed; seq 400 >$codec/inline; yes | head -c 9000 >$codec/shrunk; sync
        truncate -s 3000 $codec/shrunk; xfs_io -c 'fpunch 64k 8k' $codec/packed
        xfs_io -d -c 'pwrite 140k 4k' $codec/packed
    done; mount -o remount,compress=no $PWD";

/// Each name is looked up before any directory is read, which only the right hash allows.
const LIST: &str = r#"xargs -0 stat -c '%n %F %a %u:%g %t:%T %x %y %z %w' <names
    find . ! -type d -printf '%p %s %n %l\n' -o -print | sort; find . -samefile large | sort
    find . -type f -size +0 ! -name far -print0 | sort -z | xargs -0 md5sum
    for at in 0 1280 1282 1283 1310720 2359296; do echo "pread -v $((at * 4096)) 1100"; done | xfs_io -r far | grep '^[0-9a-f]*:' | md5sum
    getfattr -RPhd -m - -e hex . | awk '/^#/ { file = $3; next } NF { print file, $0 }' | sort
    lsattr -d flags/* | tr -d eN-; [ ! -e project ] || lsattr -pd project project/f | tr -d eN-"#;

/// The bytes past the end of a file must read as zeros when the file grows.
const GROW: &str = "truncate -s 8K tail; cmp -i 5016:0 -n 3176 tail /dev/zero
    if [ -e unwritten ]; then
        [ $(stat -c %b unwritten) -ge 10240 ]; truncate -s 5M unwritten; cmp -i 1M:0 -n 4M unwritten /dev/zero
    fi";

const LVM: &str = "mkdir -p /etc/lvm /run/lock
    echo 'activation { udev_sync = 0 udev_rules = 0 monitoring = 0 }
        devices { obtain_device_list_from_udev = 0 } backup { backup = 0 archive = 0 }' >/etc/lvm/lvm.conf";
const LOGICAL: &str = "/dev/vg/data";

/// Sources that are refused: how they are made, and each cause with the file that it must name.
type RefusedSource = (
    FileSystem,
    &'static str,
    &'static str,
    &'static [(&'static str, &'static str)],
);

#[rustfmt::skip]
const REFUSED: [RefusedSource; 4] = [
    (Ext4, "-b 4096 -O encrypt,verity,casefold,ea_inode",
     "mkdir secret folded; xfs_io -c set_encpolicy secret; chattr +F folded; seq 9999 >sealed; fsverity enable sealed
      : >heavy; setfattr -n user.a -v $(printf %05000d 0) heavy; cd; umount $OLDPWD",
     &[("casefold", "/folded"), ("encrypted", "/secret"), ("verity", "/sealed"), ("xattr-size", "/heavy")]),
    (Btrfs, "",
     "btrfs -q subvolume create sub; btrfs -q subvolume snapshot sub copy; btrfs subvolume set-default sub
      btrfs quota enable .; cd; umount $OLDPWD",
     &[("default-subvolume", ""), ("quota", ""), ("snapshot", "/copy")]),
    (Ext4, "-b 4096", "xfs_io -f -c fsync file", &[("dirty", "")]),
    (Btrfs, "", "sync; xfs_io -f -c 'pwrite 0 1' -c fsync file", &[("dirty", "")]),
];

fn vm(kernel: Kernel, subjects: &[Subject]) -> Vm {
    let programs = "stat xargs cmp getfattr lsattr xfs_io lvm".split(' ');
    programs
        .fold(rig::vm(kernel, subjects), Vm::program)
        .module("dm_mod")
}

fn words(text: &str) -> Vec<&str> {
    text.split_whitespace().collect()
}

#[test]
fn guest_finds_the_same_files_and_goes_on_using_them() -> Result<()> {
    let mut kernels = [Kernel::V6_1, Kernel::V6_12];
    if std::env::var_os("BLKSIGHT_SWAP_KERNELS").is_some() {
        kernels.reverse();
    }
    // The formatting, the further script, and the options of the conversion.
    #[rustfmt::skip]
    let cases = [
        (Ext4, "-b 4096 -O inline_data,ea_inode,project,bigalloc -C 16K -N 3000", [UNWRITTEN, EXT4], ""),
        (Btrfs, "", [UNWRITTEN, BTRFS], ""),
        (Ext4, "-t ext3 -b 4096 -I 128", ["", ""], "--volume vg/data --no-extra-attr"),
    ];
    let formats = cases
        .iter()
        .map(|it| (it.0, it.1))
        .chain(REFUSED.map(|it| (it.0, it.1)));
    let format = |(index, (fs, options))| Subject::format(index, fs, 160 * MIB, &words(options));
    let mut subjects = formats
        .enumerate()
        .map(format)
        .collect::<Result<Vec<_>>>()?;

    let programs = "touch chattr setfattr btrfs fsverity mke2fs".split(' ');
    let first = programs
        .fold(vm(kernels[0], &subjects), Vm::program)
        .module("quota_v2")
        .module("utf8data")
        .since(Kernel::V6_1);
    let mut guest = subjects
        .iter()
        .fold(first, |vm, it| vm.disk(Disk::plain(&it.image)))
        .boot()?;
    let unfit = subjects.split_off(cases.len());
    // The logical volume's second half is before its first on the disk.
    let disk = std::mem::replace(&mut subjects[2].device, LOGICAL.into());
    guest.sh(&format!(
        "{LVM}; lvm vgcreate -y vg {disk}; lvm lvcreate -y -n data -l 10 vg {disk}:28-37
        lvm lvextend -l +26 vg/data {disk}:0-25; mke2fs -q {} {LOGICAL}",
        cases[2].1
    ))?;
    let before = each_with(&subjects, &cases, |subject, (.., [one, other], _)| {
        subject.mount(&mut guest, "")?;
        subject.sh(
            &mut guest,
            &[FILL, one, other, "find . -print0 >names"].join("\n"),
        )?;
        guest.sh(&format!("umount {}", subject.mount_point))?;
        list(subject, &mut guest)
    })?;
    each_with(&unfit, REFUSED, |subject, (.., script, _)| {
        subject.mount_without_timer(&mut guest)?;
        subject.sh(&mut guest, script)
    })?;
    guest.kill();
    each_with(&unfit, REFUSED, |subject, (.., causes)| {
        expect_causes(&refused(&subject.image, &["--yes"], "refused")?, causes)
    })?;

    let plans = each_with(&subjects, &cases, |subject, (.., options)| {
        const END: &[u8] = b" end of the tail";
        for at in find(&subject.image, END)? {
            overwrite(&subject.image, at + END.len() as u64, b"not zeros")?;
        }
        let plan = convert(&subject.image, &words(options))?;
        check(subject).map(|()| plan)
    })?;
    let notes = |plan: &Value| plan["notes"].as_array().cloned().unwrap_or_default();
    expect_causes(&notes(&plans[0]), &[("flag", "/d")])?;
    expect_causes(
        &notes(&plans[1]),
        &[
            ("compressed", "/zstd/packed"),
            ("data-checksums", ""),
            ("flag", "/nocow"),
            ("subvolume", "/sub"),
        ],
    )?;
    subjects.push(scattered(subjects.len())?);
    subjects.iter_mut().for_each(|subject| subject.fs = F2fs);
    use_results(kernels[1], &subjects, before)
}

fn use_results(kernel: Kernel, subjects: &[Subject], before: Vec<String>) -> Result<()> {
    let serve = |subject: &Subject| blksight().serve(&subject.image, &[]);
    let daemons = each(subjects, serve)?;
    let mut guest = rig::plug(vm(kernel, subjects).module("quota_v2"), &daemons).boot()?;
    guest.sh(&format!("{LVM}; lvm vgchange -ay"))?;
    let (scattered, filled) = subjects.split_last().context("no subjects")?;
    each_with(filled, before, |subject, before| {
        let after = list(subject, &mut guest)?;
        let difference = before.lines().zip(after.lines()).find(|(a, b)| a != b);
        ensure!(before == after, "the listings differ at {difference:#?}");
        subject.mount(&mut guest, "")?;
        // The storm expects to be allowed everything.
        subject.sh(
            &mut guest,
            &format!("{GROW}\nxfs_io -r -c 'chattr -ia' flags/i flags/a; rm -rf far project"),
        )?;
        if subject.index < 2 {
            subject.short_storm(&mut guest, 0)?;
        }
        guest.sh(&format!("umount {}", subject.mount_point))
    })?;
    // Without the reuse of gaps, nothing but cleaning can find room for this.
    scattered.mount(&mut guest, "mode=lfs")?;
    let script = format!(
        "[ -S socket ]; dd if=/dev/zero of=rest bs=1M conv=fsync 2>&1 | grep 'No space'
        xfs_io -c 'truncate 16m' -c 'pwrite -R -b 64k 0 16m' -c fsync rest
        [ $(cat /sys/fs/f2fs/{}/moved_blocks_foreground) -gt 0 ]; cd; umount $OLDPWD",
        scattered.device.trim_start_matches("/dev/")
    );
    scattered.sh(&mut guest, &script)?;
    ensure!(!guest.console().contains("F2FS"), "{}", guest.console());
    guest.power_off()?;
    each_with(subjects, daemons, |subject, daemon| {
        daemon.stop()?.check_healthy()?;
        check(subject)
    })?;
    compare_with_grub(&scattered.image, &scattered.path("tree"), "comb")
}

fn list(subject: &Subject, guest: &mut Guest) -> Result<String> {
    subject.mount(guest, "ro")?;
    let listing = guest.bytes(&format!(
        "cd {}\n{LIST}\ncd; umount $OLDPWD",
        subject.mount_point
    ))?;
    let listing = String::from_utf8_lossy(&listing).into_owned();
    for proof in [
        "./acl/inherited system.posix_acl_access",
        "12c:11170",
        "i flags/i",
    ] {
        ensure!(
            listing.contains(proof.trim_start_matches("./")),
            "the listing lacks {proof}"
        );
    }
    Ok(listing)
}

fn check(subject: &Subject) -> Result<()> {
    if subject.device != LOGICAL {
        return oracle::fsck(F2fs, &subject.image);
    }
    let (disk, mut bytes) = (fs::read(&subject.image)?, Vec::new());
    let volumes = blksight().inspect(&subject.image)?;
    for extent in volumes[0]["extents"].as_array().context("no extents")? {
        let [offset, size]: [usize; 2] =
            serde_json::from_value(json!([extent["offset"], extent["size"]]))?;
        bytes.extend_from_slice(&disk[offset..][..size]);
    }
    fs::write(subject.path("volume"), bytes)?;
    oracle::fsck(F2fs, &subject.path("volume"))
}

fn expect_causes(lines: &[Value], expected: &[(&str, &str)]) -> Result<()> {
    let pair = |line| -> (&str, &str) {
        let line: &Value = line;
        (
            line["cause"].as_str().unwrap_or(""),
            line["paths"][0].as_str().unwrap_or(""),
        )
    };
    let mut found: Vec<_> = lines.iter().map(pair).collect();
    found.sort_unstable();
    ensure!(found == expected, "{found:?} in place of {expected:?}");
    Ok(())
}

/// A result whose source had data in every segment, so that the converter had to clear some.
fn scattered(index: usize) -> Result<Subject> {
    let subject = Subject::format(index, Ext4, 96 * MIB, &[])?;
    let (tree, image): (_, &Path) = (subject.path("tree"), &subject.image);
    fs::create_dir(&tree)?;
    // No program in the guest makes one.
    mknodat(CWD, tree.join("socket"), FileType::Socket, Mode::RUSR, 0)?;
    fs::write(tree.join("comb"), noise(3, MIB + 4096)?.repeat(85))?;
    sh(
        "mke2fs -qF -t ext4 -b 4096 -N 64 -J size=4 -d $2 $1
        for at in $(seq 24 128 21900); do echo punch comb $at $((at + 103)); done | debugfs -w -f - $1
        debugfs -R \"dump comb $2/comb\" $1",
        &[image, &tree],
    )?;
    let plan = convert(image, &["--no-extra-attr"])?;
    let [moved, kept] = ["moved_bytes", "kept_bytes"].map(|name| plan[name].as_u64());
    ensure!(moved > Some(8 * MIB) && kept > Some(2 * MIB), "{plan}");
    oracle::fsck(F2fs, image)?;
    compare_with_grub(image, &tree, "comb")?;
    Ok(subject)
}
