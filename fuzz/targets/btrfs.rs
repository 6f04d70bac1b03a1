#![no_main]

use blksight_harness::{btrfs, prepare};

libfuzzer_sys::fuzz_target!(init: prepare(btrfs), |input: &[u8]| btrfs(input));
