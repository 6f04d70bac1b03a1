//! A guest's commands, beside the events that they cause.

use anyhow::Result;
use blksight_integration::{Daemon, Event};
use blksight_vm_images::Guest;

use crate::screen::Screen;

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

pub(crate) fn play(screen: &Screen, guest: &mut Guest, daemon: &Daemon) -> Result<()> {
    screen.act("1. File events, with nothing installed in the guest");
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
