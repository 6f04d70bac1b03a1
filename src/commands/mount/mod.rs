//! `blksight mount`
//!
//! The FUSE session's thread passes each request to the main thread, which has the file system open.

mod requests;
mod server;

use std::path::PathBuf;
use std::thread;

use anyhow::{Context, Result};
use clap::Args;
use crossbeam_channel::{bounded, select, unbounded};
use fuser::{Config, MountOption, Session};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use self::requests::Forwarder;
use self::server::Server;
use super::file_volume::{FileVolume, GuestPath};
use super::{Outcome, VolumeArgs};
use crate::output::Help;

#[derive(Args)]
pub(crate) struct Mount {
    #[command(flatten)]
    volumes: VolumeArgs,

    /// The mount point.
    dir: PathBuf,
}

impl Mount {
    pub(super) fn run(self) -> Result<Outcome> {
        let source = FileVolume::open(&self.volumes, &[GuestPath::default()])?;
        let fs = source.file_system()?;
        let mut server = Server::new(fs.files()?, source.volume.size());

        let (mut signals, (stop, stopped)) = (Signals::new([SIGHUP, SIGINT, SIGTERM])?, bounded(1));
        thread::spawn(move || signals.forever().try_for_each(|_| stop.send(())));
        let (sender, requests) = unbounded();
        let mut config = Config::default();
        config.mount_options = vec![
            MountOption::FSName("blksight".into()),
            MountOption::RO,
            MountOption::NoSuid,
            MountOption::NoDev,
        ];
        let dir = self.dir.display();
        let mut session = Session::new(Forwarder(sender), &self.dir, &config)
            .with_context(|| format!("cannot mount on {dir}"))
            .context(Help(
                "it takes an existing directory, access to /dev/fuse, and root or fusermount3",
            ))?;
        let mut unmounter = session.unmount_callable();
        let session = thread::spawn(move || session.run());
        tracing::info!("volume {} is mounted on {dir}", source.volume.name());
        loop {
            select! {
                recv(requests) -> request => match request {
                    Ok(request) => request(&mut server),
                    Err(_) => break,
                },
                recv(stopped) -> _ => {
                    // A program that still has a file open gets an error once this process has ended.
                    drop(requests);
                    unmounter.unmount().with_context(|| format!("cannot unmount {dir}"))?;
                    return Ok(server.outcome());
                }
            }
        }
        let ended = session
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        ended.context("the FUSE session failed")?;
        Ok(server.outcome())
    }
}
