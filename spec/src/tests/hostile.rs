//! No input makes any type of any format panic or loop forever.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::{Format, Node, Path, Place, Type};

/// Mostly small numbers, so that sizes and counts often fit and parsing goes deep.
fn bytes() -> impl Strategy<Value = Vec<u8>> {
    prop::collection::vec(
        prop_oneof![12 => Just(0), 6 => 0..5u8, 1 => Just(0xff), 2 => any::<u8>()],
        4200,
    )
}

fn exercise(node: &Node<'_>) {
    let _ = node.check();
    let _ = crate::diff(None, Some(node), &mut |_| {});
    for pointer in node.pointers() {
        let _ = pointer.check_placement(node.path());
    }
}

/// Puts every named type on the path, valid or not, and counts the types that then parse.
fn parse_all_types(
    format: &Format,
    named: &[&'static Type],
    bytes: &[u8],
    place: Place,
    path: Path<'_>,
) -> usize {
    if let Some((ty, rest)) = named.split_first() {
        let node = Node::unresolved(ty, bytes, place, path);
        return parse_all_types(format, rest, &bytes[1..], place, node.path());
    }
    let parsed = format.types().iter().filter_map(|ty| {
        let _ = ty.edit(&mut bytes.to_vec(), place, path).finish();
        ty.parse(bytes, place, path)
            .ok()
            .map(|node| exercise(&node))
    });
    parsed.count()
}

proptest! {
    #![proptest_config(Config { cases: 200, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn arbitrary_bytes_never_panic(bytes in bytes(), id in prop_oneof![0..9u64, any::<u64>()], index in prop_oneof![0..9u64, Just(u64::MAX)]) {
        for (_, format) in crate::HEADERS {
            let named: Vec<_> = format.types().iter().copied().filter(|ty| ty.bindings != 0).collect();
            let parsed = parse_all_types(format, &named, &bytes, Place { id, index }, Path::ROOT);
            prop_assert!(parsed > 0);
        }
    }
}
