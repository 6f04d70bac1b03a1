//! Interned text, so that joins compare numbers.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use crate::schema::Cell;

/// Distinct strings in one buffer, numbered from 0.
#[derive(Debug, Default)]
pub(crate) struct Texts {
    buffer: String,
    spans: Vec<(usize, usize)>,
    numbers: HashTable<usize>,
    hasher: RandomState,
    /// The last answer of a [`Dictionary`]. Row after row tends to have the same word.
    last: Option<Cell>,
}

impl Texts {
    pub(crate) fn get(&self, number: usize) -> &str {
        let (start, end) = self.spans[number];
        &self.buffer[start..end]
    }

    fn find(&self, text: &str) -> Option<usize> {
        self.numbers
            .find(self.hasher.hash_one(text), |&number| {
                self.get(number) == text
            })
            .copied()
    }

    pub(crate) fn intern(&mut self, text: &str) -> Cell {
        let number = self.find(text).unwrap_or_else(|| {
            let Self {
                buffer,
                spans,
                numbers,
                hasher,
                ..
            } = self;
            let number = spans.len();
            spans.push((buffer.len(), buffer.len() + text.len()));
            buffer.push_str(text);
            numbers.insert_unique(hasher.hash_one(text), number, |&other| {
                hasher.hash_one(&buffer[spans[other].0..spans[other].1])
            });
            number
        });
        number as Cell
    }

    /// Forgets every string, and gives the memory back if there was much of it.
    pub(crate) fn clear(&mut self) {
        if self.buffer.len() > 1 << 16 {
            *self = Self::default();
        }
        self.last = None;
        self.buffer.clear();
        self.spans.clear();
        self.numbers.clear();
    }
}

/// A program's literals, followed by the text met during one evaluation.
pub(crate) struct Dictionary<'a> {
    pub(crate) literals: &'a Texts,
    pub(crate) met: &'a mut Texts,
}

impl Dictionary<'_> {
    pub(crate) fn intern(&mut self, text: &str) -> Cell {
        if let Some(last) = self.met.last.filter(|last| self.get(*last) == text) {
            return last;
        }
        let cell = match self.literals.find(text) {
            Some(number) => number as Cell,
            None => self.met.intern(text) + self.literals.spans.len() as Cell,
        };
        *self.met.last.insert(cell)
    }

    pub(crate) fn get(&self, cell: Cell) -> &str {
        let number = usize::try_from(cell).expect("a cell of type text comes from `intern`");
        match number.checked_sub(self.literals.spans.len()) {
            Some(number) => self.met.get(number),
            None => self.literals.get(number),
        }
    }
}
