//! Descriptor chains, offered to a running device and compared with a model of the specification.
//!
//! An input is a few sound requests, cut into descriptors in any way, with some edits to those.

mod device;
mod layout;
mod model;

use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use crate::input::{Choices, to_usize};
use crate::watch::{self, tell};
use device::{Device, KINDS};
use layout::{Offer, RING, SIZE};
use model::{Chain, Effect};

/// The target for rings and descriptor chains.
pub fn chains(input: &[u8]) {
    // They last from input to input, since starting one costs as much as a hundred requests.
    static DEVICES: Mutex<[Option<Device>; KINDS.len()]> =
        Mutex::new([const { None }; KINDS.len()]);
    // A full ring can take a thread for each request, in each of a device's four pools.
    watch::expect_threads(KINDS.len() * 4 * usize::from(SIZE));
    watch::run(|| {
        let mut choices = Choices::new(input);
        let kind = choices.below(KINDS.len());
        let slot = &mut DEVICES.lock().unwrap_or_else(PoisonError::into_inner)[kind];
        let start = || Device::start(KINDS[kind]).expect("cannot start the device");
        let mut device = slot.take().unwrap_or_else(start);
        run(&mut device, &Offer::new(choices));
        *slot = Some(device);
    });
}

fn meet(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start.max(b.start) < a.end.min(b.end)
}

fn run(device: &mut Device, offer: &Offer) {
    let is_read_only = device.kind.is_read_only;
    let read = |head: &u16| Chain::read(&offer.memory, *head, is_read_only);
    let chains: Vec<_> = offer.heads.iter().map(read).collect();
    tell(format_args!(
        "{:?}, {} too many: {chains:x?}",
        device.kind, offer.excess
    ));

    // Where the outcome depends on the order of the device's steps, less can be expected.
    let writable: Vec<_> = chains.iter().flat_map(|chain| &chain.writable).collect();
    let is_written = |range: &Range<u64>| writable.iter().any(|other| meet(range, other));
    let mut tables = chains.iter().flat_map(|chain| &chain.tables);
    if offer.excess > 0
        || offer.heads.iter().any(|head| *head >= SIZE)
        || chains
            .iter()
            .flat_map(|it| &it.readable)
            .any(|it| meet(it, &RING))
        || is_written(&RING)
        || tables.any(|table| is_written(table) || meet(table, &RING))
    {
        return device.survive(offer);
    }
    let overlap = |all: &[&Range<u64>]| {
        let mut pairs = all.iter().enumerate();
        pairs.any(|(i, range)| all[..i].iter().any(|other| meet(range, other)))
    };
    let is_racy = overlap(&writable)
        || chains
            .iter()
            .flat_map(|chain| &chain.readable)
            .any(is_written)
        || overlap(
            &chains
                .iter()
                .map(|chain| &chain.sectors)
                .collect::<Vec<_>>(),
        );

    let (mut memory, mut disk) = (offer.memory.clone(), device.disk());
    let mut answers = device.serve(offer);
    let (mut heads, found) = (offer.heads.clone(), device.memory());
    heads.sort_unstable();
    answers.sort_unstable();
    let answered: Vec<_> = answers.iter().map(|(head, _)| *head).collect();
    assert_eq!(answered, heads, "each request is answered once");

    let disk_found = device.disk();
    if is_racy {
        for range in writable {
            let within = |byte: u64| to_usize(byte.min(found.len() as u64));
            let range = within(range.start)..within(range.end);
            memory[range.clone()].copy_from_slice(&found[range]);
        }
        if !is_read_only {
            disk.copy_from_slice(&disk_found);
        }
    }
    for chain in chains.iter().filter(|_| !is_racy) {
        let len = chain.carry_out(&mut memory, &mut disk);
        assert!(
            answers.contains(&(chain.head, len)),
            "{answers:?} lacks {len} bytes"
        );
        if chain.effect == Effect::Discard {
            let range = to_usize(chain.sectors.start)..to_usize(chain.sectors.end);
            for (old, new) in disk[range.clone()].iter_mut().zip(&disk_found[range]) {
                *old = if *new == 0 { 0 } else { *old };
            }
        }
    }
    assert_same("the guest's memory", &found, &memory);
    assert_same("the disk", &disk_found, &disk);
}

fn assert_same(what: &str, found: &[u8], expected: &[u8]) {
    if found != expected {
        let at = found.iter().zip(expected).position(|(a, b)| a != b);
        panic!("{what} differs from the model, first at {at:x?}");
    }
}
