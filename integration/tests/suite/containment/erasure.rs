//! When the eraser may write, tested with a commit that deletes one file.

mod health;
mod needed;

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::{Context, Result, ensure};
use blksight_integration::Blksight;
use blksight_introspect::{
    DetachReason, Device, DiskOffset, HeldRequest, Op, Tracker, TrackerOptions,
};
use blksight_policies::{Backing, Eraser, Erasure, EventStream, Globs, Policies, WhenFull};
use blksight_vm_images::{host, wait_until};
use serde_json::json;

use super::commits::Sample;
use super::run;
use crate::driver::{BLOCK, Driver, Write};
use crate::fleet::{Fleet, disk};
use crate::rig::{blksight, scratch};

const BLOCKS: usize = 8;
const SHRED: &str = "shred = ['/secret']";

/// Its commit deletes `/secret`, and does `more`.
fn sample(more: &str) -> Result<Sample> {
    let dir = scratch()?;
    let content = dir.path().join("content");
    fs::write(&content, [b'S'; BLOCKS * BLOCK])?;
    let before = format!("write {} secret\nmkdir other", content.display());
    Sample::new(16, "", &before, &format!("rm secret\n{more}"))
}

/// Where an image has blocks of the secret.
fn secrets(image: &Path) -> Result<Vec<u64>> {
    let bytes = fs::read(image)?;
    let blocks = (0..).step_by(BLOCK).zip(bytes.chunks(BLOCK));
    let secret = blocks.filter(|(_, block)| *block == [b'S'; BLOCK]);
    Ok(secret.map(|(offset, _)| offset).collect())
}

fn new_data(offset: u64) -> [Write; 1] {
    let data = vec![b'N'; BLOCK];
    [Write { offset, data }]
}

fn serve(image: &Path, more: &str) -> Result<(Fleet, Driver)> {
    let fleet = Fleet::start(&disk("a", image, more))?;
    fleet.wait_for_state("a", "attached")?;
    let driver = fleet.driver("a")?;
    Ok((fleet, driver))
}

/// Ext4 does this with `data=writeback`.
#[test]
fn block_that_is_reused_before_the_commit_is_spared() -> Result<()> {
    let sample = sample("")?;
    let image = sample.image("a")?;
    let (fleet, mut driver) = serve(&image, "")?;
    fleet.write_config(&disk("a", &image, &format!("{SHRED}\nreclaim = true")))?;
    fleet.run("reload")?;
    let reused = new_data(secrets(&image)?[3]);
    [sample.log(), &reused, sample.commit(), sample.checkpoint()]
        .into_iter()
        .try_for_each(|it| driver.write(it))?;
    let done = json!({ "event": "shred.done", "bytes": (BLOCKS - 1) * BLOCK, "remaining": BLOCK });
    fleet.wait_for("events", &done)?;
    ensure!(secrets(&image)?.is_empty());
    assert_eq!(driver.read(reused[0].offset)?, reused[0].data);

    // What is listed cannot be trusted once writes may go unseen.
    ensure!(fleet.process.terminate()?.success());
    let pending = format!("pending_file = {:?}", fleet.path("a.shred"));
    let (next, _) = serve(&image, &pending)?;
    next.wait_for("events", &json!({ "event": "shred.lost", "bytes": BLOCK }))?;
    ensure!(!fleet.path("a.shred").exists());
    Ok(())
}

#[test]
fn qcow2_image_is_shredded_in_place() -> Result<()> {
    let sample = sample("")?;
    let raw = sample.image("a")?;
    let image = raw.with_extension("qcow2");
    run(&format!(
        "qemu-img convert -O qcow2 {} {}",
        raw.display(),
        image.display()
    ))?;
    assert_eq!(secrets(&image)?.len(), BLOCKS);
    let (fleet, mut driver) = serve(&image, &format!("{SHRED}\nformat = 'qcow2'"))?;
    driver.write(&sample.synced())?;
    fleet.wait_for("events", &json!({ "event": "shred.done", "remaining": 0 }))?;
    ensure!(fleet.process.terminate()?.success());
    ensure!(secrets(&image)?.is_empty());
    run(&format!("qemu-img check {}", image.display())).map(drop)
}

