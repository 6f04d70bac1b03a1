//! Tests of the device through libblkio, a mock driver, and QEMU's tools.
//!
//! The tests in `privileged` need root and loop devices. Leave them out with `--skip privileged`.

#![allow(
    unsafe_code,
    reason = "libblkio and seccomp are driven through raw pointers"
)]
#![allow(
    clippy::cast_possible_truncation,
    clippy::cast_sign_loss,
    reason = "the tests choose their own small numbers"
)]

mod allocator;
mod cache;
mod crashes;
mod durability;
mod failed_syncs;
mod faults;
mod front_ends;
mod hook;
mod image;
mod layers;
mod libblkio;
mod life_cycle;
mod limits;
mod local;
mod locks;
mod migration;
mod privileged;
mod qcow2;
mod qcow2_refusals;
mod qemu;
mod requests;
mod resources;
mod rings;
mod support;
