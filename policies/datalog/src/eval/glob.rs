//! Matches text against a shell-like pattern, which may itself come from a row.
//!
//! Nothing backtracks: the time is at most the product of the two lengths.

use smallvec::{SmallVec, smallvec};

pub(super) fn matches(mut pattern: &str, text: &str) -> bool {
    let text: SmallVec<[char; 128]> = text.chars().collect();
    // Whether the pattern so far matches the first `n` characters.
    let mut reached: SmallVec<[bool; 128]> = smallvec![false; text.len() + 1];
    reached[0] = true;
    while let Some(first) = pattern.chars().next() {
        let rest = &pattern[first.len_utf8()..];
        pattern = if let Some(rest) = pattern.strip_prefix("**/") {
            let mut earlier = false;
            for (n, &c) in text.iter().enumerate() {
                earlier |= reached[n];
                reached[n + 1] |= earlier && c == '/';
            }
            rest
        } else if first == '*' {
            let deep = rest.strip_prefix('*');
            for (n, &c) in text.iter().enumerate() {
                reached[n + 1] |= reached[n] && (deep.is_some() || c != '/');
            }
            deep.unwrap_or(rest)
        } else if first == '['
            && let Some((negated, members, rest)) = class(rest)
        {
            let accepts = |c| c != '/' && contains(members, c) != negated;
            advance(&mut reached, &text, accepts);
            rest
        } else {
            let accepts = |c| if first == '?' { c != '/' } else { c == first };
            advance(&mut reached, &text, accepts);
            rest
        };
    }
    reached[text.len()]
}

fn advance(reached: &mut [bool], text: &[char], accepts: impl Fn(char) -> bool) {
    for (n, &c) in text.iter().enumerate().rev() {
        reached[n + 1] = reached[n] && accepts(c);
    }
    reached[0] = false;
}

/// Splits what follows a `[` into its negation, its members, and the rest of the pattern.
fn class(pattern: &str) -> Option<(bool, &str, &str)> {
    let negated = pattern.strip_prefix(['!', '^']);
    let pattern = negated.unwrap_or(pattern);
    let (end, _) = pattern.char_indices().skip(1).find(|&(_, c)| c == ']')?;
    Some((negated.is_some(), &pattern[..end], &pattern[end + 1..]))
}

fn contains(members: &str, c: char) -> bool {
    let mut members = members.chars();
    while let Some(low) = members.next() {
        let mut high = low;
        let mut ahead = members.clone();
        if let (Some('-'), Some(end)) = (ahead.next(), ahead.next()) {
            (high, members) = (end, ahead);
        }
        if (low..=high).contains(&c) {
            return true;
        }
    }
    false
}
