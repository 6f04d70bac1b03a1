//! The fields of each event.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use blksight_introspect::{
    Action, AttrChange, Digest, FileFlags, FileId, FileOperation, FilePath, Notice, Stat,
};
use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};
use serde_json::{Value, json};

use super::{Batch, Body};
use crate::{Finding, Violation};

/// Raised only if a field is removed or changes its meaning.
const VERSION: u32 = 1;

/// The fields that every event begins with.
#[derive(Serialize)]
pub(super) struct Header<'a> {
    v: u32,
    pub(super) seq: u64,
    time: String,
    disk: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    volume: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    fs: Option<&'static str>,
}

#[derive(Serialize)]
struct Event<'a, T> {
    #[serde(flatten)]
    header: &'a Header<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    txn: Option<u64>,
    event: &'static str,
    #[serde(flatten)]
    fields: T,
}

/// An event's name, its commit and its other fields.
type Description<T> = (&'static str, Option<u64>, T);

impl<'a> Header<'a> {
    pub(super) fn new(seq: u64, batch: &'a Batch) -> Self {
        let time = jiff::Timestamp::try_from(batch.time).unwrap_or_default();
        Self {
            v: VERSION,
            seq,
            time: format!("{time:.6}"),
            disk: &batch.disk,
            volume: batch.volume.as_ref().map(|(name, _)| name.as_str()),
            fs: batch.volume.as_ref().and_then(|(_, fs)| *fs),
        }
    }

    fn write(&self, line: &mut Vec<u8>, (event, txn, fields): Description<impl Serialize>) {
        let event = Event {
            header: self,
            txn,
            event,
            fields,
        };
        // Nothing can fail: the output is memory, and every key is a string.
        let _ = crate::write_json_line(line, &event);
    }
}

/// Writes event `index` of a batch.
pub(super) fn write_event(line: &mut Vec<u8>, header: &Header<'_>, batch: &Batch, index: usize) {
    let event = match &batch.body {
        Body::Notice(notice) => describe(notice),
        Body::Other(name, fields) => (*name, None, fields.clone()),
        Body::Finding(Finding::Violation(violation)) => {
            let fields = ViolationEvent {
                action: violation.response.name(),
                fields: ViolationFields::new(violation),
            };
            return header.write(line, ("violation", violation.txn, fields));
        }
        Body::Finding(Finding::Damage { count, message, .. }) => {
            let fields = json!({ "count": count, "message": message });
            ("fs.damage", None, fields)
        }
        Body::Finding(Finding::Unverified { txn, reason, .. }) => {
            ("fs.unverified", Some(*txn), json!({ "reason": reason }))
        }
        Body::Finding(other) => ("fs.notice", None, json!({ "reason": format!("{other:?}") })),
        Body::Files(txn, operations) => {
            let operation = &operations[index];
            let (name, fields) = (operation.action.event(), OperationFields::new(operation));
            return header.write(line, (name, Some(*txn), fields));
        }
    };
    header.write(line, event);
}

fn describe(notice: &Notice) -> Description<Value> {
    match notice {
        Notice::Attached {
            summary,
            txn,
            has_commits,
            ..
        } => {
            let fields = json!({
                "uuid": summary.uuid,
                "label": summary.label,
                "size": summary.size,
                "block_size": summary.block_size,
                "verifiable": has_commits,
            });
            ("fs.attach", Some(*txn), fields)
        }
        Notice::Detached => ("fs.detach", None, json!({})),
        Notice::Resized { old_size, size, .. } => {
            let fields = json!({ "old_size": old_size, "size": size });
            ("fs.resize", None, fields)
        }
        Notice::Maintenance => ("fs.maintenance", None, json!({})),
        Notice::Blind { reason, .. } => ("fs.blind", None, json!({ "reason": reason })),
        Notice::Unsupported { reason, .. } => ("fs.unsupported", None, json!({ "reason": reason })),
        other => ("fs.notice", None, json!({ "reason": format!("{other:?}") })),
    }
}

/// A path in JSON: readable under its key, and if that is not exact, also under `<key>_base64`.
#[derive(Clone, Copy, Debug)]
pub struct PathFields<'a> {
    key: &'static str,
    path: &'a FilePath,
}

impl<'a> PathFields<'a> {
    /// The fields for `path`, to be flattened into an object.
    pub fn new(key: &'static str, path: &'a FilePath) -> Self {
        Self { key, path }
    }
}

impl Serialize for PathFields<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry(self.key, &format_args!("{}", self.path))?;
        if !self.path.is_plain() {
            let encoded = STANDARD.encode(self.path.to_bytes());
            map.serialize_entry(&format_args!("{}_base64", self.key), &encoded)?;
        }
        map.end()
    }
}

