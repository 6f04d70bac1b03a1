#![no_main]

use blksight_harness::{prepare, nbd};

libfuzzer_sys::fuzz_target!(init: prepare(nbd), |input: &[u8]| nbd(input));
