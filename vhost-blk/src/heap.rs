//! A global allocator that charges heap memory to accounts.
//!
//! Each block ends in the number of its account, so any thread can free it. The C library rounds
//! sizes up, and nearly always has those two bytes to spare.
//!
//! An allocation cannot fail without aborting, so the allocator can also be told to
//! [handle exhaustion](CountingAllocator::handle_exhaustion).

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::collections::BTreeSet;
use std::hint::black_box;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicIsize, AtomicPtr, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use std::{ptr, thread};

use crate::sync::lock;

type Tag = u16;

/// The account of all other work, which is not counted.
const UNCHARGED: Tag = 0;
/// A thread accumulates this many bytes locally before it updates the shared counters.
const BATCH: usize = 32 << 10;
const PAGE: usize = 4 << 10;
const HUGE_PAGE: usize = 2 << 20;
/// How long to wait before trying a failed allocation again, and how often outside any account.
const RETRY_PAUSE: Duration = Duration::from_millis(50);
const RETRIES: u32 = 100;
/// Within an account the wait is two minutes. It must end, since the thread may own a lock.
const CHARGED_RETRIES: u32 = 2400;

static BALANCES: [AtomicIsize; 1 << Tag::BITS] = [const { AtomicIsize::new(0) }; _];
static TOTAL: AtomicIsize = AtomicIsize::new(0);
static OPEN: Mutex<BTreeSet<Tag>> = Mutex::new(BTreeSet::new());
static OPEN_COUNT: AtomicUsize = AtomicUsize::new(0);
static WANTS_HUGE_PAGES: AtomicBool = AtomicBool::new(false);
static HANDLES_EXHAUSTION: AtomicBool = AtomicBool::new(false);
/// An untouched mapping of [`RESERVE_BYTES`], given up when an allocation fails.
static RESERVE: AtomicPtr<libc::c_void> = AtomicPtr::new(ptr::null_mut());
const RESERVE_BYTES: usize = 8 << 20;

thread_local! {
    // Neither has a destructor, so using them never allocates.
    static CURRENT: Cell<Tag> = const { Cell::new(UNCHARGED) };
    static LOCAL_BALANCE: Cell<isize> = const { Cell::new(0) };
}

fn add_to_balance(tag: Tag, bytes: isize) {
    if tag != UNCHARGED && bytes != 0 {
        BALANCES[usize::from(tag)].fetch_add(bytes, Relaxed);
        TOTAL.fetch_add(bytes, Relaxed);
    }
}

#[inline]
fn count(tag: Tag, bytes: isize) {
    if tag == UNCHARGED {
        return;
    }
    if tag != CURRENT.get() {
        return add_to_balance(tag, bytes);
    }
    LOCAL_BALANCE.set(LOCAL_BALANCE.get().wrapping_add(bytes));
    if LOCAL_BALANCE.get().unsigned_abs() >= BATCH {
        add_to_balance(tag, LOCAL_BALANCE.take());
    }
}

/// Returns the account that was current.
fn switch(tag: Tag) -> Tag {
    add_to_balance(CURRENT.get(), LOCAL_BALANCE.take());
    CURRENT.replace(tag)
}

/// The system's allocator, with counts for each [`HeapAccount`].
#[derive(Debug)]
pub struct CountingAllocator;

impl CountingAllocator {
    /// From now on, large blocks ask for huge pages. That spares a short process most of its page
    /// faults, but would only bloat a long-running one.
    pub fn prefer_huge_pages() {
        WANTS_HUGE_PAGES.store(true, Relaxed);
    }

    /// From now on, no allocation fails. One that the system refuses first takes the
    /// [reserve](Self::keep_reserve). Then it waits for accounts to free memory: for minutes if it
    /// is charged to one, since such work is under a watchdog, and otherwise for a few seconds.
    /// Last, the process exits with a message and status 2.
    pub fn handle_exhaustion() {
        HANDLES_EXHAUSTION.store(true, Relaxed);
    }

    /// Sets an emergency reserve aside, unless there is one. Returns false if memory is too short.
    pub fn keep_reserve() -> bool {
        if !RESERVE.load(Relaxed).is_null() {
            return true;
        }
        // Reserving the last free memory would gain nothing.
        let reserve = Self::has_room(2 * RESERVE_BYTES).then(|| map(RESERVE_BYTES));
        let reserve = reserve.flatten();
        reserve
            .inspect(|it| unmap(RESERVE.swap(*it, Relaxed), RESERVE_BYTES))
            .is_some()
    }

