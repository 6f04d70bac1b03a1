//! Compact storage for rows. A whole state has several rows for each file, so a term takes one word.

use std::borrow::Cow;

use smallvec::SmallVec;

use super::{Rows, Term};
use crate::model::file::FileId;
use crate::model::to_usize;

const TAG_BITS: u32 = 2;
const INT: u64 = 0;
const FILE: u64 = 1;
/// An index into [`Packed::others`].
const OTHER: u64 = 2;
const INODE_BITS: u32 = 40;
/// This many of the latest entries of `others` are searched for a duplicate.
const RECENT: usize = 8;

#[derive(Default)]
pub(super) struct Packed {
    words: Vec<u64>,
    others: Vec<Term<'static>>,
}

#[inline]
fn tagged(tag: u64, payload: u64) -> Option<u64> {
    (payload.leading_zeros() >= TAG_BITS).then_some(payload << TAG_BITS | tag)
}

impl Packed {
    #[inline]
    pub(super) fn push(&mut self, term: Term<'static>) {
        let word = match term {
            Term::Int(int) => u64::try_from(int).ok().and_then(|int| tagged(INT, int)),
            Term::File(FileId { subvolume, inode })
                if inode >> INODE_BITS == 0 && subvolume.leading_zeros() >= INODE_BITS =>
            {
                tagged(FILE, subvolume << INODE_BITS | inode)
            }
            _ => None,
        };
        let word = word.unwrap_or_else(|| (self.other(term) as u64) << TAG_BITS | OTHER);
        self.words.push(word);
    }

    fn other(&mut self, term: Term<'static>) -> usize {
        let mut recent = (0..self.others.len()).rev().take(RECENT);
        recent.find(|i| self.others[*i] == term).unwrap_or_else(|| {
            self.others.push(term);
            self.others.len() - 1
        })
    }

    #[inline]
    fn term(&self, word: u64) -> Term<'_> {
        let payload = word >> TAG_BITS;
        match word % (1 << TAG_BITS) {
            INT => Term::Int(payload.into()),
            FILE => Term::File(FileId {
                subvolume: payload >> INODE_BITS,
                inode: payload % (1 << INODE_BITS),
            }),
            _ => match &self.others[to_usize(payload)] {
                Term::Text(text) => Term::Text(Cow::Borrowed(text)),
                other => other.clone(),
            },
        }
    }

    pub(super) fn rows(&self, columns: usize, rows: Rows<'_>) {
        let mut row = SmallVec::<[_; 8]>::from_elem(Term::Int(0), columns);
        for words in self.words.chunks(columns) {
            for (term, word) in row.iter_mut().zip(words) {
                *term = self.term(*word);
            }
            rows(&row);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn any_term() -> impl Strategy<Value = Term<'static>> {
        let word = || (any::<u64>(), 0..64).prop_map(|(word, shift)| word >> shift);
        prop_oneof![
            (any::<i128>(), 0..128).prop_map(|(int, shift)| Term::Int(int >> shift)),
            (word(), word()).prop_map(|(subvolume, inode)| FileId { subvolume, inode }.into()),
            "[ab]{0,4}".prop_map(Term::from),
        ]
    }

    proptest! {
        #[test]
        fn terms_come_back_as_they_went_in(terms in prop::collection::vec(any_term(), 0..200)) {
            let mut packed = Packed::default();
            terms.iter().for_each(|term| packed.push(term.clone()));
            let mut expected = terms.iter();
            packed.rows(1, &mut |row| assert_eq!(row.first(), expected.next()));
            prop_assert_eq!(expected.next(), None);
        }
    }
}
