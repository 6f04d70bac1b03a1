#![no_main]

use blksight_harness::{f2fs, prepare};

libfuzzer_sys::fuzz_target!(init: prepare(f2fs), |input: &[u8]| f2fs(input));