    /// Whether the system would give the process so many more bytes now.
    pub fn has_room(bytes: usize) -> bool {
        map(bytes).map(|it| unmap(it, bytes)).is_some()
    }
}

/// Maps untouched memory, which counts against the limits on address space and on data, and takes
/// no RAM.
fn map(bytes: usize) -> Option<*mut libc::c_void> {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
    // SAFETY: a new anonymous mapping replaces nothing.
    let start = unsafe { libc::mmap(ptr::null_mut(), bytes, access, flags, -1, 0) };
    (start != libc::MAP_FAILED).then_some(start)
}

/// `start` is null, or the only copy of what [`map`] returned.
fn unmap(start: *mut libc::c_void, bytes: usize) {
    if !start.is_null() {
        // SAFETY: nothing points into such a mapping.
        unsafe { libc::munmap(start, bytes) };
    }
}

#[inline]
fn allocate_or_retry(allocate: impl Fn() -> *mut u8) -> *mut u8 {
    let block = allocate();
    if block.is_null() {
        retry(&allocate)
    } else {
        block
    }
}

#[cold]
fn retry(allocate: &dyn Fn() -> *mut u8) -> *mut u8 {
    if !HANDLES_EXHAUSTION.load(Relaxed) {
        return ptr::null_mut();
    }
    let mut retries = match (CURRENT.get(), OPEN_COUNT.load(Relaxed)) {
        (UNCHARGED, 0) => 0,
        (UNCHARGED, _) => RETRIES,
        _ => CHARGED_RETRIES,
    };
    unmap(RESERVE.swap(ptr::null_mut(), Relaxed), RESERVE_BYTES);
    loop {
        let block = allocate();
        if !block.is_null() {
            return block;
        }
        retries = retries.checked_sub(1).unwrap_or_else(|| exit_for_memory());
        thread::sleep(RETRY_PAUSE);
    }
}

fn exit_for_memory() -> ! {
    static IS_EXITING: AtomicBool = AtomicBool::new(false);
    const MESSAGE: &str =
        "error: out of memory\n  help: raise the process's limit, such as `ulimit -v` or `-d`\n";
    while IS_EXITING.swap(true, Relaxed) {
        thread::sleep(RETRY_PAUSE);
    }
    // SAFETY: the bytes are valid. Neither call allocates, or takes a lock that this thread may
    // have.
    unsafe {
        libc::write(libc::STDERR_FILENO, MESSAGE.as_ptr().cast(), MESSAGE.len());
        libc::_exit(2)
    }
}

#[cold]
fn advise_huge_pages(block: *mut u8, size: usize) {
    let before = block.addr() % PAGE;
    let (start, len) = (block.wrapping_sub(before), before + size + size_of::<Tag>());
    // SAFETY: this advice changes no content and no mapping, and it may fail.
    unsafe { libc::madvise(start.cast(), len, libc::MADV_HUGEPAGE) };
}

#[inline]
fn with_tag(size: usize, align: usize) -> Option<Layout> {
    Layout::from_size_align(size + size_of::<Tag>(), align).ok()
}

/// # Safety
///
/// `block` is null, or has room for a tag after `size` bytes.
#[inline]
unsafe fn write_tag(block: *mut u8, size: usize) -> *mut u8 {
    if !block.is_null() {
        if size >= HUGE_PAGE && WANTS_HUGE_PAGES.load(Relaxed) {
            advise_huge_pages(block, size);
        }
        block.expose_provenance();
        let tag = CURRENT.get();
        // SAFETY: the caller says that there is room.
        unsafe { block.add(size).cast::<Tag>().write_unaligned(tag) };
        count(tag, size.cast_signed());
    }
    block
}

/// A live block's tag, and the pointer and layout that the system knows it by.
///
/// To the compiler, the caller's pointer reaches only as far as the size that was asked for. Where
/// it can see both that and a read of the tag, it treats the caller as unreachable.
///
/// # Safety
///
/// `block` came from [`CountingAllocator`], for `layout`.
#[inline]
unsafe fn read_tag(block: *mut u8, layout: Layout) -> (Tag, *mut u8, Layout) {
    let (size, align) = (layout.size(), layout.align());
    let block = black_box(ptr::with_exposed_provenance_mut::<u8>(block.addr()));
    // SAFETY: `write_tag` wrote the tag there, and `with_tag` accepted this layout.
    unsafe {
        let whole = Layout::from_size_align_unchecked(size + size_of::<Tag>(), align);
        (block.add(size).cast::<Tag>().read_unaligned(), block, whole)
    }
}

