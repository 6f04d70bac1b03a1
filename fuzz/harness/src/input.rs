//! An input, read as a series of choices.

/// Past its end every choice is the first.
pub(crate) struct Choices<'a>(&'a [u8]);

impl<'a> Choices<'a> {
    pub(crate) fn new(input: &'a [u8]) -> Self {
        Self(input)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn bytes(&mut self, count: usize) -> &'a [u8] {
        let (taken, rest) = self.0.split_at(count.min(self.0.len()));
        self.0 = rest;
        taken
    }

    /// Cuts the rest into pieces of one size, so that a change to one leaves the others' meaning.
    pub(crate) fn records(self, size: usize) -> impl Iterator<Item = Self> {
        self.0.chunks(size).map(Self)
    }

    pub(crate) fn byte(&mut self) -> u8 {
        self.bytes(1).first().copied().unwrap_or(0)
    }

    pub(crate) fn word(&mut self) -> u16 {
        u16::from_le_bytes([self.byte(), self.byte()])
    }

    pub(crate) fn flags(&mut self) -> [bool; 8] {
        let byte = self.byte();
        std::array::from_fn(|bit| byte >> bit & 1 == 1)
    }

    /// Takes one byte.
    pub(crate) fn below(&mut self, end: usize) -> usize {
        usize::from(self.byte()) % end.max(1)
    }

    /// Takes two bytes.
    pub(crate) fn index(&mut self, end: usize) -> usize {
        usize::from(self.word()) % end.max(1)
    }

    pub(crate) fn pick<'i, T>(&mut self, items: &'i [T]) -> &'i T {
        &items[self.below(items.len())]
    }

    /// A number to take the place of `right`: one near it, one near a limit, or one that `donor`
    /// finds elsewhere. A negative one counts down from the largest that a field holds.
    pub(crate) fn wrong(&mut self, right: i128, donor: impl FnOnce(usize) -> i128) -> i128 {
        let (how, word) = (self.below(16), self.word());
        let (low, high) = (i128::from(word & 0xff), word >> 8);
        match how {
            0 => 0,
            1 => low % 16,
            2 => word.into(),
            3 => right + 1 + low % 4,
            4 => right - 1 - low % 4,
            5 => right + i128::from(word.cast_signed()),
            6 => right + ((low - 128) << (high % 24)),
            7 => right ^ 1 << (low % 16),
            8 => right ^ 1 << (low % 64),
            9 => -1,
            10 => -1 - (low << (high % 16)),
            11 => (1 << (8 << (high % 4)) >> 1) - 1 + low % 3,
            12 => (low % 16 + 1) << (high % 64),
            _ => donor(word.into()),
        }
    }
}

/// The low 64 bits.
pub(crate) fn wrapped(value: i128) -> u64 {
    u64::try_from(value & i128::from(u64::MAX)).expect("it is masked")
}

/// For offsets and sizes that the harness chose, which are small.
pub(crate) fn to_usize(value: u64) -> usize {
    value.try_into().expect("it is small")
}
