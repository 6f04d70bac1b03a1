//! The commits that a real guest made.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{env, fmt, fs, mem};

use anyhow::{Result, ensure};
use blksight_introspect::{Tracker, TrackerOptions};
use blksight_pipeline::write_log;
use blksight_policies::Policies;
use blksight_vhost_blk::Op;
use blksight_vm_images::{Disk, Kernel, Vm, device};

use super::Plan;
use crate::memory::Memory;

/// Each `sync` ends a commit. Between them they make, change and remove every kind of structure.
const WORKLOAD: &str = r#"
long=$(printf '%0200d' 0)
mkdir a b a/deep a/deep/er wide; seq 5000 >a/text; echo small >b/small; : >b/empty
ln -s ../a/text b/short; ln -s "/$long" b/long; ln a/text b/hard; mkfifo b/pipe; mknod b/null c 1 3
setfattr -n user.one -v 1 b/small; setfattr -n user.two -v 22 b/small
for name in a/text b/empty; do setfattr -n user.long -v "$long" $name; setfattr -n user.more -v "x$long" $name; done
for i in $(seq 0 2 16); do dd if=/dev/urandom of=a/sparse bs=4096 count=1 seek=$i conv=notrunc 2>/dev/null; done
echo far | dd of=a/far bs=4096 seek=1500 2>/dev/null; echo farther | dd of=a/far bs=4096 seek=70000 2>/dev/null
(cd wide; seq -f "$long%g" 60 | xargs touch; seq -f name%g 20 | xargs touch)
sync
mv a/deep b/moved; mv b/small a/renamed; seq 900 >>a/text; chmod 600 a/sparse; chown 7:8 a/far
for i in $(seq 20 2 26); do dd if=/dev/urandom of=a/sparse bs=4096 count=1 seek=$i conv=notrunc 2>/dev/null; done
(cd wide; seq -f "$long%g" 61 70 | xargs touch; rm name1; touch name21)
mkdir a/one a/one/two; touch a/k1 a/k2 a/k3; seq 3000 >a/held; seq 3000 >a/held2; seq 3000 >a/doomed
sync
exec 3<a/held 4<a/held2; rm a/held a/held2 b/hard a/doomed; truncate -s 30000 a/sparse; rmdir b/moved/er
setfattr -x user.more b/empty; mv a/one b/one; mv a/k1 a/k4
sync
exec 3<&- 4<&-; rm a/far
sync
"#;

#[derive(Clone)]
pub(super) struct Write {
    pub(super) offset: u64,
    pub(super) data: Vec<u8>,
}

pub(super) struct Commit {
    variant: &'static str,
    number: usize,
    /// The disk just before the previous commit, and the write that made that one. Following it
    /// shows that the file system is mounted.
    pub(super) start: Memory,
    pub(super) previous: Option<Write>,
    /// Those since, of which the last commits.
    pub(super) writes: Vec<Write>,
    pub(super) before: Memory,
    pub(super) after: Memory,
}

impl Commit {
    /// The last of its writes that has this byte.
    pub(super) fn writer(&self, byte: u64) -> Option<usize> {
        self.writes.iter().rposition(|write| {
            (write.offset..write.offset + write.data.len() as u64).contains(&byte)
        })
    }
}

impl fmt::Display for Commit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "commit {} of {:?}", self.number, self.variant)
    }
}

pub(super) fn commits(plan: &Plan, scratch: &Path) -> Result<Vec<Commit>> {
    let dir = env::var_os("BLKSIGHT_RECORDINGS").map_or(scratch.into(), PathBuf::from);
    let path =
        |index: usize, what: &str| dir.join(format!("{}-{}-{index}.{what}", plan.fs, plan.size));
    if !path(0, "done").exists() {
        fs::create_dir_all(&dir)?;
        record(plan, &path)?;
        fs::write(path(0, "done"), "")?;
    }
    let mut commits = Vec::new();
    for (index, (variant, ..)) in plan.variants.iter().enumerate() {
        let found = split(variant, &path(index, "pristine"), &path(index, "log"))?;
        ensure!(
            found.len() >= 4,
            "{variant:?} made only {} commits",
            found.len()
        );
        commits.extend(found);
    }
    Ok(commits)
}

fn record(plan: &Plan, path: &dyn Fn(usize, &str) -> PathBuf) -> Result<()> {
    let mut vm = Vm::new(Kernel::V6_12)
        .since(Kernel::V6_1)
        .file_system(plan.fs)
        .module("quota_v2");
    vm = ["setfattr", "seq"]
        .into_iter()
        .chain(plan.programs.iter().copied())
        .fold(vm, Vm::program);
    for (index, (mkfs, ..)) in plan.variants.iter().enumerate() {
        let image = path(index, "img");
        plan.fs.create(
            &image,
            plan.size,
            &mkfs.split_whitespace().collect::<Vec<_>>(),
        )?;
        Memory::load(&image)?.save(&path(index, "pristine"))?;
        vm = vm.disk(Disk::recorded(image, path(index, "log")));
    }
    let mut guest = vm.boot()?;
    for (index, (_, options, script)) in plan.variants.iter().enumerate() {
        guest.mount(plan.fs, &device(index), "/mnt/0", options)?;
        guest.sh(&format!(
            "cd /mnt/0\n{WORKLOAD}\n{script}\ncd /; umount /mnt/0"
        ))?;
    }
    guest.power_off()
}

fn split(variant: &'static str, pristine: &Path, log: &Path) -> Result<Vec<Commit>> {
    let disk = Arc::new(Memory::load(pristine)?);
    let mut tracker = Tracker::start(disk.clone(), Policies::default(), TrackerOptions::default());
    tracker.settle();
    let (mut commits, mut writes) = (Vec::new(), Vec::new());
    let (mut start, mut previous, mut before) = (Memory::clone(&disk), None, Memory::clone(&disk));
    write_log::read(log, fs::metadata(pristine)?.len(), |logged| {
        if logged.op != Op::Write || logged.len == 0 {
            return Ok(());
        }
        let write = Write {
            offset: logged.offset,
            data: logged.data.into(),
        };
        let (count, without) = (tracker.counters().commits, Memory::clone(&disk));
        disk.submit_write(&mut tracker, write.offset, &write.data);
        writes.push(write.clone());
        if tracker.counters().commits > count {
            commits.push(Commit {
                variant,
                number: commits.len(),
                start: mem::replace(&mut start, without),
                previous: previous.replace(write),
                writes: mem::take(&mut writes),
                before: mem::replace(&mut before, Memory::clone(&disk)),
                after: Memory::clone(&disk),
            });
        }
        Ok(())
    })?;
    Ok(commits)
}
