//! No damage to a table or to LVM's metadata makes the search for volumes panic or hang.

use std::io;

use blksight_spec::lvm::{LvmArea, LvmLabel, LvmPv, LvmRing};
use blksight_spec::partitions::{GptEntry, GptHeader, MbrEntry, MbrSector, MbrType};
use blksight_spec::{Path, Place, View};
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, RngSeed};

use super::{Reader, volumes};
use crate::formats;
use crate::model::device::{Device, DiskOffset};
use crate::model::error::Result;
use crate::model::to_usize;

const SECTOR: usize = 512;
const SECTORS: u32 = 256;
/// Where the physical volume starts, in sectors.
const PV: u32 = 16;
const RING_START: usize = 4096;
const RING_SIZE: usize = 4096;
/// So near the end of the ring that the text wraps.
const TEXT_START: usize = RING_SIZE - SECTOR;

const TEXT: &str = r#"vg { id = "g" seqno = 3 extent_size = 8 # sectors
physical_volumes { pv0 { id = "abcdef-ghij-klmn-opqr-stuv-wxyz-012345" pe_start = 16 } }
logical_volumes {
a { status = ["READ", "VISIBLE"]
segment1 { start_extent = 0 extent_count = 2 type = "striped" stripes = ["pv0", 9] }
segment2 { start_extent = 2 extent_count = 3 type = "striped" stripes = ["pv0", 0] } }
b { status = ["VISIBLE"] segment1 { start_extent = 0 extent_count = 7 type = "thin" } }
c { status = ["VISIBLE"]
segment1 { start_extent = 0 extent_count = 1 type = "striped" stripes = ["pv0", 4] } }
snapshot0 { segment1 { type = "snapshot" origin = "b" cow_store = "c" } } } }
description = "a \"quoted\" word"
"#;

struct Memory(Vec<u8>);

impl Device for Memory {
    fn size(&self) -> u64 {
        self.0.len() as u64
    }

    fn read_at(&self, buf: &mut [u8], offset: DiskOffset) -> io::Result<()> {
        buf.copy_from_slice(&self.0[to_usize(offset.0)..][..buf.len()]);
        Ok(())
    }
}

/// Changes to the structures, each made before its checksum so that it is not simply refused.
#[derive(Debug, Default)]
struct Damage {
    /// Which structure, where in it, and the new bytes.
    bytes: Vec<(u8, Index, Vec<u8>)>,
    /// In place of the usual one.
    text: Option<String>,
    /// Which word of the text, and what replaces it.
    words: Vec<(Index, String)>,
}

impl Damage {
    fn apply(&self, structure: u8, bytes: &mut [u8]) {
        for (_, at, new) in self.bytes.iter().filter(|change| change.0 == structure) {
            let at = at.index(bytes.len());
            bytes[at..]
                .iter_mut()
                .zip(new)
                .for_each(|(old, new)| *old = *new);
        }
    }

    fn text(&self) -> String {
        let mut words: Vec<_> = self.text.as_deref().unwrap_or(TEXT).split(' ').collect();
        for (at, word) in &self.words {
            *at.get_mut(&mut words) = word;
        }
        words.join(" ")
    }
}

fn damage() -> impl Strategy<Value = Damage> {
    let byte = prop_oneof![0..20u8, Just(0xff), any::<u8>()];
    let change = (0..6u8, any::<Index>(), prop::collection::vec(byte, 1..9));
    let word = prop_oneof![
        (0..64u32).prop_map(|bits| (u64::MAX >> bits).to_string()),
        (0..30u32).prop_map(|number| number.to_string()),
        r#"[\[\]{}=,"\\#é\x00 a-]{0,4}"#,
        Just("a{".repeat(900)),
    ];
    let bytes = prop::collection::vec(change, 0..3);
    let words = prop::collection::vec((any::<Index>(), word), 0..3);
    (bytes, words).prop_map(|(bytes, words)| Damage {
        bytes,
        text: None,
        words,
    })
}

