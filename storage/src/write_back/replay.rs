//! Reads the live records of a log that a crash has left.

use std::io;

use super::file::{CHUNK, Checkpoint, Cursor, LogFile, MAX_RECORD, Record};
use super::log::Index;
use super::marker::{Witness, sector_at};
use crate::{SECTOR, Store, overlaps, span, to_usize};

/// How far past the last intact record to look for one which shows that it was not the last.
const DAMAGE_SEARCH: u64 = 16 * MAX_RECORD;

/// The record that begins at `cursor` and its data, if both are intact.
pub(super) fn read_record(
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
fn could_have_written(record: &Record, data: &[u8], found: &Witness) -> bool {
    let start = found.offset.checked_sub(record.bytes.start);
    match start.and_then(|it| data.get(to_usize(it)..)?.get(..to_usize(SECTOR))) {
        Some(sector) => crc32c::crc32c(sector) == found.crc,
        None => overlaps(&record.bytes, &sector_at(found.offset)),
    }
}

/// The intact records from a checkpoint's tail on.
pub(super) struct Replay {
    pub(super) index: Index,
    pub(super) head: Cursor,
    /// Why they end, unless it is with the last record or with one that was never flushed.
    pub(super) damage: Option<String>,
    /// A witness has content that neither the checkpoint nor a record accounts for.
    pub(super) has_changed_witness: bool,
}

impl Replay {
    /// It fails only if the image cannot be read.
    pub(super) fn read(
        file: &LogFile,
        checkpoint: &Checkpoint,
        image: &dyn Store,
    ) -> io::Result<Self> {
        let (mut index, mut head, mut changed) = (Index::default(), checkpoint.tail, Vec::new());
        for witness in &checkpoint.witnesses {
            let found = Witness::read(image, witness.offset)?;
            changed.extend((found.crc != witness.crc).then_some(found));
        }
        let mut read_all = || {
            while let Some((record, data)) = read_record(file, checkpoint, head)? {
                changed.retain(|found| !could_have_written(&record, &data, found));
                index.insert(&record);
                head = record.end();
            }
            was_synced_past(file, checkpoint, head.position)
        };
        let damage = match read_all() {
            Ok(false) => None,
            Ok(true) => Some("a record is damaged".into()),
            Err(error) => Some(format!("a record cannot be read ({error})")),
        };
        Ok(Self {
            index,
            head,
            damage: damage.map(|it: String| it + ", so the writes from there on are lost"),
            has_changed_witness: !changed.is_empty(),
        })
    }
}
