//! The open files of one history's directory.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use roaring::RoaringBitmap;

use super::blocks::Geometry;
use super::catalog::{CATALOG, Catalog, NEW_CATALOG, PointState, Record};
use super::host::HistoryHost;
use super::segment::{self, Content, Entry, MAX_ENTRIES, OpenSegment, Segment};
use super::state::{STATE, State};
use crate::frame::damaged;
use crate::host::HostFile;

const NEW_STATE: &str = "state.new";

#[derive(Debug)]
pub(super) struct Archive {
    host: Arc<dyn HistoryHost>,
    geometry: Geometry,
    pub(super) catalog: Catalog,
    /// From the oldest. It is replaced for each change, so that readers can tell.
    pub(super) sealed: Arc<Vec<Arc<Segment>>>,
    pub(super) open: OpenSegment,
    pub(super) state: State,
    state_file: Arc<dyn HostFile>,
    last_segment: u64,
    sealed_size: u64,
    /// The state has the image's exact stamp, and no lease.
    pub(super) is_idle: bool,
    /// Points have been dropped since the last compaction.
    pub(super) needs_compaction: bool,
}

/// Reads the state of the history in a directory. `None` if it has no history.
pub(super) fn read_state(host: &dyn HistoryHost) -> io::Result<Option<State>> {
    match host.open(STATE) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        file => State::read(&*file?).map(Some),
    }
}

/// Makes the history in a directory invalid, durably.
pub(super) fn invalidate(host: &dyn HistoryHost) -> io::Result<()> {
    host.remove(STATE)?;
    host.sync_directory()
}

/// Removes history's own files, other than the segments in `keep` and the files that list them.
pub(super) fn remove_files(
    host: &dyn HistoryHost,
    geometry: Geometry,
    keep: &[u64],
) -> io::Result<()> {
    for name in host.list()? {
        match segment::id_of(&name) {
            Some(id) if keep.contains(&id) => {}
            Some(id) => Segment::open(host, id, geometry)
                .and_then(|it| segment::remove(host, &it))
                .or_else(|_| host.remove(&name))?,
            None if [NEW_CATALOG, NEW_STATE].contains(&&*name) => host.remove(&name)?,
            None if name == CATALOG && keep.is_empty() => host.remove(&name)?,
            None => {}
        }
    }
    Ok(())
}

impl Archive {
    /// Replaces any history in the directory with an empty one.
    pub(super) fn create(
        host: &Arc<dyn HistoryHost>,
        geometry: Geometry,
        mut state: State,
        last_point: u64,
    ) -> io::Result<Self> {
        invalidate(&**host)?;
        remove_files(&**host, geometry, &[])?;
        let open = OpenSegment::create(&**host, 1, geometry)?;
        open.file.sync()?;
        let mut catalog = Catalog::create(&**host, 1, last_point)?;
        catalog.append(Record::Segments(vec![open.id]))?;
        catalog.install(&**host)?;
        (state.catalog, state.segment) = ((catalog.generation, catalog.len), (open.id, open.len));
        let state_file = host.create(NEW_STATE)?;
        state.write(&*state_file)?;
        state_file.sync()?;
        host.rename(NEW_STATE, STATE)?;
        host.sync_directory()?;
        Ok(Self {
            host: Arc::clone(host),
            geometry,
            catalog,
            sealed: Arc::default(),
            sealed_size: 0,
            is_idle: false,
            needs_compaction: false,
            last_segment: open.id,
            open,
            state,
            state_file,
        })
    }

    /// Reads the files, and writes nothing.
    pub(super) fn open(
        host: &Arc<dyn HistoryHost>,
        geometry: Geometry,
        state: State,
        mut catalog: Catalog,
    ) -> io::Result<Self> {
        let Some((&open, sealed)) = (catalog.segments.split_last())
            .filter(|_| (catalog.generation, catalog.len) >= state.catalog)
        else {
            return Err(damaged("the catalog is cut short"));
        };
        let synced = if state.segment.0 == open {
            state.segment.1
        } else {
            0
        };
        let open = OpenSegment::recover(&**host, open, synced, geometry)?;
        let sealed = (sealed
            .iter()
            .map(|id| Segment::open(&**host, *id, geometry).map(Arc::new)))
        .collect::<io::Result<Vec<_>>>()?;
        // A power cut may have lost the record of a point, and kept the blocks that it saved.
        let summaries = sealed.iter().map(|it| it.summary()).chain([&open.summary]);
        let epochs = summaries.filter_map(|it| it.epochs.keys().next_back().copied());
        catalog.last_point = epochs.fold(catalog.last_point, u64::max);
        Ok(Self {
            host: Arc::clone(host),
            geometry,
            last_segment: catalog.segments.iter().copied().max().unwrap_or(0),
            catalog,
            sealed_size: sealed.iter().map(|it| it.len).sum(),
            sealed: Arc::new(sealed),
            is_idle: false,
            needs_compaction: false,
            open,
            state,
            state_file: host.open(STATE)?,
        })
    }