fn edit<'a, V: View<'a>>(bytes: &'a mut [u8], id: u64) -> blksight_spec::Editor<'a, V> {
    V::edit(bytes, Place { id, index: 0 }, Path::ROOT)
}

fn crc(seed: u32, bytes: &[u8]) -> u32 {
    let algorithm = crc::Crc::<u32>::new(&crc::CRC_32_JAMCRC);
    let mut digest = algorithm.digest_with_initial(seed.reverse_bits());
    digest.update(bytes);
    digest.finalize()
}

fn write_mbr(sector: &mut [u8], entries: &[(MbrType, u32, u32)]) -> Result<()> {
    edit::<MbrSector>(sector, 0).set_magic(0xaa55)?;
    let slots = sector[446..510].chunks_mut(MbrEntry::FIXED_SIZE);
    for (slot, &(kind, first, sectors)) in slots.zip(entries) {
        edit::<MbrEntry>(slot, 0)
            .set_kind(kind)?
            .set_first_sector(first)?
            .set_sectors(sectors)?;
    }
    Ok(())
}

fn write_chain(disk: &mut [u8], damage: &Damage) -> Result<()> {
    let (data, extended) = (MbrType(0x83), MbrType::EXTENDED);
    let links: [(usize, &[_]); 3] = [
        (0, &[(extended, 2, SECTORS - 2)]),
        (2, &[(data, 1, 4), (extended, 8, SECTORS - 10)]),
        (10, &[(data, PV - 10, SECTORS - PV)]),
    ];
    for (structure, (sector, entries)) in (0..).zip(links) {
        let sector = &mut disk[sector * SECTOR..][..SECTOR];
        write_mbr(sector, entries)?;
        damage.apply(structure, &mut sector[446..]);
    }
    Ok(())
}

fn write_gpt(disk: &mut [u8], damage: &Damage) -> Result<()> {
    write_mbr(disk, &[(MbrType::PROTECTIVE, 1, SECTORS - 1)])?;
    damage.apply(0, &mut disk[446..SECTOR]);
    let (header, entries) = disk[SECTOR..3 * SECTOR].split_at_mut(SECTOR);
    edit::<GptEntry>(entries, 0)
        .set_type_guid(b"any")?
        .set_first_sector(PV.into())?
        .set_last_sector(u64::from(SECTORS) - 1)?;
    damage.apply(1, &mut entries[..48]);
    header[12] = 92;
    edit::<GptHeader>(header, 1)
        .set_magic(b"EFI PART")?
        .set_own_sector(1)?
        .set_entries_sector(2)?
        .set_entry_count(4)?
        .set_entry_size(128)?
        .set_entries_crc(!crc(!0, entries))?;
    damage.apply(2, &mut header[..GptHeader::FIXED_SIZE]);
    // Damage to the header's size may make its checksum impossible to compute.
    let _ = edit::<GptHeader>(header, 1).mend();
    Ok(())
}

fn write_pv(pv: &mut [u8], damage: &Damage) -> Result<()> {
    let label = &mut pv[SECTOR..2 * SECTOR];
    edit::<LvmLabel>(label, 1)
        .set_magic(b"LABELONE")?
        .set_own_sector(1)?
        .set_pv_offset(32)?
        .set_kind(b"LVM2 001")?;
    edit::<LvmPv>(&mut label[32..], 0).set_uuid(b"abcdefghijklmnopqrstuvwxyz012345")?;
    // The list of data areas is empty.
    edit::<LvmArea>(
        &mut label[32 + LvmPv::FIXED_SIZE + LvmArea::FIXED_SIZE..],
        0,
    )
    .set_start(RING_START as u64)?
    .set_length(RING_SIZE as u64)?;
    damage.apply(3, &mut label[..128]);
    let _ = edit::<LvmLabel>(label, 1).mend();

    let mut text = damage.text().into_bytes();
    text.truncate(RING_SIZE - SECTOR);
    damage.apply(4, &mut text);
    let ring = &mut pv[RING_START..][..RING_SIZE];
    for (at, byte) in (TEXT_START..RING_SIZE).chain(SECTOR..).zip(&text) {
        ring[at] = *byte;
    }
    edit::<LvmRing>(ring, 0)
        .set_magic(b" LVM2 x[5A%r0N*>")?
        .set_version(1)?
        .set_start(RING_START as u64)?
        .set_length(RING_SIZE as u64)?
        .committed()
        .set_start(TEXT_START as u64)?
        .set_length(text.len() as u64)?
        .set_crc(crc(0xf597_a6cf, &text))?;
    damage.apply(5, &mut ring[..64]);
    edit::<LvmRing>(ring, 0).mend()?;
    Ok(())
}

fn disk(is_gpt: bool, damage: &Damage) -> Result<Memory> {
    let mut disk = vec![0; SECTORS as usize * SECTOR];
    write_pv(&mut disk[PV as usize * SECTOR..], damage)?;
    match is_gpt {
        true => write_gpt(&mut disk, damage)?,
        false => write_chain(&mut disk, damage)?,
    }
    Ok(Memory(disk))
}

/// Otherwise the damage below would never reach the later steps.
#[test]
fn undamaged_disks_are_read_down_to_their_logical_volumes() -> Result<()> {
    for (is_gpt, expected) in [(true, "vg/a vg/b vg/c"), (false, "5 vg/a vg/b vg/c")] {
        let found = volumes(&disk(is_gpt, &Damage::default())?)?;
        let names: Vec<_> = found.iter().map(|volume| volume.name()).collect();
        assert_eq!(names.join(" "), expected);
    }
    Ok(())
}

#[test]
fn metadata_that_names_a_volume_twice_is_ignored() -> Result<()> {
    let twice = TEXT.replace("\nb {", "\na {");
    let damage = Damage {
        text: Some(twice),
        ..Damage::default()
    };
    let found = volumes(&disk(true, &damage)?)?;
    assert_eq!(Vec::from_iter(found.iter().map(|it| it.name())), ["1"]);
    Ok(())
}

proptest! {
    #![proptest_config(Config { cases: 8000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn damage_leaves_only_volumes_within_the_disk(is_gpt: bool, damage in damage()) {
        let disk = disk(is_gpt, &damage)?;
        for volume in volumes(&disk)? {
            prop_assert!(volume.size() > 0);
            for (start, len) in volume.extents() {
                prop_assert!(start.0 + len <= disk.size());
            }
            prop_assert!(formats::identify(&Reader::new(&disk, &volume)).is_err());
        }
    }
}
