//! What `inspect`, `ls`, `check`, `owner` and `corrupt` ask of a volume.

use std::ops::ControlFlow;

use blksight_introspect::{DiskOffset, Error, FileSystem, Result, Volume};
use blksight_policies::Verify;

use super::Memory;

/// Damage may make anything fail, but never with an I/O error or an internal error.
fn tolerated<T>(result: Result<T>) -> Option<T> {
    let blames_us = matches!(result, Err(Error::Internal(_) | Error::Io(_)));
    assert!(!blames_us, "{:?}", result.err());
    result.ok()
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
