//! Whatever an administrator may do to a healthy file system raises no alarm and fails no write.
//!
//! The cases are in the TOML files here. Each has a disk and a daemon of its own, and its script can
//! use the functions of `prelude.sh`. `BLKSIGHT_ONLY` names the cases to run, separated by commas.

use std::collections::BTreeMap;
use std::env;
use std::fs::{self, File};

use anyhow::{Context, Result, ensure};
use blksight_integration::{Daemon, Listing, oracle};
use blksight_vm_images::FileSystem::{self, Btrfs, Ext4, F2fs};
use blksight_vm_images::{Disk, Guest, Kernel, Output, Tools, Vm, device, host, sparse_file};
use serde::Deserialize;

use crate::rig::{self, Subject, blksight};

const CASES_PER_BOOT: usize = 24;
const FS_SIZE: u64 = 256 << 20;
/// There is room to grow.
const DISK_SIZE: u64 = 512 << 20;

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Case {
    #[serde(skip)]
    name: String,
    /// Whether `make test` runs it.
    quick: bool,
    /// The oldest and the newest kernel that can run it.
    since: Option<String>,
    until: Option<String>,
    /// Options for mkfs, and for the first mount.
    mkfs: String,
    mount: String,
    /// Runs in the root of the mounted file system, and leaves it mounted.
    script: String,
    /// Events that must come.
    gives: Vec<String>,
}

impl Case {
    fn runs_on(&self, kernel: Kernel) -> Result<bool> {
        let parse = |name: &Option<String>| name.as_deref().map_or(Ok(kernel), str::parse);
        Ok((parse(&self.since)?..=parse(&self.until)?).contains(&kernel))
    }
}

fn read(name: &str) -> Result<String> {
    let dir = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/suite/administration");
    Ok(fs::read_to_string(format!("{dir}/{name}"))?)
}

/// The programs that the scripts for a file system use.
fn programs(fs: FileSystem) -> &'static str {
    match fs {
        Ext4 => {
            "debugfs e2fsck e2image e2label e2undo e4defrag mke2fs quotacheck quotaoff quotaon \
             resize2fs tune2fs"
        }
        Btrfs => "btrfs btrfs-convert btrfs-select-super btrfstune mke2fs mkfs.btrfs",
        F2fs => "defrag.f2fs f2fs_io f2fslabel fsck.f2fs mkfs.f2fs resize.f2fs sload.f2fs",
    }
}

fn cases(kernel: Kernel, is_wanted: impl Fn(&Case) -> bool) -> Result<Vec<(FileSystem, Case)>> {
    let (only, mut cases) = (env::var("BLKSIGHT_ONLY").ok(), Vec::new());
    for fs in rig::file_systems()? {
        let text = read("all.toml")? + &read(&format!("{fs}.toml"))?;
        let table: BTreeMap<String, Case> = toml::from_str(&text)?;
        for (name, case) in table {
            let is_chosen = match &only {
                Some(names) => names.split(',').any(|wanted| wanted == name),
                None => is_wanted(&case),
            };
            if is_chosen && case.runs_on(kernel)? {
                cases.push((fs, Case { name, ..case }));
            }
        }
    }
    Ok(cases)
}

#[test]
fn quick_cases_on_the_newest_kernel() -> Result<()> {
    run(Kernel::Newest.unless_overridden()?, |case| case.quick)
}

#[test]
fn quick_cases_that_need_an_old_kernel() -> Result<()> {
    run(Kernel::V5_10, |case| case.quick && case.until.is_some())
}

#[test]
#[ignore = "long"]
fn other_cases() -> Result<()> {
    run(Kernel::Newest.unless_overridden()?, |case| !case.quick)
}

fn run(kernel: Kernel, is_wanted: impl Fn(&Case) -> bool) -> Result<()> {
    let cases = cases(kernel, is_wanted)?;
    let is_filtered = env::var_os("BLKSIGHT_FS").is_some();
    ensure!(
        is_filtered || !cases.is_empty(),
        "no such case runs on Linux {kernel}"
    );
    rig::all(
        cases
            .chunks(CASES_PER_BOOT)
            .map(|batch| boot(kernel, batch)),
    )
}

fn vm(kernel: Kernel, subjects: &[Subject]) -> Vm {
    let programs = subjects.iter().map(|subject| programs(subject.fs));
    let programs =
        programs.chain(["chattr fstrim fsfreeze fsverity mount setfattr setquota xfs_io"]);
    let mut programs: Vec<_> = programs.flat_map(str::split_whitespace).collect();
    programs.sort_unstable();
    programs.dedup();
    let vm = rig::vm(kernel, subjects)
        .only_on(kernel..=kernel)
        .suspendable()
        .tools(Tools::Newest)
        .program(env!("CARGO_BIN_EXE_ioctl"))
        .file_system(Ext4);
    let modules = [
        "aes_generic",
        "cbc",
        "cts",
        "ecb",
        "lz4",
        "quota_v2",
        "sha512_generic",
        "xts",
    ];
    let vm = modules.into_iter().fold(vm, Vm::module);
    programs.into_iter().fold(vm, Vm::program)
}

