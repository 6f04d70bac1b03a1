//! Faults in an interpreter. Each lasts for as long as a file `DISK.FAULT` is in a directory.

use std::fs::{self, File};
use std::hint::black_box;
use std::net::{TcpListener, UdpSocket};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::Command;
use std::thread;
use std::time::Duration;

use blksight::Extension;
use blksight_introspect::{Budget, Notice, Proposal, Source};
use blksight_policies::{Judgement, Policies, Policy};

#[derive(Clone)]
pub(crate) struct Faults(pub(crate) PathBuf);

impl Faults {
    fn path(&self, disk: &str, fault: &str) -> PathBuf {
        self.0.join(format!("{disk}.{fault}"))
    }

    fn trigger(&self, disk: &str, place: &str) {
        let is_on = |what: &str| self.path(disk, &format!("{what}-in-{place}")).exists();
        assert!(!is_on("panic"), "a panic was injected");
        while is_on("hang") {
            thread::sleep(Duration::from_millis(10));
        }
        // Neither touches its memory.
        if is_on("large-allocation") {
            black_box(Vec::<u8>::with_capacity(1 << 30));
        }
        let mut leaked = Vec::new();
        while is_on("leak") && Budget::check_step().is_ok() {
            leaked.push(black_box(Vec::<u8>::with_capacity(1 << 20)));
        }
    }
}

impl Extension for Faults {
    fn add_policies(&self, disk: &str, policies: Policies) -> Policies {
        policies.with(Faulty(self.clone(), disk.into()))
    }

    fn before_read(&self, disk: &str) {
        self.trigger(disk, "format");
    }
}

struct Faulty(Faults, String);

impl Policy for Faulty {
    fn name(&self) -> &'static str {
        "faulty"
    }

    /// It is asked between the steps that the tracker guards.
    fn intercepts(&self) -> bool {
        self.0.trigger(&self.1, "tracker");
        false
    }

    fn review(&mut self, _: &Source<'_>, _: &Proposal<'_>, _: &mut Judgement) {
        self.0.trigger(&self.1, "policy");
    }

    /// With `DISK.trespass`, which names a directory of the test's, logs what it can do there.
    fn notice(&mut self, _: &Source<'_>, _: &Notice) {
        let Ok(dir) = fs::read_to_string(self.0.path(&self.1, "trespass")) else {
            return;
        };
        let (dir, any_port) = (PathBuf::from(dir), "127.0.0.1:0");
        let attempts = [
            ("read", File::open(dir.join("file")).is_ok()),
            ("create", File::create(dir.join("new")).is_ok()),
            ("remove", fs::remove_file(dir.join("spare")).is_ok()),
            ("connect", UnixStream::connect(dir.join("socket")).is_ok()),
            ("tcp", TcpListener::bind(any_port).is_ok()),
            ("udp", UdpSocket::bind(any_port).is_ok()),
            ("run", Command::new("true").status().is_ok()),
        ];
        let done = attempts.iter().filter(|(_, is_done)| *is_done);
        eprintln!("trespassed: {:?}", done.map(|it| it.0).collect::<Vec<_>>());
    }
}
