//! The meaning of each annotation, tested on the format in `sample.h`.

use crate::sample::*;
use crate::{Cause, Container, Node, Path, Place, Unit, Value, View};

const PLACE: Place = Place { id: 2, index: 0 };
const SUPER: [u8; 20] = [
    b't', b'o', b'y', b'!', 0, 0, 16, 0, 0x34, 0x12, 1, 0, 0xfe, 0xff, 0, 7, 0, 0, 0, 0,
];
/// A point at byte 11 and a label at byte 13.
const LEAF: [u8; 16] = [0, 0, 0, 0, 2, 1, 11, 2, 2, 13, 3, 8, 9, b'a', b'b', b'c'];

fn superblock(bytes: &[u8]) -> ToySuper<'_> {
    ToySuper::parse(bytes, PLACE, Path::ROOT).unwrap()
}

fn changed<const N: usize>(mut bytes: [u8; N], at: usize, value: u8) -> [u8; N] {
    bytes[at] = value;
    bytes
}

#[test]
fn integers_have_their_byte_order_and_sign() {
    let sb = superblock(&SUPER);
    assert_eq!(
        (sb.magic(), sb.block_size(), sb.drift()),
        (0x746f_7921, 16, -2)
    );
    assert_eq!(ToySuper::LOCATION, 512);
}

#[test]
fn an_absent_upper_half_reads_as_zero() {
    assert_eq!(superblock(&SUPER).size(), 0x1234);
    assert!(superblock(&SUPER).node().field("size_hi").is_none());
    assert_eq!(superblock(&changed(SUPER, 4, 1)).size(), 0x1_1234);
}

#[test]
fn flags_and_enumerations_have_names() {
    let bytes = changed(SUPER, 4, 0x82);
    let sb = superblock(&bytes);
    assert!(sb.flags().contains(ToyFlags::SUMMED));
    let names = sb.node().field("flags").unwrap().names().unwrap();
    assert_eq!(names.describe(sb.flags().bits()), ["summed", "0x80"]);
    assert_eq!(ToyKind::NAMES.describe(2), ["label"]);
    assert_eq!(ToyKind::NAMES.describe(3), ["0x3"]);
}

#[test]
fn arithmetic_neither_wraps_nor_panics() {
    assert_eq!(superblock(&changed(SUPER, 6, 0)).per_block(), u64::MAX);
    // 2^22 cubed is zero in 64 bits.
    let mut bytes = changed(SUPER, 4, 1);
    bytes[8..12].copy_from_slice(&(1u32 << 22).to_le_bytes());
    assert!(matches!(
        superblock(&bytes).check().unwrap_err().cause(),
        Cause::Check(_)
    ));
}

#[test]
fn a_failed_check_gives_its_message() {
    superblock(&SUPER).check().unwrap();
    let error = superblock(&changed(SUPER, 0, 0)).check().unwrap_err();
    assert_eq!(
        error.to_string(),
        "toy_super 0 at 2: it is no toy (magic is 7305505)"
    );
}

#[test]
fn too_few_bytes_are_an_error() {
    let error = ToySuper::parse(&SUPER[..19], PLACE, Path::ROOT).unwrap_err();
    assert_eq!(*error.cause(), Cause::Size { size: 20, room: 19 });
}

#[test]
fn a_path_without_a_needed_name_is_an_error() {
    let error = ToyLeaf::parse(&LEAF, PLACE, Path::ROOT).unwrap_err();
    assert_eq!(*error.cause(), Cause::IncompletePath);
}

#[test]
fn a_pointer_takes_the_type_whose_condition_is_true() {
    let pointer = superblock(&SUPER).root_pointer().unwrap();
    assert_eq!(
        (pointer.space, pointer.address, pointer.size),
        ("block", 7, 16)
    );
    assert_eq!(pointer.target, ToyLeaf::TYPE);
    assert_eq!(
        superblock(&changed(SUPER, 14, 1))
            .root_pointer()
            .unwrap()
            .target,
        ToyIndex::TYPE
    );
    assert!(superblock(&changed(SUPER, 15, 0)).root_pointer().is_none());
}

#[test]
fn an_extent_is_read_one_container_at_a_time() {
    assert_eq!(
        (ToyShelf::TYPE.unit(), ToyPage::TYPE.unit()),
        (Unit::Extent, Unit::Container)
    );
    let shelf = superblock(&SUPER).shelf_pointer().unwrap();
    assert_eq!((shelf.target, shelf.count), (ToyPage::TYPE, 3));
    assert_eq!(
        shelf.container(2),
        Container {
            place: Place { id: 12, index: 140 },
            offset: 0
        }
    );
}

