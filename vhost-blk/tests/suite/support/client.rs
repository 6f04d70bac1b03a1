//! libblkio as a second, independent client, checked against a model.

use std::mem::MaybeUninit;
use std::slice;

use blkio::{Blkio, Blkioq, Completion, ReqFlags};
use fastrand::Rng;

use super::{Daemon, TIMEOUT, assert_same};

const QUEUES: usize = 4;
const DEPTH: usize = 8;
const ROUNDS: usize = 24;

/// Each request in flight has a slot of the disk to itself. Neighbours share a 4 KiB block.
const SLOT: usize = (288 << 10) + 512;
const BUFFER: usize = 512 << 10;

/// The size of disk that [`exercise`] needs.
pub(crate) const SIZE: usize = QUEUES * DEPTH * SLOT;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Read,
    /// Each sector may be as it was, or zeros.
    ReadDiscarded,
    Write,
    Zero,
    ZeroInPlace,
    Discard,
    Flush,
}

#[derive(Clone, Copy, Debug)]
struct Step {
    kind: Kind,
    offset: usize,
    len: usize,
    /// How far the buffer is from a page boundary.
    skew: usize,
}

impl Step {
    fn after(previous: Option<Self>, slot: usize, rng: &mut Rng) -> Self {
        use Kind::*;
        if let Some(step) = previous.filter(|step| step.kind == Discard) {
            let kind = ReadDiscarded;
            return Self { kind, ..step };
        }
        let kinds = [
            Read,
            Read,
            Write,
            Write,
            Write,
            Zero,
            ZeroInPlace,
            Discard,
            Flush,
        ];
        let (start, end) = (slot * SLOT, (slot + 1) * SLOT);
        let mut within = |unit: usize, most: usize| {
            let first = rng.usize(start.div_ceil(unit)..end / unit);
            let count = rng.usize(1..=most.min(end / unit - first));
            (first * unit, count * unit)
        };
        let shapes = [
            (start, SLOT),
            within(512, 9),
            within(512, SLOT),
            within(4096, 16),
        ];
        let (offset, len) = rng.choice(shapes).unwrap();
        Self {
            kind: rng.choice(kinds).unwrap(),
            offset,
            len,
            skew: rng.choice([0, 0, 0, 512, 1, 777]).unwrap(),
        }
    }

    fn submit(self, queue: &mut Blkioq, buffer: *mut u8, slot: usize) {
        let (offset, len, plain) = (self.offset as u64, self.len, ReqFlags::empty());
        match self.kind {
            Kind::Read | Kind::ReadDiscarded => queue.read(offset, buffer, len, slot, plain),
            Kind::Write => queue.write(offset, buffer, len, slot, plain),
            Kind::Zero => queue.write_zeroes(offset, len as u64, slot, plain),
            Kind::ZeroInPlace => queue.write_zeroes(offset, len as u64, slot, ReqFlags::NO_UNMAP),
            Kind::Discard => queue.discard(offset, len as u64, slot, plain),
            Kind::Flush => queue.flush(slot, plain),
        }
    }

    fn apply(self, buffer: &[u8], model: &mut [u8]) {
        let model = &mut model[self.offset..][..self.len];
        match self.kind {
            Kind::Read => assert_same(buffer, model),
            Kind::ReadDiscarded => {
                for (now, before) in buffer.chunks(512).zip(model.chunks(512)) {
                    assert!(
                        now == before || now == [0; 512],
                        "{self:?} found other data"
                    );
                }
                model.copy_from_slice(buffer);
            }
            Kind::Write => model.copy_from_slice(buffer),
            Kind::Zero | Kind::ZeroInPlace => model.fill(0),
            Kind::Discard | Kind::Flush => {}
        }
    }
}

pub(crate) fn connect(daemon: &Daemon, read_only: bool) -> Blkio {
    let mut blkio = Blkio::new("virtio-blk-vhost-user").unwrap();
    let socket = daemon.socket.to_str().unwrap();
    blkio.set_str("path", socket).unwrap();
    blkio.set_bool("read-only", read_only).unwrap();
    blkio.connect().unwrap();
    blkio
}

/// Makes random requests on several queues at once, checks every read against `model`, and leaves
/// in it what the disk should now contain.
pub(crate) fn exercise(daemon: &Daemon, model: &mut [u8], seed: u64) {
    let mut blkio = connect(daemon, false);
    assert_eq!(blkio.get_u64("capacity").unwrap(), SIZE as u64);
    blkio
        .set_i32("num-queues", QUEUES.try_into().unwrap())
        .unwrap();
    let mut queues = blkio.start().unwrap().queues;
    let region = blkio.alloc_mem_region(QUEUES * DEPTH * BUFFER).unwrap();
    blkio.map_mem_region(&region).unwrap();
    let buffer = |slot: usize, step: Step| {
        let start = (region.addr + slot * BUFFER + step.skew) as *mut u8;
        // SAFETY: the slot is inside the region, and is borrowed only while no request uses it.
        unsafe { slice::from_raw_parts_mut(start, step.len) }
    };

    let mut rng = Rng::with_seed(seed);
    let mut steps = [None; QUEUES * DEPTH];
    for round in 0..=ROUNDS {
        for (slot, previous) in steps.iter_mut().enumerate() {
            let mut step = Step::after(*previous, slot, &mut rng);
            if round == ROUNDS && step.kind == Kind::Discard {
                step.kind = Kind::Read;
            }
            let buffer = buffer(slot, step);
            rng.fill(buffer);
            let queue = &mut queues[slot % QUEUES];
            step.submit(queue, buffer.as_mut_ptr(), slot);
            queue.do_io(&mut [], 0, None, None).unwrap();
            *previous = Some(step);
        }
        for completion in queues.iter_mut().flat_map(collect) {
            let slot = completion.user_data;
            let step = steps[slot].unwrap();
            assert_eq!(completion.ret, 0, "{step:?}");
            step.apply(buffer(slot, step), model);
        }
    }
}

fn collect(queue: &mut Blkioq) -> [Completion; DEPTH] {
    let mut completions = [const { MaybeUninit::uninit() }; DEPTH];
    let mut timeout = TIMEOUT;
    let count = queue.do_io(&mut completions, DEPTH, Some(&mut timeout), None);
    assert_eq!(count.unwrap(), DEPTH);
    // SAFETY: `do_io` has filled as many as it returned.
    completions.map(|completion| unsafe { completion.assume_init() })
}
