//! A real Debian system with its root on a served disk.

use anyhow::{Context, Result, ensure};
use blksight_integration::{Listing, oracle};
use blksight_vm_images::{FileSystem, Guest, Kernel, Tools, Vm, host};

use crate::rig::{blksight, scratch};

const ENVIRONMENT: &str = "export PATH=/usr/sbin:/usr/bin HOME=/root LC_ALL=C; cd /tmp";

const DPKG: &str = "cd /var/cache/apt/archives
    dpkg --purge --force-depends git-man
    dpkg --install git-man_*.deb e2fsprogs_*.deb libc-bin_*.deb
    dpkg --verify git-man e2fsprogs";

const POSTGRESQL: &str = "runuser -u postgres -- sh -ec 'until pg_isready; do sleep 1; done
    pgbench --initialize --quiet; pgbench --no-vacuum --client 2 --transactions 200
    psql --command \"vacuum full\"'";
const TRANSACTIONS: &str =
    "runuser -u postgres -- sh -ec 'until pg_isready --quiet; do sleep 1; done
    psql --tuples-only --no-align --command \"select count(*) from pgbench_history\"'";

const GIT: &str =
    "git config --global user.name test; git config --global user.email test@localhost
    cp -a /usr/lib/systemd/system /srv/repo; cd /srv/repo
    git init --quiet; git add .; git commit --quiet --message first
    sed -i s/Unit/unit/ *.timer; git commit --quiet --all --message second
    git gc --quiet; git clone --quiet . ../clone";

/// What a container runtime does.
const OVERLAY: &str = "cd /srv; mkdir upper work merged
    mount -t overlay -o lowerdir=/etc,upperdir=upper,workdir=work overlay merged
    echo changed >>merged/passwd; rm -r merged/apt; mv merged/fstab merged/moved
    umount merged";

const MAINTENANCE: &str = "useradd --create-home someone; journalctl --sync --rotate; fstrim /";
const SNAPSHOT: &str = "btrfs subvolume snapshot -r / /srv/snapshot; btrfs scrub start -B /";

#[test]
#[ignore = "long"]
fn works_on_ext4() -> Result<()> {
    work(FileSystem::Ext4, "tune2fs -O encrypt -m 1 /dev/vda")
}

#[test]
#[ignore = "long"]
fn works_on_btrfs() -> Result<()> {
    work(FileSystem::Btrfs, SNAPSHOT)
}

fn sh(guest: &mut Guest, script: &str) -> Result<String> {
    guest.sh(&format!("{ENVIRONMENT}\n{script}"))
}

fn work(fs: FileSystem, own_maintenance: &str) -> Result<()> {
    let dir = scratch()?;
    let image = dir.path().join("debian.img");
    let vm = Vm::new(Kernel::Newest).memory_mib(1024).module("overlay");
    let vm = vm.install_debian(&image, fs)?;
    let first = blksight().ls(&image, &[])?;
    let daemon = blksight().serve(&image, &[])?;
    let mut guest = daemon.plug_into(vm).boot()?;

    for script in [DPKG, POSTGRESQL, GIT, OVERLAY, MAINTENANCE, own_maintenance] {
        sh(&mut guest, script)?;
    }
    guest.reboot_with("systemctl reboot")?;
    let count = sh(&mut guest, TRANSACTIONS)?;
    ensure!(count == "400", "PostgreSQL has {count} transactions");
    sh(&mut guest, "git -C /srv/clone fsck")?;
    let failed = sh(&mut guest, "systemctl --failed --no-legend")?;
    ensure!(failed.is_empty(), "some units failed:\n{failed}");
    let seen = Listing::from_guest(&mut guest, "/srv/clone")?;
    guest.power_off_with("systemctl poweroff")?;

    let report = daemon.stop()?;
    let last = blksight().ls(&image, &[])?;
    report.check_events_match(&first, &last)?;
    let created = report.named("file.create");
    let is_in_clone = |path: &str| path.starts_with("/srv/clone/");
    let reported = created.iter().filter_map(|event| event["path"].as_str());
    let reported = reported.filter(|path| is_in_clone(path)).count();
    ensure!(
        reported > seen.entries.len() / 2,
        "{reported} files of the clone"
    );
    // The newest checker rejects the stale free space that the host's mkfs.btrfs lists, and only
    // the newest kernel removes it.
    let tools = match Kernel::Newest.unless_overridden()? {
        Kernel::Newest => Tools::Newest,
        _ => Tools::Host,
    };
    oracle::fsck_with(tools, fs, &image)?;
    host::bytes(blksight().command("check")?.arg(&image))
        .context("check")
        .map(drop)
}
