//! The transfers of one disk that are under way, and which of them may still be cached.
//!
//! A fill or a write takes off before it touches the image, and lands after its blocks are in the
//! cache. If a write to the same block is in the air at any time between, nobody knows which bytes
//! the image ended up with, or which of them the fill saw. Such a flight is spoiled.

use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    Read,
    ReadAhead,
    Change,
}

struct Flight {
    number: u64,
    blocks: Range<u64>,
    purpose: Purpose,
    is_spoiled: bool,
}

/// There are no more than there are I/O threads.
#[derive(Default)]
pub(super) struct Flights {
    flights: Vec<Flight>,
    count: u64,
}

pub(super) fn meet(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start < b.end && b.start < a.end
}

impl Flights {
    pub(super) fn take_off(&mut self, blocks: Range<u64>, purpose: Purpose) -> u64 {
        let is_spoiled = self.any(&blocks, Purpose::Change);
        if purpose == Purpose::Change {
            self.spoil(|other| meet(other, &blocks));
        }
        self.count += 1;
        self.flights.push(Flight {
            number: self.count,
            blocks,
            purpose,
            is_spoiled,
        });
        self.count
    }

    pub(super) fn land(&mut self, number: u64) {
        self.flights.retain(|flight| flight.number != number);
    }

    pub(super) fn any(&self, blocks: &Range<u64>, purpose: Purpose) -> bool {
        let mut flights = self.flights.iter();
        flights.any(|flight| flight.purpose == purpose && meet(&flight.blocks, blocks))
    }

    pub(super) fn spoil(&mut self, is_affected: impl Fn(&Range<u64>) -> bool) {
        for flight in &mut self.flights {
            flight.is_spoiled |= is_affected(&flight.blocks);
        }
    }

    pub(super) fn is_sound(&self, number: u64) -> bool {
        let mut flights = self.flights.iter();
        flights.any(|flight| flight.number == number && !flight.is_spoiled)
    }
}
