//! Edits to a text, a word at a time.

use crate::input::Choices;

/// Cuts `text` into names, numbers and single marks. Each keeps the blanks that follow it.
pub(crate) fn split(text: &[u8]) -> Vec<Vec<u8>> {
    let is_word = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
    let words = text.chunk_by(|a, b| b.is_ascii_whitespace() || (is_word(a) && is_word(b)));
    words.map(Vec::from).collect()
}

/// Makes one edit, which takes up to seven bytes of `choices`. `extras` are words of the language
/// that the text may lack.
pub(crate) fn edit(words: &mut Vec<Vec<u8>>, extras: &[&str], how: u8, choices: &mut Choices<'_>) {
    if words.is_empty() {
        return words.push(choices.bytes(7).into());
    }
    let (at, other) = (choices.index(words.len()), choices.index(usize::MAX));
    // Swapping words of the same kind mostly leaves a text that parses.
    let sort = |word: &[u8]| match word.first() {
        Some(b'0'..=b'9') => b'0',
        Some(b'a'..=b'z') => b'a',
        Some(b'A'..=b'Z' | b'_') => b'A',
        _ => b'.',
    };
    let next = |from: usize, wanted: u8| {
        let mut places = (0..words.len()).map(|i| (from + i) % words.len());
        places.find(|i| sort(&words[*i]) == wanted).unwrap_or(at)
    };
    let number = |i: usize| {
        let word = String::from_utf8_lossy(&words[next(i, b'0')]);
        word.trim().parse::<u64>().map_or(0, i128::from)
    };
    let extra = format!("{} ", extras[other % extras.len()]).into_bytes();
    let run = at..(at + 1 + other % 64).min(words.len());
    match how % 16 {
        0 => drop(words.remove(at)),
        1 => drop(words.drain(run)),
        2 => {
            let (copy, to) = (words[run].to_vec(), choices.index(words.len()));
            words.splice(to..to, copy);
        }
        3 => {
            let copies = words[at..(at + 1 + other % 4).min(words.len())].concat();
            words.insert(at, copies.repeat(choices.below(256)));
        }
        4 => words.insert(at, choices.bytes(1 + other % 3).into()),
        5 => words.insert(at, extra),
        6 | 7 => {
            let at = next(at, sort(&extra));
            words[at] = extra.trim_ascii_end().into();
        }
        8..=11 => {
            let wrong = choices.wrong(number(at), number);
            let at = next(at, b'0');
            let wrong = if other % 4 == 0 {
                wrong
            } else {
                crate::input::wrapped(wrong).into()
            };
            words[at] = format!("{wrong} ").into_bytes();
        }
        _ => {
            let donor = next(other, sort(&words[at]));
            words[at] = words[donor].clone();
        }
    }
}
