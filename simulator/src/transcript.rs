//! The daemon's real event stream, with the simulator's own notes in order among the events.

use std::io::{self, Write};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, ensure};
use blksight_integration::{Event, Fold};
use blksight_policies::{DiskEvents, EventStream, WhenFull};

use crate::{Workload, lock};

pub(crate) const KILLED: &str = "killed";
pub(crate) const STARTED: &str = "started";

#[derive(Clone, Default)]
struct Buffer(Arc<Mutex<Vec<u8>>>);

impl Write for Buffer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        lock(&self.0).write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) struct Transcript {
    stream: EventStream,
    output: Buffer,
}

enum Entry {
    Event(Event),
    Note(String),
    SyncPoint(usize),
}

/// What a run that passed its oracles did.
#[derive(Debug)]
pub struct Outcome {
    /// The events by name, and the simulator's notes in brackets. A run of file events is `files`.
    pub summary: Vec<String>,
    /// How many of the guest's listings were compared with the events, there being no gap.
    pub listings_compared: usize,
    /// How many I/Os the daemon made.
    pub io_count: usize,
}

impl Transcript {
    pub(crate) fn start() -> Result<Self> {
        let output = Buffer::default();
        let stream = EventStream::start(output.clone(), WhenFull::Wait)?;
        Ok(Self { stream, output })
    }

    pub(crate) fn events(&self) -> DiskEvents {
        self.stream.disk("disk")
    }

    /// A note travels as the reason of an event of another disk, which keeps it in order.
    pub(crate) fn note(&self, text: impl Into<String>) {
        self.stream.disk("simulator").failed(text.into());
    }

    pub(crate) fn sync_point(&self, number: usize) {
        self.note(number.to_string());
    }

    /// Ends the stream, and leaves out what a killed daemon reported as it was dropped.
    pub(crate) fn close(&self) -> Result<Entries> {
        self.stream.close();
        let (mut entries, mut is_dead) = (Vec::new(), false);
        for event in Event::parse_all(&lock(&self.output.0))? {
            if event["disk"] == "simulator" {
                let text = event.text("reason")?;
                is_dead = text == KILLED || is_dead && text != STARTED;
                entries.push(
                    text.parse()
                        .map_or(Entry::Note(text.into()), Entry::SyncPoint),
                );
            } else if !is_dead {
                entries.push(Entry::Event(event));
            }
        }
        Ok(Entries(entries))
    }
}

pub(crate) struct Entries(Vec<Entry>);

fn events(entries: &[Entry]) -> impl Iterator<Item = &Event> {
    entries.iter().filter_map(|entry| match entry {
        Entry::Event(event) => Some(event),
        _ => None,
    })
}

/// Whether the first of `entries` reports that changes were or will be missed.
fn begins_with_gap(entries: &[Entry], workload: &Workload) -> bool {
    let Some(Entry::Event(event)) = entries.first() else {
        return false;
    };
    match event.name() {
        // A handover loses no commit, but it can lose metadata that is being written in place.
        "fs.detach" if workload.is_transactional => {
            (events(&entries[1..]).next()).is_none_or(|it| it.name() != "disk.handover")
        }
        name => matches!(
            name,
            "fs.detach" | "fs.blind" | "fs.unsupported" | "events.missed"
        ),
    }
}

impl Entries {
    pub(crate) fn summary(&self) -> Vec<String> {
        let describe = |entry: &Entry| match entry {
            Entry::Event(event) if event.changes_names_or_files() => Some("files".into()),
            Entry::Event(event) => Some(event.name().into()),
            Entry::Note(text) => Some(format!("[{text}]")),
            Entry::SyncPoint(_) => None,
        };
        let mut lines: Vec<String> = self.0.iter().filter_map(describe).collect();
        lines.dedup();
        lines
    }

    /// Fails on a finding other than those of `expected_rules`, and on a blind volume unless
    /// `may_go_blind`. No fault excuses an error in the interpreter itself.
    pub(crate) fn check_alarms(&self, expected_rules: &[&str], may_go_blind: bool) -> Result<()> {
        for event in events(&self.0) {
            let is_allowed = match event.name() {
                "violation" => expected_rules.contains(&event.text("rule")?),
                "fs.blind" => may_go_blind && !event.text("reason")?.contains("interpreter failed"),
                "fs.unverified" => may_go_blind,
                name => name != "fs.damage",
            };
            ensure!(is_allowed, "a false alarm: {event:?}");
        }
        Ok(())
    }

    /// Fails unless the events between two sync points lead from one listing to the next, or a gap
    /// is reported. Returns how many listings were compared.
    pub(crate) fn check_listings(&self, workload: &Workload) -> Result<usize> {
        let (mut compared, mut is_in_gap) = (0, false);
        // The last sync point and its place, unless there has been a gap since.
        let mut start: Option<(usize, usize)> = None;
        for (at, entry) in self.0.iter().enumerate() {
            match entry {
                _ if begins_with_gap(&self.0[at..], workload) => (is_in_gap, start) = (true, None),
                Entry::Event(event) if event.name() == "fs.attach" => is_in_gap = false,
                &Entry::SyncPoint(number) => {
                    if let Some((earlier, from)) =
                        start.filter(|_| !self.is_gap_pending(at, workload))
                    {
                        let events: Vec<_> = events(&self.0[from..at]).cloned().collect();
                        let mut fold = Fold::new(&workload.sync_points[earlier].listing)?;
                        (fold.apply(&events))
                            .and_then(|()| {
                                fold.check_against(&workload.sync_points[number].listing)
                            })
                            .with_context(|| format!("at sync point {number}"))?;
                        compared += 1;
                    }
                    start = (!is_in_gap).then_some((number, at));
                }
                _ => {}
            }
        }
        Ok(compared)
    }

    /// A bypass is reported up to a second after it begins, but before any further file event.
    fn is_gap_pending(&self, at: usize, workload: &Workload) -> bool {
        let is_file_event =
            |it: &Entry| matches!(it, Entry::Event(it) if it.changes_names_or_files());
        let mut following = (at..self.0.len()).take_while(|&it| !is_file_event(&self.0[it]));
        let was_stuck = |it: &Entry| matches!(it, Entry::Note(text) if text == crate::world::STUCK);
        self.0[..at].iter().any(was_stuck)
            && following.any(|it| begins_with_gap(&self.0[it..], workload))
    }
}
