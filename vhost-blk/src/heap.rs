//! Counts heap memory by whose work allocated it.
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
const NOBODY: Tag = 0;
/// A thread adds up this much by itself before it touches what is shared.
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
    static CURRENT: Cell<Tag> = const { Cell::new(NOBODY) };
    static UNPOSTED: Cell<isize> = const { Cell::new(0) };
}

fn post(tag: Tag, bytes: isize) {
    if tag != NOBODY && bytes != 0 {
        BALANCES[usize::from(tag)].fetch_add(bytes, Relaxed);
        TOTAL.fetch_add(bytes, Relaxed);
    }
}

#[inline]
fn count(tag: Tag, bytes: isize) {
    if tag == NOBODY {
        return;
    }
    if tag != CURRENT.get() {
        return post(tag, bytes);
    }
    UNPOSTED.set(UNPOSTED.get().wrapping_add(bytes));
    if UNPOSTED.get().unsigned_abs() >= BATCH {
        post(tag, UNPOSTED.take());
    }
}

/// Returns the account that was current.
fn switch(tag: Tag) -> Tag {
    post(CURRENT.get(), UNPOSTED.take());
    CURRENT.replace(tag)
}

/// The system's allocator, with counts for each [`HeapAccount`].
#[derive(Debug)]
pub struct CountingAllocator;

impl CountingAllocator {
    /// From now on, large blocks ask for huge pages. That spares a short process most of its page
    /// faults, and would only swell one that stays.
    pub fn prefer_huge_pages() {
        WANTS_HUGE_PAGES.store(true, Relaxed);
    }

    /// From now on, no allocation fails. One that the system refuses first takes the
    /// [reserve](Self::keep_reserve). Then it waits for accounts to free memory: for minutes if it is
    /// charged to one, since such work is under a watchdog, and otherwise for a few seconds. Last,
    /// the process exits with a message and status 2.
    pub fn handle_exhaustion() {
        HANDLES_EXHAUSTION.store(true, Relaxed);
    }

    /// Sets memory aside for when it runs out, unless that has been done. False if there is none.
    pub fn keep_reserve() -> bool {
        if !RESERVE.load(Relaxed).is_null() {
            return true;
        }
        // Taking the last of it would gain nothing.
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

/// It counts against the limits on address space and on data, and takes no RAM.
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
fn obtain(allocate: impl Fn() -> *mut u8) -> *mut u8 {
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
        (NOBODY, 0) => 0,
        (NOBODY, _) => RETRIES,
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
    // SAFETY: the bytes are valid. Neither call allocates, or takes a lock that this thread may have.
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
unsafe fn mark(block: *mut u8, size: usize) -> *mut u8 {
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
/// it can see both that and a read of the tag, it takes the caller for unreachable.
///
/// # Safety
///
/// `block` came from [`CountingAllocator`], for `layout`.
#[inline]
unsafe fn examine(block: *mut u8, layout: Layout) -> (Tag, *mut u8, Layout) {
    let (size, align) = (layout.size(), layout.align());
    let block = black_box(ptr::with_exposed_provenance_mut::<u8>(block.addr()));
    // SAFETY: `mark` wrote the tag there, and `with_tag` accepted this layout.
    unsafe {
        let whole = Layout::from_size_align_unchecked(size + size_of::<Tag>(), align);
        (block.add(size).cast::<Tag>().read_unaligned(), block, whole)
    }
}

// SAFETY: every block is the system's, with the same alignment and at least the size asked for, and
// goes back with the layout that it came with. Nothing here allocates or unwinds. No method is
// inlined, since the compiler must never see the inside of one beside its own idea of another.
unsafe impl GlobalAlloc for CountingAllocator {
    #[inline(never)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        with_tag(layout.size(), layout.align()).map_or(ptr::null_mut(), |whole| {
            // SAFETY: `whole` is not empty, and has room for the tag.
            unsafe { mark(obtain(|| System.alloc(whole)), layout.size()) }
        })
    }

    #[inline(never)]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        with_tag(layout.size(), layout.align()).map_or(ptr::null_mut(), |whole| {
            // SAFETY: `whole` is not empty, and has room for the tag.
            unsafe { mark(obtain(|| System.alloc_zeroed(whole)), layout.size()) }
        })
    }

    #[inline(never)]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller had the block from us, for this layout.
        unsafe {
            let (tag, block, whole) = examine(block, layout);
            count(tag, -layout.size().cast_signed());
            System.dealloc(block, whole);
        }
    }

    #[inline(never)]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let Some(wanted) = with_tag(size, layout.align()) else {
            return ptr::null_mut();
        };
        // SAFETY: the caller had the block from us, for this layout, and `wanted` has room for the tag.
        unsafe {
            let (tag, block, whole) = examine(block, layout);
            let moved = obtain(|| System.realloc(block, whole, wanted.size()));
            if !moved.is_null() {
                count(tag, -layout.size().cast_signed());
            }
            mark(moved, size)
        }
    }
}

/// The heap memory of one owner. It stays at 0 unless [`CountingAllocator`] is the global allocator.
#[derive(Debug)]
pub struct HeapAccount(Tag);

impl HeapAccount {
    /// `None` if 65,535 are open.
    pub fn open() -> Option<Self> {
        let mut open = lock(&OPEN);
        // What a closed account has left behind must not be charged to the next.
        let is_free = |tag: &Tag| !open.contains(tag) && balance(*tag) == 0;
        let tag = (NOBODY + 1..=Tag::MAX).find(is_free)?;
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

    /// During a [`charge`](Self::charge), it may be out by 32 KiB.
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
