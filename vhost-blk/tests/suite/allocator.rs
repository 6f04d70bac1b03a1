//! The counting allocator under the full optimiser, which the tests' own profile leaves out.

use std::fs;
use std::process::Command;

/// It frees a block where the compiler knows its size, as any function can after inlining.
const PROGRAM: &str = r#"
extern crate self as libc;
use std::ffi::c_void;
use {UNUSED as MADV_HUGEPAGE, UNUSED as STDERR_FILENO, UNUSED as PROT_READ, UNUSED as PROT_WRITE};
use {UNUSED as MAP_PRIVATE, UNUSED as MAP_ANONYMOUS, UNUSED as MAP_NORESERVE};
const UNUSED: i32 = 0;
const MAP_FAILED: *mut c_void = std::ptr::null_mut();
unsafe extern "C" {
    fn madvise(_: *mut c_void, _: usize, _: i32) -> i32;
    fn mmap(_: *mut c_void, _: usize, _: i32, _: i32, _: i32, _: i64) -> *mut c_void;
    fn munmap(_: *mut c_void, _: usize) -> i32;
    fn write(_: i32, _: *const c_void, _: usize) -> isize;
    fn _exit(_: i32) -> !;
}
mod sync {
    pub fn lock<T>(it: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> { it.lock().unwrap() }
}
mod heap;
#[global_allocator]
static ALLOCATOR: heap::CountingAllocator = heap::CountingAllocator;

fn main() {
    use std::alloc::{GlobalAlloc, Layout, alloc};
    let (account, layout) = (heap::HeapAccount::open().unwrap(), Layout::new::<[u64; 2]>());
    account.charge(|| unsafe {
        let block = alloc(layout);
        assert!(!block.is_null());
        ALLOCATOR.dealloc(block, layout);
    });
    print!("{} bytes are left", account.bytes());
}
"#;

#[test]
fn optimised_caller_can_free_a_block() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(
        dir.path().join("heap.rs"),
        include_str!("../../src/heap.rs"),
    )
    .unwrap();
    fs::write(dir.path().join("main.rs"), PROGRAM).unwrap();
    let mut rustc = Command::new("rustc");
    rustc.args("--edition 2024 -A warnings -O -C incremental=state main.rs".split(' '));
    assert!(rustc.current_dir(&dir).status().unwrap().success());

    let output = Command::new(dir.path().join("main")).output().unwrap();
    assert_eq!(output.stdout, b"0 bytes are left", "{}", output.status);
}
