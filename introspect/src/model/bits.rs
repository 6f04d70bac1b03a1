//! Bitmaps in which bit 0 is the lowest of byte 0.

use std::ops::Range;

/// The bytes as little-endian words, followed by endless zeros.
pub(crate) fn words(bytes: &[u8]) -> impl Iterator<Item = u64> + Clone {
    let (whole, rest) = bytes.as_chunks();
    let last = std::array::from_fn(|i| rest.get(i).copied().unwrap_or(0));
    let all = whole.iter().copied().chain([last]);
    all.map(u64::from_le_bytes).chain(std::iter::repeat(0))
}

/// The words that contain `bits`, each with the number of its first bit. Other bits are cleared.
fn within(words: impl Iterator<Item = u64>, bits: Range<u64>) -> impl Iterator<Item = (u64, u64)> {
    let starts = (bits.start / 64..bits.end.div_ceil(64)).map(|word| 64 * word);
    let words = words.skip(crate::model::to_usize(bits.start / 64));
    starts.zip(words).map(move |(start, word)| {
        let from = u64::MAX << bits.start.saturating_sub(start);
        let to = u64::MAX >> (start + 64).saturating_sub(bits.end);
        (start, word & from & to)
    })
}

/// How many of `bits` are set.
pub(crate) fn count(words: impl Iterator<Item = u64>, bits: Range<u64>) -> u64 {
    within(words, bits)
        .map(|(_, word)| u64::from(word.count_ones()))
        .sum()
}

/// The runs of set bits among `bits`.
pub(crate) fn runs(words: impl Iterator<Item = u64>, bits: Range<u64>) -> Vec<Range<u64>> {
    let mut runs = Vec::<Range<u64>>::new();
    for (base, mut word) in within(words, bits) {
        while word != 0 {
            let first = word.trailing_zeros();
            let end = first + (word >> first).trailing_ones();
            word &= u64::MAX.checked_shl(end).unwrap_or(0);
            extend(&mut runs, base + u64::from(first)..base + u64::from(end));
        }
    }
    runs
}

/// The runs of the first `len` bits that are set in `ours` and not in `theirs`.
pub(crate) fn only_in(ours: &[u8], theirs: &[u8], len: u64) -> Vec<Range<u64>> {
    const STRIDE: usize = 64;
    let (mut all, mut others) = (Vec::<Range<u64>>::new(), theirs.chunks(STRIDE));
    for (base, chunk) in (0..len).step_by(8 * STRIDE).zip(ours.chunks(STRIDE)) {
        let other = others.next().unwrap_or_default();
        if chunk == other {
            continue;
        }
        let only = words(chunk).zip(words(other)).map(|(a, b)| a & !b);
        for run in runs(only, 0..(len - base).min(8 * STRIDE as u64)) {
            extend(&mut all, base + run.start..base + run.end);
        }
    }
    all
}

fn extend(runs: &mut Vec<Range<u64>>, run: Range<u64>) {
    match runs.last_mut() {
        Some(last) if last.end == run.start => last.end = run.end,
        _ => runs.push(run),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn difference_is_that_of_the_words(
            ours in prop::collection::vec(prop_oneof![9 => Just(255), 1 => any::<u8>()], 0..200),
            theirs in prop::collection::vec(prop_oneof![Just(0u8), Just(255)], 0..200),
            len in 0u64..2000,
        ) {
            for theirs in [&theirs, &[&ours[..ours.len() / 2], &theirs].concat()] {
                let only = words(&ours).zip(words(theirs)).map(|(a, b)| a & !b);
                prop_assert_eq!(only_in(&ours, theirs, len), runs(only, 0..len));
            }
        }

        #[test]
        fn runs_are_the_set_bits(
            bytes in prop::collection::vec(prop_oneof![Just(0u8), Just(255), any::<u8>()], 0..40),
            start in 0u64..400,
            len in 0u64..400,
        ) {
            let is_set = |bit: &u64| {
                bytes.get(crate::model::to_usize(bit / 8)).is_some_and(|byte| byte >> (bit % 8) & 1 == 1)
            };
            let set: Vec<_> = (start..start + len).filter(is_set).collect();
            let runs = runs(words(&bytes), start..start + len);
            prop_assert!(runs.windows(2).all(|pair| pair[0].end < pair[1].start));
            prop_assert_eq!(count(words(&bytes), start..start + len), set.len() as u64);
            prop_assert_eq!(runs.into_iter().flatten().collect::<Vec<_>>(), set);
        }
    }
}
