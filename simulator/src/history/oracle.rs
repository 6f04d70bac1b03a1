//! What the disk and its points may contain, kept as whole copies.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use blksight_storage::{
    Buffers, HistoryOptions, Host as _, Image, ImageOptions, IoHint, Layers, Point, Retention,
    Store,
};

use crate::machine::{Health, Host, Machine};
use crate::write_back::log_options;
use crate::{lock, to_usize};

pub(super) const BLOCK: u64 = 4096;
/// The part of the disk that is used. It crosses a multiple of 16 MiB, where history's index is
/// divided, and ends with the disk, within a block.
pub(super) const WINDOW: Range<u64> = 4072 * BLOCK..4119 * BLOCK + 1024;

/// The blocks of the window.
pub(super) type Content = Vec<Arc<[u8]>>;

pub(super) fn read(store: &dyn Store) -> Result<Content> {
    let mut bytes = vec![0; to_usize(WINDOW.end - WINDOW.start)];
    store.read(
        &Buffers::from_mut_slice(&mut bytes),
        WINDOW.start,
        IoHint::default(),
    )?;
    Ok(bytes.chunks(to_usize(BLOCK)).map(Arc::from).collect())
}

pub(super) fn zeros_like(block: &[u8]) -> Arc<[u8]> {
    vec![0; block.len()].into()
}

/// Whether each sector of `block` is from `latest` or one of `versions`. With a log, two writes to
/// one block may go to different devices.
pub(super) fn is_mixture(block: &[u8], versions: &[Arc<[u8]>], latest: &Arc<[u8]>) -> bool {
    let has = |at: usize, version: &Arc<[u8]>| version[at..][..512] == block[at..][..512];
    (0..block.len())
        .step_by(512)
        .all(|at| versions.iter().chain([latest]).any(|it| has(at, it)))
}

pub(super) fn open(host: &Host, retention: Retention) -> Result<Image> {
    let (mut options, mut layers) = (ImageOptions::default(), Layers::default());
    options
        .history
        .insert(HistoryOptions::new("/history".into()))
        .retention = retention;
    layers.history = Some((Arc::new(host.clone()), host.stamp(false)?));
    if lock(&host.machine).has_log {
        options.write_back = Some(log_options());
        layers.log = Some((Arc::new(host.clone()), host.stamp(false)?));
    }
    let (name, store) = (Path::new("/disk"), Box::new(host.clone()));
    Ok(Image::with_layers(name, store, |it| it, &options, layers)?)
}

/// What a daemon finds that starts on a machine.
pub(super) struct Recovered {
    pub(super) disk: Content,
    pub(super) points: BTreeMap<u64, (Point, Content)>,
    pub(super) losses: Vec<String>,
}

impl Recovered {
    pub(super) fn from(mut machine: Machine) -> Result<Self> {
        machine.health = Health::Good;
        let host = Host::new(machine);
        let image = open(&host, Retention::new(u64::MAX, std::time::Duration::MAX))?;
        let history = image.history().expect("it was opened with one");
        let mut points = BTreeMap::new();
        for point in history.points(&image)? {
            let reader = history.read_point(&image, point.number)?;
            let content = read(&reader)?;
            let first_data = content
                .iter()
                .position(|it| it.iter().any(|byte| *byte != 0));
            let first_data = first_data.map_or(WINDOW.end, |it| WINDOW.start + it as u64 * BLOCK);
            ensure!(
                reader.next_data(WINDOW)? <= first_data,
                "data is reported as a hole"
            );
            points.insert(point.number, (point, content));
        }
        Ok(Self {
            disk: read(image.store())?,
            points,
            losses: history
                .take_losses()
                .into_iter()
                .map(|it| it.reason)
                .collect(),
        })
    }
}

#[derive(Clone)]
pub(super) struct Oracle {
    /// What the guest has been told is on the disk.
    pub(super) disk: Content,
    /// Each block's versions since the last flush, and its version at that flush.
    pub(super) versions: Vec<Vec<Arc<[u8]>>>,
    /// Each point that was taken.
    pub(super) points: BTreeMap<u64, Content>,
    /// The points that must be listed after any crash.
    pub(super) listed: BTreeSet<u64>,
    /// Content that is being shredded, so that a point may have zeros in its place.
    pub(super) shredded: BTreeSet<Arc<[u8]>>,
}

impl Oracle {
    pub(super) fn new(disk: Content) -> Self {
        Self {
            versions: disk.iter().map(|it| vec![Arc::clone(it)]).collect(),
            disk,
            points: BTreeMap::new(),
            listed: BTreeSet::new(),
            shredded: BTreeSet::new(),
        }
    }

    pub(super) fn set_disk(&mut self, disk: Content) {
        for (versions, block) in self.versions.iter_mut().zip(&disk) {
            if versions.last() != Some(block) {
                versions.push(Arc::clone(block));
            }
        }
        self.disk = disk;
    }

    pub(super) fn flushed(&mut self) {
        self.versions = Self::new(self.disk.clone()).versions;
    }

    fn is_same(&self, found: &Arc<[u8]>, expected: &Arc<[u8]>) -> bool {
        found == expected || self.shredded.contains(expected) && *found == zeros_like(found)
    }

    /// Checks the disk after a crash between the states `before` and `self`.
    pub(super) fn check_disk(
        &self,
        before: &Self,
        found: &Recovered,
        is_power_cut: bool,
    ) -> Result<()> {
        for (index, block) in found.disk.iter().enumerate() {
            let is_allowed = *block == self.disk[index]
                || *block == before.disk[index]
                || is_power_cut && is_mixture(block, &before.versions[index], &self.disk[index]);
            ensure!(is_allowed, "block {index} of the disk is wrong");
        }
        Ok(())
    }

    /// Checks the points after such a crash.
    pub(super) fn check_points(&self, before: &Self, found: &Recovered) -> Result<()> {
        for (number, (point, content)) in &found.points {
            // Recovery may have finished a rollback, and given its point another number.
            let expected = self.points.get(&point.restored.unwrap_or(*number));
            let mut blocks = content.iter().zip(expected.context("an unknown point")?);
            let wrong = blocks.position(|(found, expected)| !self.is_same(found, expected));
            ensure!(
                wrong.is_none(),
                "block {wrong:?} of point {number} is wrong"
            );
        }
        let mut kept = before.listed.intersection(&self.listed);
        let missing = kept.find(|it| !found.points.contains_key(it));
        ensure!(
            missing.is_none(),
            "point {missing:?} is missing: {:?}",
            found.losses
        );
        Ok(())
    }
}
