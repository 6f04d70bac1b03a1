//! What each kind of request does, however it is laid out, and what a malformed one gets.

use std::fs;
use std::os::unix::fs::MetadataExt;

use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_F_RO, VIRTIO_BLK_T_DISCARD, VIRTIO_BLK_T_FLUSH, VIRTIO_BLK_T_GET_ID,
    VIRTIO_BLK_T_IN, VIRTIO_BLK_T_OUT, VIRTIO_BLK_T_WRITE_ZEROES,
};

use crate::support::{
    Descriptor, Driver, Guest, IOERR, MIB, NEXT, OK, Request, Scratch, Segment, Setup, UNSUPP,
    WRITE, assert_same, noise,
};

#[test]
fn serial_is_padded_and_may_fill_all_twenty_bytes() {
    let disk = Scratch::sparse(MIB);
    for serial in ["", "web1", "01234567890123456789"] {
        let mut setup = Setup::default();
        setup.server.serial = serial.into();
        let daemon = setup.serve(&disk.path);
        let mut vm = Driver::boot(&daemon);
        let request = vm.guest.request(VIRTIO_BLK_T_GET_ID, 0, &[9; 20], true);
        let answer = vm.ring.run(&request);
        assert_eq!((answer.status, answer.len), (OK, 21));
        assert_eq!(answer.data, format!("{serial:\0<20}").as_bytes());
    }
}

#[test]
fn read_only_disk_refuses_changes_and_accepts_a_flush() {
    let contents = noise(1, MIB);
    let disk = Scratch::with(&contents);
    for mut setup in Setup::each() {
        setup.image.read_only = true;
        let daemon = setup.serve(&disk.path);
        let Driver { vmm, guest, ring } = &mut Driver::boot(&daemon);
        assert_ne!(vmm.offered & 1 << VIRTIO_BLK_F_RO, 0);
        assert_eq!(ring.status(&guest.write(0, &[1; 512])), IOERR);
        assert_eq!(ring.status(&guest.discard(0, 4096)), IOERR);
        assert_eq!(ring.status(&guest.write_zeroes(0, 4096, true)), IOERR);
        assert_eq!(ring.status(&guest.flush()), OK);
        assert_same(&ring.read(0, MIB), &contents);
    }
}

#[test]
fn discard_and_unmapping_zeroes_free_space_and_plain_zeroes_keep_it() {
    let mut model = noise(1, 4 * MIB);
    let disk = Scratch::with(&model);
    let daemon = Setup::default().serve(&disk.path);
    let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
    let mebibytes = || (fs::metadata(&disk.path).unwrap().blocks() + 1024) / 2048;

    assert_eq!(ring.status(&guest.write_zeroes(0, MIB, false)), OK);
    assert_eq!(mebibytes(), 4);
    assert_eq!(ring.status(&guest.write_zeroes(1 << 20, MIB, true)), OK);
    assert_eq!(mebibytes(), 3);
    assert_eq!(ring.status(&guest.discard(2 << 20, MIB)), OK);
    assert_eq!(mebibytes(), 2);
    model[..3 * MIB].fill(0);
    assert_same(&disk.contents(), &model);
}

#[test]
fn segments_may_be_cut_anywhere() {
    // The second puts the header with the data, and the data with the status. The last makes more
    // segments than one system call takes.
    let cuts: [&[u32]; 4] = [&[7, 500, 1, 1300], &[u32::MAX], &[16, 512, 3584], &[5]];
    for setup in Setup::each() {
        let disk = Scratch::sparse(MIB);
        let daemon = setup.serve(&disk.path);
        let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
        for (sizes, seed) in cuts.into_iter().zip(0..) {
            let data = noise(seed, 8192);
            let write = ring.offer_indirect(&guest.write(512, &data).cut(sizes));
            assert_eq!(ring.wait(write).status, OK);
            assert_same(&disk.contents()[512..][..8192], &data);
            let read = ring.offer_indirect(&guest.read(512, 8192).cut(sizes));
            let answer = ring.wait(read);
            assert_eq!((answer.status, answer.len), (OK, 8193));
            assert_same(&answer.data, &data);
        }
    }
}

