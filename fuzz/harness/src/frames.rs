//! Edits to files that consist of checksummed frames, as history's and the write-back log's do.

use std::ops::Range;
use std::path::PathBuf;

use crate::input::Choices;
use crate::watch::tell;

/// A file as the killed daemon left it.
pub(crate) struct Original {
    pub(crate) name: PathBuf,
    bytes: Vec<u8>,
    /// The payload of each frame. Its length and its checksum precede it.
    frames: Vec<Range<usize>>,
}

impl Original {
    pub(crate) fn new(name: PathBuf, bytes: Vec<u8>) -> Self {
        let frames = find_frames(&bytes);
        Self {
            name,
            bytes,
            frames,
        }
    }
}

fn checksum(bytes: &[u8], payload: &Range<usize>) -> [u8; 4] {
    let len = crc32c::crc32c(&bytes[payload.start - 8..][..4]);
    crc32c::crc32c_append(len, &bytes[payload.clone()]).to_le_bytes()
}

fn find_frames(bytes: &[u8]) -> Vec<Range<usize>> {
    let payloads = (8..)
        .zip(bytes.array_windows())
        .map(|(at, len)| at..at + u32::from_le_bytes(*len) as usize);
    let fits = |it: &Range<usize>| !it.is_empty() && it.end <= bytes.len() && it.len() < 4096;
    (payloads.filter(|it| fits(it) && bytes[it.start - 4..it.start] == checksum(bytes, it)))
        .collect()
}

/// Makes an edit for each seven bytes. Returns the files, with `None` for one that is removed, and
/// whether a checksum was recomputed.
pub(crate) fn edit(originals: &[Original], choices: Choices<'_>) -> (Vec<Option<Vec<u8>>>, bool) {
    let mut files = Vec::from_iter(originals.iter().map(|it| Some(it.bytes.clone())));
    let mut has_forgery = false;
    for mut edit in choices.records(7) {
        let index = edit.below(files.len());
        let (Original { name, frames, .. }, how) = (&originals[index], edit.below(12));
        let used = frames.last().map_or(0, |it| it.end);
        let (payload, place, value) = (edit.pick(frames), edit.word(), edit.byte());
        let Some(bytes) = files[index].as_mut().filter(|it| it.len() >= payload.end) else {
            continue;
        };
        let (anywhere, inside) = (
            usize::from(place) * used.div_ceil(1 << 16) % bytes.len(),
            payload.start + usize::from(place) % payload.len(),
        );
        tell(format_args!(
            "{name:?}: edit {how}, at {anywhere} or {inside}, with {value}"
        ));
        match how {
            0 => files[index] = None,
            1 => bytes.truncate(anywhere),
            2 | 3 => bytes[anywhere] = value,
            4 => bytes[inside] = value,
            _ => {
                bytes[inside] = value;
                let sum = checksum(bytes, payload);
                bytes[payload.start - 4..payload.start].copy_from_slice(&sum);
                has_forgery = true;
            }
        }
    }
    (files, has_forgery)
}