fn format(index: usize, fs: FileSystem, case: &Case) -> Result<Subject> {
    let options: Vec<_> = case.mkfs.split_whitespace().collect();
    let subject = Subject::format(index, fs, FS_SIZE, if fs == Btrfs { &[] } else { &options })?;
    if fs == Btrfs {
        // The newest checker rejects the stale free space that an older mkfs.btrfs lists.
        let mut mkfs = Tools::Newest.command("mkfs.btrfs")?;
        mkfs.args(["-qf", "-O", "^block-group-tree"]).args(&options);
        host::bytes(mkfs.arg(&subject.image))?;
    }
    let image = File::options().write(true).open(&subject.image)?;
    image.set_len(DISK_SIZE)?;
    Ok(subject)
}

fn boot(kernel: Kernel, cases: &[(FileSystem, Case)]) -> Result<()> {
    let subjects = cases.iter().enumerate();
    let subjects = subjects.map(|(index, (fs, case))| format(index, *fs, case));
    let subjects = subjects.collect::<Result<Vec<_>>>()?;
    let spare = subjects[0].path("spare");
    sparse_file(&spare, DISK_SIZE)?;
    let daemons = rig::serve(&subjects)?;
    let vm = rig::plug(vm(kernel, &subjects), &daemons).disk(Disk::plain(spare));
    let mut guest = vm.boot()?;
    guest.sh("ln -s /proc/mounts /etc/mtab")?;

    let spare = device(cases.len());
    let mut listings = Vec::new();
    for (subject, (_, case)) in subjects.iter().zip(cases) {
        let printed = guest.console().len();
        let output = guest.run(&script(subject, case, &spare)?);
        let output = output.with_context(|| format!("{} on {}", case.name, subject.fs))?;
        listings.push(conclude(&mut guest, subject, &output, printed));
    }
    guest.kill();

    let outcomes = subjects
        .iter()
        .zip(cases)
        .zip(daemons.into_iter().zip(listings));
    rig::all(outcomes.map(|((subject, (fs, case)), (daemon, listing))| {
        let result = check_outcome(subject, daemon, case, listing);
        result.with_context(|| format!("{} on {fs}, Linux {kernel}", case.name))
    }))
}

/// The case's script, with file operations before and after it.
fn script(subject: &Subject, case: &Case, spare: &str) -> Result<String> {
    let (fs, device, dir) = (subject.fs, &subject.device, &subject.mount_point);
    let (prelude, Case { mount, script, .. }) = (read("prelude.sh")?, case);
    Ok(format!(
        "fs={fs} dev={device} dir={dir} spare={spare}\n{prelude}\n\
         mkdir $dir; mount -t $fs -o defaults,{mount} $dev $dir; cd $dir; work\n\
         {script}\n\
         work; mkdir last; sync ."
    ))
}

/// Unmounts, and returns what the guest saw last. The script began after `printed` bytes of console.
fn conclude(
    guest: &mut Guest,
    subject: &Subject,
    output: &Output,
    printed: usize,
) -> Result<Listing> {
    let console = guest.console().split_off(printed);
    let errors = host::tail(&output.stderr);
    ensure!(
        output.status == 0,
        "the script failed:\n{errors}\n{console}"
    );
    ensure!(!console.contains("I/O error, dev"), "{console}");
    subject.unmount(guest)
}

fn check_outcome(
    subject: &Subject,
    daemon: Daemon,
    case: &Case,
    listing: Result<Listing>,
) -> Result<()> {
    let mut report = daemon.stop()?;
    let missing = case.gives.iter().find(|it| report.named(it).is_empty());
    let is_expected = |name: &str| case.gives.iter().any(|it| it == name);
    if is_expected("fs.damage") {
        report.mark_expected("fs.damage");
    }
    // An alarm says more than the failure that it causes in the guest.
    report.check_healthy()?;
    let listing = listing?;
    ensure!(missing.is_none(), "there was no {missing:?}");
    let created = report.named("file.create");
    let is_followed = created.iter().any(|event| event["path"] == "/last");
    ensure!(is_followed, "the last change was not reported");
    if !is_expected("fs.detach") {
        report.check_events_match(&subject.first_names()?, &listing)?;
    }
    oracle::fsck_with(Tools::Newest, subject.fs, &subject.image)?;
    blksight()
        .ls(&subject.image, &[])?
        .check_against(&listing)?;
    host::bytes(blksight().command("check")?.arg(&subject.image)).map(drop)
}