#[test]
fn buffer_may_span_two_memory_regions() {
    for setup in Setup::each() {
        let disk = Scratch::sparse(MIB);
        let daemon = setup.serve(&disk.path);
        let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
        let (data, at) = (noise(1, 8192), Guest::SECOND_REGION - 4096);
        let write = guest.request_at(at, VIRTIO_BLK_T_OUT, 0, &data, false);
        assert_eq!(ring.status(&write), OK);
        let read = guest.request_at(at - 100, VIRTIO_BLK_T_IN, 0, &[0; 8192], true);
        assert_same(&ring.run(&read).data, &data);
    }
}

#[test]
fn file_that_ends_within_a_sector_is_padded_with_zeros() {
    for setup in Setup::each() {
        let disk = Scratch::with(&[7; 5000]);
        let daemon = setup.serve(&disk.path);
        let mut vm = Driver::boot(&daemon);
        let padded = [&[7; 392][..], &[0; 120]].concat();
        assert_same(&vm.ring.read(4608, 512), &padded);
        vm.ring.write(4608, &[8; 512]);
        assert_same(&disk.contents(), &[&[7; 4608][..], &[8; 512]].concat());
    }
}

#[test]
fn malformed_request_gets_an_error_and_changes_nothing() {
    let contents = noise(1, MIB);
    let disk = Scratch::with(&contents);
    let daemon = Setup::default().serve(&disk.path);
    let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
    let end = MIB as u64;
    let sent = |kind, sector, data: &[u8]| guest.request(kind, sector, data, false);
    let altered = |change: fn(&mut Vec<Segment>)| {
        let mut request = guest.write(0, &[1; 4096]);
        change(&mut request.segments);
        request
    };
    let range = |flags| Guest::range(0, 4096, flags);
    let mut short_header = guest.flush();
    short_header.segments[0].len = 15;

    #[rustfmt::skip]
    let cases: [(&str, Request, u8); _] = [
        ("read past the end", guest.read(end - 512, 1024), IOERR),
        ("write past the end", guest.write(end, &[1; 512]), IOERR),
        ("discard past the end", guest.discard(end - 512, 1024), IOERR),
        ("zeroes past the end", guest.write_zeroes(end - 512, 1024, false), IOERR),
        ("offset that overflows", sent(VIRTIO_BLK_T_OUT, 1 << 55, &[1; 512]), IOERR),
        ("end that overflows", sent(VIRTIO_BLK_T_OUT, (1 << 55) - 1, &[1; 1024]), IOERR),
        ("part of a sector", guest.write(0, &[1; 513]), IOERR),
        ("short header", short_header, IOERR),
        ("no header", altered(|it| drop(it.drain(..2))), IOERR),
        ("read into a readable buffer", sent(VIRTIO_BLK_T_IN, 0, &[1; 512]), IOERR),
        ("write from a writable buffer", altered(|it| it[1].writable = true), IOERR),
        ("readable after writable", altered(|it| it.swap(1, 2)), IOERR),
        ("data outside memory", altered(|it| it[1].address = Guest::END), IOERR),
        ("data that leaves memory", altered(|it| it[1].address = Guest::END - 512), IOERR),
        ("data that wraps", altered(|it| it[1].address = u64::MAX - 511), IOERR),
        ("too many segments", guest.write(0, &[1; 4096]).cut(&[1]), IOERR),
        ("flush with data", sent(VIRTIO_BLK_T_FLUSH, 0, &[1; 512]), OK),
        ("short range", sent(VIRTIO_BLK_T_DISCARD, 0, &range(0)[..8]), IOERR),
        ("two ranges", sent(VIRTIO_BLK_T_DISCARD, 0, &range(0).repeat(2)), UNSUPP),
        ("discard with unmap", sent(VIRTIO_BLK_T_DISCARD, 0, &range(1)), UNSUPP),
        ("unknown flag", sent(VIRTIO_BLK_T_WRITE_ZEROES, 0, &range(2)), UNSUPP),
        ("unknown type", sent(0x77, 0, &[]), UNSUPP),
    ];
    for (name, request, status) in cases {
        let pending = ring.offer_indirect(&request);
        let answer = ring.wait(pending);
        assert_eq!((answer.status, answer.len), (status, 1), "{name}");
    }
    assert_same(&ring.read(0, MIB), &contents);
}

