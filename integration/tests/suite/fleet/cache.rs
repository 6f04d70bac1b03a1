//! Cache classes follow a guest's files. The cache is large enough that nothing is evicted, so each
//! class must contain exactly as much as the files that belong to it.

use anyhow::{Context, Result, ensure};
use blksight_integration::oracle;
use blksight_vm_images::{Disk, FileSystem, Guest, Kernel, wait_until};

use super::{Fleet, disk};
use crate::rig::{self, Subject};

const CLASSES: [(&str, &str); 4] = [
    ("skip", "path = '/skip/**'\npriority = 'bypass'"),
    ("vip", "uid = [1001]\npriority = 'high'"),
    ("www", "path = ['/srv/www/**']\npriority = 'high'"),
    ("big", "gid = 7\nmin_size = '1M'\npriority = 'low'"),
];

/// A script, and the KiB that `vip`, `www`, `big` and all other data then have in the cache.
type Step = (&'static str, [u64; 4]);

const PRELUDE: &str = "put() { dd if=/dev/urandom of=$1 bs=4k count=$(($2 / 4)) conv=notrunc; }";

const BEFORE_MOVING: &[Step] = &[
    ("put a 256; chown 1001 a", [256, 0, 0, 0]),
    (
        "mkdir -p skip srv/new/deep; put srv/new/deep/b 512",
        [256, 0, 0, 512],
    ),
    ("chown 1001 srv/new/deep/b", [768, 0, 0, 0]),
    ("chown 0 srv/new/deep/b", [256, 0, 0, 512]),
    ("mv srv/new srv/www", [256, 512, 0, 0]),
    ("put a 256", [256, 512, 0, 0]),
];

const AFTER_MOVING: &[Step] = &[
    ("mv srv old", [256, 0, 0, 512]),
    (
        "mkdir -p srv/www; ln old/www/deep/b srv/www/b",
        [256, 512, 0, 0],
    ),
    ("rm srv/www/b; chgrp 7 old/www/deep/b", [256, 0, 0, 512]),
    (
        "head -c 524288 /dev/urandom >>old/www/deep/b",
        [256, 0, 1024, 0],
    ),
    ("mv old skip", [256, 0, 0, 0]),
    ("rm a", [0, 0, 0, 0]),
    // Two files whose extents alternate on the disk, and then leave the cache.
    (
        "for i in $(seq 12); do for f in x y; do head -c 16384 /dev/urandom >>$f; sync; done; done",
        [0, 0, 0, 384],
    ),
    ("mv x y skip", [0, 0, 0, 0]),
    ("mv skip/x srv/www; mv skip/y .", [0, 0, 0, 0]),
];

/// Steps that move the blocks of both files.
fn moves(fs: FileSystem) -> &'static [Step] {
    match fs {
        FileSystem::Ext4 => &[],
        FileSystem::Btrfs => &[
            ("btrfs balance start --full-balance .", [256, 512, 0, 0]),
            (
                "btrfs subvolume snapshot . snapshot; touch a",
                [256, 512, 0, 0],
            ),
            ("btrfs balance start --full-balance .", [256, 512, 0, 0]),
            (
                "btrfs subvolume delete snapshot; btrfs filesystem sync .; btrfs subvolume sync .",
                [256, 512, 0, 0],
            ),
            (
                "cp --reflink=always a twin; chown 1001 twin",
                [256, 512, 0, 0],
            ),
            ("mv twin a", [256, 512, 0, 0]),
        ],
        FileSystem::F2fs => &[(
            r#"put filler 4096; sync; rm filler; sync
            place() { f2fs_io fiemap 0 1 $1; }
            a=$(place a) b=$(place srv/www/deep/b) sys=/sys/fs/f2fs/${dev#/dev/}
            echo 1 >$sys/gc_urgent_sleep_time; echo 1 >$sys/gc_urgent
            while [ "$(place a)" = "$a" ] || [ "$(place srv/www/deep/b)" = "$b" ]; do
                sleep 0.1; sync
            done
            echo 0 >$sys/gc_urgent"#,
            [256, 512, 0, 0],
        )],
    }
}

fn config(subjects: &[Subject], classes: &[(&str, &str)]) -> String {
    let mut config = "[cache]\nsize = '256M'\npath = 'cache'\n".to_owned();
    for Subject { fs, image, .. } in subjects {
        config += &disk(&fs.to_string(), image, &format!("tenant = '{fs}'"));
        for (name, keys) in classes {
            config += &format!("[[tenant.{fs}.cache_class]]\nname = '{name}'\n{keys}\n");
        }
    }
    config
}

fn figures(fleet: &Fleet, subject: &Subject, figure: &str) -> Result<[u64; 4]> {
    let status = fleet.status(&subject.fs.to_string())?;
    let of = |class: &str| {
        let number = status["cache"]["tenant_classes"][class][figure].as_u64();
        number.with_context(|| format!("no {figure} of {class} in {status}"))
    };
    Ok([of("vip")?, of("www")?, of("big")?, of("data")?])
}

fn cached(fleet: &Fleet, subject: &Subject) -> Result<[u64; 4]> {
    Ok(figures(fleet, subject, "bytes")?.map(|bytes| bytes >> 10))
}

fn follow(guest: &mut Guest, fleet: &Fleet, subject: &Subject) -> Result<()> {
    subject.mount(guest, "")?;
    let run = |guest: &mut Guest, steps: &[Step]| {
        steps.iter().try_for_each(|(script, expected)| {
            let device = &subject.device;
            subject.sh(guest, &format!("dev={device}; {PRELUDE}\n{script}\nsync"))?;
            let cached = cached(fleet, subject)?;
            ensure!(cached == *expected, "{cached:?} KiB after {script}");
            Ok(())
        })
    };
    run(guest, BEFORE_MOVING)?;
    run(guest, moves(subject.fs))?;

    let before = figures(fleet, subject, "hits")?;
    subject.sh(guest, "dd if=a of=/dev/null bs=256k iflag=direct")?;
    let hits = figures(fleet, subject, "hits")?[0] - before[0];
    ensure!(hits == 64, "{hits} blocks of 64 hit");
    run(guest, AFTER_MOVING)?;

    // The newest Btrfs may answer a direct read from the guest's page cache.
    guest.sh("echo 1 >/proc/sys/vm/drop_caches")?;
    let script = "dd if=srv/www/x of=/dev/null bs=4k count=24 iflag=direct";
    subject.sh(guest, script)?;
    let cached = wait_until("two more extents to be read ahead", || {
        Ok(Some(cached(fleet, subject)?).filter(|cached| cached[1] >= 96 + 32))
    })?;
    ensure!(
        cached[1] <= 192 && cached[3] == 0,
        "{cached:?} KiB were read"
    );
    subject.sh(guest, "dd if=y of=/dev/null bs=192k iflag=direct")?;
    Ok(())
}

#[test]
fn cache_classes_follow_files() -> Result<()> {
    let subjects = Subject::all()?;
    let fleet = Fleet::start(&config(&subjects, &CLASSES))?;
    let mut vm = rig::vm(Kernel::V6_12, &subjects).depends_on(fleet.process.health());
    for program in ["btrfs", "f2fs_io", "cp", "dd"] {
        vm = vm.program(program);
    }
    for subject in &subjects {
        vm = vm.disk(Disk::vhost_user(fleet.path(&subject.fs.to_string())));
    }
    let mut guest = vm.boot()?;
    rig::each(&subjects, |subject| follow(&mut guest, &fleet, subject))?;

    let mut classes = CLASSES;
    classes[1].1 = "path = '/y'\npriority = 'high'";
    fleet.write_config(&config(&subjects, &classes))?;
    let (status, said) = fleet.run("reload")?;
    ensure!(status == 0, "{said}");
    rig::each(&subjects, |subject| {
        let applied = wait_until("the new classes to apply to what is cached", || {
            Ok((cached(&fleet, subject)?[0] == 192).then_some(()))
        });
        applied.with_context(|| format!("with {:?} KiB cached", cached(&fleet, subject)))?;
        let status = fleet.status(&subject.fs.to_string())?;
        let metadata = &status["cache"]["tenant_classes"]["metadata"];
        let is_healthy = status["violations"] == 0 && status["volumes"][0]["state"] == "attached";
        ensure!(
            is_healthy && metadata["bytes"].as_u64() > Some(0),
            "{status}"
        );
        Ok(())
    })?;
    guest.power_off()
}

#[test]
#[ignore = "long"]
fn storm_through_a_small_cache_leaves_consistent_file_systems() -> Result<()> {
    let subjects = Subject::all()?;
    let serve = |it: &Subject| rig::blksight().serve(&it.image, &["--cache=2M", "--self-check"]);
    let daemons = rig::each(&subjects, serve)?;
    let mut guest = rig::plug(rig::vm(Kernel::V6_1, &subjects), &daemons).boot()?;
    let listings = rig::each(&subjects, |subject| {
        subject.mount(&mut guest, "")?;
        for round in 0..2 {
            subject.short_storm(&mut guest, round)?;
            guest.sh("sync; echo 3 >/proc/sys/vm/drop_caches")?;
        }
        subject.unmount(&mut guest)
    })?;
    guest.power_off()?;
    rig::each_with(
        &subjects,
        daemons.into_iter().zip(listings),
        |subject, (daemon, listing)| {
            let report = daemon.stop()?;
            report.check_healthy()?;
            ensure!(!report.log.contains("panicked"), "{}", report.log);
            oracle::fsck(subject.fs, &subject.image)?;
            rig::blksight()
                .ls(&subject.image, &[])?
                .check_against(&listing)
        },
    )
    .map(drop)
}
