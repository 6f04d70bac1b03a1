//! The control socket, which only the daemon's user can open.

use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result, bail};
use rustix::fs::Mode;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use serde::Serialize;

use super::activity::activity;
use super::disk::DiskHandle;
use super::metrics::OPS;
use super::protocol::{CacheStatus, DiskStatus, Envelope, Io, Request, VERSION, VolumeStatus};
use super::{Command, Shared, lock, protocol, spawn};
use crate::output::Help;

const MAX_REQUEST_BYTES: u64 = 64 << 10;
const READ_TIMEOUT: Duration = Duration::from_secs(10);

/// Removes the socket when it is dropped.
pub(super) struct ControlSocket(PathBuf, UnixListener);

impl Drop for ControlSocket {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

fn bind(path: &Path) -> Result<UnixListener> {
    if let Ok(found) = fs::symlink_metadata(path) {
        match UnixStream::connect(path) {
            _ if !found.file_type().is_socket() => bail!("the path exists and is not a socket"),
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path)?,
            _ => bail!("another process is listening on it"),
        }
    }
    let socket = net::socket_with(
        AddressFamily::UNIX,
        SocketType::STREAM,
        SocketFlags::CLOEXEC,
        None,
    )?;
    // `bind` creates the socket file with this mode, so other users can never connect.
    rustix::fs::fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
    net::bind(&socket, &SocketAddrUnix::new(path)?)?;
    net::listen(&socket, 64)?;
    Ok(socket.into())
}

pub(super) fn listen(path: &Path) -> Result<ControlSocket> {
    let listener = bind(path)
        .with_context(|| format!("cannot listen for control on {}", path.display()))
        .context(Help(
            "choose an unused path of at most 107 bytes, in a directory that you can write to",
        ))?;
    Ok(ControlSocket(path.into(), listener))
}

pub(super) fn serve(socket: &ControlSocket, shared: &Arc<Shared>) -> Result<()> {
    let (listener, shared) = (socket.1.try_clone()?, Arc::clone(shared));
    spawn("control", move || {
        for client in listener.incoming() {
            let shared = Arc::clone(&shared);
            let serve = |client| spawn("client", move || handle_client(&client, &shared));
            if let Err(error) = client.map_err(Into::into).and_then(serve) {
                tracing::warn!("cannot accept a connection on the control socket: {error}");
                thread::sleep(Duration::from_secs(1));
            }
        }
    })?;
    Ok(())
}

fn reply(client: &UnixStream, response: Result<impl Serialize, String>) -> io::Result<()> {
    protocol::send(client, &response)
}

fn handle_client(client: &UnixStream, shared: &Shared) -> io::Result<()> {
    client.set_read_timeout(Some(READ_TIMEOUT))?;
    let mut line = String::new();
    BufReader::new(client.take(MAX_REQUEST_BYTES)).read_line(&mut line)?;
    let Ok(Envelope {
        v: VERSION,
        request,
    }) = serde_json::from_str(&line)
    else {
        let reason = "the daemon does not know that request; it may be a different version";
        return reply(client, Err::<(), _>(reason.into()));
    };
    let disks = lock(&shared.disks).clone();
    match request {
        Request::Status => {
            let statuses = disks.iter().map(|(name, disk)| status(shared, name, disk));
            reply(client, Ok(statuses.collect::<Vec<_>>()))
        }
        Request::Activity => {
            let served = disks
                .iter()
                .filter_map(|(name, disk)| Some(activity(name, disk.as_ref().ok()?)));
            reply(client, Ok(served.flatten().collect::<Vec<_>>()))
        }
        Request::Reload => {
            let (sender, reloaded) = crossbeam_channel::bounded(1);
            let _ = shared.commands.send(Command::Reload(Some(sender)));
            let stopping = |_| Err("the daemon is stopping".into());
            reply(client, reloaded.recv().unwrap_or_else(stopping))
        }
        Request::Release { disk: name } => match disks.get(&name) {
            Some(Ok(disk)) => reply(client, release(&name, disk)),
            _ => {
                let reason =
                    format!("no disk called {name:?} is served; `blksight status` lists them");
                reply(client, Err::<(), _>(reason))
            }
        },
        Request::Watch => {
            let subscription = shared.subscribers.subscribe();
            reply(client, Ok(()))?;
            subscription.forward(client)
        }
    }
}

/// Resets the disk's tracker, so that its volumes accept writes again.
fn release(name: &str, disk: &DiskHandle) -> Result<(), String> {
    tracing::info!(disk = name, "released");
    let pipeline = &disk.pipeline;
    if !pipeline.is_tracked() {
        return Ok(());
    }
    let done = pipeline.release().wait(pipeline.timeout());
    done.ok_or_else(|| {
        format!(
            "the interpreter of {name:?} is not responding; the disk will be released when it \
             does, which `blksight status` will show"
        )
    })
}

fn status(shared: &Shared, name: &str, disk: &Result<Arc<DiskHandle>, String>) -> DiskStatus {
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
    let volumes = disk.pipeline.volumes().into_iter();
    let volumes = volumes.map(|volume| VolumeStatus {
        damaged: counts.damaged.contains(&volume.name),
        volume: volume.name,
        fs: volume.fs.map(String::from),
        state: volume.condition.name().into(),
        refuses_writes: volume.refuses_writes,
    });
    let io = OPS.map(|(op, name)| {
        let counters = disk.meter.of(op);
        let latency = counters.latency();
        let io = Io {
            requests: latency.count(),
            bytes: counters.bytes(),
            errors: counters.errors(),
            microseconds: latency.sum().as_micros().try_into().unwrap_or(u64::MAX),
        };
        (name.to_owned(), io)
    });
    let caches = disk.cache.as_ref().zip(shared.cache.as_ref());
    let cache = caches.map(|(own, host)| CacheStatus {
        disk: own.counters().into(),
        tenant: config.tenant().into(),
        tenant_classes: host.classes(config.tenant()),
    });
    DiskStatus {
        disk: name.into(),
        state: match disk.pipeline.is_connected() {
            true => "connected".into(),
            false => "waiting".into(),
        },
        error: None,
        image: config.image.display().to_string(),
        socket: config.socket.display().to_string(),
        verify: format!("{:?}", config.mode()).to_lowercase(),
        sandbox: shared.sandbox.in_force(),
        memory: disk.pipeline.memory_in_use(),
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
