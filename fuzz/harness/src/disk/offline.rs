//! What `inspect`, `ls`, `extract`, `check`, `owner` and `corrupt` ask of a volume.

use std::ops::ControlFlow;

use blksight_introspect::{DiskOffset, Error, FileSystem, LastSymlink, Result, Volume};
use blksight_policies::Verify;

use super::Memory;

/// Damage may make anything fail, but never with an I/O error or an internal error.
pub(crate) fn tolerated<T>(result: Result<T>) -> Option<T> {
    let blames_us = matches!(result, Err(Error::Internal(_) | Error::Io(_)));
    assert!(!blames_us, "{:?}", result.err());
    result.ok()
}

/// Asks for everything about each file, and reads a little of each. An edit can make a file huge.
pub(crate) fn read_files(fs: &FileSystem<'_>) {
    let Some(files) = tolerated(fs.files()) else {
        return;
    };
    tolerated(files.has_fsync_log());
    let Some(root) = tolerated(files.find(b"/", LastSymlink::Keep)) else {
        return;
    };
    let mut buffer = vec![0; 20_000];
    for file in files.walk(&root).filter_map(|it| it.into_file().ok()) {
        tolerated(files.resolve(&file.path.to_bytes(), LastSymlink::Follow));
        tolerated(files.metadata(file.id));
        let ranges = tolerated(files.data_ranges(file.id)).unwrap_or_default();
        let size = file.stat.size;
        assert!(ranges.iter().all(|it| it.start < it.end && it.end <= size));
        assert!(ranges.is_sorted_by(|a, b| a.end <= b.start));
        let starts = ranges.iter().map(|range| range.start).take(8);
        for offset in starts.chain([size / 2, size.saturating_sub(9)]) {
            if let Some(len) = tolerated(files.read_at(file.id, &mut buffer, offset)) {
                assert_eq!(len as u64, (size - offset).min(buffer.len() as u64));
            }
        }
    }
}

/// Returns whether `check` calls it clean. `places` are bytes whose owners are worth asking for.
pub(crate) fn read(
    disk: &Memory,
    volume: &Volume,
    places: &[u64],
    visits_structures: bool,
) -> bool {
    tolerated(FileSystem::describe(disk, volume));
    let Some(fs) = tolerated(FileSystem::open(disk, volume)) else {
        return false;
    };
    let mut names = 0;
    tolerated(fs.walk(|listed| {
        names += 1;
        // Each takes some bytes of the volume, unless the walk has entered a loop.
        assert!(names < volume.size() / 8, "the listing does not end");
        let path = listed.path.to_string();
        assert!(path.starts_with('/'), "{path:?} does not begin at the root");
        tolerated(listed.file);
        ControlFlow::<()>::Continue(())
    }));
    read_files(&fs);
    let findings = tolerated(fs.examine(|state| Verify::check(state, None)));
    if let Some(owners) = tolerated(fs.owners()) {
        for place in places.iter().map(|place| DiskOffset(*place)) {
            if let Some(found) = tolerated(owners.at(place)) {
                assert_eq!(found.is_empty(), !volume.contains(place));
            }
        }
    }
    if visits_structures {
        tolerated(fs.structures(|structure| {
            tolerated(structure);
            ControlFlow::<()>::Continue(())
        }));
    }
    findings.is_some_and(|findings| findings.is_empty())
}
