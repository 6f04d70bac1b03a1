//! Detects panics that the product catches, and limits memory.

use std::cell::{Cell, RefCell};
use std::fmt::{Arguments, Write};
use std::sync::Once;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{fs, panic};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// No base holds more than a few MiB of metadata.
const MEMORY: u64 = 512 << 20;
const STACK: u64 = 2 << 20;

static THREADS: AtomicU64 = AtomicU64::new(0);

thread_local! {
    static PANICS: Cell<u64> = const { Cell::new(0) };
    static STORY: RefCell<String> = const { RefCell::new(String::new()) };
}

/// Runs one input, and fails if anything on this thread panicked meanwhile.
pub(crate) fn run(body: impl FnOnce()) {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            PANICS.set(PANICS.get() + 1);
            eprint!("{}", STORY.take());
            report(info);
        }));
    });
    STORY.with_borrow_mut(String::clear);
    let before = PANICS.get();
    body();
    assert_eq!(PANICS.get(), before, "a panic was caught");
}

/// Adds a line to what is printed if this input fails. An input's bytes mean something else once
/// the bases are made again, and these lines do not.
pub(crate) fn tell(line: Arguments<'_>) {
    static IS_LOUD: std::sync::LazyLock<bool> =
        std::sync::LazyLock::new(|| std::env::var_os("BLKSIGHT_EXPLAIN").is_some());
    if *IS_LOUD {
        return eprintln!("{line}");
    }
    STORY.with_borrow_mut(|story| writeln!(story, "{line}").expect("it is a string"));
}

/// Has [`limit_memory`] leave room for so many stacks, which count in full though barely touched.
pub(crate) fn expect_threads(count: usize) {
    THREADS.store(count as u64, Relaxed);
}

/// Makes a huge allocation abort the process. Without a sanitizer libFuzzer sees only the pages
/// that are touched, and only once a second.
pub(crate) fn limit_memory() {
    let status = fs::read_to_string("/proc/self/status").expect("cannot read /proc");
    // A sanitizer has reserved terabytes by now.
    let taken = status.lines().find_map(|line| {
        let kib = line.strip_prefix("VmData:")?.strip_suffix("kB")?;
        kib.trim().parse::<u64>().ok()
    });
    let limit = Rlimit {
        current: taken.map(|kib| 1024 * kib + MEMORY + STACK * THREADS.load(Relaxed)),
        ..getrlimit(Resource::Data)
    };
    setrlimit(Resource::Data, limit).expect("cannot limit memory");
}
