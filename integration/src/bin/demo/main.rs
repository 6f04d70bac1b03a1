//! Boots a guest on a served disk, and shows what blksight does for it.

mod cache;
mod files;
mod flip;
mod restore;
mod screen;

use std::env;
use std::path::PathBuf;

use anyhow::{Context, Result};
use blksight_integration::{Blksight, Listing, oracle, scratch_dir};
use blksight_vm_images::{FileSystem, Kernel, Vm};
use clap::Parser;

use screen::Screen;

/// Boots a guest on a disk that blksight serves, and shows file events, history, the cache and a refused commit
#[derive(Parser)]
struct Options {
    /// ext4, btrfs or f2fs
    #[arg(long, default_value_t = FileSystem::Ext4)]
    fs: FileSystem,
    /// 5.10, 6.1, 6.12 or newest
    #[arg(long, default_value_t = Kernel::Newest)]
    kernel: Kernel,
    /// The blksight program; by default, the one built along with the demo
    #[arg(long)]
    program: Option<PathBuf>,
}

fn main() -> Result<()> {
    let Options {
        fs,
        kernel,
        program,
    } = Options::parse();
    let sibling = env::current_exe()?.with_file_name("blksight-under-test");
    let blksight = Blksight::at(program.unwrap_or(sibling));
    let screen = Screen::new();

    let dir = scratch_dir(&env::temp_dir())?;
    let image = dir.path().join("demo.img");
    fs.create(&image, 256 << 20, &[])?;
    let at_attach = blksight.ls(&image, &[])?;
    println!("Serving a new {fs} disk, with verify = \"enforce\", a history and a small cache.");
    let config = format!("verify = 'enforce'\n{}\n{}", restore::CONFIG, cache::CONFIG);
    let daemon = blksight.serve_configured(&image, "demo", &config)?;
    println!("Booting Debian's stock Linux {kernel} on it. The first run downloads that kernel.");
    let mut guest = daemon.plug_into(Vm::new(kernel).file_system(fs)).boot()?;
    guest.mount(fs, "/dev/vda", "/mnt", "")?;

    files::play(&screen, &mut guest, &daemon)?;
    restore::play(&screen, &mut guest, &daemon, dir.path())?;
    cache::play(&screen, &mut guest, &daemon)?;
    flip::play(&screen, &mut guest, &daemon, fs)?;

    let listing = Listing::from_guest(&mut guest, "/mnt")?;
    guest.sh("umount /mnt")?;
    guest.power_off()?;
    let mut report = daemon.stop()?;
    report.mark_expected("violation");
    report.check_events_match(&at_attach, &listing)?;
    oracle::fsck(fs, &image)?;
    let chmod = report.named("file.attr").into_iter().nth(1);
    let chmod = chmod.context("the chmod has no event")?;
    println!("\nEach event is one line of JSON. This is the chmod:\n\n{chmod:?}\n");
    println!(
        "Applied in order, the events give exactly the {} names that the guest's `find` lists.\n\
         The file system's own checker finds the disk clean.",
        listing.entries.len()
    );
    Ok(())
}
