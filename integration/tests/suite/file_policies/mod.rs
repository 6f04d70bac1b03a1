//! Protect, shred and reclaim, under real guests.
//!
//! With `BLKSIGHT_ROUNDS`, they run on further variants and on Linux 6.1 too, and the storm has that
//! many power cuts.

mod erasure;
mod needed;
mod protect;
mod storm;

use std::env;

use anyhow::Result;
use blksight_integration::{Daemon, Event};
use blksight_vm_images::{Disk, FileSystem, Guest, Kernel, Vm};

use crate::rig::{self, Subject};

/// A file system, the options for its mkfs, and those for mount.
type Variant = (FileSystem, &'static str, &'static str);

fn rounds() -> Result<Option<usize>> {
    let rounds = env::var("BLKSIGHT_ROUNDS").ok();
    Ok(rounds.map(|rounds| rounds.parse()).transpose()?)
}

fn on_each_kernel(test: impl Fn(Kernel) -> Result<()>) -> Result<()> {
    test(Kernel::V6_12)?;
    rounds()?.map_or(Ok(()), |_| test(Kernel::V6_1))
}

/// Those of `usual` that are asked for, and in a long run those of `further` too.
fn variants(usual: &[Variant], further: &[Variant]) -> Result<Vec<Variant>> {
    let (chosen, further) = (rig::file_systems()?, rounds()?.map(|_| further));
    let all = usual.iter().chain(further.unwrap_or_default());
    Ok(all.filter(|it| chosen.contains(&it.0)).copied().collect())
}

/// A disk with its daemon.
struct Served {
    subject: Subject,
    variant: Variant,
    daemon: Daemon,
}

impl Served {
    fn new(index: usize, variant: Variant, mib: u64, options: &str) -> Result<Self> {
        let mkfs: Vec<_> = variant.1.split_whitespace().collect();
        let subject = Subject::format(index, variant.0, mib << 20, &mkfs)?;
        let options: Vec<_> = options.split_whitespace().collect();
        Ok(Self {
            daemon: rig::blksight().serve(&subject.image, &options)?,
            subject,
            variant,
        })
    }

    /// No timer starts a commit, and the guest trims nothing.
    fn mount(&self, guest: &mut Guest) -> Result<()> {
        let quiet = match self.subject.fs {
            FileSystem::Ext4 | FileSystem::Btrfs => "commit=300",
            FileSystem::F2fs => "background_gc=on",
        };
        let options = format!("{quiet},nodiscard,{}", self.variant.2);
        self.subject.mount(guest, &options)
    }

    /// The script can use `commit N`, and `move FILE`, which has the file system move its blocks.
    fn sh(&self, guest: &mut Guest, script: &str) -> Result<String> {
        let mover = match self.subject.fs {
            FileSystem::Ext4 => "ln -sf /proc/mounts /etc/mtab; e4defrag $1",
            FileSystem::Btrfs => "btrfs balance start -d .",
            FileSystem::F2fs => {
                "seq 700000 >filler; sync -f .; rm filler; sync -f .
                echo 1 >$sys/gc_urgent_sleep_time; echo 1 >$sys/gc_urgent
                until [ \"$(filefrag -v $1)\" != \"$was\" ]; do sleep 0.1; sync -f .; done
                echo 0 >$sys/gc_urgent"
            }
        };
        let sys = self.subject.device.replace("/dev", "/sys/fs/f2fs");
        let script = format!(
            "dev={} sys={sys}
            commit() {{ for i in $(seq $1); do mktemp -p . >/dev/null; sync -f .; done; }}
            move() {{
                was=$(filefrag -v $1 || true); {mover}; sync -f .
            }}
            {script}",
            self.subject.device
        );
        self.subject.sh(guest, &script)
    }

    /// Kills the daemon and starts another. Returns the events of the one that died.
    fn crash(self) -> Result<(Vec<Event>, Self)> {
        self.daemon.kill()?;
        let (report, daemon) = self.daemon.restart_after_kill()?;
        report.check_healthy()?;
        Ok((report.events, Self { daemon, ..self }))
    }
}

fn vm<'a>(kernel: Kernel, disks: impl IntoIterator<Item = &'a Served>) -> Vm {
    let programs = ["btrfs", "e4defrag", "filefrag", "setfattr"];
    let vm = programs.into_iter().fold(Vm::new(kernel), Vm::program);
    let vm = vm.program(env!("CARGO_BIN_EXE_churn"));
    disks.into_iter().fold(vm.module("lz4_compress"), |vm, it| {
        let disk = Disk::vhost_user(it.daemon.socket()).reconnecting();
        vm.file_system(it.subject.fs).disk(disk)
    })
}
