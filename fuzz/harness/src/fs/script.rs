//! The requests around an edited commit, and the faults that are injected into them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use blksight_introspect::{Device, Op};

use super::Recording;
use crate::disk::{Catalogue, Memory, Request, SECTOR, Session};
use crate::input::{Choices, to_usize};
use crate::watch::tell;

#[derive(Clone)]
enum Step {
    Request(Request),
    /// The backing store fails it.
    Failing(Request),
    /// Long enough for whatever waits for a pause or a retry.
    Pause,
    Reset,
}

pub(super) struct Script {
    start: Memory,
    steps: Vec<Step>,
    is_as_recorded: bool,
}

impl Script {
    /// The requests of `scene`, which now end in `edited`, and perhaps those of the scene before
    /// and the scene after.
    pub(super) fn new(
        recording: &Recording,
        scene: usize,
        edited: &Memory,
        [leads, follows]: [bool; 2],
    ) -> Self {
        let scenes = &recording.scenes;
        let first = scene.saturating_sub(1 + usize::from(leads));
        let start = scenes[first].end.copy();
        let played = scenes[first + 1..=scene.max(first)].iter();
        let mut requests: Vec<_> = played.flat_map(|scene| &scene.requests).cloned().collect();
        for (offset, sector) in edited.changes() {
            let is_writer =
                |request: &&mut Request| request.op == Op::Write && request.covers(offset);
            match requests.iter_mut().rfind(is_writer) {
                Some(write) => {
                    let at = to_usize(offset - write.offset);
                    Arc::make_mut(&mut write.data)[at..at + SECTOR].copy_from_slice(&sector);
                }
                None => start.write(offset, &sector),
            }
        }
        if let Some(next) = scenes.get(scene + 1).filter(|_| follows || scene == 0) {
            requests.extend_from_slice(&next.requests);
        }
        Self {
            start,
            steps: requests.into_iter().map(Step::Request).collect(),
            is_as_recorded: true,
        }
    }

    pub(super) fn start(&self) -> Memory {
        self.start.copy()
    }

    pub(super) fn is_as_recorded(&self) -> bool {
        self.is_as_recorded
    }

    pub(super) fn offsets(&self) -> impl Iterator<Item = u64> {
        self.steps.iter().filter_map(|step| match step {
            Step::Request(request) => Some(request.offset),
            _ => None,
        })
    }

    /// Takes up to seven bytes of `choices`.
    pub(super) fn disturb(&mut self, catalogue: &Catalogue, how: u8, choices: &mut Choices<'_>) {
        let (at, other) = (choices.index(self.steps.len()), choices.index(usize::MAX));
        let Some(Step::Request(request)) = self.steps.get(at).cloned() else {
            return;
        };
        self.is_as_recorded = false;
        let (elsewhere, size) = (other % self.steps.len(), self.start.size());
        let victim = catalogue.containers[other % catalogue.containers.len()].offset;
        let victim = victim - victim % SECTOR as u64;
        let Request {
            op, offset, len, ..
        } = request;
        let say = |what: &str| {
            tell(format_args!(
                "request {at}, {op:?} of {len} at {offset}, {what} ({other})"
            ))
        };
        match how % 16 {
            0 => {
                say("is lost");
                self.steps.remove(at);
            }
            1 => {
                say("is repeated");
                self.steps.insert(elsewhere, Step::Request(request));
            }
            2 => {
                say("changes places");
                self.steps.swap(at, elsewhere);
            }
            3 => {
                say("fails");
                self.steps[at] = Step::Failing(request);
            }
            4 => {
                say("comes after a pause");
                self.steps.insert(at, Step::Pause);
            }
            5 => {
                say("comes after a reset");
                self.steps.insert(at, Step::Reset);
            }
            6 => {
                say("comes after an erasure of metadata");
                let len = ((SECTOR as u64) << choices.below(12)).min(size - victim);
                self.steps.insert(
                    at,
                    Step::Request(Request::without_data(Op::Erase, victim, len)),
                );
            }
            _ if op != Op::Write => {}
            7 => {
                say("lands on metadata");
                let offset = victim.min(size - len);
                self.steps[at] = Step::Request(Request { offset, ..request });
            }
            8 | 9 if request.data.len() > SECTOR => {
                say("is cut in two");
                let cut = SECTOR * (1 + other % (request.data.len() / SECTOR - 1));
                let (head, tail) = request.data.split_at(cut);
                self.steps[at] = Step::Request(Request::write(offset, head.into()));
                let tail = Request::write(offset + cut as u64, tail.into());
                self.steps
                    .insert(at + usize::from(how % 2), Step::Request(tail));
            }
            // No pointer leads to what an fsync logs, so only this reaches it.
            _ => {
                let mut data = request.data.to_vec();
                let used = data.iter().filter(|byte| **byte != 0).count();
                let mut places = data.iter().enumerate().filter(|(_, byte)| **byte != 0);
                let near = places.nth(other % used.max(1)).map_or(0, |(i, _)| i);
                let (place, byte) = ((near + choices.below(4)) % data.len(), choices.byte());
                say(&format!("has {byte:#x} as byte {place}"));
                data[place] = byte;
                self.steps[at] = Step::Request(Request::write(offset, data));
            }
        }
    }

    pub(super) fn play(&self, session: &mut Session) {
        for step in &self.steps {
            match step {
                Step::Request(request) => session.submit(request, false),
                Step::Failing(request) => session.submit(request, true),
                Step::Reset => session.tracker.reset(),
                // The first look only notes that there were writes.
                Step::Pause => (1..=2).for_each(|hours| {
                    session
                        .tracker
                        .poll(Instant::now() + Duration::from_secs(3600 * hours));
                }),
            }
        }
    }
}
