#![no_main]

use blksight_harness::{ext4, prepare};

libfuzzer_sys::fuzz_target!(init: prepare(ext4), |input: &[u8]| ext4(input));
