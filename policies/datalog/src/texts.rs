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
    /// The last cell that a [`Dictionary`] returned. Consecutive rows often repeat a string.
    last: Option<Cell>,
}

impl Texts {
    pub(crate) fn get(&self, number: usize) -> &str {
        let (start, end) = self.spans[number];
        &self.buffer[start..end]
    }

    fn find(&self, text: &str) -> Option<usize> {
        let hash = self.hasher.hash_one(text);
        let is_same = |&number: &usize| self.get(number) == text;
        self.numbers.find(hash, is_same).copied()
    }

    pub(crate) fn intern(&mut self, text: &str) -> Cell {
        let number = self.find(text).unwrap_or_else(|| {
            let (buffer, spans, hasher) = (&mut self.buffer, &mut self.spans, &self.hasher);
            let number = spans.len();
            spans.push((buffer.len(), buffer.len() + text.len()));
            buffer.push_str(text);
            let hash = hasher.hash_one(text);
            self.numbers.insert_unique(hash, number, |&other| {
                hasher.hash_one(&buffer[spans[other].0..spans[other].1])
            });
            number
        });
        number as Cell
    }

    /// Removes every string, and frees the buffer if it has grown large.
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

/// A program's literals, followed by the strings interned during one evaluation.
pub(crate) struct Dictionary<'a> {
    pub(crate) literals: &'a Texts,
    pub(crate) dynamic: &'a mut Texts,
}

impl Dictionary<'_> {
    pub(crate) fn intern(&mut self, text: &str) -> Cell {
        if let Some(last) = self.dynamic.last.filter(|last| self.get(*last) == text) {
            return last;
        }
        let cell = match self.literals.find(text) {
            Some(number) => number as Cell,
            None => self.dynamic.intern(text) + self.literals.spans.len() as Cell,
        };
        *self.dynamic.last.insert(cell)
    }

    pub(crate) fn get(&self, cell: Cell) -> &str {
        let number = usize::try_from(cell).expect("a cell of type text comes from `intern`");
        match number.checked_sub(self.literals.spans.len()) {
            Some(number) => self.dynamic.get(number),
            None => self.literals.get(number),
        }
    }
}
