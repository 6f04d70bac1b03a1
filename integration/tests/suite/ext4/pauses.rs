//! A writer pauses while its change to the metadata is half on the disk. The tracker runs on a
//! manual clock, so it is certain to scan the volume during the pause.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use blksight_integration::Event;
use blksight_introspect::{Clock, Condition, Tracker, TrackerOptions};
use blksight_policies::{EventStream, Placement, Policies, Response, Verify, WhenFull};
use serde_json::json;

use super::{MIB, edit, format};
use crate::memory::Memory;
use crate::rig::Subject;

/// A guest writes to a block device in pages.
const PAGE: usize = 4096;

/// A tracker under `enforce`, which receives the changes to an image as writes.
struct TrackedImage {
    subject: Subject,
    disk: Arc<Memory>,
    clock: Clock,
    tracker: Tracker,
    stream: EventStream,
}

impl TrackedImage {
    fn attach(subject: Subject) -> Result<Self> {
        let (disk, clock) = (Arc::new(Memory::load(&subject.image)?), Clock::manual());
        let stream = EventStream::start(File::create(subject.path("events"))?, WhenFull::Wait)?;
        let policies = Policies::default()
            .with(Verify::new(Response::Refused, None))
            .with(Placement::new(Response::Refused))
            .with(stream.disk("a"));
        let mut options = TrackerOptions::default();
        options.clock = clock.clone();
        let mut tracker = Tracker::start(disk.clone(), policies, options);
        tracker.settle();
        Ok(Self {
            subject,
            disk,
            clock,
            tracker,
            stream,
        })
    }

    /// Submits the pages of the image that `change` alters, and a flush.
    fn apply(&mut self, change: impl FnOnce(&Subject) -> Result<()>) -> Result<()> {
        let old = fs::read(&self.subject.image)?;
        change(&self.subject)?;
        let new = fs::read(&self.subject.image)?;
        let pages = old.chunks(PAGE).zip(new.chunks(PAGE));
        for (offset, (old, new)) in (0..).step_by(PAGE).zip(pages) {
            if old != new {
                self.disk.submit_write(&mut self.tracker, offset, new);
            }
        }
        self.disk.submit_flush(&mut self.tracker);
        Ok(())
    }

    fn debugfs(&mut self, request: &str) -> Result<()> {
        self.apply(|subject| edit(&subject.image, request))
    }

    /// Lets five seconds pass without writes, and returns the volume's state.
    fn pause(&mut self) -> Condition {
        for _ in 0..50 {
            self.clock.advance(Duration::from_millis(100));
            self.tracker.poll(self.clock.now());
        }
        self.tracker.gate().volumes()[0].condition
    }

    /// Fails unless there were exactly the events with these `names`. Returns them.
    fn expect_events(self, names: &[&str]) -> Result<Vec<Event>> {
        self.stream.close();
        let events = Event::parse_all(&fs::read(self.subject.path("events"))?)?;
        let found: Vec<_> = events.iter().map(Event::name).collect();
        ensure!(found == names, "{events:#?}");
        Ok(events)
    }
}

#[test]
fn tool_may_pause_while_the_group_descriptors_are_unreadable() -> Result<()> {
    const DESCRIPTORS: u64 = 2 * 1024;
    let subject = format(0, 16 * MIB, "-b 1024")?;
    let file = File::options()
        .read(true)
        .write(true)
        .open(&subject.image)?;
    let mut valid = [0; 1024];
    file.read_exact_at(&mut valid, DESCRIPTORS)?;

    let mut image = TrackedImage::attach(subject)?;
    image.apply(|_| Ok(file.write_all_at(&b"y\n".repeat(512), DESCRIPTORS)?))?;
    assert_eq!(image.pause(), Condition::Maintenance);
    image.apply(|_| Ok(file.write_all_at(&valid, DESCRIPTORS)?))?;
    assert_eq!(image.pause(), Condition::Attached);
    image.expect_events(&["fs.attach", "fs.maintenance"])?;
    Ok(())
}

/// `resize2fs` sets the superblock's error flag while it works.
#[test]
fn changes_are_not_reported_while_a_tool_has_set_the_error_flag() -> Result<()> {
    let mut image = TrackedImage::attach(format(0, 16 * MIB, "-b 1024")?)?;
    image.debugfs("ssv state 3")?;
    image.debugfs("unlink lost+found")?;
    assert_eq!(image.pause(), Condition::Maintenance);
    image.debugfs("link <11> lost+found")?;
    image.debugfs("ssv state 1")?;
    assert_eq!(image.pause(), Condition::Attached);
    image.expect_events(&["fs.attach", "fs.maintenance"])?;
    Ok(())
}

/// Without a journal, an fsync of the old directory writes only the removal of the name.
#[test]
fn half_a_rename_is_not_reported() -> Result<()> {
    let subject = format(0, 16 * MIB, "-t ext2 -b 4096")?;
    // The file is inode 14, and state 0 means that the file system is mounted.
    let setup = "mkdir from\nmkdir to\ncd from\nwrite /dev/null file\nssv state 0";
    edit(&subject.image, setup)?;

    let mut image = TrackedImage::attach(subject)?;
    image.debugfs("unlink from/file")?;
    assert_eq!(image.pause(), Condition::Maintenance);
    image.debugfs("link <14> to/file")?;
    assert_eq!(image.pause(), Condition::Attached);
    let events = image.expect_events(&["fs.attach", "file.rename"])?;
    let rename = json!({"old_path": "/from/file", "path": "/to/file"});
    ensure!(events[1].matches(&rename), "{events:#?}");
    Ok(())
}
