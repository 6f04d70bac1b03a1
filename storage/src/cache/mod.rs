//! One write-through cache for many disks.
//!
//! A [`Cache`] is divided among [`Tenant`]s, and an image that is opened for a tenant has a
//! [`DiskCache`]. Its `CacheLayer` is the top of the image's stack, so every read and change goes
//! through it.
//!
//! A cached block always equals the image's. A change removes its blocks before it starts, and
//! `pending` keeps out whatever was read or written while it ran. Only private copies are cached,
//! never the guest's memory.

mod account;
mod backend;
mod disk;
mod layer;
mod pending;
mod slots;
mod table;
mod transfer;

use std::fmt;
use std::path::PathBuf;
use std::sync::atomic::AtomicU32;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};

use self::account::Account;
pub use self::account::CacheCounters;
use self::backend::Backend;
pub use self::disk::DiskCache;
pub(crate) use self::layer::CacheLayer;
use self::table::Table;
use crate::Error;
use crate::sync::lock;

const BLOCK_LEN: usize = 4096;
const BLOCK: u64 = BLOCK_LEN as u64;

const MIN_SIZE: u64 = 1 << 20;
const MAX_SIZE: u64 = 4 << 40;

/// How a cache chooses what to evict.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Replacement {
    /// By tenant's share, then by priority, then by whether a block was read again.
    #[default]
    Priority,
    /// The least recently used block, with no shares, priorities or read-ahead.
    Lru,
}

/// How to make a [`Cache`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CacheOptions {
    /// In bytes, from 1 MiB to 4 TiB.
    pub size: u64,
    /// The file to keep the blocks in, or else they are in memory. It must be new, empty or an
    /// earlier cache file, whose blocks are thrown away.
    pub path: Option<PathBuf>,
    /// What to evict.
    pub replacement: Replacement,
}

impl CacheOptions {
    /// Checks what can be checked without making the cache.
    pub fn check(&self) -> Result<(), Error> {
        if (MIN_SIZE..=MAX_SIZE).contains(&self.size) {
            return Ok(());
        }
        let reason = format!("{} bytes is not between 1 MiB and 4 TiB", self.size);
        Err(Error::invalid_option("cache size", reason))
    }
}

struct Shared {
    table: Mutex<Table>,
    /// By slot, how many threads are copying from it. It rises only under the table's lock.
    pins: Box<[AtomicU32]>,
    read_ahead_ended: Condvar,
    backend: Backend,
    replacement: Replacement,
}

impl Shared {
    fn table(&self) -> MutexGuard<'_, Table> {
        lock(&self.table)
    }
}

/// Blocks of 4 KiB, of any number of disks. Clones are the same cache.
#[derive(Clone)]
pub struct Cache(Arc<Shared>);

impl Cache {
    /// Makes an empty cache. Memory and disk space are taken as it fills.
    pub fn new(options: &CacheOptions) -> Result<Self, Error> {
        options.check()?;
        let slots = u32::try_from(options.size / BLOCK).unwrap_or(u32::MAX);
        let backend = match &options.path {
            Some(path) => Backend::file(path, slots)?,
            None => Backend::ram(slots)?,
        };
        Ok(Self(Arc::new(Shared {
            table: Mutex::new(Table::new(slots, options.replacement)),
            pins: (0..slots).map(|_| AtomicU32::new(0)).collect(),
            read_ahead_ended: Condvar::new(),
            backend,
            replacement: options.replacement,
        })))
    }

    /// The capacity in bytes.
    pub fn size(&self) -> u64 {
        self.0.pins.len() as u64 * BLOCK
    }

    /// How many reads and writes of the cache's file have failed or returned a damaged block.
    pub fn failures(&self) -> u64 {
        self.0.backend.failures()
    }

    /// The tenant of that name. A new one has no share.
    pub fn tenant(&self, name: &str) -> Tenant {
        let accounts = &mut self.0.table().accounts;
        let known = accounts.iter().position(|account| account.name == name);
        let index = known.unwrap_or_else(|| {
            accounts.push_mut(Account::default()).name = name.into();
            accounts.len() - 1
        });
        let shared = Arc::clone(&self.0);
        Tenant { shared, index }
    }
}

/// The owner of some disks, whose blocks are accounted together.
#[derive(Clone)]
pub struct Tenant {
    shared: Arc<Shared>,
    index: usize,
}

impl Tenant {
    /// Sets the tenant's share. While it uses no more than that, no other tenant evicts its blocks.
    /// Others may borrow the unused part. A share is guaranteed if all shares together fit in the
    /// cache.
    pub fn set_share(&self, bytes: u64) {
        self.shared.table().accounts[self.index].share = bytes / BLOCK;
    }

    /// The counters of each [class](crate::CacheClass::id), up to the highest that has been used.
    pub fn counters(&self) -> Vec<CacheCounters> {
        self.shared.table().accounts[self.index].counters.clone()
    }
}

impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Cache").field(&self.size()).finish()
    }
}

impl fmt::Debug for Tenant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Tenant").field(&self.index).finish()
    }
}
