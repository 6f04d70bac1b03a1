//! Which blocks stay. Every cache here has 1024 blocks.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use blksight_storage::{Cache, CacheClass, CacheHint, CacheOptions, Priority, Replacement};
use blksight_vhost_blk::Decision;

use super::{BLOCK, cached, counters, ram};
use crate::support::{Daemon, Driver, MIB, OK, Scratch, Script, eventually};

const SIZE: usize = 4 * MIB;
const STEP: u64 = 4;

/// A disk whose hook gives whatever hint the test has set.
struct Reader {
    driver: Driver,
    daemon: Daemon,
    hint: Arc<Mutex<CacheHint>>,
    _disk: Scratch,
}

fn class(priority: Priority) -> CacheClass {
    CacheClass::new(priority as u8, priority)
}

fn bytes(blocks: Range<u64>) -> Range<u64> {
    blocks.start * BLOCK as u64..blocks.end * BLOCK as u64
}

impl Reader {
    fn new(cache: &Cache, tenant: &str) -> Self {
        let (disk, hint) = (Scratch::sparse(64 * MIB), Arc::<Mutex<_>>::default());
        let hook = Script::new({
            let hint = Arc::clone(&hint);
            move |_| Decision::Pass(*hint.lock().unwrap())
        });
        let daemon = cached(cache, tenant).hook(&hook).serve(&disk.path);
        Self {
            driver: Driver::boot(&daemon),
            daemon,
            hint,
            _disk: disk,
        }
    }

    fn hint(&mut self, change: impl FnOnce(&mut CacheHint)) -> &mut Self {
        change(&mut self.hint.lock().unwrap());
        self
    }

    fn at(&mut self, priority: Priority) -> &mut Self {
        self.hint(|hint| hint.class = class(priority))
    }

    /// Returns how many of the blocks hit.
    fn read(&mut self, blocks: Range<u64>) -> u64 {
        let before = counters(&self.daemon).hits;
        let Driver { guest, ring, .. } = &mut self.driver;
        let request = guest.read(0, STEP as usize * BLOCK);
        for block in blocks.step_by(STEP as usize) {
            // The mock never takes memory back, so one request is aimed again and again.
            guest.put(request.segments[0].address + 8, &(block * 8).to_le_bytes());
            assert_eq!(ring.status(&request), OK);
        }
        counters(&self.daemon).hits - before
    }

    fn cached_blocks(&self) -> u64 {
        counters(&self.daemon).bytes / BLOCK as u64
    }
}

#[test]
fn scan_flushes_plain_lru_and_nothing_else() {
    for (replacement, hits) in [(Replacement::Priority, 768), (Replacement::Lru, 0)] {
        let mut options = CacheOptions::default();
        (options.size, options.replacement) = (SIZE as u64, replacement);
        let mut disk = Reader::new(&Cache::new(&options).unwrap(), "a");
        assert_eq!([disk.read(0..768), disk.read(0..768)], [0, 768]);
        disk.read(1024..4096);
        assert_eq!(disk.read(0..768), hits);
    }
}

#[test]
fn hinted_scan_does_not_evict_even_what_was_read_once() {
    let mut disk = Reader::new(&ram(SIZE), "a");
    disk.read(0..896);
    disk.hint(|hint| hint.is_scan = true).read(1024..4096);
    assert_eq!(disk.read(0..896), 896);
}

#[test]
fn new_working_set_replaces_an_old_one() {
    let mut disk = Reader::new(&ram(SIZE), "a");
    for start in [0, 2048] {
        for first in (start..start + 896).step_by(64) {
            disk.read(first..first + 64);
            disk.read(first..first + 64);
        }
    }
    assert_eq!(disk.read(2048..2944), 896);
}

#[test]
fn lower_priority_is_evicted_first_however_hot_it_is() {
    let cache = ram(SIZE);
    let mut disk = Reader::new(&cache, "a");
    disk.at(Priority::High).read(0..896);
    for _ in 0..3 {
        disk.at(Priority::Low).read(1024..1536);
    }
    assert_eq!(disk.at(Priority::Bypass).read(2048..2112), 0);
    assert_eq!(disk.read(2048..2112), 0);
    assert_eq!(disk.at(Priority::High).read(0..896), 896);

    let counters = cache.tenant("a").counters();
    let [low, high] = [Priority::Low, Priority::High].map(|it| counters[it as usize]);
    assert_eq!((high.hits, high.misses, high.evictions), (896, 896, 0));
    assert_eq!(low.bytes, 128 * BLOCK as u64);
    assert_eq!(low.evictions, low.misses - 128);
}

#[test]
fn share_is_lent_while_idle_and_kept_against_any_priority() {
    let cache = ram(SIZE);
    cache.tenant("quiet").set_share(3 * MIB as u64);
    let [mut quiet, mut noisy] = ["quiet", "noisy"].map(|name| Reader::new(&cache, name));
    noisy.at(Priority::High).read(0..1024);
    assert_eq!(noisy.read(0..1024), 1024);
    quiet.at(Priority::Low).read(0..768);
    noisy.read(1024..4096);
    assert_eq!(quiet.read(0..768), 768);
}

#[test]
fn busy_tenants_split_what_is_spare_and_an_idle_one_loses_it() {
    let cache = ram(SIZE);
    let [mut one, mut other] = ["one", "other"].map(|name| Reader::new(&cache, name));
    for first in (0..1024).step_by(64) {
        one.at(Priority::High).read(3 * first..3 * first + 192);
        other.read(first..first + 64);
    }
    assert!(
        other.cached_blocks().abs_diff(512) <= STEP,
        "{}",
        other.cached_blocks()
    );
    other.read(1024..3072);
    assert_eq!((one.cached_blocks(), other.cached_blocks()), (0, 1024));
}

#[test]
fn ranges_are_reclassified_and_dropped_whatever_their_length() {
    for end in [512, 1 << 40] {
        let mut disk = Reader::new(&ram(SIZE), "a");
        disk.at(Priority::Low).read(0..512);
        let cache = disk.daemon.image.cache().unwrap();
        cache.reclassify(&[
            (bytes(0..128), class(Priority::High)),
            (bytes(256..end), CacheClass::DROPPED),
        ]);
        cache.reclassify(&[(1..2, CacheClass::DROPPED)]);
        assert_eq!(disk.cached_blocks(), 255);
        disk.at(Priority::Normal).read(1024..3072);
        assert_eq!(disk.at(Priority::High).read(0..128), 127);
    }
}

#[test]
fn read_ahead_fetches_what_the_hint_names_inside_the_image() {
    let mut disk = Reader::new(&ram(SIZE), "a");
    let end = 64 * MIB as u64;
    let ranges = [
        (bytes(100..108).start, 8 * 4096),
        (end - 512, u32::MAX),
        (end + 512, 4096),
        (u64::MAX, 4096),
    ];
    disk.hint(|hint| hint.read_ahead = ranges).read(0..4);
    eventually("it is read ahead", || disk.cached_blocks() == 4 + 8 + 1);
    disk.hint(|hint| *hint = CacheHint::default());
    assert_eq!(disk.read(100..108), 8);
}
