//! Descriptors, threads, mappings and CPU time, which can only be counted for a whole process.

use std::fs;

use blksight_vhost_blk::DeviceEvent::Disconnected;

use crate::support::threads::Thread;
use crate::support::{Driver, MIB, OK, Scratch, Script, Setup, alone, eventually, wait_until_idle};

/// Open descriptors, threads, and mappings of guest memory or of an io_uring.
fn resource_counts() -> [usize; 3] {
    let count = |path| fs::read_dir(path).unwrap().count();
    let maps = fs::read_to_string("/proc/self/maps").unwrap();
    let mappings = maps.matches("memfd:").chain(maps.matches("[io_uring]"));
    [
        count("/proc/self/fd"),
        count("/proc/self/task"),
        mappings.count(),
    ]
}

/// Whether a sleeping thread has given its system call a timeout.
fn has_timeout(thread: &Thread) -> bool {
    let call = fs::read_to_string(thread.path.join("syscall")).unwrap();
    let words: Vec<_> = call.split_whitespace().collect();
    match words[0].parse() {
        Ok(libc::SYS_recvmsg) => false,
        Ok(libc::SYS_ppoll) => words[3] != "0x0",
        Ok(libc::SYS_futex) => words[4] != "0x0",
        _ => true,
    }
}

fn work(vm: &mut Driver) {
    let mut second = vm.add_ring(1);
    for _ in 0..20 {
        vm.ring.round_trip();
        second.round_trip();
    }
    assert_eq!(vm.ring.status(&vm.guest.flush()), OK);
    assert_eq!(vm.ring.status(&vm.guest.discard(0, 4096)), OK);
}

#[test]
fn connections_leave_nothing_behind() {
    alone(|| {
        let disk = Scratch::sparse(MIB);
        let before = resource_counts();
        for setup in Setup::each() {
            let script = Script::passing();
            let daemon = setup.hook(&script).serve(&disk.path);
            let listening = resource_counts();
            for _ in 0..4 {
                work(&mut Driver::boot(&daemon));
            }
            eventually("the last VMM has gone", || {
                script.events().last() == Some(&Disconnected)
            });
            eventually("the connections' resources are freed", || {
                resource_counts()
                    .iter()
                    .zip(listening)
                    .all(|(&now, then)| now <= then)
            });
            drop(daemon);
            eventually("the server's resources are freed", || {
                resource_counts() == before
            });
        }
    });
}

#[test]
fn idle_disk_wakes_no_thread() {
    alone(|| {
        let disk = Scratch::sparse(MIB);
        for setup in Setup::each() {
            let daemon = setup.serve(&disk.path);
            let mut vm = Driver::boot(&daemon);
            work(&mut vm);
            // A pool's thread has one timeout, after which it ends.
            let pools = ["blk-read", "blk-write", "blk-flush", "blk-space"];
            eventually("every thread sleeps without a timeout", || {
                let mut threads = wait_until_idle();
                threads.retain(|it| it.name.starts_with("blk-") && !pools.contains(&&*it.name));
                assert!(threads.len() >= 4, "the server's threads were not found");
                !threads.iter().any(has_timeout)
            });
            let descriptors = fs::read_dir("/proc/self/fd").unwrap().flatten();
            let mut targets = descriptors.filter_map(|it| fs::read_link(it.path()).ok());
            assert!(!targets.any(|it| it == *"anon_inode:[timerfd]"));
        }
    });
}
