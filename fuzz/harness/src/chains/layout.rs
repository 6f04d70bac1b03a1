//! Guest memory, with requests laid out in it.

use std::ops::Range;
use std::sync::LazyLock;

use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_T_DISCARD, VIRTIO_BLK_T_FLUSH, VIRTIO_BLK_T_GET_ID, VIRTIO_BLK_T_IN,
    VIRTIO_BLK_T_OUT, VIRTIO_BLK_T_WRITE_ZEROES,
};

use crate::input::{Choices, to_usize, wrapped};

/// Two regions that touch, and a third after a hole.
pub(super) const REGIONS: [Range<u64>; 3] = [0..0x6000, 0x6000..0xa000, 0xb000..0x1_8000];
pub(super) const END: u64 = REGIONS[2].end;
pub(super) const SIZE: u16 = 32;
/// The available half of the ring and then the used half. The descriptors are at zero.
pub(super) const RING: Range<u64> = 0x400..0x800;
pub(super) const USED: u64 = 0x600;
pub(super) const DISK: u64 = 32 << 10;

pub(super) const NEXT: u16 = 1;
pub(super) const WRITE: u16 = 2;
pub(super) const INDIRECT: u16 = 4;

/// Where each request's data begins: the second crosses a region boundary, and the third ends at the hole.
const DATA: [u64; 4] = [0x2000, 0x5e00, 0x9000, 0xc000];
const TABLES: u64 = 0x800;
/// It has room for more descriptors than a request may have.
const LONG_TABLE: u64 = 0xe000;
const EACH: u16 = SIZE / 4;

#[derive(Clone, Copy, Debug)]
pub(super) struct Descriptor {
    pub(super) address: u64,
    pub(super) len: u32,
    pub(super) flags: u16,
    pub(super) next: u16,
}

impl Descriptor {
    pub(super) const SIZE: u64 = 16;

    pub(super) fn read(memory: &[u8], at: u64) -> Self {
        let [address @ .., l0, l1, l2, l3, f0, f1, n0, n1]: [u8; 16] = *memory[to_usize(at)..]
            .first_chunk()
            .expect("it is in memory");
        Self {
            address: u64::from_le_bytes(address),
            len: u32::from_le_bytes([l0, l1, l2, l3]),
            flags: u16::from_le_bytes([f0, f1]),
            next: u16::from_le_bytes([n0, n1]),
        }
    }

    fn write(self, memory: &mut [u8], at: u64) {
        let rest = u64::from(self.len) | u64::from(self.flags) << 32 | u64::from(self.next) << 48;
        put(
            memory,
            at,
            [self.address, rest].map(u64::to_le_bytes).as_flattened(),
        );
    }
}

fn put(memory: &mut [u8], at: u64, bytes: &[u8]) {
    memory[to_usize(at)..][..bytes.len()].copy_from_slice(bytes);
}

/// The low bits of `value`.
fn cut<T: TryFrom<u64>>(value: i128) -> T {
    let low = wrapped(value) & u64::MAX >> (64 - 8 * size_of::<T>());
    low.try_into().ok().expect("it is masked")
}

/// The requests that the guest makes available with one kick.
pub(super) struct Offer {
    /// From address zero, with the hole and the ring as zeros.
    pub(super) memory: Vec<u8>,
    pub(super) heads: Vec<u16>,
    /// How far the ring's index goes beyond them.
    pub(super) excess: u16,
    /// Where the descriptors, and the numbers in the headers and ranges, lie.
    descriptors: Vec<u64>,
    numbers: Vec<(u64, usize)>,
}

