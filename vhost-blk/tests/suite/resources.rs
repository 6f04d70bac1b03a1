//! Descriptors, threads, mappings and CPU time, which can only be counted for a whole process.

use std::collections::BTreeMap;
use std::fs;

use blksight_vhost_blk::DeviceEvent::Disconnected;

use crate::support::{Driver, MIB, OK, Scratch, Script, Setup, alone, eventually, settle};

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

/// The state and the context switches of each of the server's own threads.
fn activity() -> BTreeMap<std::ffi::OsString, String> {
    let tasks = fs::read_dir("/proc/self/task").unwrap().flatten();
    tasks
        .filter_map(|task| {
            let status = fs::read_to_string(task.path().join("status")).ok()?;
            let lines = status.lines();
            let wanted =
                lines.filter(|it| it.starts_with("State:") || it.contains("ctxt_switches"));
            let is_ours = status.starts_with("Name:\tblk-");
            is_ours.then(|| (task.file_name(), wanted.collect()))
        })
        .collect()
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
            eventually("every thread sleeps undisturbed", || {
                let before = activity();
                assert!(before.len() >= 4, "the server's threads were not found");
                settle();
                settle();
                before.values().all(|it| it.contains("sleeping")) && activity() == before
            });
        }
    });
}
