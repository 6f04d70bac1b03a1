//! Partition tables and LVM's metadata with some edits, read at rest and then as they are written.

use std::sync::{Arc, OnceLock};

use blksight_introspect::{Device, DiskOffset, FileSystem, Op, Scheme, Volume, volumes};
use blksight_spec::lvm::{LvmLabel, LvmRing, LvmText};
use blksight_spec::partitions::{GptEntry, GptHeader, GptTable, MbrSector};
use blksight_spec::{Path, Place, Result, Type, View};

use crate::disk::bases::{self, DIVIDED};
use crate::disk::{Catalogue, Container, Memory, Request, SECTOR, Session, Settings};
use crate::input::{Choices, to_usize};
use crate::watch::{self, tell};
use crate::words;

const EDIT_SIZE: usize = 8;
const MAX_EDITS: usize = 12;
/// The bases leave this much room for a text, and use fewer entries of a GPT.
const MAX_TEXT: usize = 32 << 10;
const GPT_ENTRIES: u64 = 5;

const LVM_WORDS: &[&str] = &[
    "{",
    "}",
    "[",
    "]",
    "=",
    ",",
    "\"",
    "\\",
    "#",
    "\0",
    "a {",
    "striped",
    "mirror",
    "raid1",
    "cache",
    "vdo",
    "thin",
    "snapshot",
    "pvmove0",
    "merging_store",
    "origin",
    "pool",
    "VISIBLE",
];

struct Base {
    disk: Memory,
    catalogue: Catalogue,
    /// Where each header of a GPT and of a ring of texts lies.
    headers: Vec<u64>,
    rings: Vec<u64>,
    text: Vec<Vec<u8>>,
}

fn sector_place(offset: u64) -> Place {
    Place {
        id: offset / SECTOR as u64,
        index: 0,
    }
}

impl Base {
    fn of(index: usize) -> &'static Self {
        static ALL: [OnceLock<Base>; DIVIDED.len()] = [const { OnceLock::new() }; DIVIDED.len()];
        ALL[index].get_or_init(|| Self::read(index).expect("cannot make the disk"))
    }

    fn read(index: usize) -> anyhow::Result<Self> {
        let disk = Memory::load(&bases::divided(index)?)?;
        let find = |ty: &'static Type, place: fn(u64) -> Place| {
            let pages = disk.pages();
            let sectors =
                pages.flat_map(|(start, page)| (start..).step_by(SECTOR).zip(page.chunks(SECTOR)));
            let sound = sectors.filter(|(offset, bytes)| {
                let node = ty.parse(bytes, place(*offset), Path::ROOT);
                node.is_ok_and(|node| node.check_constraints().is_ok())
            });
            let containers = sound.map(|(at, _)| Container::alone(at, SECTOR, ty, place(at)));
            containers.collect::<Vec<_>>()
        };
        let offsets = |all: &[Container]| all.iter().map(|it| it.offset).collect::<Vec<_>>();
        let (gpts, areas) = (
            find(GptHeader::TYPE, sector_place),
            find(LvmRing::TYPE, |_| Place::default()),
        );
        let (headers, rings) = (offsets(&gpts), offsets(&areas));
        let mut all = find(MbrSector::TYPE, |_| Place::default());
        all.extend(find(LvmLabel::TYPE, |_| sector_place(SECTOR as u64)));
        all.extend(gpts.into_iter().chain(areas));
        for offset in &headers {
            let bytes = disk.read(*offset, SECTOR);
            let first = GptHeader::parse(&bytes, Place::default(), Path::ROOT)?.entries_sector();
            let size = GptEntry::FIXED_SIZE;
            let starts = (0..GPT_ENTRIES).map(|n| first * SECTOR as u64 + n * size as u64);
            all.extend(
                starts.map(|at| Container::alone(at, size, GptEntry::TYPE, Place::default())),
            );
        }
        let bytes = disk.read(rings[0], SECTOR);
        let ring = LvmRing::parse(&bytes, Place::default(), Path::ROOT)?;
        let place = ring.committed();
        let text = words::split(&disk.read(rings[0] + place.start(), to_usize(place.length())));
        Ok(Self {
            catalogue: Catalogue::of_containers(&disk, all),
            disk,
            headers,
            rings,
            text,
        })
    }
}

/// The target for partition tables and LVM.
pub fn volumes_of(input: &[u8]) {
    watch::run(|| run(Choices::new(input)));
}