#[test]
fn broken_chain_is_handed_back_and_changes_nothing() {
    let contents = noise(1, MIB);
    let disk = Scratch::with(&contents);
    let daemon = Setup::default().serve(&disk.path);
    let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
    let unreached = Guest::UNTOUCHED;

    type Damage = fn(&Guest, &mut Vec<Descriptor>);
    #[rustfmt::skip]
    let cases: [(&str, Damage, u8); _] = [
        ("loop at the status", |_, it| (it[2].flags, it[2].next) = (WRITE | NEXT, 2), IOERR),
        ("link past the table", |_, it| (it[2].flags, it[2].next) = (WRITE | NEXT, 999), IOERR),
        ("loop before the status", |_, it| it[1].next = 0, unreached),
        ("no status", |_, it| it[1].flags = 0, unreached),
        ("empty status", |_, it| it[2].len = 0, unreached),
        ("4 GiB of data", |_, it| it[1].len = u32::MAX, unreached),
        ("table in a table", |guest, it| (0..2).for_each(|_| wrap(guest, it)), unreached),
        ("ragged table", |guest, it| { wrap(guest, it); it[0].len -= 1 }, unreached),
        ("empty table", |guest, it| { wrap(guest, it); it[0].len = 0 }, unreached),
        ("table outside memory", |guest, it| { wrap(guest, it); it[0].address = 1 << 40 }, unreached),
    ];
    for (name, damage, status) in cases {
        let request = guest.write(0, &[1; 512]);
        let mut chain = Descriptor::chain(&request);
        damage(guest, &mut chain);
        let pending = ring.offer_chain(&request, &chain);
        assert_eq!(ring.wait(pending).status, status, "{name}");
    }
    assert_same(&ring.read(0, MIB), &contents);
}

#[test]
fn write_whose_status_is_outside_memory_is_not_carried_out() {
    let disk = Scratch::sparse(MIB);
    let daemon = Setup::default().serve(&disk.path);
    let mut vm = Driver::boot(&daemon);
    let mut request = vm.guest.write(0, &[1; 512]);
    request.segments[2].address = Guest::END;
    assert_eq!(vm.ring.run(&request).len, 0);
    assert_same(&vm.ring.read(0, 512), &[0; 512]);
}

#[test]
fn random_chains_are_all_handed_back() {
    let disk = Scratch::sparse(MIB);
    let daemon = Setup::default().serve(&disk.path);
    let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let request = guest.request(rng.u32(..15), rng.u64(..4096), &[0; 1024], rng.bool());
        let mut chain = Descriptor::chain(&request);
        let victim = &mut chain[rng.usize(..3)];
        // Addresses stay clear of the ring, which a guest is free to ruin for itself.
        match rng.u8(..4) {
            0 => victim.address = rng.u64(Guest::SECOND_REGION..Guest::END + (1 << 28)),
            1 => victim.len = rng.u32(..2048),
            2 => victim.flags = rng.u16(..4),
            _ => victim.next = rng.u16(..3),
        }
        victim.next %= 3;
        let pending = ring.offer_chain(&request, &chain);
        ring.wait(pending);
    }
    ring.round_trip();
}

fn wrap(guest: &Guest, chain: &mut Vec<Descriptor>) {
    *chain = vec![Descriptor::indirect(guest, chain)];
}
