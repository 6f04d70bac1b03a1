//! The cache: what it returns, what it keeps, and what it costs.

mod coherence;
mod file;
mod memory;
mod replacement;

use std::path::Path;

use blksight_storage::{Cache, CacheCounters, CacheOptions};
use blksight_vhost_blk::{Engine, Error};

use crate::support::{Daemon, Setup};

const BLOCK: usize = 4096;

fn try_cache(size: usize, path: Option<&Path>) -> Result<Cache, Error> {
    let mut options = CacheOptions::default();
    (options.size, options.path) = (size as u64, path.map(Path::to_owned));
    Cache::new(&options)
}

fn ram(size: usize) -> Cache {
    try_cache(size, None).unwrap()
}

fn cached(cache: &Cache, tenant: &str) -> Setup {
    let mut setup = Setup::new(Engine::Threads, false);
    setup.image.cache = Some(cache.tenant(tenant));
    setup
}

fn counters(daemon: &Daemon) -> CacheCounters {
    daemon.image.cache().unwrap().counters()
}
