//! Takes, lists and names points.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::mem;
use std::time::{Duration, SystemTime};

use super::archive::Archive;
use super::catalog::{PointInfo, PointState, Record};
use super::{BlockSet, History};
use crate::Image;
use crate::sync::lock;

/// A point that can be read.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Point {
    /// Later points have higher numbers.
    pub number: u64,
    /// When it was taken.
    pub time: SystemTime,
    /// The names of its snapshots.
    pub names: Vec<String>,
    /// The bytes that were saved between this point and the next.
    pub bytes: u64,
    /// If a rollback made it, the point that was restored.
    pub restored: Option<u64>,
}

impl Point {
    fn new(info: PointInfo, bytes: u64) -> Self {
        Self {
            number: info.number,
            time: SystemTime::UNIX_EPOCH + Duration::from_nanos(info.time),
            names: Vec::new(),
            bytes,
            restored: info.restored,
        }
    }
}

/// What has happened to the disk since the last point.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum SincePoint {
    /// Nothing.
    #[default]
    Unchanged,
    /// It has been written.
    Written,
    /// It has been written and then flushed, or there is no point.
    Flushed,
}

pub(super) fn is_bookmark(name: &str) -> bool {
    name.contains(':')
}

pub(super) fn no_such_point(number: u64) -> io::Error {
    io::Error::other(format!("point {number} is not kept"))
}

impl History {
    /// What has happened to the disk since the last point.
    pub fn since_point(&self) -> SincePoint {
        lock(&self.tracking).since_point
    }

    /// Takes a point, and returns its number. It is listed after the next flush by this history.
    ///
    /// `unused` is called while no write is in progress, with the blocks that were written since
    /// the last point. It returns the blocks that the point need not keep.
    pub fn take_point(
        &self,
        image: &Image,
        unused: impl FnOnce(&BlockSet) -> BlockSet,
    ) -> io::Result<u64> {
        self.take(image, None, unused)
    }

    pub(super) fn take(
        &self,
        image: &Image,
        restored: Option<u64>,
        unused: impl FnOnce(&BlockSet) -> BlockSet,
    ) -> io::Result<u64> {
        let (_paused, geometry) = (self.pause(image), self.geometry);
        let blocks = lock(&self.tracking).written.clone();
        let mut written = BlockSet { geometry, blocks };
        written.blocks.optimize();
        let mut unused = unused(&written).blocks;
        unused.optimize();
        let number = self.with_archive(|archive| {
            self.check_stamp(archive)?;
            let mut tracking = lock(&self.tracking);
            if mem::take(&mut tracking.is_written_incomplete) {
                written.blocks = geometry.all();
            }
            archive.state.has_had_marks |= !tracking.marked.is_empty();
            tracking.written.clear();
            tracking.since_point = SincePoint::Unchanged;
            tracking.unneeded &= &unused;
            tracking.unneeded.optimize();
            (tracking.unused_by_new_points.iter_mut()).for_each(|it| *it &= &unused);
            drop(tracking);
            let catalog = &mut archive.catalog;
            let last_time = catalog.points.slots.last().map_or(0, |it| it.info.time);
            let info = PointInfo {
                number: catalog.last_point.saturating_add(1),
                // The clock may have been set back.
                time: self.host.now().max(last_time),
                restored,
            };
            catalog.append_point(info, unused, &written.blocks)?;
            Ok(info.number)
        });
        self.wake();
        number
    }

    /// Makes the points that have been taken durable, and lists them.
    pub(super) fn list_new_points(&self, image: &Image) -> io::Result<()> {
        let newest = self.with_archive(|archive| {
            let newest = archive.catalog.points.retained().next_back();
            let unlisted = newest.filter(|it| it.state == PointState::Unlisted);
            Ok(unlisted.map(|it| it.info.number))
        })?;
        let Some(newest) = newest.filter(|_| !self.read_only) else {
            return Ok(());
        };
        // The kernel may have dropped pages that the new points need, and that others were saved
        // from. The older points are sound: their blocks were durable before they were saved.
        if let Err(error) = image.flush() {
            self.with_archive(|archive| {
                let unlisted = archive
                    .catalog
                    .points
                    .retained()
                    .filter(|it| !it.is_listed());
                archive.drop_points(unlisted.map(|it| it.info.number).collect())
            })?;
            return Err(error);
        }
        self.with_archive(|archive| {
            archive.catalog.commit(Record::Listed(newest))?;
            archive.write_state(false)
        })
    }

