//! The pending-work file, which carries shredding over to the next daemon.
//!
//! The format is JSON Lines: a header, and then entries, each synced before anything depends on it.
//! `docs/protect-and-shred.md` describes it.

use std::fs::{self, File};
use std::hash::{Hash, Hasher};
use std::io::{self, ErrorKind, Read, Write};
use std::ops::Range;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use blksight_introspect::{FileId, FilePath, Stat};
use serde::{Deserialize, Serialize};

use crate::write_json_line;

const FORMAT: &str = "blksight-shred";
const VERSION: u64 = 1;
const MAX_HEADER_LEN: u64 = 64;
/// The file is rewritten once it has grown by this much, and has at least doubled.
const MIN_APPEND_BYTES: usize = 1 << 20;

#[derive(Serialize, Deserialize)]
struct Header {
    format: String,
    version: u64,
}

/// A file whose blocks are to be shredded. A rename does not change its identity.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct ShredTarget {
    #[serde(flatten)]
    pub(super) name: EventName,
    /// Absent in older pending-work files, whose targets are distinguished by path.
    #[serde(skip_serializing_if = "Option::is_none")]
    generation: Option<u64>,
}

/// How events name a file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct EventName {
    path: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    path_base64: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    subvolume: Option<u64>,
    inode: u64,
}

impl ShredTarget {
    pub(super) fn new(file: FileId, path: &FilePath, stat: &Stat) -> Self {
        let name = EventName {
            path: path.to_string(),
            path_base64: (!path.is_plain()).then(|| STANDARD.encode(path.to_bytes())),
            subvolume: file.subvolume(),
            inode: file.inode(),
        };
        let generation = Some(stat.generation());
        Self { name, generation }
    }

    pub(super) fn file(&self) -> FileId {
        let subvolume = u128::from(self.name.subvolume.unwrap_or(0));
        FileId::from_bits(subvolume << 64 | u128::from(self.name.inode))
    }

    fn identity(&self) -> (FileId, Result<u64, &str>) {
        (self.file(), self.generation.ok_or(&self.name.path))
    }
}

impl PartialEq for ShredTarget {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for ShredTarget {}

impl Hash for ShredTarget {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.identity().hash(state);
    }
}

/// Wall-clock time, which stays valid across restarts: milliseconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Timestamp(u64);

impl Timestamp {
    pub(super) fn now() -> Self {
        Self(0).plus(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
    }

    pub(super) fn plus(self, time: Duration) -> Self {
        Self((self.0).saturating_add(time.as_millis().try_into().unwrap_or(u64::MAX)))
    }

    pub(super) fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }
}

