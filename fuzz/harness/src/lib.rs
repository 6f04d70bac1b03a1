//! The fuzz targets: how each decodes an input, and how it checks the outcome.
//!
//! An input is not the thing under test. It is a list of choices: which sound disk, request or rule
//! file to begin with, and what to change in it. So nearly every input gets past the magic numbers
//! and checksums, and no corpus is needed to start from. The first byte chooses the base.
//!
//! Each target panics if the product does, even where the product catches that panic itself.

mod chains;
mod contents;
mod disk;
mod frames;
mod fs;
mod history;
mod input;
mod nbd;
mod rules;
mod volumes;
mod watch;
mod words;
mod write_back;

pub use chains::chains;
pub use contents::contents;
pub use fs::{btrfs, ext4, f2fs, with_fields};
pub use history::history;
pub use nbd::nbd;
pub use rules::{rule_text, rules};
pub use volumes::volumes_of as volumes;
pub use write_back::write_back;

/// Readies a process to fuzz `target`. The first time, that boots guests to make its bases, which
/// an input's time limit would not allow.
pub fn prepare(target: fn(&[u8])) {
    target(&[0]);
    target(&[1]);
    watch::limit_memory();
}