    /// The points, from the oldest. Each will read back the same after any crash.
    pub fn points(&self, image: &Image) -> io::Result<Vec<Point>> {
        // The earlier points are worth listing even if the image has failed.
        let _ = self.list_new_points(image);
        self.with_archive(|archive| {
            self.check_stamp(archive)?;
            let catalog = &archive.catalog;
            let listed = catalog.points.listed().zip(archive.point_sizes());
            let mut points: Vec<_> = listed
                .map(|(it, size)| Point::new(it.info, size.1))
                .collect();
            for (name, number) in &catalog.names {
                if let Ok(index) = points.binary_search_by_key(number, |it| it.number) {
                    points[index].names.push(name.clone());
                }
            }
            Ok(points)
        })
    }

    pub(super) fn is_at_last_point(&self, archive: &Archive) -> bool {
        let catalog = &archive.catalog;
        self.since_point() == SincePoint::Unchanged
            && catalog.points.is_retained(catalog.last_point)
    }

    /// Whether the [last point](Self::last_point) is kept, and the disk has not changed since.
    pub fn has_current_point(&self) -> bool {
        (self.with_archive(|archive| Ok(self.is_at_last_point(archive)))).unwrap_or(false)
    }

    /// The number of the point that was taken last.
    pub fn last_point(&self) -> io::Result<u64> {
        self.with_archive(|archive| Ok(archive.catalog.last_point))
    }

    /// The point that has this name.
    pub fn named(&self, name: &str) -> io::Result<Option<u64>> {
        self.with_archive(|archive| Ok(archive.catalog.names.get(name).copied()))
    }

    /// The points whose names begin with `prefix`, by the rest of those names.
    ///
    /// A name with a colon is a *bookmark*: one that the daemon has given for its own use. A
    /// [rollback](Self::roll_back) of the whole disk deletes them all.
    pub fn bookmarks(&self, prefix: &str) -> BTreeMap<String, Point> {
        let found = self.with_archive(|Archive { catalog, .. }| {
            let bookmark = |(name, number): (&String, &u64)| {
                let (rest, slot) = (name.strip_prefix(prefix)?, catalog.points.get(*number)?);
                Some((rest.into(), Point::new(slot.info, slot.len)))
            };
            Ok(catalog.names.iter().filter_map(bookmark).collect())
        });
        found.unwrap_or_default()
    }

    /// Lists a point, and keeps it until the name is deleted or nothing else is left to drop.
    pub fn name_point(&self, image: &Image, number: u64, name: &str) -> io::Result<Point> {
        image.flush()?;
        self.with_archive(|archive| {
            let catalog = &mut archive.catalog;
            if catalog.names.contains_key(name) {
                let message = format!("a snapshot called {name:?} exists");
                return Ok(Err(io::Error::new(ErrorKind::AlreadyExists, message)));
            }
            let slot = catalog
                .points
                .get(number)
                .filter(|it| it.state != PointState::Dropped);
            let Some(mut point) = slot.map(|it| Point::new(it.info, it.len)) else {
                return Ok(Err(no_such_point(number)));
            };
            point.names.push(name.into());
            catalog.append(Record::Listed(number))?;
            catalog.commit(Record::Name(name.into(), Some(number)))?;
            archive.write_state(false).map(|()| Ok(point))
        })?
    }

    /// Deletes a name. Its point then expires like any other. False if there is no such name.
    pub fn delete_name(&self, name: &str) -> io::Result<bool> {
        self.with_archive(|archive| {
            let exists = archive.catalog.names.contains_key(name);
            if exists {
                archive.catalog.commit(Record::Name(name.into(), None))?;
                // A bookmark's point can wait for the regular compaction.
                archive.needs_compaction |= !is_bookmark(name);
                self.wake();
            }
            Ok(exists)
        })
    }
}
