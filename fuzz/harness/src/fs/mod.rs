//! A recorded commit with some edits, read at rest and then followed as it is written.
//!
//! An edit is made to the state after the commit. If the commit wrote that sector, the edit goes
//! into that write. Otherwise it is damage that the disk had beforehand.

mod recording;
mod script;

use std::sync::Arc;

use blksight_introspect::DiskOffset;
use blksight_vm_images::FileSystem;

use crate::disk::bases::{BTRFS, EXT4, F2FS, Formatted};
use crate::disk::{Memory, Session, Settings, offline};
use crate::input::Choices;
use crate::watch::{self, tell};
pub(crate) use recording::Recording;
use script::Script;

const EDIT_SIZE: usize = 8;
const MAX_EDITS: usize = 12;

/// The target for Ext4.
pub fn ext4(input: &[u8]) {
    watch::run(|| run(EXT4, Choices::new(input)));
}

/// The target for Btrfs.
pub fn btrfs(input: &[u8]) {
    watch::run(|| run(BTRFS, Choices::new(input)));
}

/// The target for F2FS.
pub fn f2fs(input: &[u8]) {
    watch::run(|| run(F2FS, Choices::new(input)));
}

fn run(bases: &[Formatted], mut choices: Choices<'_>) {
    let base = choices.below(bases.len());
    let recording = Recording::of(bases, base);
    let scene = choices.below(recording.scenes.len());
    let [
        enforces,
        wants_records,
        has_cache,
        leads,
        follows,
        is_late,
        a,
        b,
    ] = choices.flags();
    let settings = Settings {
        enforces,
        wants_records,
        has_cache,
    };
    let Formatted { fs, mkfs, .. } = &bases[base];
    tell(format_args!(
        "{fs} made with {mkfs:?}, scene {scene}, {settings:?}"
    ));

    let (edited, catalogue) = (
        recording.scenes[scene].end.copy(),
        recording.catalogue(scene),
    );
    let mut mishaps = Vec::new();
    for mut edit in choices.records(EDIT_SIZE).take(MAX_EDITS) {
        match edit.byte() {
            how @ ..0xe0 => catalogue.edit(&edited, how, &mut edit),
            how => mishaps.push((how, edit)),
        }
    }
    let mut script = Script::new(recording, scene, &edited, [leads, follows]);
    for (how, mut edit) in mishaps {
        script.disturb(catalogue, how, &mut edit);
    }
    // The walk over all structures costs more than the rest together.
    judge(recording, &edited, script, settings, is_late, a && b);
}

/// Returns the tracker's findings.
fn judge(
    recording: &Recording,
    edited: &Memory,
    script: Script,
    settings: Settings,
    is_late: bool,
    visits_structures: bool,
) -> Vec<String> {
    let changed: Vec<_> = edited.changes().into_iter().map(|(at, _)| at).collect();
    let written = script.offsets().step_by(4).take(8);
    let places: Vec<_> = changed.iter().copied().take(4).chain(written).collect();
    let is_clean = offline::read(edited, &recording.volume, &places, visits_structures);
    assert!(
        is_clean || !changed.is_empty(),
        "a sound disk fails its check"
    );

    let is_sound = changed.is_empty() && script.is_as_recorded();
    let mut session = Session::new(Arc::new(script.start()), settings);
    // Otherwise the scan has to wait for the first commit.
    if !is_late {
        session.tracker.settle();
    }
    script.play(&mut session);
    session.tracker.settle();
    let places: Vec<_> = places.into_iter().map(DiskOffset).collect();
    session.tracker.usages(&places);
    let complaints = session.complaints();
    assert!(
        complaints.is_empty() || !is_sound,
        "a false alarm: {complaints:?}"
    );
    complaints
}

/// Does what an input would that gives these values to these fields, each named as `type.member`.
/// It does so in every commit, to a few of the structures that have the field. A negative value
/// counts down from the largest that fits. Returns the tracker's findings.
pub fn with_fields(fs: FileSystem, fields: &[(&str, i128)]) -> Vec<String> {
    let recording = Recording::of([EXT4, BTRFS, F2FS][fs as usize], 0);
    let (mut cases, mut complaints) = (0, Vec::new());
    for scene in 0..recording.scenes.len() {
        let catalogue = recording.catalogue(scene);
        let count = catalogue.count(fields[0].0);
        for n in (0..count).step_by(count.div_ceil(4).max(1)) {
            cases += 1;
            watch::run(|| {
                let edited = recording.scenes[scene].end.copy();
                for (field, value) in fields {
                    catalogue.set(&edited, field, n, *value);
                }
                let script = Script::new(recording, scene, &edited, [false, true]);
                complaints.extend(judge(
                    recording,
                    &edited,
                    script,
                    Settings::default(),
                    false,
                    true,
                ));
            });
        }
    }
    assert!(cases > 0, "no structure has {}", fields[0].0);
    complaints
}