#[test]
fn nothing_is_erased_after_damage_or_while_blind() -> Result<()> {
    let (damaging, valid) = (sample("sif other links_count 9")?, sample("")?);
    for (sample, more, sign) in [
        (&damaging, "verify = 'alarm'", "shred.lost"),
        (&damaging, "verify = 'enforce'", "violation"),
        (&valid, "transaction_limit = 1", "shred.lost"),
        (&damaging, "verify = 'off'", "shred.lost"),
    ] {
        let image = sample.image("a")?;
        let (fleet, mut driver) = serve(&image, &format!("{SHRED}\nreclaim = true\n{more}"))?;
        assert_eq!(driver.write(&sample.synced()).is_err(), sign == "violation");
        fleet.wait_for("events", &json!({ "event": sign }))?;
        // The daemon finishes the erases that are due before it exits.
        ensure!(fleet.process.terminate()?.success());
        assert_eq!(secrets(&image)?.len(), BLOCKS, "with {more}");
    }
    Ok(())
}

#[test]
fn bad_settings_and_foreign_files_are_refused() -> Result<()> {
    let image = Sample::small().and_then(|sample| Ok((sample.image("a")?, sample)))?;
    let (image, before) = (&image.0, fs::read(&image.0)?);
    let later = image.with_extension("shred");
    fs::write(&later, "{\"format\":\"blksight-shred\",\"version\":2}\n")?;
    let pending = |path: &PathBuf| format!("--shred /a --pending-file {}", path.display());
    for (options, complaint) in [
        (pending(image), "another kind of file"),
        (pending(&later), "version 2"),
        ("--shred /a --shred-passes 0".into(), "from 1 to 100"),
        ("--shred /a --shred-deadline 90".into(), "is not a duration"),
        ("--shred a".into(), "can match no path"),
        ("--reclaim --read-only".into(), "read_only"),
        ("--reclaim --no-introspect".into(), "need introspection"),
        ("--protect /a --verify=off".into(), "no effect"),
    ] {
        let options: Vec<_> = options.split(' ').collect();
        let error = blksight().serve(image, &options).err();
        let error = format!("{:#}", error.context("it is served")?);
        ensure!(error.contains(complaint), "{error}");
    }
    ensure!(fs::read(image)? == before && later.exists());
    Ok(())
}

#[test]
fn example_policy_refuses_a_setuid_file() -> Result<()> {
    let example = Blksight::at(env!("CARGO_BIN_EXE_example-no-setuid"));
    for (mode, is_refused) in [("0100755", false), ("0104755", true)] {
        let change = format!("sif tool mode {mode}");
        let sample = Sample::new(16, "", "write /dev/null tool", &change)?;
        let daemon = example.serve(&sample.image("a")?, &[])?;
        let outcome = Driver::connect(&daemon.socket())?.write(sample.all());
        let report = daemon.stop()?;
        let violation = json!({ "policy": "no-setuid", "path": "/tool", "action": "refused" });
        let is_reported = report.events.iter().any(|it| it.matches(&violation));
        let seen = [outcome.is_err(), is_reported, !sample.is_committed_on("a")?];
        assert_eq!(seen, [is_refused; 3]);
    }
    Ok(())
}

#[derive(Debug, PartialEq)]
enum Call {
    Flush,
    Random,
    Zeros,
    Discard,
}

/// A disk in memory. Each call by the eraser is announced, and then waits for permission.
struct SteppedDisk {
    bytes: Mutex<Vec<u8>>,
    calls: SyncSender<Call>,
    permits: Mutex<Receiver<()>>,
}

impl SteppedDisk {
    fn step(&self, call: Call) -> io::Result<()> {
        // Once the test has dropped its channels, every call goes ahead.
        let _ = self.calls.send(call);
        let _ = self.permits.lock().unwrap().recv();
        Ok(())
    }

    fn with<T>(&self, offset: u64, len: usize, work: impl FnOnce(&mut [u8]) -> T) -> T {
        work(&mut self.bytes.lock().unwrap()[usize::try_from(offset).unwrap()..][..len])
    }
}

impl Device for SteppedDisk {
    fn size(&self) -> u64 {
        self.bytes.lock().unwrap().len() as u64
    }