/// A file in JSON, as events and listings give it.
#[derive(Debug, Serialize)]
pub struct FileFields<'a> {
    #[serde(flatten)]
    path: PathFields<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    subvolume: Option<u64>,
    inode: u64,
    kind: &'static str,
    mode: u32,
    uid: u32,
    gid: u32,
    size: u64,
}

impl<'a> FileFields<'a> {
    /// The fields for one name of a file, to be flattened into an object.
    pub fn new(path: &'a FilePath, file: FileId, stat: &Stat) -> Self {
        Self {
            path: PathFields::new("path", path),
            subvolume: file.subvolume(),
            inode: file.inode(),
            kind: stat.kind.name(),
            mode: stat.mode,
            uid: stat.uid,
            gid: stat.gid,
            size: stat.size,
        }
    }
}

/// A file operation in JSON, as events and `diff` give it.
#[derive(Debug, Serialize)]
pub struct OperationFields<'a> {
    #[serde(flatten)]
    other_path: Option<PathFields<'a>>,
    #[serde(flatten)]
    file: FileFields<'a>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    paths: Vec<String>,
    /// Every path, if any of them is not exact in `paths`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    paths_base64: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    old_size: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    changes: Option<serde_json::Map<String, Value>>,
}

impl<'a> OperationFields<'a> {
    /// The fields, to be flattened into an object.
    pub fn new(operation: &'a FileOperation) -> Self {
        let paths = operation.paths.iter();
        let is_plain = paths.clone().all(FilePath::is_plain);
        let encoded = paths.clone().filter(|_| !is_plain);
        let mut fields = Self {
            other_path: None,
            file: FileFields::new(&operation.path, operation.file, &operation.stat),
            paths: paths.map(ToString::to_string).collect(),
            paths_base64: encoded.map(|it| STANDARD.encode(it.to_bytes())).collect(),
            old_size: None,
            changes: None,
        };
        match &operation.action {
            Action::Rename { old_path, .. } => {
                fields.other_path = Some(PathFields::new("old_path", old_path))
            }
            Action::Write { old_size, .. } => fields.old_size = Some(*old_size),
            Action::Attr { changes, .. } => {
                fields.changes = Some(changes.iter().filter_map(change).collect())
            }
            Action::CreateSubvolume { source, .. } => {
                fields.other_path = source.as_ref().map(|it| PathFields::new("source", it));
            }
            _ => {}
        }
        fields
    }
}

/// A violation in JSON, as events and `check` give it.
#[derive(Debug, Serialize)]
pub struct ViolationFields<'a> {
    policy: &'static str,
    rule: &'a str,
    message: &'a str,
    #[serde(flatten)]
    path: Option<PathFields<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    subvolume: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    inode: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    offset: Option<u64>,
    count: u64,
}

impl<'a> ViolationFields<'a> {
    /// The fields, to be flattened into an object.
    pub fn new(violation: &'a Violation) -> Self {
        let path = violation.path.as_ref();
        Self {
            policy: violation.policy,
            rule: &violation.rule,
            message: &violation.message,
            path: path.map(|path| PathFields::new("path", path)),
            subvolume: violation.file.and_then(FileId::subvolume),
            inode: violation.file.map(FileId::inode),
            offset: violation.offset.map(|offset| offset.0),
            count: violation.count,
        }
    }
}

#[derive(Serialize)]
struct ViolationEvent<'a> {
    action: &'static str,
    #[serde(flatten)]
    fields: ViolationFields<'a>,
}

fn change(change: &AttrChange) -> Option<(String, Value)> {
    let names = |flags: &FileFlags| flags.names().collect::<Vec<_>>();
    let digest = |value: &Option<Digest>| {
        value.map(|value| json!({ "size": value.size, "crc32c": format!("{:08x}", value.crc32c) }))
    };
    Some(match change {
        AttrChange::Mode(old, new) => ("mode".into(), json!([old, new])),
        AttrChange::Uid(old, new) => ("uid".into(), json!([old, new])),
        AttrChange::Gid(old, new) => ("gid".into(), json!([old, new])),
        AttrChange::Flags(old, new) => ("flags".into(), json!([names(old), names(new)])),
        AttrChange::Xattr(name, old, new) => {
            let name =
                str::from_utf8(name).map_or_else(|_| name.escape_ascii().to_string(), String::from);
            (format!("xattr.{name}"), json!([digest(old), digest(new)]))
        }
        _ => return None,
    })
}
