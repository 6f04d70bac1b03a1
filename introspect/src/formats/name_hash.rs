//! The hashes that indexed directories are ordered by.

/// MD4's initial state, which is the default hash seed.
pub(super) const DEFAULT_SEED: [u32; 4] = [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476];

/// The hash by which F2FS finds a name, in a directory that neither folds case nor is encrypted.
pub fn f2fs_name_hash(name: &[u8]) -> u32 {
    let is_signed = false;
    match name {
        b"." | b".." => 0,
        _ => HashInput { name, is_signed }.tea(DEFAULT_SEED),
    }
}

/// A name to hash, and whether `char` was signed on the machine that first hashed it.
#[derive(Clone, Copy)]
pub(super) struct HashInput<'a> {
    pub(super) name: &'a [u8],
    pub(super) is_signed: bool,
}

/// The round is a constant so that its steps are unrolled, since a check hashes every name.
#[inline(always)]
fn md4_round<const ROUND: usize>(
    [mut a, mut b, mut c, mut d]: [u32; 4],
    block: &[u32; 8],
) -> [u32; 4] {
    const ROUNDS: [(u32, [usize; 8], [u32; 4]); 3] = [
        (0, [0, 1, 2, 3, 4, 5, 6, 7], [3, 7, 11, 19]),
        (0x5a82_7999, [1, 3, 5, 7, 0, 2, 4, 6], [3, 5, 9, 13]),
        (0x6ed9_eba1, [3, 7, 2, 6, 1, 5, 0, 4], [3, 9, 11, 15]),
    ];
    let (constant, order, shifts) = ROUNDS[ROUND];
    for step in 0..8 {
        let mixed = [b & c | !b & d, b & c | b & d | c & d, b ^ c ^ d][ROUND];
        let sum = a
            .wrapping_add(mixed)
            .wrapping_add(block[order[step]])
            .wrapping_add(constant);
        (a, b, c, d) = (d, sum.rotate_left(shifts[step % 4]), b, c);
    }
    [a, b, c, d]
}

impl HashInput<'_> {
    pub(super) fn widen(self, byte: u8) -> u32 {
        match self.is_signed {
            true => i32::from(byte.cast_signed()).cast_unsigned(),
            false => byte.into(),
        }
    }

    /// Linux's `str2hashbuf`: the name in blocks of `N` words. Each word starts as the remaining
    /// length, repeated, and has four bytes of the name shifted in.
    fn blocks<const N: usize>(self) -> impl Iterator<Item = [u32; N]> {
        (0..self.name.len()).step_by(4 * N).map(move |start| {
            let rest = &self.name[start..];
            let left = u32::try_from(rest.len()).unwrap_or(0);
            let mut words = [left.wrapping_mul(0x0101_0101); N];
            for (word, quad) in words.iter_mut().zip(rest.chunks(4)) {
                *word = match *quad {
                    [a, b, c, d] if quad.is_ascii() => u32::from_be_bytes([a, b, c, d]),
                    _ => quad.iter().fold(*word, |word, byte| {
                        (word << 8).wrapping_add(self.widen(*byte))
                    }),
                };
            }
            words
        })
    }

    /// Sixteen rounds of the Tiny Encryption Algorithm for each block, keyed by the block.
    pub(super) fn tea(self, seed: [u32; 4]) -> u32 {
        let mix = |half: u32, sum: u32, a: u32, b: u32| {
            (half << 4).wrapping_add(a) ^ half.wrapping_add(sum) ^ (half >> 5).wrapping_add(b)
        };
        let state = self
            .blocks()
            .fold((seed[0], seed[1]), |state, [a, b, c, d]| {
                let (x, y) = (1..=16u32).fold(state, |(x, y), round| {
                    let sum = round.wrapping_mul(0x9e37_79b9);
                    let x = x.wrapping_add(mix(y, sum, a, b));
                    (x, y.wrapping_add(mix(x, sum, c, d)))
                });
                (state.0.wrapping_add(x), state.1.wrapping_add(y))
            });
        state.0
    }

    /// MD4 with eight words to a block, and so half its steps.
    pub(super) fn half_md4(self, seed: [u32; 4]) -> u32 {
        let state = self.blocks::<8>().fold(seed, |state, block| {
            let mixed = md4_round::<0>(state, &block);
            let mixed = md4_round::<2>(md4_round::<1>(mixed, &block), &block);
            std::array::from_fn(|i| state[i].wrapping_add(mixed[i]))
        });
        state[1]
    }

    /// The original htree hash of Ext3 (`dx_hack_hash`).
    pub(super) fn legacy(self) -> u32 {
        let (mut last, mut before) = (0x12a3_fe2d_u32, 0x37ab_e8f9_u32);
        for byte in self.name {
            let mut next = before.wrapping_add(last ^ self.widen(*byte).wrapping_mul(7_152_373));
            if next >> 31 == 1 {
                next = next.wrapping_sub(u32::MAX >> 1);
            }
            (last, before) = (next, last);
        }
        last << 1
    }
}
