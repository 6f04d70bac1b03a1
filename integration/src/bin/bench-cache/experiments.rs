//! The four experiments. `docs/performance.md` gives the method of each.

use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use blksight_integration::Blksight;
use blksight_vm_images::sparse_file;

use crate::client::{MAX_REQUEST, Queue};
use crate::daemons::{Daemon, SlowStorage, disk};
use crate::images::{FAVOURED_UID, Image, Requests};
use crate::{BLOCK, CACHE};

const WARM_UP: Duration = Duration::from_secs(2);
const MEASURED: Duration = Duration::from_secs(4);

/// A disk, on slow storage.
pub(crate) type Subject = (Image, SlowStorage);

pub(crate) struct Outcome {
    pub(crate) files_per_second: f64,
    /// In percent.
    pub(crate) hit_ratio: f64,
}

/// Reads whole files at random, one at a time, and rewrites one in ten in place.
struct FileServer<'a> {
    queue: &'a mut Queue,
    files: &'a [Requests],
    pause: Duration,
}

impl<'a> FileServer<'a> {
    fn new(queue: &'a mut Queue, files: &'a [Requests]) -> Self {
        let pause = Duration::ZERO;
        Self {
            queue,
            files,
            pause,
        }
    }

    fn run(self, seed: u64, done: &AtomicU32, stop: &AtomicBool) -> Result<()> {
        let mut rng = fastrand::Rng::with_seed(seed);
        while !stop.load(Relaxed) {
            let (file, is_write) = (
                &self.files[rng.usize(..self.files.len())],
                rng.u8(..10) == 0,
            );
            for bytes in file {
                self.queue.transfer(bytes, is_write)?;
            }
            done.fetch_add(1, Relaxed);
            thread::sleep(self.pause);
        }
        Ok(())
    }
}

/// Runs the servers together, and measures the first, whose reads are those of `class` on `disk`.
fn measure(
    daemon: &Daemon<'_>,
    (disk, class): (&str, &str),
    servers: Vec<FileServer<'_>>,
) -> Result<Outcome> {
    let (done, stop) = ([0, 0].map(AtomicU32::new), &AtomicBool::new(false));
    thread::scope(|scope| {
        let servers = (1..).zip(servers).zip(&done);
        let threads: Vec<_> = servers
            .map(|((seed, server), done)| scope.spawn(move || server.run(seed, done, stop)))
            .collect();
        let look_after = |time| {
            thread::sleep(time);
            (
                daemon.reads(disk, class),
                done[0].load(Relaxed),
                Instant::now(),
            )
        };
        let (first, last) = (look_after(WARM_UP), look_after(MEASURED));
        stop.store(true, Relaxed);
        for thread in threads {
            thread.join().expect("a workload panicked")?;
        }
        Ok(Outcome {
            files_per_second: f64::from(last.1 - first.1) / (last.2 - first.2).as_secs_f64(),
            hit_ratio: last.0?.hit_ratio_since(first.0?),
        })
    })
}

fn cache(size: u64, replacement: &str) -> String {
    format!("[cache]\nsize = {size}\nreplacement = '{replacement}'\n")
}

pub(crate) fn favoured(
    blksight: &Blksight,
    (image, storage): &Subject,
    replacement: &str,
    is_alone: bool,
) -> Result<Outcome> {
    let class = format!("[[tenant.a.cache_class]]\nuid = {FAVOURED_UID}\npriority = 'high'");
    let config = cache(CACHE, replacement) + &disk("a", &storage.path) + &class;
    let daemon = Daemon::start(blksight, &config)?;
    let [one, other] = &mut daemon.connect("a")?.queues;
    let mut servers = vec![FileServer::new(one, &image.favoured)];
    servers.extend((!is_alone).then(|| FileServer::new(other, &image.other)));
    measure(&daemon, ("a", "class1"), servers)
}

/// How much of a hot set, which takes three quarters of the cache, hits after a scan.
pub(crate) fn scan(
    blksight: &Blksight,
    (image, storage): &Subject,
    replacement: &str,
) -> Result<f64> {
    let config = cache(CACHE, replacement) + &disk("a", &storage.path);
    let daemon = Daemon::start(blksight, &config)?;
    let [queue, _] = &mut daemon.connect("a")?.queues;
    let hot = &image.other[..image.other.len() * 3 / 4];
    queue.read_all(hot)?;
    queue.read_all(&image.large)?;
    let before = daemon.reads("a", "data")?;
    queue.read_all(hot)?;
    Ok(daemon.reads("a", "data")?.hit_ratio_since(before))
}

/// The hit ratio of a quiet tenant, whose share is half the cache and whose files fill 7/8 of that.
pub(crate) fn neighbours(
    blksight: &Blksight,
    [quiet, noisy]: [&Subject; 2],
    replacement: &str,
    is_alone: bool,
) -> Result<f64> {
    let config = format!(
        "{}{}cache_share = {}\n{}[[tenant.noisy.cache_class]]\npriority = 'high'",
        cache(CACHE, replacement),
        disk("quiet", &quiet.1.path),
        CACHE / 2,
        disk("noisy", &noisy.1.path),
    );
    let daemon = Daemon::start(blksight, &config)?;
    let [one, _] = &mut daemon.connect("quiet")?.queues;
    let [other, _] = &mut daemon.connect("noisy")?.queues;
    let files = &quiet.0.other[..quiet.0.other.len() * 7 / 16];
    let noise = [&noisy.0.favoured[..], &noisy.0.other].concat();
    one.read_all(files)?;
    let mut servers = vec![FileServer::new(one, files)];
    servers[0].pause = Duration::from_millis(10);
    servers.extend((!is_alone).then(|| FileServer::new(other, &noise)));
    Ok(measure(&daemon, ("quiet", "data"), servers)?.hit_ratio)
}

/// What each further block of a full cache costs in resident memory, besides the block itself.
pub(crate) fn bookkeeping(blksight: &Blksight, dir: &Path) -> Result<u64> {
    const LARGE: u64 = 1 << 30;
    let image = dir.join("empty.img");
    sparse_file(&image, LARGE)?;
    let overhead = |size: u64| {
        let daemon = Daemon::start(blksight, &(cache(size, "priority") + &disk("a", &image)))?;
        let [queue, _] = &mut daemon.connect("a")?.queues;
        for start in (0..size / MAX_REQUEST).map(|n| n * MAX_REQUEST) {
            queue.transfer(&(start..start + MAX_REQUEST), false)?;
        }
        let held = &daemon.status("a")?["cache"]["bytes"];
        ensure!(*held == size, "the cache holds only {held} bytes");
        Ok(daemon.memory()?.saturating_sub(size))
    };
    let growth = overhead(LARGE)?.saturating_sub(overhead(CACHE)?);
    ensure!(growth > 0, "some of the cache is not resident");
    Ok(growth.div_ceil((LARGE - CACHE) / BLOCK))
}
