//! Boots a guest on a served disk, and shows its commands beside the events that they cause.

mod screen;

use std::env;
use std::path::PathBuf;

use anyhow::{Context, Result};
use blksight_integration::{Blksight, Daemon, Event, Listing, scratch_dir};
use blksight_vm_images::{FileSystem, Guest, Kernel, Vm};
use clap::Parser;

use screen::Screen;

/// Headings, each with commands that all cause events.
const SCENES: &[(&str, &[&str])] = &[
    (
        "A site is set up",
        &[
            "mkdir -p srv/www etc",
            "echo '<h1>Hi</h1>' > srv/www/index.html",
            "echo 'port = 80' > etc/web.conf",
            "chown 33:33 srv/www/index.html",
        ],
    ),
    (
        "It is looked after",
        &[
            "echo 'tls = on' >> etc/web.conf",
            "ln etc/web.conf etc/web.bak",
            "sed -i s/80/443/ etc/web.conf",
            "mv srv/www srv/site",
        ],
    ),
    (
        "A back door comes and goes",
        &[
            "cp /usr/bin/dash srv/site/.sh",
            "chmod u+s srv/site/.sh",
            "rm -r srv/site",
        ],
    ),
];

/// Boots a guest on a disk that blksight serves, and shows its file operations arriving as events
#[derive(Parser)]
struct Options {
    /// ext4, btrfs or f2fs
    #[arg(long, default_value_t = FileSystem::Ext4)]
    fs: FileSystem,
    /// 6.1 or 6.12
    #[arg(long, default_value_t = Kernel::V6_12)]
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
    println!("Serving a new {fs} disk:  blksight serve demo.img --socket demo.sock");
    let daemon = blksight.serve(&image, &[])?;
    println!("Booting Debian's stock Linux {kernel} on it. The first run downloads that kernel.");
    println!("The guest has no agent: every event is worked out from the blocks that it writes.");
    let mut guest = daemon.plug_into(Vm::new(kernel).file_system(fs)).boot()?;
    guest.mount(fs, "/dev/vda", "/mnt", "")?;

    play(&screen, &mut guest, &daemon)?;

    let listing = Listing::from_guest(&mut guest, "/mnt")?;
    guest.sh("umount /mnt")?;
    guest.power_off()?;
    let report = daemon.stop()?;
    report.check_promise(&at_attach, &listing)?;
    let last = report.named("file.attr").pop().context("no file.attr")?;
    println!("\nEach event is one line of JSON. This is the chmod:\n\n{last:?}\n");
    println!(
        "Applied in order, the events give exactly the {} names that the guest's `find` lists.",
        listing.entries.len()
    );
    Ok(())
}

fn play(screen: &Screen, guest: &mut Guest, daemon: &Daemon) -> Result<()> {
    screen.header();
    let mut shown = 0;
    for (heading, commands) in SCENES {
        screen.heading(heading);
        for command in *commands {
            screen.command(command)?;
            // Left alone, the guest would commit only after some seconds.
            guest.sh(&format!("cd /mnt; {command}; sync"))?;
            daemon.wait_for(command, |events| {
                events[shown..].iter().any(Event::changes_names_or_files)
            })?;
            screen.pause();
            let events = daemon.events()?;
            let fresh = events[shown..].iter();
            screen.events(fresh.filter(|event| event.changes_names_or_files()));
            shown = events.len();
        }
    }
    Ok(())
}
