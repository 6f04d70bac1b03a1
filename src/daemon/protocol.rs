//! The control socket's protocol: one line of JSON each way. For `watch`, the event stream follows,
//! and for `read`, NBD's transmission phase.

use std::collections::BTreeMap;
use std::fmt;
use std::io::{self, Write};
use std::os::unix::net::UnixStream;

use blksight_policies::{InactivePolicy, write_json_line};
use blksight_storage::{HistoryStatus, Point, WriteBackStatus};
use serde::{Deserialize, Serialize};

pub(crate) const VERSION: u32 = 1;

/// Sends a request or a reply, in one write.
pub(crate) fn send(mut socket: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    let mut line = Vec::new();
    write_json_line(&mut line, message)?;
    socket.write_all(&line)
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Envelope {
    pub(crate) v: u32,
    #[serde(flatten)]
    pub(crate) request: Request,
}

/// Each reply is a `Result<T, String>`, with the `T` that the variant's comment names.
#[derive(Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "lowercase")]
pub(crate) enum Request {
    /// A list of [`DiskStatus`].
    Status,
    /// A list of [`Activity`].
    Activity,
    /// [`Reloaded`].
    Reload,
    /// `()`.
    Release { disk: String },
    /// `()`.
    Watch,
    /// A list of [`PointLine`].
    Points { disk: String },
    /// [`PointLine`].
    Snapshot { disk: String, name: String },
    /// `()`.
    DeleteSnapshot { disk: String, name: String },
    /// [`OpenedPoint`].
    Read { disk: String, point: String },
    /// [`RolledBack`].
    Rollback { disk: String, point: u64 },
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct DiskStatus {
    pub(crate) disk: String,
    /// `connected`, `waiting` or `failed`.
    pub(crate) state: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) error: Option<String>,
    pub(crate) image: String,
    pub(crate) socket: String,
    pub(crate) verify: String,
    /// Which of `seccomp` and `landlock` are in force.
    pub(crate) sandbox: Vec<String>,
    /// The bytes that count against `memory_limit`.
    pub(crate) memory: u64,
    pub(crate) volumes: Vec<VolumeStatus>,
    pub(crate) inactive: Vec<InactivePolicy>,
    /// Counters by request type.
    pub(crate) io: BTreeMap<String, Io>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) cache: Option<CacheStatus>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) history: Option<HistoryUse>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) writeback: Option<WriteBackUse>,
    pub(crate) commits: u64,
    pub(crate) violations: u64,
    /// In seconds since 1970.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) last_violation: Option<u64>,
    pub(crate) alarms: Vec<Alarm>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct VolumeStatus {
    pub(crate) volume: String,
    pub(crate) fs: Option<String>,
    pub(crate) state: String,
    pub(crate) refuses_writes: bool,
    /// Damage was found on the volume, or written to it, since its last scan.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) damaged: bool,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Io {
    pub(crate) requests: u64,
    pub(crate) bytes: u64,
    pub(crate) errors: u64,
    pub(crate) microseconds: u64,
}

/// Cache counters. All but `bytes` count 4 KiB blocks.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct CacheUse {
    pub(crate) hits: u64,
    pub(crate) misses: u64,
    pub(crate) evictions: u64,
    pub(crate) bytes: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct CacheStatus {
    #[serde(flatten)]
    pub(crate) disk: CacheUse,
    pub(crate) tenant: String,
    /// Counters by class, summed over all the tenant's disks.
    pub(crate) tenant_classes: BTreeMap<String, CacheUse>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct HistoryUse {
    pub(crate) points: u64,
    pub(crate) bytes: u64,
    /// How many times points were lost since the disk was started.
    pub(crate) losses: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct WriteBackUse {
    /// The bytes of the log that have yet to reach the image.
    pub(crate) pending: u64,
    /// The bytes that were logged since the disk was started.
    pub(crate) logged: u64,
    /// The log is not used for now, because the image is as fast.
    pub(crate) paused: bool,
}

impl From<WriteBackStatus> for WriteBackUse {
    fn from(status: WriteBackStatus) -> Self {
        Self {
            pending: status.pending_bytes,
            logged: status.logged_bytes,
            paused: status.is_paused,
        }
    }
}

impl From<HistoryStatus> for HistoryUse {
    fn from(
        HistoryStatus {
            points,
            bytes,
            losses,
            ..
        }: HistoryStatus,
    ) -> Self {
        Self {
            points,
            bytes,
            losses,
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct PointLine {
    pub(crate) point: u64,
    /// In RFC 3339, like the time of an event.
    pub(crate) time: String,
    pub(crate) names: Vec<String>,
    pub(crate) bytes: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) restored: Option<u64>,
}

impl From<Point> for PointLine {
    fn from(point: Point) -> Self {
        Self {
            point: point.number,
            time: humantime::format_rfc3339_micros(point.time).to_string(),
            names: point.names,
            bytes: point.bytes,
            restored: point.restored,
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct OpenedPoint {
    /// `None` for the current content of a disk that has no history.
    pub(crate) point: Option<u64>,
    pub(crate) size: u64,
    pub(crate) sector_size: u32,
    /// A guest may write to it while it is read.
    pub(crate) is_changing: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct RolledBack {
    /// The point that was restored.
    pub(crate) point: u64,
    /// The point that has the disk as it was before.
    pub(crate) undo: u64,
    /// The point that the rollback made.
    pub(crate) new: u64,
}

/// Hits as a whole percentage of all reads, or `-` if there were no reads.
pub(crate) fn hit_ratio(hits: u64, misses: u64) -> String {
    let percent = hits
        .saturating_mul(100)
        .checked_div(hits.saturating_add(misses));
    percent.map_or("-".into(), |percent| format!("{percent}%"))
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Alarm {
    /// In seconds since 1970.
    pub(crate) time: u64,
    pub(crate) volume: String,
    pub(crate) what: String,
    pub(crate) message: String,
}

/// Throughput in bytes per second, for one block type of one file.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Activity {
    pub(crate) disk: String,
    pub(crate) volume: Option<String>,
    pub(crate) block: String,
    pub(crate) path: Option<String>,
    pub(crate) uid: Option<u32>,
    pub(crate) read: u64,
    pub(crate) written: u64,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Reloaded {
    pub(crate) kept: Vec<String>,
    pub(crate) stopped: Vec<String>,
    pub(crate) started: Vec<String>,
    /// The changes that could not be applied, each with its reason.
    pub(crate) problems: Vec<String>,
}

impl fmt::Display for Reloaded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lists = [
            ("kept", &self.kept),
            ("stopped", &self.stopped),
            ("started", &self.started),
        ];
        let lists = lists.iter().filter(|(_, disks)| !disks.is_empty());
        let mut parts: Vec<_> = lists
            .map(|(what, disks)| format!("{what} {}", disks.join(", ")))
            .collect();
        parts.extend_from_slice(&self.problems);
        match parts.is_empty() {
            true => f.write_str("no disks are configured"),
            false => f.write_str(&parts.join("; ")),
        }
    }
}
