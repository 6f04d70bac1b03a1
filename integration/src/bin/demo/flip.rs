//! A bit flips in the guest's memory, and the commit that carries it is refused.

use anyhow::{Context, Result};
use blksight_integration::{Daemon, Event, flip_entry};
use blksight_vm_images::{FileSystem, Guest};

use crate::screen::Screen;

const NAME: &str = "ledger-of-accounts";

pub(crate) fn play(
    screen: &Screen,
    guest: &mut Guest,
    daemon: &Daemon,
    fs: FileSystem,
) -> Result<()> {
    screen.act("4. Bad RAM");
    screen.heading("A file is safe on the disk");
    let command = format!("echo 42 > etc/{NAME}");
    screen.command(&command)?;
    let inode = guest.sh(&format!("cd /mnt; {command}; sync; stat -c %i etc/{NAME}"))?;
    let is_created = |event: &Event| event["path"] == format!("/etc/{NAME}");
    let events = daemon.wait_for(NAME, |events| events.iter().any(is_created))?;
    screen.events(events.iter().filter(|event| is_created(event)));
    screen.pause();

    screen.heading("One bit of its directory entry flips");
    flip_entry(guest, NAME, inode.parse()?)?;
    screen.command("touch etc/motd; sync")?;
    guest.run("touch /mnt/etc/motd; sync")?;
    let is_refusal = |event: &Event| event["action"] == "refused";
    let events = daemon.wait_for("the refusal", |events| events.iter().any(is_refusal))?;
    let refusal = events.into_iter().find(is_refusal);
    screen.violation(&refusal.context("no refusal")?);
    screen.pause();

    screen.heading("The disk is at its last good commit");
    screen.command("reboot")?;
    guest.reboot()?;
    guest.mount(fs, "/dev/vda", "/mnt", "")?;
    println!();
    let command = format!("cat etc/{NAME}");
    screen.command(&command)?;
    screen.answer(&guest.sh(&format!("cd /mnt; {command}"))?);
    Ok(())
}