/// Sets the status of some ranges of the disk: marked, freed or forgotten.
#[derive(Serialize, Deserialize)]
pub(super) struct Edit {
    pub(super) bytes: Vec<Range<u64>>,
    /// The file whose content they contain. `None` forgets them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) file: Option<ShredTarget>,
    /// If they are free: the commit from which they may be overwritten.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) due: Option<u64>,
    /// When they became free. Absent in older files.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) freed_at: Option<Timestamp>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(transparent)]
pub(super) struct Edits(pub(super) Vec<Edit>);

impl Edits {
    pub(super) fn push(
        &mut self,
        bytes: Range<u64>,
        file: Option<&ShredTarget>,
        freed: Option<(u64, Timestamp)>,
    ) {
        let (due, freed_at) = freed.unzip();
        let is_same = |it: &Edit| (it.file.as_ref(), it.due, it.freed_at) == (file, due, freed_at);
        match self.0.last_mut().filter(|last| is_same(last)) {
            Some(last) => last.bytes.push(bytes),
            None => self.0.push(Edit {
                bytes: vec![bytes],
                file: file.cloned(),
                due,
                freed_at,
            }),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct Entry {
    pub(super) volume: String,
    pub(super) uuid: String,
    /// The last commit, or `None` if commits may go unseen from here on.
    pub(super) txn: Option<u64>,
    pub(super) edits: Edits,
}

pub(super) struct PendingFile {
    pub(super) path: PathBuf,
    /// Open for appending, with the bytes that may still be appended.
    open: Option<(File, usize)>,
}

fn parse(text: &[u8]) -> Result<Vec<Entry>, String> {
    let mut lines = text.split_inclusive(|byte| *byte == b'\n').peekable();
    match lines.next().map(serde_json::from_slice::<Header>) {
        None => {}
        Some(Ok(header)) if header.format == FORMAT && header.version == VERSION => {}
        Some(Ok(Header { format, version })) if format == FORMAT => {
            return Err(format!("it is of version {version}, and not {VERSION}"));
        }
        Some(_) => return Err("it is another kind of file".into()),
    }
    let mut entries = Vec::new();
    while let Some(line) = lines.next() {
        match serde_json::from_slice(line) {
            Ok(entry) => entries.push(entry),
            // The last entry may be torn. It was never synced, so nothing depends on it.
            Err(_) if lines.peek().is_none() => {}
            Err(_) => return Err(format!("line {} is damaged", entries.len() + 2)),
        }
    }
    Ok(entries)
}

impl PendingFile {
    /// Reads the entries. A missing file has none.
    pub(super) fn read(path: &Path) -> io::Result<(Self, Vec<Entry>)> {
        let mut text = Vec::new();
        match fs::metadata(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Ok(found) if !found.is_file() => return Err(io::Error::other("it is no regular file")),
            _ => {
                // A file that was named by mistake may be of any size.
                let mut file = File::open(path)?;
                (&file).take(MAX_HEADER_LEN).read_to_end(&mut text)?;
                parse(&text).map_err(io::Error::other)?;
                file.read_to_end(&mut text)?;
            }
        }
        let (path, open) = (path.into(), None);
        Ok((Self { path, open }, parse(&text).map_err(io::Error::other)?))
    }

    /// Whether [`append`](Self::append) may be used. If not, [`replace`](Self::replace) the file.
    pub(super) fn has_room(&self) -> bool {
        self.open.as_ref().is_some_and(|(_, room)| *room > 0)
    }

    pub(super) fn append(&mut self, entries: &[Entry]) -> io::Result<()> {
        let (file, room) = self.open.as_mut().ok_or(ErrorKind::NotFound)?;
        let mut text = Vec::new();
        for entry in entries {
            write_json_line(&mut text, entry)?;
        }
        *room = room.saturating_sub(text.len());
        file.write_all(&text)?;
        file.sync_data()
    }

    pub(super) fn replace(&mut self, entries: &[Entry]) -> io::Result<()> {
        let (mut text, format, version) = (Vec::new(), FORMAT.into(), VERSION);
        write_json_line(&mut text, &Header { format, version })?;
        for entry in entries {
            write_json_line(&mut text, entry)?;
        }
        let next = self.path.with_added_extension("new");
        remove(&next)?;
        let mut options = File::options();
        let mut file = (options.write(true).create_new(true).mode(0o600)).open(&next)?;
        file.write_all(&text)?;
        file.sync_data()?;
        fs::rename(&next, &self.path)?;
        self.open = Some((file, text.len().max(MIN_APPEND_BYTES)));
        self.sync_directory()
    }

    pub(super) fn remove(&mut self) -> io::Result<()> {
        let open = self.open.take();
        match remove(&self.path) {
            Ok(true) => self.sync_directory(),
            Ok(false) => Ok(()),
            // An empty file is equivalent to none.
            Err(error) => open.map_or(Err(error), |(file, _)| {
                file.set_len(0).and_then(|()| file.sync_data())
            }),
        }
    }

    fn sync_directory(&self) -> io::Result<()> {
        let parent = self.path.parent().filter(|parent| *parent != "");
        File::open(parent.unwrap_or(Path::new(".")))?.sync_all()
    }
}

/// Returns whether the file existed.
fn remove(path: &Path) -> io::Result<bool> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
        other => other.map(|()| true),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HEADER: &str = "{\"format\":\"blksight-shred\",\"version\":1}\n";
    const ENTRY: &str = "{\"volume\":\"0\",\"uuid\":\"u\",\"txn\":7,\"edits\":[{\"bytes\":\
        [{\"start\":0,\"end\":512}],\"file\":{\"path\":\"/a\",\"inode\":12},\"due\":8}]}\n";

    #[test]
    fn only_the_last_entry_may_be_torn() {
        let count = |text: String| parse(text.as_bytes()).map(|entries| entries.len());
        assert_eq!(count(format!("{HEADER}{ENTRY}{ENTRY}")), Ok(2));
        for torn in (0..ENTRY.len() - 1).map(|len| &ENTRY[..len]) {
            assert_eq!(count(format!("{HEADER}{ENTRY}{torn}")), Ok(1));
            let damaged = count(format!("{HEADER}{torn}\n{ENTRY}"));
            assert_eq!(damaged, Err("line 2 is damaged".into()));
        }
    }
}
