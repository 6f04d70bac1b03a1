//! blksight against real guests. All tests share one program, since each program costs a link.
//!
//! `docs/testing.md` lists the environment variables that control them.

mod administration;
mod btrfs_damage;
mod btrfs_image;
mod btrfs_limits;
mod btrfs_subvolumes;
mod btrfs_variants;
mod btrfs_verification;
mod campaign;
mod changes;
mod checked_disk;
mod cloud_image;
mod containment;
mod convert;
mod debian;
mod demo;
mod device;
mod driver;
mod ext4;
mod f2fs_operations;
mod f2fs_tools;
mod f2fs_variants;
mod file_policies;
mod fleet;
mod foreign;
mod history;
mod inputs;
mod life_cycle;
mod lvm;
mod maintenance;
mod manual;
mod memory;
mod offline;
mod operations;
mod oracles;
mod partitions;
mod provisioning;
mod read_files;
mod readers;
mod recovery;
mod replay;
mod rig;
mod storm;
mod survival;
mod variants;
mod verification;
mod write_back;

use blksight_vm_images::FileSystem;

/// The tests give every guest one disk for each of these.
const FILE_SYSTEMS: &[FileSystem] = &FileSystem::ALL;
