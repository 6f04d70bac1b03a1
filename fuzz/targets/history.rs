#![no_main]

use blksight_harness::{prepare, history};

libfuzzer_sys::fuzz_target!(init: prepare(history), |input: &[u8]| history(input));
