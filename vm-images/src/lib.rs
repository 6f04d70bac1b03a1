//! Builds a Linux guest from a stock kernel and the host's programs, and boots it under QEMU.
//!
//! ```no_run
//! use blksight_vm_images::{Disk, FileSystem, Kernel, Vm};
//!
//! # fn main() -> anyhow::Result<()> {
//! FileSystem::Ext4.create("disk.img".as_ref(), 64 << 20, &[])?;
//! let mut guest = Vm::new(Kernel::V6_12)
//!     .file_system(FileSystem::Ext4)
//!     .disk(Disk::plain("disk.img"))
//!     .boot()?;
//! guest.mount(FileSystem::Ext4, "/dev/vda", "/mnt", "")?;
//! assert_eq!(guest.sh("ls /mnt")?, "lost+found");
//! guest.power_off()
//! # }
//! ```
//!
//! | Variable | Effect |
//! |---|---|
//! | `BLKSIGHT_LINUX` | The [`Kernel`] that every guest boots, in place of the one that it asks for |
//! | `BLKSIGHT_KERNEL` | A kernel image to boot in place of Debian's kernels |
//! | `BLKSIGHT_MODULES` | That kernel's modules: the directory that contains `modules.dep` |
//! | `BLKSIGHT_ACCEL` | `kvm` or `tcg`, in place of trying KVM |
//! | `BLKSIGHT_TIMEOUT` | Seconds to wait for any one step; 300 by default |

mod accel;
mod boot_disk;
mod cache;
mod debian;
mod debian_root;
mod disk;
mod file_system;
mod guest;
pub mod host;
mod kernel;
mod process;
mod root;
mod shell;
mod tools;
mod vm;

pub use cache::{entry as cached, target_dir};
pub use debian::unpacked_program;
pub use disk::{Disk, LoopDevice, device, partition, sparse_file};
pub use file_system::FileSystem;
pub use guest::Guest;
pub use kernel::Kernel;
pub use process::{Health, Process, timeout, wait_until};
pub use shell::{Output, quote};
pub use tools::Tools;
pub use vm::Vm;