impl Offer {
    pub(super) fn new(mut choices: Choices<'_>) -> Self {
        static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
            let is_noise = |at| at >= RING.end && REGIONS.iter().any(|it| it.contains(&at));
            let byte = |at: u64| {
                if is_noise(at) {
                    cut((at % 251 + at / 512).into())
                } else {
                    0
                }
            };
            (0..END).map(byte).collect()
        });
        let mut offer = Self {
            memory: NOISE.clone(),
            heads: Vec::new(),
            excess: 0,
            descriptors: Vec::new(),
            numbers: Vec::new(),
        };
        for index in (0..4).take(1 + choices.below(4)) {
            offer.add_request(index, &mut Choices::new(choices.bytes(8)));
        }
        choices
            .records(5)
            .take(16)
            .for_each(|mut edit| offer.edit(&mut edit));
        offer
    }

    fn add_request(&mut self, index: u16, choices: &mut Choices<'_>) {
        let kind = *choices.pick(&[
            VIRTIO_BLK_T_IN,
            VIRTIO_BLK_T_OUT,
            VIRTIO_BLK_T_IN,
            VIRTIO_BLK_T_OUT,
            VIRTIO_BLK_T_FLUSH,
            VIRTIO_BLK_T_GET_ID,
            VIRTIO_BLK_T_DISCARD,
            VIRTIO_BLK_T_WRITE_ZEROES,
        ]);
        let (sector, sectors) = (choices.below(64) as u64, choices.below(8) as u64);
        let [is_indirect, is_half_direct, is_odd, unmaps, a, b, c, d] = choices.flags();
        let data = DATA[usize::from(index)] + u64::from(is_odd);
        let header = data - 16;
        put(
            &mut self.memory,
            header,
            [kind.into(), sector].map(u64::to_le_bytes).as_flattened(),
        );
        self.numbers.extend([(header, 4), (header + 8, 8)]);
        let (readable, writable) = match kind {
            VIRTIO_BLK_T_IN => (0, 512 * sectors),
            VIRTIO_BLK_T_OUT => (512 * sectors, 0),
            VIRTIO_BLK_T_FLUSH => (0, 0),
            VIRTIO_BLK_T_GET_ID => (0, 20),
            _ => {
                let range = [sector, sectors | u64::from(unmaps) << 32];
                put(
                    &mut self.memory,
                    data,
                    range.map(u64::to_le_bytes).as_flattened(),
                );
                self.numbers
                    .extend([(data, 8), (data + 8, 4), (data + 12, 4)]);
                (16, 0)
            }
        };

        let (turn, end) = (data + readable, data + readable + writable + 1);
        let mut cuts = vec![header, turn, end];
        let is_long = index == 3 && is_indirect && a && b;
        if is_long {
            cuts.extend((data..end).take(8 * (50 + choices.below(256))));
        }
        cuts.extend(
            [c.then_some(data), d.then_some(end - 1)]
                .into_iter()
                .flatten(),
        );
        for _ in 0..3 {
            cuts.push(
                match u64::from(choices.byte()) {
                    0 => header,
                    n @ ..128 => header + n,
                    n => data + 128 * (n % 32),
                }
                .min(end),
            );
        }
        cuts.sort_unstable();
        cuts.dedup();
        let pieces = cuts.windows(2).map(|piece| Descriptor {
            address: piece[0],
            len: cut((piece[1] - piece[0]).into()),
            flags: if piece[0] < turn { 0 } else { WRITE },
            next: 0,
        });
        let mut chain: Vec<_> = pieces.collect();
        if is_indirect {
            let table = match is_long {
                true => LONG_TABLE,
                false => TABLES + u64::from(index * EACH) * Descriptor::SIZE,
            };
            let rest = chain.split_off(is_half_direct.into());
            self.link(table, 0, &rest);
            chain.push(Descriptor {
                address: table,
                len: cut((rest.len() as u64 * Descriptor::SIZE).into()),
                flags: INDIRECT,
                next: 0,
            });
        }
        self.link(0, index * EACH, &chain);
        self.heads.push(index * EACH);
    }

    fn link(&mut self, table: u64, first: u16, chain: &[Descriptor]) {
        for ((i, descriptor), slot) in chain.iter().enumerate().zip(first..) {
            let flags = descriptor.flags | if i + 1 < chain.len() { NEXT } else { 0 };
            let (at, next) = (table + u64::from(slot) * Descriptor::SIZE, slot + 1);
            Descriptor {
                flags,
                next,
                ..*descriptor
            }
            .write(&mut self.memory, at);
            if i < 4 || i + 4 >= chain.len() {
                self.descriptors.push(at);
            }
        }
    }

    fn edit(&mut self, choices: &mut Choices<'_>) {
        let (how, n) = (choices.below(32), usize::from(choices.byte()));
        let at = self.descriptors[n % self.descriptors.len()];
        let mut it = Descriptor::read(&self.memory, at);
        let other =
            |n: usize| Descriptor::read(&self.memory, self.descriptors[n % self.descriptors.len()]);
        let edge = |n: usize| i128::from(REGIONS[n % 3].end) - (n / 3 % 32) as i128;
        match how {
            0..=5 => {
                it.address = cut(choices.wrong(it.address.into(), |n| other(n).address.into()))
            }
            6 | 7 => {
                it.address =
                    cut(edge(choices.index(96)) - i128::from(it.len) * (how % 2) as i128 + 1)
            }
            8..=14 => it.len = cut(choices.wrong(it.len.into(), |n| other(n).len.into())),
            15..=19 => it.flags ^= 1 << choices.below(4),
            20..=22 => it.next = cut(choices.wrong(it.next.into(), |n| other(n).next.into())),
            23..=29 => {
                let (at, width) = self.numbers[n % self.numbers.len()];
                let right = self.memory[to_usize(at)].into();
                let wrong = wrapped(choices.wrong(right, |n| (n % 80) as i128));
                return put(&mut self.memory, at, &wrong.to_le_bytes()[..width]);
            }
            30 => {
                let place = n % self.heads.len();
                self.heads[place] =
                    cut(choices.wrong(self.heads[place].into(), |n| n as i128 % 32));
            }
            _ if n < 64 => self.excess = cut(choices.wrong(SIZE.into(), |n| n as i128 % 32)),
            _ => self.heads.push(cut(n as i128 % i128::from(SIZE))),
        }
        it.write(&mut self.memory, at);
    }
}
