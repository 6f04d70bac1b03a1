//! The operators and functions of the annotation language. None panics on any input. `+`, `-` and
//! `*` are the saturating methods of `i128`.

#![allow(
    dead_code,
    reason = "which parts of the language are used is up to the headers"
)]

use sha2::Digest;

use crate::Ints;

/// The result of an undefined operation, such as a division by zero. It exceeds any upper bound.
const UNDEFINED: i128 = i128::MAX;

/// A 128-bit division is a library call, and nearly all operands fit 64 bits.
#[inline]
pub(crate) fn div(a: i128, b: i128) -> i128 {
    match (u64::try_from(a), u64::try_from(b)) {
        (Ok(a), Ok(b @ 1..)) => (a / b).into(),
        _ => a.checked_div(b).unwrap_or(UNDEFINED),
    }
}

#[inline]
pub(crate) fn rem(a: i128, b: i128) -> i128 {
    match (u64::try_from(a), u64::try_from(b)) {
        (Ok(a), Ok(b @ 1..)) => (a % b).into(),
        _ => a.checked_rem(b).unwrap_or(UNDEFINED),
    }
}

#[inline]
pub(crate) fn shl(a: i128, bits: i128) -> i128 {
    let is_defined = (0..127).contains(&bits);
    a.saturating_mul(if is_defined { 1 << bits } else { UNDEFINED })
}

#[inline]
pub(crate) fn shr(a: i128, bits: i128) -> i128 {
    a >> bits.clamp(0, 127)
}

#[inline]
pub(crate) fn not(a: i128) -> i128 {
    a ^ i128::from(u64::MAX)
}

/// A negative size or address becomes `u64::MAX`, rather than a plausible zero.
#[inline]
pub(crate) fn to_u64(value: i128) -> u64 {
    u64::try_from(value).unwrap_or(u64::MAX)
}

#[inline]
pub(crate) fn to_i64(value: i128) -> i64 {
    i64::try_from(value).unwrap_or(if value < 0 { i64::MIN } else { i64::MAX })
}

#[inline]
pub(crate) fn to_usize(value: impl TryInto<usize>) -> usize {
    value.try_into().unwrap_or(usize::MAX)
}

/// Truncates `value`, or pads it with zeros.
#[inline]
pub(crate) fn le_bytes<const N: usize>(value: i128) -> [u8; N] {
    let all = value.to_le_bytes();
    std::array::from_fn(|i| all.get(i).copied().unwrap_or(0))
}

#[inline]
pub(crate) fn low_bits(value: i128) -> u64 {
    u64::from_le_bytes(le_bytes(value))
}

#[inline]
pub(crate) fn le16(value: i128) -> [u8; 2] {
    le_bytes(value)
}

#[inline]
pub(crate) fn le32(value: i128) -> [u8; 4] {
    le_bytes(value)
}

#[inline]
pub(crate) fn le64(value: i128) -> [u8; 8] {
    le_bytes(value)
}

pub(crate) fn be32(value: i128) -> [u8; 4] {
    u32::from_le_bytes(le_bytes(value)).to_be_bytes()
}

/// Empty if the range is out of bounds.
#[inline]
pub(crate) fn slice(bytes: &[u8], from: i128, to: i128) -> &[u8] {
    bytes.get(to_usize(from)..to_usize(to)).unwrap_or_default()
}

#[inline]
pub(crate) fn byte_at(bytes: &[u8], index: i128) -> i128 {
    bytes.get(to_usize(index)).map_or(0, |byte| (*byte).into())
}

pub(crate) fn int_at(ints: Ints<'_>, index: i128) -> i128 {
    ints.get(to_usize(index))
        .map_or(0, |raw| ints.int.extend(raw))
}

#[inline]
pub(crate) fn le32_at(bytes: &[u8], offset: i128) -> i128 {
    let word = bytes.get(to_usize(offset)..).and_then(<[u8]>::first_chunk);
    word.map_or(0, |word| u32::from_le_bytes(*word).into())
}

#[inline]
pub(crate) fn is_zero(bytes: &[u8]) -> bool {
    let (words, rest) = bytes.as_chunks::<16>();
    words.iter().all(|word| *word == [0; 16]) && rest.iter().all(|byte| *byte == 0)
}

pub(crate) fn count_ones(bytes: &[u8]) -> i128 {
    bytes.iter().map(|byte| i128::from(byte.count_ones())).sum()
}

/// The index of the first `byte`, or the length of `bytes` if there is none.
#[inline]
pub(crate) fn find(bytes: &[u8], byte: i128) -> i128 {
    let found = u8::try_from(byte).ok();
    let found = found.and_then(|byte| bytes.iter().position(|ours| *ours == byte));
    found.unwrap_or(bytes.len()) as i128
}

// As in the kernel, the CRC functions invert neither the seed nor the result.

pub(crate) fn crc32c(seed: i128, parts: &[&[u8]]) -> i128 {
    let seed = !u32::from_le_bytes(le_bytes(seed));
    (!parts.iter().copied().fold(seed, crc32c::crc32c_append)).into()
}

pub(crate) fn crc32(seed: i128, parts: &[&[u8]]) -> i128 {
    let mut hasher = crc32fast::Hasher::new_with_initial(!u32::from_le_bytes(le_bytes(seed)));
    parts.iter().for_each(|part| hasher.update(part));
    (!hasher.finalize()).into()
}

pub(crate) fn crc16(seed: i128, parts: &[&[u8]]) -> i128 {
    static CRC: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_ARC);
    // The crate reflects the seed of a reflected CRC.
    let mut digest = CRC.digest_with_initial(u16::from_le_bytes(le_bytes(seed)).reverse_bits());
    parts.iter().for_each(|part| digest.update(part));
    digest.finalize().into()
}

pub(crate) fn xxhash64(parts: &[&[u8]]) -> i128 {
    let mut hasher = xxhash_rust::xxh64::Xxh64::new(0);
    parts.iter().for_each(|part| hasher.update(part));
    hasher.digest().into()
}

pub(crate) fn sha256(parts: &[&[u8]]) -> [u8; 32] {
    let hasher = parts.iter().fold(sha2::Sha256::new(), Digest::chain_update);
    hasher.finalize().into()
}

/// BLAKE2b with a 256-bit digest.
pub(crate) fn blake2b(parts: &[&[u8]]) -> [u8; 32] {
    let mut state = blake2b_simd::Params::new().hash_length(32).to_state();
    for part in parts {
        state.update(part);
    }
    let hash = state.finalize();
    std::array::from_fn(|i| hash.as_bytes()[i])
}
