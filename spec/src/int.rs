//! Integers of any width and byte order.

use crate::operators::low_bits;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Int {
    pub(crate) width: usize,
    pub(crate) big_endian: bool,
    pub(crate) signed: bool,
}

impl Int {
    const BYTE: Self = Self {
        width: 1,
        big_endian: false,
        signed: false,
    };

    /// `bytes` is `width` long.
    #[inline]
    pub(crate) fn read(self, bytes: &[u8]) -> u64 {
        let push = |value: u64, byte: &u8| value << 8 | u64::from(*byte);
        match (self.big_endian, bytes) {
            (false, &[a, b, c, d]) => u32::from_le_bytes([a, b, c, d]).into(),
            (false, _) => bytes.iter().rev().fold(0, push),
            (true, _) => bytes.iter().fold(0, push),
        }
    }

    /// Writes the low bits of `value` to `bytes`, which is `width` long.
    pub(crate) fn write(self, bytes: &mut [u8], value: u64) {
        bytes.copy_from_slice(&value.to_le_bytes()[..self.width]);
        if self.big_endian {
            bytes.reverse();
        }
    }

    /// The number that the low bits of `raw` stand for.
    pub(crate) fn extend(self, raw: u64) -> i128 {
        let unused = 64 - 8 * self.width;
        if self.signed {
            ((raw << unused).cast_signed() >> unused).into()
        } else {
            (raw << unused >> unused).into()
        }
    }

    pub(crate) fn holds(self, value: i128) -> bool {
        self.extend(low_bits(value)) == value
    }
}

/// An array of integers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ints<'a> {
    bytes: &'a [u8],
    pub(crate) int: Int,
}

impl Default for Ints<'_> {
    fn default() -> Self {
        Self::new(&[], Int::BYTE)
    }
}

impl<'a> Ints<'a> {
    #[inline]
    pub(crate) fn new(bytes: &'a [u8], int: Int) -> Self {
        Self { bytes, int }
    }

    /// The array as it is on disk.
    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// How many integers there are.
    pub fn len(&self) -> usize {
        self.bytes.len() / self.int.width
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The integer at `index`.
    #[inline]
    pub fn get(&self, index: usize) -> Option<u64> {
        self.bytes
            .chunks_exact(self.int.width)
            .nth(index)
            .map(|bytes| self.int.read(bytes))
    }

    /// Each integer that is not zero, after its index. Stretches of zeros cost next to nothing.
    #[inline]
    pub fn nonzero(&self) -> impl Iterator<Item = (u64, u64)> + use<'a> {
        const STRETCH: usize = 128;
        let int = self.int;
        let stretches = (0..).zip(self.bytes.chunks(STRETCH));
        stretches
            .filter(|(_, bytes)| **bytes != [0; STRETCH][..bytes.len()])
            .flat_map(move |(n, bytes)| {
                (n * (STRETCH / int.width) as u64..).zip(Self::new(bytes, int).iter())
            })
            .filter(|(_, value)| *value != 0)
    }

    /// Each integer in turn.
    #[inline]
    pub fn iter(&self) -> impl ExactSizeIterator<Item = u64> + use<'a> {
        let int = self.int;
        self.bytes
            .chunks_exact(int.width)
            .map(move |bytes| int.read(bytes))
    }
}
