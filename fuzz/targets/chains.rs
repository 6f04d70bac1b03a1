#![no_main]

use blksight_harness::{chains, prepare};

libfuzzer_sys::fuzz_target!(init: prepare(chains), |input: &[u8]| chains(input));
