//! The daemon under a second name, since Cargo tells a test only of its own package's programs.
//! Unlike the released one, it can be made to fail.

mod faults;

use std::env;
use std::process::ExitCode;

fn main() -> ExitCode {
    match env::var_os("BLKSIGHT_FAULTS") {
        Some(dir) => blksight::main_with(Box::leak(Box::new(faults::Faults(dir.into())))),
        None => blksight::main(),
    }
}
