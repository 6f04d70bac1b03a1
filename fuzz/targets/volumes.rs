#![no_main]

use blksight_harness::{prepare, volumes};

libfuzzer_sys::fuzz_target!(init: prepare(volumes), |input: &[u8]| volumes(input));
