//! What the bookkeeping costs, counted at the allocator.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use blksight_storage::Image;

use super::{BLOCK, try_cache};
use crate::support::{MIB, Scratch, options};

thread_local! {
    /// What this thread has allocated, less what it has freed. It wraps.
    static ALLOCATED: Cell<usize> = const { Cell::new(0) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call is passed on as it is.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATED.set(ALLOCATED.get().wrapping_add(layout.size()));
        // SAFETY: the caller's promises are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, address: *mut u8, layout: Layout) {
        ALLOCATED.set(ALLOCATED.get().wrapping_sub(layout.size()));
        // SAFETY: the caller's promises are the same.
        unsafe { System.dealloc(address, layout) }
    }
}

#[test]
fn bookkeeping_takes_under_64_bytes_a_block() {
    // One block past a power of two is the worst case for the index.
    const BLOCKS: usize = 2049;
    let (disk, data) = (Scratch::sparse(16 * MIB), vec![1; 16 * MIB]);
    for path in [None, Some(disk.beside("cache"))] {
        let before = ALLOCATED.get();
        let cache = try_cache(BLOCKS * BLOCK, path.as_deref()).unwrap();
        let options = options(|it| it.cache = Some(cache.tenant("a")));
        let image = Image::open(&disk.path, &options).unwrap();
        image.write_at(&data, 0).unwrap();
        assert_eq!(image.cache().unwrap().counters().bytes, cache.size());
        let each = ALLOCATED.get().wrapping_sub(before).div_ceil(BLOCKS);
        println!("{each} bytes a block, in {path:?}");
        assert!(each < 64, "{each} bytes a block");
    }
}
