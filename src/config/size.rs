//! Sizes with units.

use std::fmt;
use std::str::FromStr;

use serde::de::{self, Deserialize, Deserializer, Visitor};

/// A number of bytes. `K`, `M`, `G` and `T`, alone or before `iB`, are powers of 1024. Before `B`
/// they are powers of 1000.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ByteSize(pub(crate) u64);

impl FromStr for ByteSize {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let trimmed = text.trim();
        let unit = trimmed.trim_start_matches(|c| matches!(c, '0'..='9' | '.' | '_'));
        let number = &trimmed[..trimmed.len() - unit.len()];
        let unit = unit.trim().to_ascii_lowercase();
        let power = (1..)
            .zip("kmgtp".chars())
            .find(|(_, prefix)| unit.starts_with(*prefix));
        let scale = match (power, unit.get(1..).unwrap_or_default()) {
            (None, _) if matches!(unit.as_str(), "" | "b" | "bytes") => Some(1),
            (Some((power, _)), "" | "i" | "ib") => Some(1024u128.pow(power)),
            (Some((power, _)), "b") => Some(1000u128.pow(power)),
            _ => None,
        };
        let number = number.replace('_', "");
        let (whole, fraction) = number.split_once('.').unwrap_or((&number, ""));
        let bytes = || {
            let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
            let divisor = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
            let scale = scale.filter(|scale| *scale > 1 || fraction.is_empty())?;
            (digits.checked_mul(scale)? / divisor).try_into().ok()
        };
        bytes().map(Self).ok_or_else(|| {
            format!("{text:?} is not a size; write one such as 4096, 512M, 1.5GiB or \"2 GB\"")
        })
    }
}

impl<'de> Deserialize<'de> for ByteSize {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(SizeVisitor)
    }
}

struct SizeVisitor;

impl Visitor<'_> for SizeVisitor {
    type Value = ByteSize;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a size, such as \"512MiB\"")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<ByteSize, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_i64<E: de::Error>(self, bytes: i64) -> Result<ByteSize, E> {
        self.visit_str(&bytes.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_parse_with_binary_and_decimal_units() {
        let sizes = [
            ("4096", 4096),
            ("512M", 512 << 20),
            ("2GiB", 2 << 30),
            ("2 GB", 2_000_000_000),
            (" 1.5g ", 3 << 29),
            ("64\u{a0}kib", 64 << 10),
            ("1_000 B", 1000),
        ];
        for (text, bytes) in sizes {
            assert_eq!(text.parse(), Ok(ByteSize(bytes)), "{text}");
        }
        for text in [
            "", "M", "-1", "1,5G", "1.000", "2 gigs", "1e9", "99999P", "1.2.3M",
        ] {
            assert!(text.parse::<ByteSize>().is_err(), "{text}");
        }
    }
}