    fn read_at(&self, buf: &mut [u8], offset: DiskOffset) -> io::Result<()> {
        self.with(offset.0, buf.len(), |bytes| buf.copy_from_slice(bytes));
        Ok(())
    }
}

impl Backing for SteppedDisk {
    fn overwrite(&self, pattern: &[u8], offset: u64) -> io::Result<()> {
        let is_zero = pattern.iter().all(|byte| *byte == 0);
        self.step(if is_zero { Call::Zeros } else { Call::Random })?;
        self.with(offset, pattern.len(), |it| it.copy_from_slice(pattern));
        Ok(())
    }

    fn discard(&self, bytes: Range<u64>) -> io::Result<()> {
        self.step(Call::Discard)?;
        let len = usize::try_from(bytes.end - bytes.start).unwrap();
        self.with(bytes.start, len, |bytes| bytes.fill(0));
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        self.step(Call::Flush)
    }

    fn is_shared(&self) -> bool {
        false
    }
}

struct Request<'a>(&'a SteppedDisk, &'a Write);

impl HeldRequest for Request<'_> {
    fn op(&self) -> Op {
        Op::Write
    }

    fn offset(&self) -> DiskOffset {
        DiskOffset(self.1.offset)
    }

    fn len(&self) -> u64 {
        BLOCK as u64
    }

    fn data(&self) -> &[u8] {
        &self.1.data
    }

    fn execute(&mut self) -> io::Result<()> {
        (self.0).with(self.1.offset, BLOCK, |it| it.copy_from_slice(&self.1.data));
        Ok(())
    }

    fn refuse(&mut self) {
        panic!("a write is refused");
    }
}

fn submit(tracker: &mut Tracker, disk: &SteppedDisk, writes: &[Write]) {
    for mut request in writes.iter().map(|write| Request(disk, write)) {
        let peek = |at, buf: &mut [u8]| request.peek(at, buf);
        match (tracker.gate()).holds(Op::Write, request.offset(), request.len(), &peek) {
            true => tracker.handle(&mut request),
            false => request.execute().unwrap(),
        }
    }
}

/// Shreds and reclaims `/secret` on a copy of `image`. Also returns the channels that announce the
/// eraser's calls and let each go ahead.
fn follow(image: &Path) -> Result<(Tracker, Arc<SteppedDisk>, Eraser, CallControl)> {
    follow_with(image, Erasure::default())
}

fn follow_with(
    image: &Path,
    mut erasure: Erasure,
) -> Result<(Tracker, Arc<SteppedDisk>, Eraser, CallControl)> {
    let ((announce, announced), (permit, permits)) = (sync_channel(0), sync_channel(0));
    let disk = Arc::new(SteppedDisk {
        bytes: Mutex::new(fs::read(image)?),
        calls: announce,
        permits: Mutex::new(permits),
    });
    let events = EventStream::start(io::sink(), WhenFull::Drop)?;
    let eraser = Eraser::start(
        disk.clone(),
        &image.with_extension("shred"),
        events.disk("a"),
    )?;
    (erasure.shred, erasure.passes, erasure.reclaim) = (Globs::new(&["/secret"])?, 2, true);
    let policies = Policies::default().with(eraser.policy(erasure));
    let mut tracker = Tracker::start(disk.clone(), policies, TrackerOptions::default());
    tracker.poll(Instant::now());
    Ok((tracker, disk, eraser, (announced, permit)))
}

type CallControl = (Receiver<Call>, SyncSender<()>);

/// Waits until the thread with this directory in `/proc` is in an interruptible sleep.
fn wait_until_blocked(task: &Path) -> Result<()> {
    wait_until("the thread to block", || {
        let status = fs::read_to_string(task.join("status"))?;
        Ok(status.contains("State:\tS").then_some(()))
    })
}

