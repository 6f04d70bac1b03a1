#![no_main]

use blksight_harness::{contents, prepare};

libfuzzer_sys::fuzz_target!(init: prepare(contents), |input: &[u8]| contents(input));