    /// Removes what a crash left half written, and makes the rest durable.
    pub(super) fn repair(&mut self) -> io::Result<()> {
        self.open.file.set_len(self.open.len)?;
        self.open.file.sync()?;
        self.state.segment = (self.open.id, self.open.len);
        self.catalog.truncate()?;
        self.host.sync_directory()?;
        let points = self.catalog.points.slots.iter();
        let unlisted = points.filter(|it| it.state == PointState::Unlisted);
        self.drop_points(unlisted.map(|it| it.info.number).collect())?;
        remove_files(&*self.host, self.geometry, &self.catalog.segments)
    }

    pub(super) fn drop_points(&mut self, numbers: Vec<u64>) -> io::Result<()> {
        if numbers.is_empty() {
            return Ok(());
        }
        self.needs_compaction = true;
        self.catalog.commit(Record::Dropped(numbers))
    }

    pub(super) fn write_state(&mut self, is_durable: bool) -> io::Result<()> {
        self.state.catalog = (self.catalog.generation, self.catalog.synced);
        self.state.is_rolling_back = self.catalog.rollback.is_some();
        self.state.write(&*self.state_file)?;
        match is_durable {
            true => self.state_file.sync(),
            false => Ok(()),
        }
    }

    /// The bytes of all the files.
    pub(super) fn size(&self) -> u64 {
        self.sealed_size + self.open.len + self.catalog.len
    }

    /// Each retained point, with the bytes of its record and of the entries up to the next point.
    pub(super) fn point_sizes(&self) -> Vec<(u64, u64)> {
        let points = self.catalog.points.retained();
        let mut sizes: Vec<_> = points.map(|it| (it.info.number, it.len)).collect();
        let summaries = self.sealed.iter().map(|it| it.summary());
        for (epoch, bytes) in summaries
            .chain([&self.open.summary])
            .flat_map(|it| &it.epochs)
        {
            if let Some(index) = sizes.partition_point(|it| it.0 <= *epoch).checked_sub(1) {
                sizes[index].1 = sizes[index].1.saturating_add(*bytes);
            }
        }
        sizes
    }

    /// Calls `visit` with each segment's entries that were saved since `point` was taken.
    fn visit_entries(&self, point: u64, mut visit: impl FnMut(Vec<Entry>)) -> io::Result<()> {
        let sealed = self.sealed.iter().filter(|it| it.summary().reaches(point));
        let sealed = sealed.map(|it| it.all_entries(&*self.host));
        for entries in sealed.chain([Ok(self.open.entries.clone())]) {
            visit(
                entries?
                    .into_iter()
                    .filter(|it| it.epoch >= point)
                    .collect(),
            );
        }
        Ok(())
    }

    /// The blocks that have been saved since `point` was taken.
    pub(super) fn saved_since(&self, point: u64) -> io::Result<RoaringBitmap> {
        let mut saved = RoaringBitmap::new();
        self.visit_entries(point, |entries| {
            for entry in entries {
                saved.insert_range(entry.blocks());
            }
            saved.optimize();
        })?;
        Ok(saved)
    }

    /// At least the saved bytes that would stay if only the named points were kept.
    pub(super) fn named_size(&self) -> io::Result<u64> {
        let named = self.catalog.names.values();
        let mut saved = BTreeMap::from_iter(named.map(|it| (*it, RoaringBitmap::new())));
        let first = saved.keys().next().copied().unwrap_or(u64::MAX);
        self.visit_entries(first, |entries| {
            for entry in entries
                .iter()
                .filter(|it| matches!(it.content, Content::Data { .. }))
            {
                if let Some((_, blocks)) = saved.range_mut(..=entry.epoch).next_back() {
                    blocks.insert(entry.block);
                }
            }
        })?;
        Ok(saved.values().map(RoaringBitmap::len).sum::<u64>() * self.geometry.block)
    }

    /// Creates a segment that the catalog does not list yet.
    pub(super) fn create_segment(&mut self) -> io::Result<OpenSegment> {
        self.last_segment += 1;
        OpenSegment::create(&*self.host, self.last_segment, self.geometry)
    }

    pub(super) fn is_open_segment_full(&self, segment_size: u64) -> bool {
        self.open.len >= segment_size || self.open.entries.len() >= MAX_ENTRIES
    }

    /// Seals the open segment, unless it is empty, and opens another.
    pub(super) fn rotate(&mut self) -> io::Result<()> {
        if self.open.entries.is_empty() {
            return Ok(());
        }
        let sealed = self
            .sealed
            .iter()
            .cloned()
            .chain([Arc::new(self.open.seal()?)]);
        self.sealed = Arc::new(sealed.collect());
        let next = self.create_segment()?;
        self.open.replace_with(next);
        self.open.file.sync()?;
        self.commit_segments()
    }

    /// Records the current list of segments, whose files must have been synced.
    pub(super) fn commit_segments(&mut self) -> io::Result<()> {
        self.sealed_size = self.sealed.iter().map(|it| it.len).sum();
        self.host.sync_directory()?;
        let ids = self.sealed.iter().map(|it| it.id()).chain([self.open.id]);
        self.catalog.commit(Record::Segments(ids.collect()))
    }
}
