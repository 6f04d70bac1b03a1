//! Answers the control socket's requests.

use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use serde::Serialize;

use super::activity::activity;
use super::disk::DiskHandle;
use super::metrics::OPS;
use super::protocol::{CacheStatus, DiskStatus, Envelope, Io, Request, VERSION, VolumeStatus};
use super::{Command, Reply, Shared, lock, protocol};
use crate::output::describe_error;

const MAX_REQUEST_BYTES: u64 = 64 << 10;
const READ_TIMEOUT: Duration = Duration::from_secs(10);

fn reply(client: &UnixStream, response: Result<impl Serialize, String>) -> io::Result<()> {
    protocol::send(client, &response)
}

/// Replies with what `work` does with the disk `name`.
fn reply_about<T: Serialize>(
    client: &UnixStream,
    (shared, name): (&Shared, &str),
    work: impl FnOnce(&DiskHandle) -> Result<T>,
) -> io::Result<()> {
    let done = shared.disk(name).and_then(|disk| work(&disk));
    reply(client, done.map_err(|error| describe_error(&error)))
}

/// Has the main thread run a command, and waits for its result.
fn run_on_main<T>(shared: &Shared, command: impl FnOnce(Reply<T>) -> Command) -> Result<T, String> {
    let (sender, result) = crossbeam_channel::bounded(1);
    let _ = shared.commands.send(command(sender));
    (result.recv()).unwrap_or_else(|_| Err("the daemon is stopping".into()))
}

pub(super) fn handle_client(client: &UnixStream, shared: &Shared) -> io::Result<()> {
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
        Request::Reload => reply(client, run_on_main(shared, |to| Command::Reload(Some(to)))),
        Request::Release { disk } => reply_about(client, (shared, &disk), |it| release(&disk, it)),
        Request::Points { disk } => reply_about(client, (shared, &disk), DiskHandle::points),
        Request::Snapshot { disk, name } => {
            reply_about(client, (shared, &disk), |it| it.snapshot(&name))
        }
        Request::DeleteSnapshot { disk, name } => {
            reply_about(client, (shared, &disk), |it| it.delete_snapshot(&name))
        }
        Request::Rollback { disk, point } => reply(
            client,
            run_on_main(shared, |to| Command::Rollback(disk, point, to)),
        ),
        Request::Read { disk, point } => {
            // The reader may stay for long, and must not keep a stopped disk's image open.
            drop(disks);
            let mut store = None;
            reply_about(client, (shared, &disk), |it| {
                let (opened, content) = it.open_point(&point.parse()?)?;
                store = Some(content);
                Ok(opened)
            })?;
            client.set_read_timeout(None)?;
            store.map_or(Ok(()), |it| blksight_nbd::serve_negotiated(client, &*it))
        }
        Request::Watch => {
            let subscription = shared.subscribers.subscribe();
            reply(client, Ok(()))?;
            subscription.forward(client)
        }
    }
}

/// Resets the disk's tracker, so that its volumes accept writes again.
fn release(name: &str, disk: &DiskHandle) -> Result<()> {
    tracing::info!(disk = name, "released");
    let pipeline = &disk.pipeline;
    if !pipeline.is_tracked() {
        return Ok(());
    }
    let done = pipeline.release().wait(pipeline.timeout());
    done.with_context(|| {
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
        history: disk
            .recorder
            .upgrade()
            .map(|it| it.history().status().into()),
        writeback: disk.write_back().map(Into::into),
        commits: counts.commits,
        violations: counts.violations.values().sum(),
        last_violation: counts.last_violation,
        alarms: counts.alarms.iter().cloned().collect(),
    }
}
