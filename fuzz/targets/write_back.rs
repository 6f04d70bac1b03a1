#![no_main]

use blksight_harness::{prepare, write_back};

libfuzzer_sys::fuzz_target!(init: prepare(write_back), |input: &[u8]| write_back(input));
