//! Opens a log that a crash may have left, and decides whether it belongs to the image as it is.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use super::file::{CHUNK, Checkpoint, Cursor, LogFile, MAX_RECORD, RING_START, Record};
use super::lease::{Lease, Stamps};
use super::life_cycle::Phase;
use super::log::{Index, Log};
use super::marker::{Marker, Witness, sector_at};
use super::{Recovery, WriteBack};
use crate::frame::damaged;
use crate::host::{HostFile, Stamp};
use crate::{Error, SECTOR, overlaps, span, to_usize};

/// How far past the last intact record to look for one which shows that it was not the last.
const DAMAGE_SEARCH: u64 = 16 * MAX_RECORD;

/// The record that begins at `cursor` and its data, if both are intact.
fn read_record(
    file: &LogFile,
    checkpoint: &Checkpoint,
    cursor: Cursor,
) -> io::Result<Option<(Record, Vec<u8>)>> {
    let mut sector = [0; to_usize(SECTOR)];
    file.read_ring(&mut sector, cursor.position)?;
    let ring_end = checkpoint.tail.position + file.capacity;
    let is_next = |it: &Record| it.start == cursor && it.end().position <= ring_end;
    let Some(record) = Record::parse(&sector, checkpoint).filter(is_next) else {
        return Ok(None);
    };
    let mut data = vec![0; to_usize(span(&record.bytes))];
    file.read_ring(&mut data, cursor.position + SECTOR)?;
    let crcs = data.chunks(to_usize(CHUNK)).map(crc32c::crc32c);
    Ok((crcs.eq(record.crcs.iter().copied())).then_some((record, data)))
}

/// Whether a later record shows that the log was once durable beyond `position`.
fn was_synced_past(file: &LogFile, checkpoint: &Checkpoint, position: u64) -> io::Result<bool> {
    let mut rest = vec![0; to_usize(DAMAGE_SEARCH.min(file.capacity))];
    file.read_ring(&mut rest, position)?;
    let sectors = rest.chunks_exact(to_usize(SECTOR));
    let mut records = sectors.filter_map(|it| Record::parse(it, checkpoint));
    Ok(records.any(|it| it.synced > position))
}

/// Whether a record could have given the image's witness the checksum that it has.
fn explains(record: &Record, data: &[u8], found: &Witness) -> bool {
    let start = found.offset.checked_sub(record.bytes.start);
    match start.and_then(|it| data.get(to_usize(it)..)?.get(..to_usize(SECTOR))) {
        Some(sector) => crc32c::crc32c(sector) == found.crc,
        None => overlaps(&record.bytes, &sector_at(found.offset)),
    }
}

fn refusal(reason: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::AlreadyExists, reason.into())
}

/// An error that [`Recovery::Forced`] would pass over.
fn doubt(reason: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, reason.into())
}

impl WriteBack {
    pub(super) fn error(&self, cause: io::Error) -> Error {
        let help = match cause.kind() {
            ErrorKind::WouldBlock | ErrorKind::AlreadyExists => {
                "give each disk a log file of its own"
            }
            ErrorKind::Unsupported => "drain it with the version that wrote it",
            _ => "check the log's path, its owner, and the storage under it",
        };
        let path = self.options.file.clone();
        Error::WriteBack { path, cause, help }
    }

    /// Whether `other` is a name of this image. `None` if it does not exist.
    fn is_this_image(&self, other: &Path) -> Option<bool> {
        match other == self.owner.image {
            true => Some(true),
            false => Some(
                Some(fs::canonicalize(other).ok()?) == fs::canonicalize(&self.owner.image).ok(),
            ),
        }
    }

    /// Fails if a new log must not replace what is in `file`. The image has no marker.
    pub(super) fn check_reusable(
        &self,
        file: &Arc<dyn HostFile>,
        abandoned: Option<&Marker>,
    ) -> io::Result<()> {
        let old = Checkpoint::read(&**file)?;
        let Some(old) = old.filter(|it| !it.is_closed && Some(&it.marker) != abandoned) else {
            return Ok(());
        };
        let image = Path::new(&old.owner.image);
        if self.is_this_image(image) != Some(true) {
            let reason = format!(
                "it belongs to {}, and has not been drained",
                image.display()
            );
            return Err(refusal(reason));
        }
        // The path may have led to another image then, which still needs the records.
        match read_record(
            &LogFile::new(Arc::clone(file), old.capacity),
            &old,
            old.tail,
        )? {
            None => Ok(()),
            Some(_) => Err(io::Error::other(
                "it has writes that the image is not marked for; remove it, unless this is the wrong image",
            )),
        }
    }

