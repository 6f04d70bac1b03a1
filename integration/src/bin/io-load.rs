//! Keeps many requests in flight in some directories, and verifies all that it reads. It is meant
//! for the test guest.
//!
//! It runs until its standard input ends, and then prints how many blocks it has verified.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use std::{env, process, thread};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use rustix::fs::OFlags;

const WRITERS: u64 = 4;
const BLOCK: usize = 4096;
const BLOCKS: usize = 64;
/// A read is verified this many reads later. Its page is left as only the device has written it,
/// so a migration that does not know of that write loses it.
const PENDING: usize = 32;

static STOPS: AtomicBool = AtomicBool::new(false);
static VERIFIED: AtomicU64 = AtomicU64::new(0);

#[derive(Clone)]
#[repr(align(4096))]
struct Page([u8; BLOCK]);

impl Page {
    fn of(stamp: u64) -> Self {
        let mut page = Self([0; BLOCK]);
        page.0.as_chunks_mut().0.fill(stamp.to_le_bytes());
        page
    }

    fn verify(&self, stamp: u64) -> Result<()> {
        let found = &self.0[..8];
        ensure!(
            self.0 == Self::of(stamp).0,
            "{stamp:#x} reads as {found:x?}"
        );
        VERIFIED.fetch_add(1, Relaxed);
        Ok(())
    }
}

fn write_and_verify(path: &Path, seed: u64) -> Result<()> {
    let mut options = File::options();
    options.custom_flags(OFlags::DIRECT.bits().cast_signed());
    let file = options.read(true).write(true).create_new(true).open(path)?;
    file.set_len((BLOCKS * BLOCK) as u64)?;
    let offset = |block: usize| (block * BLOCK) as u64;
    let (mut rng, mut stamps) = (Rng::with_seed(seed), [0; BLOCKS]);
    let mut reads = vec![(Page::of(0), 0); PENDING];
    for turn in (0..PENDING).cycle().take_while(|_| !STOPS.load(Relaxed)) {
        let block = rng.usize(..BLOCKS);
        stamps[block] = rng.u64(..);
        file.write_all_at(&Page::of(stamps[block]).0, offset(block))?;

        let ((page, stamp), block) = (&mut reads[turn], rng.usize(..BLOCKS));
        page.verify(*stamp)?;
        file.read_exact_at(&mut page.0, offset(block))?;
        *stamp = stamps[block];
        if rng.u8(..32) == 0 {
            file.sync_data()?;
        }
    }
    for (block, stamp) in stamps.into_iter().enumerate() {
        let mut page = Page::of(!stamp);
        file.read_exact_at(&mut page.0, offset(block))?;
        page.verify(stamp)?;
    }
    (reads.iter()).try_for_each(|(page, stamp)| page.verify(*stamp))
}

/// Each commit has a file event.
fn commit(dir: &Path) -> Result<()> {
    let name = |turn: u64| dir.join(format!("turn-{turn}"));
    for turn in (0..).take_while(|_| !STOPS.load(Relaxed)) {
        fs::write(name(turn), turn.to_string())?;
        if let Some(old) = turn.checked_sub(8) {
            ensure!(fs::read_to_string(name(old))? == old.to_string());
            fs::remove_file(name(old))?;
        }
        rustix::fs::syncfs(File::open(dir)?)?;
        thread::sleep(Duration::from_millis(5));
    }
    Ok(())
}

fn main() -> Result<()> {
    let dirs: Vec<_> = env::args_os().skip(1).map(PathBuf::from).collect();
    dirs.iter().try_for_each(fs::create_dir)?;
    thread::scope(|scope| {
        for (dir, index) in dirs
            .iter()
            .flat_map(|dir| (0..=WRITERS).map(move |n| (dir, n)))
        {
            scope.spawn(move || {
                let result = match index {
                    0 => commit(dir),
                    _ => write_and_verify(&dir.join(index.to_string()), index),
                };
                if let Err(error) = result.with_context(|| dir.display().to_string()) {
                    eprintln!("{error:#}");
                    process::exit(1);
                }
            });
        }
        let ended = io::read_to_string(io::stdin());
        STOPS.store(true, Relaxed);
        ended
    })?;
    println!("{}", VERIFIED.load(Relaxed));
    Ok(())
}