// SAFETY: every block is the system's, with the same alignment and at least the size asked for, and
// goes back with the layout that it came with. Nothing here allocates or unwinds. No method is
// inlined, since the compiler must never combine the body of one with its built-in model of
// another.
unsafe impl GlobalAlloc for CountingAllocator {
    #[inline(never)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        with_tag(layout.size(), layout.align()).map_or(ptr::null_mut(), |whole| {
            // SAFETY: `whole` is not empty, and has room for the tag.
            unsafe { write_tag(allocate_or_retry(|| System.alloc(whole)), layout.size()) }
        })
    }

    #[inline(never)]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        with_tag(layout.size(), layout.align()).map_or(ptr::null_mut(), |whole| {
            // SAFETY: `whole` is not empty, and has room for the tag.
            unsafe {
                write_tag(
                    allocate_or_retry(|| System.alloc_zeroed(whole)),
                    layout.size(),
                )
            }
        })
    }

    #[inline(never)]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller had the block from us, for this layout.
        unsafe {
            let (tag, block, whole) = read_tag(block, layout);
            count(tag, -layout.size().cast_signed());
            System.dealloc(block, whole);
        }
    }

    #[inline(never)]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let Some(wanted) = with_tag(size, layout.align()) else {
            return ptr::null_mut();
        };
        // SAFETY: the caller had the block from us, for this layout, and `wanted` has room for the
        // tag.
        unsafe {
            let (tag, block, whole) = read_tag(block, layout);
            let moved = allocate_or_retry(|| System.realloc(block, whole, wanted.size()));
            if !moved.is_null() {
                count(tag, -layout.size().cast_signed());
            }
            write_tag(moved, size)
        }
    }
}

/// The heap memory of one owner. It stays at 0 unless [`CountingAllocator`] is the global
/// allocator.
#[derive(Debug)]
pub struct HeapAccount(Tag);

impl HeapAccount {
    /// Opens an account. `None` if 65,535 are open.
    pub fn open() -> Option<Self> {
        let mut open = lock(&OPEN);
        // Blocks of a closed account that are still live must not be charged to a new one.
        let is_free = |tag: &Tag| !open.contains(tag) && balance(*tag) == 0;
        let tag = (UNCHARGED + 1..=Tag::MAX).find(is_free)?;
        open.insert(tag);
        OPEN_COUNT.store(open.len(), Relaxed);
        Some(Self(tag))
    }

    /// What this thread allocates during `work` is charged to the account until it is freed.
    pub fn charge<T>(&self, work: impl FnOnce() -> T) -> T {
        struct Restore(Tag);
        impl Drop for Restore {
            fn drop(&mut self) {
                switch(self.0);
            }
        }
        let _restore = Restore(switch(self.0));
        work()
    }

    /// The bytes in use. During a [`charge`](Self::charge), the figure may be off by 32 KiB.
    pub fn bytes(&self) -> u64 {
        balance(self.0)
    }

    /// The bytes of all accounts together, and how many are open.
    pub fn all() -> (u64, usize) {
        let bytes = TOTAL.load(Relaxed).try_into().unwrap_or(0);
        (bytes, OPEN_COUNT.load(Relaxed))
    }
}

fn balance(tag: Tag) -> u64 {
    let bytes = BALANCES[usize::from(tag)].load(Relaxed);
    bytes.try_into().unwrap_or(0)
}

impl Drop for HeapAccount {
    fn drop(&mut self) {
        let mut open = lock(&OPEN);
        open.remove(&self.0);
        OPEN_COUNT.store(open.len(), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    #[global_allocator]
    static ALLOCATOR: CountingAllocator = CountingAllocator;

    #[test]
    fn block_is_charged_to_its_maker_until_any_thread_frees_it() {
        let [maker, other] = [(); 2].map(|()| HeapAccount::open().unwrap());
        let (small, mut large) = maker.charge(|| (vec![1u8; 7], vec![0u8; 1 << 20]));
        assert_eq!((maker.bytes(), other.bytes()), (7 + (1 << 20), 0));

        other.charge(|| large.reserve_exact(100));
        assert_eq!((maker.bytes(), other.bytes()), (7, 100 + (1 << 20)));
        assert!(large.iter().all(|byte| *byte == 0));

        thread::spawn(|| drop((small, large))).join().unwrap();
        assert_eq!((maker.bytes(), other.bytes()), (0, 0));
    }
}
