//! Requests without a ring, on a store in memory.

use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex};

use blksight_storage::{Buffers, Image, IoHint, Store};
use blksight_vhost_blk::{DeviceEvent, InflightFile, LocalQueue, Op, Passed, Reply};

use crate::support::{MIB, Script, Setup, assert_same, noise};

const HELD: u64 = MIB as u64;

#[derive(Debug)]
struct MemoryStore {
    bytes: Mutex<Vec<u8>>,
    fails: Arc<AtomicBool>,
}

impl Store for MemoryStore {
    fn size(&self) -> u64 {
        self.bytes.lock().unwrap().len() as u64
    }

    fn read(&self, into: &Buffers<'_>, offset: u64, _: IoHint) -> io::Result<()> {
        into.scatter(0, &self.bytes.lock().unwrap()[offset as usize..]);
        Ok(())
    }

    fn write(&self, from: &Buffers<'_>, offset: u64, _: IoHint) -> io::Result<()> {
        self.sync()?;
        let mut bytes = self.bytes.lock().unwrap();
        assert!(from.gather(0, &mut bytes[offset as usize..][..from.len()]));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        match self.fails.load(Relaxed) {
            true => Err(io::ErrorKind::StorageFull.into()),
            false => Ok(()),
        }
    }
}

struct Fixture {
    queue: LocalQueue,
    image: Arc<Image>,
    script: Arc<Script>,
    fails: Arc<AtomicBool>,
}

impl Fixture {
    fn new(setup: &Setup, size: usize) -> Self {
        let (script, fails) = (Script::holding_from(HELD), Arc::default());
        let store = Box::new(MemoryStore {
            bytes: Mutex::new(vec![0; size]),
            fails: Arc::clone(&fails),
        });
        let image = Arc::new(Image::from_store(Path::new("memory"), store, &setup.image));
        let queue = LocalQueue::new(Arc::clone(&image), Some(script.clone()));
        Self {
            queue,
            image,
            script,
            fails,
        }
    }

    fn submit(&self, op: Op, offset: u64, data: &[u8]) -> (Option<Passed>, Receiver<Reply>) {
        let (sender, reply) = mpsc::channel();
        let on_answer = move |reply| sender.send(reply).unwrap();
        let len = data.len() as u64;
        (self.queue.submit(op, offset, len, data, on_answer), reply)
    }

    fn run(&self, op: Op, offset: u64, data: &[u8]) -> Reply {
        let (passed, reply) = self.submit(op, offset, data);
        passed.into_iter().for_each(Passed::run);
        reply.try_recv().unwrap()
    }

    fn read(&self, offset: u64, len: usize) -> Vec<u8> {
        match self.run(Op::Read, offset, &vec![0; len]) {
            Reply::Done(bytes) => bytes,
            other => panic!("{other:?}"),
        }
    }
}

#[test]
fn passed_request_reaches_the_store_only_when_it_is_run() {
    for setup in [Setup::default(), Setup::default().cached()] {
        let (disk, mut data) = (Fixture::new(&setup, MIB), noise(1, 200 << 10));
        let (passed, reply) = disk.submit(Op::Write, 512, &data);
        assert!(reply.try_recv().is_err());
        assert_eq!(disk.read(512, 512), [0; 512]);
        passed.unwrap().run();
        assert!(matches!(reply.try_recv(), Ok(Reply::Done(_))));

        disk.run(Op::WriteZeroes, 1024, &[1; 100 << 10]);
        data[512..][..100 << 10].fill(0);
        let (dropped, reply) = disk.submit(Op::Write, 512, &[1; 512]);
        drop(dropped);
        assert!(matches!(reply.try_recv(), Ok(Reply::Failed(_))));
        disk.image.drain_writes();
        assert_same(&disk.read(512, data.len()), &data);
    }
}

#[test]
fn invalid_request_and_failing_store_are_reported() {
    let disk = Fixture::new(&Setup::default(), MIB);
    for (offset, len) in [(1, 512), (0, 1), (HELD, 512)] {
        let reply = disk.run(Op::Read, offset, &vec![0; len]);
        assert!(matches!(reply, Reply::Failed(_)));
    }
    disk.fails.store(true, Relaxed);
    let reply = disk.run(Op::Write, 0, &[1; 512]);
    assert!(matches!(reply, Reply::Failed(it) if it.kind() == io::ErrorKind::StorageFull));
}

#[test]
fn held_writes_have_no_budget() {
    let disk = Fixture::new(&Setup::default(), 66 * MIB);
    let (passed, large) = disk.submit(Op::Write, HELD, &vec![1; 65 * MIB]);
    assert!(passed.is_none());
    let (_, small) = disk.submit(Op::Write, HELD, &[2; 512]);
    let [first, second] = [(); 2].map(|()| disk.script.try_next_held().unwrap());
    first.refuse();
    assert!(matches!(large.try_recv(), Ok(Reply::Refused)));
    second.complete();
    assert!(matches!(small.try_recv(), Ok(Reply::Done(_))));
}

#[test]
fn completion_handle_refuses_only_a_request_that_has_not_been_executed() {
    let disk = Fixture::new(&Setup::default(), 2 * MIB);
    for is_executed in [false, true] {
        let (_, reply) = disk.submit(Op::Write, HELD, &[1; 512]);
        let mut held = disk.script.next_held();
        if is_executed {
            held.execute().unwrap();
        }
        held.completion_handle().force_answer(|_, _, _| true);
        assert!(held.is_answered());
        assert_eq!(held.execute().is_ok(), is_executed);
        drop(held);
        assert_eq!(matches!(reply.try_recv(), Ok(Reply::Done(_))), is_executed);
        let mut byte = [0];
        disk.image.read_at(&mut byte, HELD).unwrap();
        assert_eq!(byte, [is_executed.into()]);
    }
}

#[test]
fn handover_notifies_the_hook_and_blocks_host_writes() {
    use DeviceEvent::{Arrived, Connected, Leaving};
    let disk = Fixture::new(&Setup::default(), MIB);
    disk.queue.notify(Connected);
    disk.queue.hand_over().unwrap();
    assert!(disk.image.write_at(&[1], 0).is_err());
    disk.queue.take_over().unwrap();
    disk.image.write_at(&[1], 0).unwrap();
    assert_eq!(disk.script.events(), [Connected, Leaving, Arrived]);
}

#[test]
fn inflight_file_in_memory_keeps_its_note() {
    let inflight = InflightFile::in_memory().unwrap();
    assert!(inflight.note().is_empty() && inflight.set_note(b"note"));
    assert_eq!(inflight.note(), b"note");
}
