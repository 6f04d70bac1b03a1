use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::model::file::FileId;

static INDEX: BlockType = BlockType::new("index", Class::Metadata);

/// Eight to a bucket, so that claims often cross from one to the next.
const UNIT: u64 = BUCKET_BYTES / 8;
const UNITS: u64 = 40;

fn claim() -> impl Strategy<Value = Claim> {
    (0..UNITS - 10, 1..10u64, any::<bool>(), 1..3u64, 0..2u64).prop_map(
        |(start, len, is_data, owner, shift)| {
            let ty = if is_data { &DATA } else { &INDEX };
            Claim::new(ty, Span::new(start * UNIT, len * UNIT))
                .owned_by(FileId::plain(owner))
                .at((start + shift) * UNIT)
        },
    )
}

fn units(claim: Claim) -> impl Iterator<Item = (u64, &'static BlockType, FileId, u64)> {
    (0..claim.span.len / UNIT).map(move |i| {
        (
            claim.span.start + i * UNIT,
            claim.ty,
            claim.owner,
            claim.offset + i * UNIT,
        )
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn edits_act_as_on_a_set_and_leave_one_canonical_form(
        steps in prop::collection::vec(prop::collection::vec((any::<bool>(), claim()), 0..6), 1..12),
        asked in claim(),
    ) {
        let (mut map, mut model) = (BlockMap::default(), BTreeSet::new());
        for mut step in steps {
            let mut edits = MapEdits::new(UNITS * UNIT);
            for &(adds, claim) in &step {
                edits.push(if adds { Side::New } else { Side::Old }, claim).unwrap();
            }
            let (earlier, earlier_model) = (map.clone(), model.clone());
            map.apply(edits).unwrap();
            step.sort_by_key(|(adds, _)| *adds);
            for (adds, claim) in step {
                for unit in units(claim) {
                    if adds { model.insert(unit) } else { model.remove(&unit) };
                }
            }

            let mut reported = [BTreeSet::new(), BTreeSet::new()];
            earlier.differences(&map, &mut |side, claim| reported[side as usize].extend(units(claim)));
            prop_assert_eq!(reported, [&earlier_model - &model, &model - &earlier_model]);
        }

        let found: BTreeSet<_> = map.claims(asked.span).flat_map(units).collect();
        let expected = model.iter().copied().filter(|unit| asked.span.overlaps(Span::new(unit.0, UNIT)));
        prop_assert_eq!(found, expected.collect());

        if map.is_clear_of_structures(asked.span) {
            prop_assert_eq!(map.structures(asked.span).next(), None);
        }
        if let Some(sole) = map.single_data_extent(asked.span) {
            prop_assert_eq!(Vec::from_iter(map.claims(asked.span)), [sole]);
        }

        let (mut fresh, mut edits) = (BlockMap::default(), MapEdits::new(UNITS * UNIT));
        for &(start, ty, owner, offset) in &model {
            edits.push(Side::New, Claim { span: Span::new(start, UNIT), ty, owner, offset }).unwrap();
        }
        fresh.apply(edits).unwrap();
        prop_assert_eq!(map.first_difference(&fresh), None);
        prop_assert_eq!(map, fresh);
    }
}

#[test]
fn a_claim_past_the_end_of_the_volume_is_refused() {
    let error = MapEdits::new(4096)
        .push(Side::New, Claim::new(&DATA, Span::new(4096, u64::MAX)))
        .unwrap_err();
    assert!(matches!(error, Error::Corrupt(_)), "{error}");
}
