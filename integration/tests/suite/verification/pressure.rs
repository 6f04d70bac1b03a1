//! Several writers at once on a disk that is full, and then a power cut.

use anyhow::{Result, ensure};
use blksight_vm_images::FileSystem::{Btrfs, Ext4, F2fs};
use blksight_vm_images::Kernel;

use crate::rig::{self, Subject, each, each_with};

/// Each writer runs into the end of the disk again and again, at another kind of operation.
const WRITERS: &str = r#"
writer() {
    set +e; mkdir -p $1; cd $1 || return
    for i in $(seq $2); do
        mkdir d$i; seq -f d$i/f%g 8 | xargs touch; setfattr -n user.a -v "$(seq 90)" d$i
        dd if=/dev/zero of=d$i/big bs=96k count=$((i * 7 % 13 + 1)); fallocate -l 700k d$i/room
        echo x | dd of=d$i/f1 bs=4k seek=$i conv=notrunc,fsync; ln d$i/big d$i/f2.link; ln -s big d$i/soft
        mv d$i/f3 d$((i - 1))/big; truncate -s 5000 d$i/room
        [ $((i % 4)) != 0 ] || rm -r d$((i - 2)) d$((i - 3))
    done
}"#;

#[test]
fn concurrent_writers_on_a_full_disk_raise_no_alarm() -> Result<()> {
    let format = |(index, fs)| match fs {
        Ext4 => Subject::format(index, fs, 24 << 20, &["-b", "4096", "-J", "size=4"]),
        Btrfs => Subject::format(index, fs, 32 << 20, &["--mixed"]),
        F2fs => Subject::format(index, fs, 80 << 20, &[]),
    };
    let subjects = rig::file_systems()?
        .into_iter()
        .enumerate()
        .map(format)
        .collect::<Result<Vec<_>>>()?;
    let daemons = rig::serve(&subjects)?;
    let vm = rig::plug(
        rig::vm(Kernel::V6_12, &subjects)
            .program("setfattr")
            .program("seq")
            .cpus(2),
        &daemons,
    );

    let mut guest = vm.boot()?;
    each(&subjects, |subject| {
        subject.mount(&mut guest, "")?;
        let fill = "mkdir a b c; dd if=/dev/zero of=spare bs=1M count=3; sync
            ! dd if=/dev/zero of=ballast bs=256k; sync; rm spare; sync";
        let errors = format!("/tmp/errors{}", subject.index);
        let run = format!(
            "for w in a b c; do writer $w 6 2>>{errors} & done; wait; grep -c 'No space' {errors}"
        );
        let full = subject.sh(&mut guest, &format!("{WRITERS}\n{fill}\n{run}"))?;
        ensure!(full.parse::<u64>()? > 0, "the disk was never full");
        subject.sh(&mut guest, "rm -r b c; sync; mkdir d e; sync")?;

        // They are watched at once, since Btrfs may soon have no room even to delete a file.
        let daemon = &daemons[subject.index];
        let earlier = daemon.events()?.len();
        let run = "for w in d e; do writer $w 9999 >/dev/null 2>&1 & done";
        subject.sh(&mut guest, &format!("{WRITERS}\n{run}"))?;
        daemon.wait_for("the writers to get going", |events| {
            guest.sh("sync").is_err() || events.len() > earlier + 10
        })
    })?;
    guest.kill();

    let mut guest = vm.boot()?;
    let listings = each(&subjects, |subject| {
        subject.mount(&mut guest, "")?;
        subject.sh(&mut guest, "rm -r ballast a; sync")?;
        subject.unmount(&mut guest)
    })?;
    guest.power_off()?;
    each_with(&subjects, daemons, |subject, daemon| {
        let (report, listing) = (daemon.stop()?, &listings[subject.index]);
        report.check_events_match(&subject.first_names()?, listing)?;
        report.check_self_checks(5)?;
        subject.check_image(listing)
    })
    .map(drop)
}
