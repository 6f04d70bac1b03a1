//! Requests, put through a tracker as the daemon does.

use std::io;
use std::sync::{Arc, Mutex};

use blksight_introspect::{DiskOffset, HeldRequest, Notice, Op, Source, Tracker, TrackerOptions};
use blksight_policies::{
    CacheClass, CachePolicy, Classes, Finding, Globs, Placement, Policies, Policy, Response, Verify,
};

use super::Memory;

#[derive(Clone)]
pub(crate) struct Request {
    pub(crate) op: Op,
    pub(crate) offset: u64,
    pub(crate) len: u64,
    pub(crate) data: Arc<Vec<u8>>,
}

impl Request {
    pub(crate) fn write(offset: u64, data: Vec<u8>) -> Self {
        Self {
            op: Op::Write,
            offset,
            len: data.len() as u64,
            data: Arc::new(data),
        }
    }

    pub(crate) fn without_data(op: Op, offset: u64, len: u64) -> Self {
        Self {
            op,
            offset,
            len,
            data: Arc::default(),
        }
    }

    pub(crate) fn covers(&self, byte: u64) -> bool {
        (self.offset..self.offset + self.len).contains(&byte)
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Settings {
    /// Otherwise damage reaches the disk, and later commits build on it.
    pub(crate) enforces: bool,
    pub(crate) wants_records: bool,
    pub(crate) has_cache: bool,
}

/// What was reported.
#[derive(Debug, Default)]
struct Seen {
    complaints: Vec<String>,
    has_refusal: bool,
}

pub(crate) struct Session {
    pub(crate) tracker: Tracker,
    disk: Arc<Memory>,
    seen: Arc<Mutex<Seen>>,
}

impl Session {
    /// With verification.
    pub(crate) fn new(disk: Arc<Memory>, settings: Settings) -> Self {
        let response = match settings.enforces {
            true => Response::Refused,
            false => Response::Reported,
        };
        let mut policies = Policies::default()
            .with(Verify::new(response, None))
            .with(Placement::new(response));
        if settings.has_cache {
            let mut class = CacheClass::default();
            class.path = Globs::new(&["/a/**"]).expect("it is a pattern");
            let classes = Classes::new(vec![class]).expect("one is not too many");
            policies = policies.with(CachePolicy::new(classes, |_| ()));
        }
        Self::with(disk, policies, settings.wants_records)
    }

    pub(crate) fn with(disk: Arc<Memory>, policies: Policies, wants_records: bool) -> Self {
        let seen = Arc::<Mutex<Seen>>::default();
        let policies = policies.with(Recorder {
            seen: Arc::clone(&seen),
            wants_records,
        });
        let tracker = Tracker::start(disk.clone(), policies, TrackerOptions::default());
        Self {
            tracker,
            disk,
            seen,
        }
    }

    /// The disk comes first: whatever else goes wrong, a request is carried out exactly once, or
    /// else is refused for a violation that has been reported.
    pub(crate) fn submit(&mut self, request: &Request, fails: bool) {
        let mut held = Held {
            disk: &self.disk,
            request,
            fails,
            executions: 0,
            is_refused: false,
        };
        let (gate, peek) = (self.tracker.gate(), |at, buf: &mut [u8]| held.peek(at, buf));
        if request.op == Op::Flush && gate.expects_commit() {
            self.tracker.speculate();
        }
        if !gate.holds(request.op, held.offset(), request.len, &peek) {
            let _ = held.execute();
            return;
        }
        self.tracker.handle(&mut held);
        assert_eq!(held.executions, u32::from(!held.is_refused));
        let has_refusal = self.seen.lock().unwrap().has_refusal;
        assert!(
            has_refusal || !held.is_refused,
            "a request was refused without a reason"
        );
    }

    /// Every finding, and every time that a volume went blind.
    pub(crate) fn complaints(&self) -> Vec<String> {
        self.seen.lock().unwrap().complaints.clone()
    }
}

struct Recorder {
    seen: Arc<Mutex<Seen>>,
    wants_records: bool,
}

impl Policy for Recorder {
    fn name(&self) -> &'static str {
        "witness"
    }

    fn wants_records(&self) -> bool {
        self.wants_records
    }

    fn found(&mut self, _: &Source<'_>, finding: &Finding) {
        let mut seen = self.seen.lock().unwrap();
        seen.complaints.push(match finding {
            Finding::Violation(violation) => violation.message.clone(),
            other => format!("{other:?}"),
        });
        seen.has_refusal |=
            matches!(finding, Finding::Violation(found) if found.response == Response::Refused);
    }

    fn notice(&mut self, _: &Source<'_>, notice: &Notice) {
        if let Notice::Blind { reason, .. } = notice {
            assert!(!reason.contains("the interpreter failed"), "{reason}");
            self.seen.lock().unwrap().complaints.push(reason.clone());
        }
    }
}

struct Held<'a> {
    disk: &'a Memory,
    request: &'a Request,
    fails: bool,
    executions: u32,
    is_refused: bool,
}

impl HeldRequest for Held<'_> {
    fn op(&self) -> Op {
        self.request.op
    }

    fn offset(&self) -> DiskOffset {
        DiskOffset(self.request.offset)
    }

    fn len(&self) -> u64 {
        self.request.len
    }

    fn data(&self) -> &[u8] {
        &self.request.data
    }

    fn execute(&mut self) -> io::Result<()> {
        self.executions += 1;
        let Request {
            op,
            offset,
            len,
            data,
        } = self.request;
        match op {
            _ if self.fails => return Err(io::ErrorKind::StorageFull.into()),
            Op::Write => self.disk.write(*offset, data),
            Op::Erase => self.disk.erase(*offset, *len),
            _ => {}
        }
        Ok(())
    }

    fn refuse(&mut self) {
        self.is_refused = true;
    }
}
