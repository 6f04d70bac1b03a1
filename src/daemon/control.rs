//! The control socket, which only the daemon's user can open.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result, bail};
use blksight_policies::write_json_line;
use rustix::fs::Mode;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use serde::Serialize;

use super::activity::activity;
use super::disk::Handle;
use super::metrics::OPS;
use super::protocol::{CacheStatus, DiskStatus, Envelope, Io, Request, VERSION, VolumeStatus};
use super::{Order, Shared, lock};
use crate::output::Help;

const LONGEST_REQUEST: u64 = 64 << 10;
const PATIENCE: Duration = Duration::from_secs(10);

/// Removes the socket when it is dropped.
pub(super) struct Listening(PathBuf, UnixListener);

impl Drop for Listening {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

fn bind(path: &Path) -> Result<UnixListener> {
    if let Ok(found) = fs::symlink_metadata(path) {
        match UnixStream::connect(path) {
            _ if !found.file_type().is_socket() => bail!("a file that is no socket is in the way"),
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path)?,
            _ => bail!("another process listens there"),
        }
    }
    let socket = net::socket_with(
        AddressFamily::UNIX,
        SocketType::STREAM,
        SocketFlags::CLOEXEC,
        None,
    )?;
    // The name is made with this mode, so there is no moment at which others could connect.
    rustix::fs::fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
    net::bind(&socket, &SocketAddrUnix::new(path)?)?;
    net::listen(&socket, 64)?;
    Ok(socket.into())
}

pub(super) fn listen(path: &Path) -> Result<Listening> {
    let listener = bind(path)
        .with_context(|| format!("cannot listen for control on {}", path.display()))
        .context(Help(
            "choose an unused path of at most 107 bytes, in a directory that you can write to",
        ))?;
    Ok(Listening(path.into(), listener))
}

pub(super) fn serve(listening: &Listening, shared: &Arc<Shared>) -> Result<()> {
    let (listener, shared) = (listening.1.try_clone()?, Arc::clone(shared));
    thread::Builder::new()
        .name("control".into())
        .spawn(move || {
            for client in listener.incoming() {
                let shared = Arc::clone(&shared);
                let serve = |client| {
                    thread::Builder::new()
                        .name("client".into())
                        .spawn(move || converse(&client, &shared))
                };
                if let Err(error) = client.and_then(serve) {
                    tracing::warn!("cannot take a connection to the control socket: {error}");
                    thread::sleep(Duration::from_secs(1));
                }
            }
        })?;
    Ok(())
}

fn answer(mut client: &UnixStream, answer: Result<impl Serialize, String>) -> io::Result<()> {
    let mut line = Vec::new();
    write_json_line(&mut line, &answer)?;
    client.write_all(&line)
}

fn converse(client: &UnixStream, shared: &Shared) -> io::Result<()> {
    client.set_read_timeout(Some(PATIENCE))?;
    let mut line = String::new();
    BufReader::new(client.take(LONGEST_REQUEST)).read_line(&mut line)?;
    let request = match serde_json::from_str(&line) {
        Ok(Envelope {
            v: VERSION,
            request,
        }) => request,
        _ => {
            return answer(
                client,
                Err::<(), _>(
                    "the daemon does not know that request; it may be of another version".into(),
                ),
            );
        }
    };
    let disks = lock(&shared.disks).clone();
    match request {
        Request::Status => answer(
            client,
            Ok(disks
                .iter()
                .map(|(name, disk)| status(shared, name, disk))
                .collect::<Vec<_>>()),
        ),
        Request::Activity => {
            let served = disks
                .iter()
                .filter_map(|(name, disk)| Some(activity(name, disk.as_ref().ok()?)));
            answer(client, Ok(served.flatten().collect::<Vec<_>>()))
        }
        Request::Reload => {
            let (reply, reloaded) = crossbeam_channel::bounded(1);
            let _ = shared.orders.send(Order::Reload(Some(reply)));
            answer(
                client,
                reloaded
                    .recv()
                    .unwrap_or_else(|_| Err("the daemon is stopping".into())),
            )
        }
        Request::Release { disk } => {
            let released = match disks.get(&disk) {
                Some(Ok(served)) => {
                    tracing::info!(disk, "released");
                    let patience = served.warden.patience();
                    served.tracker.iter().try_for_each(|(_, remote)| {
                        let done = remote.call_within(patience, |tracker| tracker.reset());
                        done.ok_or_else(|| {
                            format!(
                                "the interpreter of {disk:?} does not answer, and will release it \
                                 when it does; `blksight status` shows when"
                            )
                        })
                    })
                }
                _ => Err(format!(
                    "no disk called {disk:?} is served; `blksight status` lists them"
                )),
            };
            answer(client, released)
        }
        Request::Watch => {
            let watch = shared.watchers.join();
            answer(client, Ok(()))?;
            watch.forward(client)
        }
    }
}

fn status(shared: &Shared, name: &str, disk: &Result<Arc<Handle>, String>) -> DiskStatus {
    let disk = match disk {
        Ok(disk) => disk,
        Err(error) => {
            return DiskStatus {
                disk: name.into(),
                state: "failed".into(),
                error: Some(error.clone()),
                ..DiskStatus::default()
            };
        }
    };
    let (config, counts) = (disk.config(), disk.stats.counts());
    let volumes = disk
        .tracker
        .iter()
        .flat_map(|(gate, _)| gate.volumes())
        .map(|volume| VolumeStatus {
            damaged: counts.damaged.contains(&volume.name),
            volume: volume.name,
            fs: volume.fs.map(String::from),
            state: volume.condition.name().into(),
            refuses_writes: volume.refuses_writes,
        });
    let io = OPS.map(|(op, name)| {
        let tally = disk.meter.of(op);
        let microseconds = tally
            .latency()
            .sum()
            .as_micros()
            .try_into()
            .unwrap_or(u64::MAX);
        (
            name.to_owned(),
            Io {
                requests: tally.latency().count(),
                bytes: tally.bytes(),
                errors: tally.errors(),
                microseconds,
            },
        )
    });
    let caches = disk.cache.as_ref().zip(shared.cache.as_ref());
    let cache = caches.map(|(own, host)| CacheStatus {
        disk: own.counters().into(),
        tenant: config.tenant().into(),
        tenant_classes: host.classes(config.tenant()),
    });
    DiskStatus {
        disk: name.into(),
        state: if counts.is_connected {
            "connected"
        } else {
            "waiting"
        }
        .into(),
        error: None,
        image: config.image.display().to_string(),
        socket: config.socket.display().to_string(),
        verify: format!("{:?}", config.mode()).to_lowercase(),
        sandbox: shared.sandbox.in_force(),
        memory: disk.warden.memory_in_use(),
        volumes: volumes.collect(),
        inactive: disk.policy_status.inactive(),
        io: io.into(),
        cache,
        commits: counts.commits,
        violations: counts.violations.values().sum(),
        last_violation: counts.last_violation,
        alarms: counts.alarms.iter().cloned().collect(),
    }
}
