#![no_main]

use blksight_harness::{prepare, rules};

libfuzzer_sys::fuzz_target!(init: prepare(rules), |input: &[u8]| rules(input));