    /// Takes over the image's log if it has one. `stamp` was taken before this process wrote to the
    /// image. An image that needs no log is refused only if `may_refuse`, and only for a log that is
    /// something else's.
    pub(crate) fn open(&self, stamp: Stamp, may_refuse: bool) -> Result<(), Error> {
        let image = Path::new(&self.owner.image);
        let marker = Marker::find(&*self.below).map_err(|cause| Error::open(image, cause))?;
        let Some(marker) = marker else {
            let checked = self.host.open_log(false);
            match checked.and_then(|file| self.check_reusable(&file, None)) {
                Err(error) if error.kind() != ErrorKind::NotFound => match error.kind() {
                    ErrorKind::WouldBlock | ErrorKind::AlreadyExists | ErrorKind::Unsupported
                        if may_refuse =>
                    {
                        return Err(self.error(error));
                    }
                    _ => self.write_through(&error.to_string(), None),
                },
                _ => self.set_phase(Phase::READY),
            }
            return Ok(());
        };
        let recovered = match self.options.recovery {
            Recovery::Discard => self.discard_log(&marker),
            _ => self.recover(&marker, stamp),
        };
        recovered.map_err(|cause| Error::WriteBack {
            path: self.options.file.clone(),
            help: match cause.kind() {
                ErrorKind::InvalidInput => {
                    "`blksight drain --force` applies the log all the same, and `--discard` gives it up; docs/write-back.md says when each is right"
                }
                ErrorKind::WouldBlock => "stop the daemon that has the log",
                ErrorKind::Unsupported => "drain it with the version that wrote it",
                ErrorKind::Interrupted => "give the history's directory with --history",
                _ => "make that log available; if it is lost, see `blksight drain --discard`",
            },
            cause: io::Error::new(cause.kind(), format!("{cause}; the image needs the log {:?}", marker.log)),
        })
    }

    /// The log that `marker` names.
    fn open_marked(&self, marker: &Marker) -> io::Result<(Arc<dyn HostFile>, Checkpoint)> {
        let file = self.host.open_log(false)?;
        let checkpoint =
            Checkpoint::read(&*file)?.ok_or_else(|| damaged("it has no checkpoint"))?;
        if checkpoint.marker != *marker {
            return Err(refusal(
                "it is the log of another image, or of another time",
            ));
        }
        // The image is a copy from before the drain. The records that it lacks are gone.
        if checkpoint.is_closed {
            return Err(refusal(
                "it has been drained into another copy of the image",
            ));
        }
        Ok((file, checkpoint))
    }

    fn recover(&self, marker: &Marker, stamp: Stamp) -> io::Result<()> {
        let (file, mut checkpoint) = self.open_marked(marker)?;
        if checkpoint.owner.size > self.owner.size
            || file.size()? < RING_START + checkpoint.capacity
        {
            return Err(damaged("it or the image has been cut short"));
        }
        let mut doubts = Vec::new();
        if self.is_this_image(checkpoint.owner.image.as_ref()) == Some(false) {
            doubts.push(format!(
                "it belongs to {}",
                checkpoint.owner.image.display()
            ));
        }
        let is_expected = Stamps::allow(&*file, stamp, self.host.boot_id()).unwrap_or(false);

        let file = LogFile::new(file, checkpoint.capacity);
        let (mut index, mut head, mut changed) = (Index::default(), checkpoint.tail, Vec::new());
        for witness in &checkpoint.witnesses {
            let found = Witness::read(&*self.below, witness.offset)?;
            changed.extend((found.crc != witness.crc).then_some(found));
        }
        while let Some((record, data)) = read_record(&file, &checkpoint, head)? {
            changed.retain(|found| !explains(&record, &data, found));
            index.insert(&record);
            head = record.end();
        }
        if !is_expected || !changed.is_empty() {
            doubts.push("something else has written to the image since".into());
        }
        let is_damaged = was_synced_past(&file, &checkpoint, head.position)?;
        if is_damaged {
            doubts.push("a record is damaged, so the writes from there on are lost".into());
        }
        match (doubts.is_empty(), self.options.recovery) {
            (true, _) => {}
            (false, Recovery::Forced) => {
                tracing::warn!("applying the log, although {}", doubts.join(", and "));
                if is_damaged {
                    self.lose_history(marker)?;
                }
            }
            (false, _) => return Err(doubt(doubts.join(", and "))),
        }

        checkpoint.owner = self.owner.clone();
        let lease = Lease::take(&file, &*self.host)?;
        // A killed process may have left its two copies unequal.
        file.write_checkpoint(&checkpoint)?;
        let log = Log::new(file, checkpoint, index, lease, self.host.random()?);
        self.set_phase(Phase::Logging(Arc::new(log)));
        Ok(())
    }

    /// Makes the history invalid, since its points may need the records that are being given up.
    fn lose_history(&self, marker: &Marker) -> io::Result<()> {
        match self.history.get().and_then(std::sync::Weak::upgrade) {
            Some(history) => history.give_up_unopened(),
            None if marker.has_history => Err(io::Error::new(
                ErrorKind::Interrupted,
                "the disk's history has to be given up too",
            )),
            None => Ok(()),
        }
    }

    fn discard_log(&self, marker: &Marker) -> io::Result<()> {
        self.lose_history(marker)?;
        let opened = self.open_marked(marker).ok();
        let displaced = match &opened {
            Some((_, checkpoint)) => checkpoint.displaced.clone(),
            None => vec![0; to_usize(SECTOR)],
        };
        if opened.is_none() && !marker.was_empty {
            let at = marker.offset;
            tracing::warn!(
                "bytes {at} to {} of the disk are lost, and now zeros",
                at + SECTOR
            );
        }
        let from = crate::Buffers::from_slice(&displaced);
        self.below
            .write(&from, marker.offset, crate::IoHint::uncached())?;
        self.below.sync()?;
        // The original of a copy still needs the log.
        let is_ours = |it: &Checkpoint| self.is_this_image(it.owner.image.as_ref()) == Some(true);
        if let Some((file, mut checkpoint)) = opened.filter(|it| is_ours(&it.1)) {
            checkpoint.is_closed = true;
            let _ = LogFile::new(file, checkpoint.capacity).write_checkpoint(&checkpoint);
        }
        Ok(())
    }
}