fn run(mut choices: Choices<'_>) {
    let index = choices.below(DIVIDED.len());
    let [wraps, spares_a_ring, is_backwards, flushes, enforces, ..] = choices.flags();
    tell(format_args!("{:?}", DIVIDED[index]));
    let base = Base::of(index);
    let (disk, mut text, mut edits) = (base.disk.copy(), None, Vec::new());
    for mut edit in choices.records(EDIT_SIZE).take(MAX_EDITS) {
        match edit.byte() {
            how @ ..0x80 => edits.push((how, edit)),
            how => words::edit(
                text.get_or_insert_with(|| base.text.clone()),
                LVM_WORDS,
                how,
                &mut edit,
            ),
        }
    }
    if let Some(text) = text.map(|words| words.concat()) {
        tell(format_args!("{}", String::from_utf8_lossy(&text)));
        for ring in &base.rings[..base.rings.len() - usize::from(spares_a_ring)] {
            write_text(&disk, *ring, &text[..text.len().min(MAX_TEXT)], wraps)
                .expect("it is sound");
        }
    }
    for (how, mut edit) in edits {
        base.catalogue.edit(&disk, how, &mut edit);
    }
    // What cannot be read has no checksum to mend.
    base.headers
        .iter()
        .for_each(|header| drop(mend_table(&disk, *header)));

    let found = volumes(&disk).expect("only a failure to read is an error");
    hold_to_the_disk(&found, &disk);
    let mut changes = disk.changes();
    if is_backwards {
        changes.reverse();
    }
    let settings = Settings {
        enforces,
        ..Settings::default()
    };
    follow(base, changes, flushes, settings);
}

fn write_text(disk: &Memory, at: u64, text: &[u8], wraps: bool) -> Result<()> {
    let mut header = disk.read(at, SECTOR);
    let length = LvmRing::parse(&header, Place::default(), Path::ROOT)?.length();
    let start = if wraps {
        length - SECTOR as u64
    } else {
        SECTOR as u64
    };
    let (head, tail) = text.split_at(text.len().min(to_usize(length - start)));
    disk.write(at + start, head);
    disk.write(at + SECTOR as u64, tail);
    LvmRing::edit(&mut header, Place::default(), Path::ROOT)
        .committed()
        .set_start(start)?
        .set_length(text.len() as u64)?;
    let ring = LvmRing::parse(&header, Place::default(), Path::ROOT)?;
    let text = LvmText::parse(text, Place::default(), ring.path())?;
    let sums: Vec<_> = text.node().checksums_stored_elsewhere().collect();
    LvmRing::edit(&mut header, Place::default(), Path::ROOT)
        .set("committed.crc", sums[0].1.into())?
        .mend()?;
    disk.write(at, &header);
    Ok(())
}

/// Makes a GPT's header agree with the entries that it now points to.
fn mend_table(disk: &Memory, at: u64) -> Result<()> {
    let mut bytes = disk.read(at, SECTOR);
    let header = GptHeader::parse(&bytes, sector_place(at), Path::ROOT)?;
    header.check()?;
    let (start, size) = (
        header.entries_sector().saturating_mul(SECTOR as u64),
        header.entries_size(),
    );
    if start.saturating_add(size) > disk.size() {
        return Ok(());
    }
    let entries = disk.read(start, to_usize(size));
    let table = GptTable::parse(&entries, Place::default(), header.path())?;
    let sums: Vec<_> = table.node().checksums_stored_elsewhere().collect();
    GptHeader::edit(&mut bytes, sector_place(at), Path::ROOT)
        .set(sums[0].0, sums[0].1.into())?
        .mend()?;
    disk.write(at, &bytes);
    Ok(())
}

fn hold_to_the_disk(found: &[Volume], disk: &Memory) {
    for (i, volume) in found.iter().enumerate() {
        // Events, commands and what is known of old damage all go by the name.
        let is_namesake = |other: &Volume| other.name() == volume.name();
        assert!(
            !found[..i].iter().any(is_namesake),
            "two volumes are {}",
            volume.name()
        );
        let mut size = 0;
        for (DiskOffset(start), len) in volume.extents() {
            assert!(
                len > 0 && start + len <= disk.size(),
                "{volume:?} leaves the disk"
            );
            size += len;
        }
        let is_opaque = size == 0 && volume.scheme() == Scheme::Lvm;
        assert!(is_opaque || size == volume.size(), "{volume:?} has a gap");
        assert!(volume.size() > 0, "{volume:?} is empty");
        let _ = FileSystem::describe(disk, volume);
    }
}

/// However the tables come to be written, the tracker ends with the volumes that they show.
fn follow(base: &Base, changes: Vec<(u64, Vec<u8>)>, flushes: bool, settings: Settings) {
    let disk = Arc::new(base.disk.copy());
    let mut session = Session::new(Arc::clone(&disk), settings);
    session.tracker.settle();
    for run in changes.chunk_by(|(a, _), (b, _)| a + SECTOR as u64 == *b) {
        let data = run.iter().flat_map(|(_, sector)| sector).copied().collect();
        session.submit(&Request::write(run[0].0, data), false);
        if flushes {
            session.submit(&Request::without_data(Op::Flush, 0, 0), false);
        }
    }
    session.tracker.settle();
    let followed = session.tracker.gate().volumes().into_iter();
    let mut followed: Vec<_> = followed.map(|volume| volume.name).collect();
    let found = volumes(&*disk).expect("only a failure to read is an error");
    let mut found: Vec<_> = found.iter().map(Volume::name).collect();
    followed.sort();
    found.sort_unstable();
    assert_eq!(followed, found);
}