#[test]
fn an_array_of_pointers_skips_nulls_and_checks_placement() {
    let sb = superblock(&SUPER);
    let bytes = [1, 0, 0, 0, 9, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
    let index = ToyIndex::parse(&bytes, PLACE, sb.path()).unwrap();
    let found = index
        .node()
        .pointers()
        .map(|p| (p.address, p.first, p.check_placement(index.path()).is_ok()));
    assert_eq!(found.collect::<Vec<_>>(), [(1, 0, false), (9, 20, true)]);
}

#[test]
fn a_field_can_be_anywhere_in_its_container() {
    let sb = superblock(&SUPER);
    let leaf = ToyLeaf::parse(&LEAF, PLACE, sb.path()).unwrap();
    let items: Vec<_> = leaf.items().unwrap().map(Result::unwrap).collect();
    assert_eq!(items[0].body_as_point().unwrap().unwrap().y(), 9);
    assert!(items[0].body_as_label().unwrap().is_none());
    assert_eq!(items[1].r#type(), ToyKind::LABEL);
    assert_eq!(
        items[1].body_as_label().unwrap().unwrap().text().unwrap(),
        b"abc"
    );

    let bytes = changed(LEAF, 10, 4);
    let leaf = ToyLeaf::parse(&bytes, PLACE, sb.path()).unwrap();
    let item = leaf.items().unwrap().get(1).unwrap().unwrap();
    assert_eq!(
        *item.body_as_label().unwrap_err().cause(),
        Cause::OutOfBounds("body")
    );
}

#[test]
fn a_name_resolves_to_the_structure_above() {
    let sb = superblock(&SUPER);
    let first_item = |bytes: &[u8]| {
        let leaf = ToyLeaf::parse(bytes, PLACE, sb.path()).unwrap();
        leaf.items().unwrap().next().unwrap().unwrap().check()
    };
    first_item(&LEAF).unwrap();
    first_item(&changed(LEAF, 4, 3)).unwrap_err();
}

#[test]
fn a_count_beyond_the_buffer_is_an_error() {
    let (sb, bytes) = (superblock(&SUPER), changed(LEAF, 4, 200));
    let leaf = ToyLeaf::parse(&bytes, PLACE, sb.path()).unwrap();
    let read: Vec<_> = leaf.items().unwrap().map(|item| item.is_ok()).collect();
    assert_eq!(read, [true, true, true, false]);
}

#[test]
fn elements_take_the_size_of_their_variant_up_to_the_sentinel() {
    let sb = superblock(&SUPER);
    let page = ToyPage::parse(
        b"p\x01\x02s\x04--x.p------",
        Place { id: 9, index: 40 },
        sb.path(),
    )
    .unwrap();
    let records: Vec<_> = page.items().unwrap().map(Result::unwrap).collect();
    let shape = |r: &ToyRecord<'_>| {
        (
            r.node().ty().name(),
            r.node().offset(),
            r.node().place().index,
        )
    };
    assert_eq!(
        records.iter().map(shape).collect::<Vec<_>>(),
        [
            ("toy_point_record", 0, 40),
            ("toy_sized_record", 3, 41),
            ("toy_record", 7, 42),
            ("toy_record", 8, 43)
        ]
    );
    let point = records[0].as_point_record().unwrap();
    assert_eq!((point.tag(), point.at().y()), (b'p', 2));
    assert!(records[1].as_point_record().is_none());
    let error = ToyPointRecord::parse(b"x12", PLACE, Path::ROOT).unwrap_err();
    assert_eq!(*error.cause(), Cause::OtherVariant("toy_point_record"));
}

#[test]
fn an_element_of_no_size_ends_the_vector_with_an_error() {
    let sb = superblock(&SUPER);
    let page = ToyPage::parse(b"s\0--------------", PLACE, sb.path()).unwrap();
    assert_eq!(
        page.items().unwrap().map(|r| r.is_ok()).collect::<Vec<_>>(),
        [false]
    );
}

/// The check values of the CRC catalogue.
#[test]
fn crcs_match_their_published_check_values() {
    let digests = ToyDigests::parse(b"123456789", PLACE, Path::ROOT).unwrap();
    assert!(digests.is_count());
    assert_eq!(
        (digests.of_crc16(), digests.of_crc32(), digests.of_crc32c()),
        (0x4b37, 0xcbf4_3926, 0xe306_9283)
    );
}

#[test]
fn a_structure_built_from_zeros_has_the_right_bytes() {
    let mut bytes = [0; 20];
    let mut editor = ToySuper::edit(&mut bytes, PLACE, Path::ROOT);
    editor
        .set_block_size(16)
        .unwrap()
        .set_drift(-2)
        .unwrap()
        .set_root(7)
        .unwrap();
    assert_eq!(
        *editor.finish().unwrap_err().cause(),
        Cause::Check("it is no toy")
    );
    assert_eq!(
        *editor.set_size(0x1_1234).err().unwrap().cause(),
        Cause::DoesNotFit("size")
    );
    editor
        .set_magic(0x746f_7921)
        .unwrap()
        .set_flags(ToyFlags::WIDE)
        .unwrap()
        .set_size(0x1_1234)
        .unwrap();
    editor.finish().unwrap();
    assert_eq!(bytes, changed(SUPER, 4, 1));
}

#[test]
fn finish_recomputes_checksums() {
    let mut bytes = changed(SUPER, 4, 2);
    assert_eq!(
        *superblock(&bytes).check().unwrap_err().cause(),
        Cause::Checksum("sum")
    );
    let expected = !crc32c::crc32c(&bytes);
    ToySuper::edit(&mut bytes, PLACE, Path::ROOT)
        .finish()
        .unwrap();
    assert_eq!(bytes[16..], expected.to_be_bytes());
}

#[test]
fn any_field_is_set_by_type_and_name() {
    let (sb, mut bytes) = (superblock(&SUPER), LEAF);
    let mut editor = (FORMAT.types().iter())
        .find(|ty| ty.name() == "toy_leaf")
        .unwrap()
        .edit(&mut bytes, PLACE, sb.path());
    editor
        .set("items[0].body.x", 200)
        .unwrap()
        .set_bytes("items[1].body.text", b"z")
        .unwrap();
    for missing in [
        "items[2].size",
        "items.size",
        "count.x",
        "items[x].size",
        "nothing",
    ] {
        assert!(
            matches!(
                editor.set(missing, 1).err().unwrap().cause(),
                Cause::NoSuchField(_)
            ),
            "{missing}"
        );
    }
    assert_eq!(
        *editor.set("count", 256).err().unwrap().cause(),
        Cause::DoesNotFit("count")
    );
    editor.finish().unwrap();
    assert_eq!(bytes[11..], [200, 9, b'z', 0, 0]);
    assert_eq!(
        bytes[..4],
        <sha2::Sha256 as sha2::Digest>::digest(&bytes[4..])[..4]
    );
}

#[test]
fn a_misplaced_structure_is_not_serialised() {
    let (sb, mut bytes) = (superblock(&SUPER), LEAF);
    let error = ToyLeaf::edit(&mut bytes, Place { id: 1, index: 0 }, sb.path())
        .finish()
        .unwrap_err();
    assert!(matches!(error.cause(), Cause::Misplaced(_)));
}

#[test]
fn a_diff_names_each_field_that_differs() {
    let changes = |old: Option<&Node<'_>>, new: Option<&Node<'_>>| {
        let show = |value: Option<Value<'_>>| match value {
            Some(Value::Int(int)) => int.to_string(),
            Some(Value::Bytes(bytes) | Value::Text(bytes)) => bytes.escape_ascii().to_string(),
            _ => "-".into(),
        };
        let mut found = Vec::new();
        crate::diff(old, new, &mut |c| {
            found.push(format!("{} {} {}", c.field, show(c.old), show(c.new)))
        })
        .unwrap();
        found
    };
    let (sb, bytes) = (superblock(&SUPER), changed(changed(LEAF, 12, 5), 4, 1));
    let old = ToyLeaf::parse(&LEAF, PLACE, sb.path()).unwrap();
    let new = ToyLeaf::parse(&bytes, PLACE, sb.path()).unwrap();
    assert!(changes(Some(old.node()), Some(old.node())).is_empty());
    assert_eq!(
        changes(Some(old.node()), Some(new.node())),
        [
            "count 2 1",
            "items[0].body.y 9 5",
            "items[1].type 2 -",
            "items[1].offset 13 -",
            "items[1].size 3 -",
            "items[1].body.text abc -"
        ]
    );
}