/// Lets the eraser make `calls` calls and begin one more, and runs `meanwhile` during that one.
/// Returns all the calls, and the first byte of each block that the secret had.
fn interrupt(
    calls: usize,
    meanwhile: impl FnOnce(&mut Tracker, &SteppedDisk, u64) + Send,
) -> Result<(Vec<Call>, Vec<u8>)> {
    let sample = sample("")?;
    let image = sample.image("a")?;
    let (mut tracker, disk, eraser, (announced, permit)) = follow(&image)?;
    submit(&mut tracker, &disk, &sample.synced());

    let (places, mut seen) = (secrets(&image)?, Vec::new());
    for _ in 0..calls {
        seen.push(announced.recv()?);
        permit.send(())?;
    }
    seen.push(announced.recv()?);
    let (task_sender, task) = sync_channel(1);
    thread::scope(|scope| {
        let other = scope.spawn(|| {
            let _ = task_sender.send(fs::canonicalize("/proc/thread-self"));
            meanwhile(&mut tracker, &disk, places[0]);
            drop(eraser);
        });
        // The thread blocks on the paused call, in `meanwhile` or else in the drop. So a write that
        // fails to wait for that call is on the disk before the call goes on and overwrites it.
        let blocked = task
            .recv()?
            .map_err(Into::into)
            .and_then(|task| wait_until_blocked(&task));
        drop(permit);
        while !other.is_finished() {
            seen.extend(announced.recv_timeout(Duration::from_millis(10)));
        }
        blocked
    })?;
    let first = |place: &u64| disk.with(*place, 1, |bytes| bytes[0]);
    Ok((seen, places.iter().map(first).collect()))
}

#[test]
fn eraser_flushes_first_and_after_each_pass() -> Result<()> {
    use Call::{Discard, Flush, Random, Zeros};
    let (calls, left) = interrupt(0, |_, _, _| {})?;
    assert_eq!(calls, [Flush, Random, Flush, Zeros, Flush, Discard]);
    assert_eq!(left, [0; BLOCKS]);
    Ok(())
}

#[test]
fn write_during_any_call_of_the_eraser_is_kept() -> Result<()> {
    for calls in 0..6 {
        let write =
            |tracker: &mut Tracker, disk: &SteppedDisk, at| submit(tracker, disk, &new_data(at));
        let (_, left) = interrupt(calls, write)?;
        assert_eq!(left, [b'N', 0, 0, 0, 0, 0, 0, 0], "after {calls} calls");
    }
    Ok(())
}

#[test]
fn nothing_is_erased_after_a_handover() -> Result<()> {
    for calls in 0..6 {
        let (_, left) = interrupt(calls, |tracker, disk, at| {
            tracker.gate().notify_detach(DetachReason::Handover);
            disk.with(at, BLOCKS * BLOCK, |bytes| bytes.fill(b'N'));
        })?;
        assert_eq!(left, [b'N'; BLOCKS], "after {calls} calls");
    }
    Ok(())
}

/// A volume is followed for a moment after that. `lvcreate --snapshot` causes it, and the snapshot
/// still has what the origin then frees.
#[test]
fn nothing_is_erased_once_the_tables_cease_to_show_the_volume() -> Result<()> {
    const START: usize = 1 << 20;
    let sample = sample("")?;
    let image = sample.image("a")?;
    fs::write(&image, [vec![0; START], fs::read(&image)?].concat())?;
    let script = image.with_extension("sfdisk");
    fs::write(&script, format!("start={}", START / 512))?;
    let mut sfdisk = host::command("sfdisk")?;
    host::bytes(sfdisk.arg(&image).stdin(fs::File::open(script)?))?;

    let at = |offset, data: &[u8]| Write {
        offset,
        data: data.into(),
    };
    let commit = sample.synced().into_iter();
    let commit: Vec<_> = commit
        .map(|it| at(it.offset + START as u64, &it.data))
        .collect();
    let tables = [at(0, &[0; BLOCK]), at(0, &fs::read(&image)?[..BLOCK])];
    // The table is left alone, or wiped, or wiped and put back.
    for (writes, expected) in [(0, 0), (1, b'S'), (2, 0)] {
        let (mut tracker, disk, eraser, control) = follow(&image)?;
        drop(control);
        submit(&mut tracker, &disk, &tables[..writes]);
        submit(&mut tracker, &disk, &commit);
        // Dropping the eraser finishes the erases that are due.
        drop(eraser);
        let first = |place| disk.with(place, 1, |bytes| bytes[0]);
        let left: Vec<_> = secrets(&image)?.into_iter().map(first).collect();
        assert_eq!(
            left, [expected; BLOCKS],
            "after {writes} writes to the table"
        );
        let _ = fs::remove_file(image.with_extension("shred"));
    }
    Ok(())
}
