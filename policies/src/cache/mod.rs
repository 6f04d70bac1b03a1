//! Tells a cache what each block is worth.
//!
//! After each commit the policy publishes the block map with the files that match a class, and
//! relabels the cached blocks that the commit concerned. A queue's thread classifies its requests
//! from what is published, without a lock and without reading the disk.

mod classes;
mod extents;
mod streams;
mod volume;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};

use arc_swap::ArcSwap;
use blksight_introspect::{Class, DiskOffset, Extent, Notice, Source, Transaction, View};

pub use self::classes::{CacheClass, Classes, Label, Priority};
use self::streams::Streams;
use self::volume::{Followed, Known};
use crate::Policy;

/// What the cache should do with a request.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Advice {
    /// The class of its blocks, or the best of them.
    pub label: Label,
    /// Its blocks are not all of one class.
    pub is_mixed: bool,
    /// It is part of a long pass over a file.
    pub is_scan: bool,
    /// Where the file goes on, in its own order. Unused entries are empty.
    pub read_ahead: [Range<u64>; 4],
}

/// New classes for ranges of the disk, in order and without overlaps. Those without one are free.
pub type Relabelling = [(Range<u64>, Option<Label>)];

#[derive(Default)]
struct Published {
    classes: Arc<Classes>,
    volumes: Vec<Known>,
}

struct Tracking {
    classes: Arc<Classes>,
    volumes: BTreeMap<String, Followed>,
}

struct Shared {
    published: ArcSwap<Published>,
    streams: Streams,
    tracking: Mutex<Tracking>,
    relabel: Box<dyn Fn(&Relabelling) + Send + Sync>,
}

/// The cache policy of one disk. Clones are the same policy.
#[derive(Clone)]
pub struct CachePolicy(Arc<Shared>);

impl CachePolicy {
    /// `relabel` applies new classes to what is cached, and drops what is free.
    pub fn new(classes: Classes, relabel: impl Fn(&Relabelling) + Send + Sync + 'static) -> Self {
        Self(Arc::new(Shared {
            published: ArcSwap::default(),
            streams: Streams::default(),
            tracking: Mutex::new(Tracking {
                classes: Arc::new(classes),
                volumes: BTreeMap::new(),
            }),
            relabel: Box::new(relabel),
        }))
    }

    /// Every file is matched afresh when the policy next sees its volume.
    pub fn set_classes(&self, classes: Classes) {
        let mut tracking = self.tracking();
        tracking.classes = Arc::new(classes);
        tracking.volumes.clear();
    }

    /// Advises on a write. It does not block.
    pub fn write(&self, offset: DiskOffset, len: u64) -> Advice {
        self.0.published.load().classify(offset, len).0
    }

    /// Advises on a read, and takes note of it. It does not block.
    pub fn read(&self, offset: DiskOffset, len: u64) -> Advice {
        let published = self.0.published.load();
        let (mut advice, data) = published.classify(offset, len);
        if let Some((known, extent)) = data
            && let Some(file) = extent.file
        {
            let pattern = self.0.streams.read(file, extent.offset, extent.len);
            advice.is_scan = pattern.is_scan;
            if !pattern.ahead.is_empty() && !advice.is_mixed {
                let parts = known.data.locate(file, pattern.ahead);
                for (range, (bytes, end)) in advice.read_ahead.iter_mut().zip(parts) {
                    *range = bytes;
                    self.0.streams.fetched(file, end);
                }
            }
        }
        advice
    }

    /// After a panic half way through an update, everything is worked out again.
    fn tracking(&self) -> MutexGuard<'_, Tracking> {
        self.0.tracking.lock().unwrap_or_else(|poisoned| {
            self.0.tracking.clear_poison();
            let mut tracking = poisoned.into_inner();
            tracking.volumes.clear();
            tracking
        })
    }

    fn publish(&self, tracking: &Tracking) {
        let volumes = tracking.volumes.values();
        self.0.published.store(Arc::new(Published {
            classes: Arc::clone(&tracking.classes),
            volumes: volumes.filter_map(|it| it.known.clone()).collect(),
        }));
    }
}

impl Published {
    /// Also gives the file data that the request ends with, joined to what it continues.
    fn classify(&self, offset: DiskOffset, len: u64) -> (Advice, Option<(&Known, Extent)>) {
        let (mut best, mut is_mixed, mut claimed) = (None::<Label>, false, 0);
        let mut data = None::<(&Known, Extent)>;
        for known in &self.volumes {
            known.visit(&self.classes, offset.0..offset.0 + len, |extent, label| {
                claimed += extent.len;
                is_mixed |= best.is_some_and(|best| best != label);
                if best.is_none_or(|best| best.priority < label.priority) {
                    best = Some(label);
                }
                match &mut data {
                    _ if extent.ty.class() != Class::Data => {}
                    Some((_, last))
                        if (last.file, last.offset.wrapping_add(last.len))
                            == (extent.file, extent.offset) =>
                    {
                        last.len += extent.len;
                    }
                    _ => data = Some((known, *extent)),
                }
            });
        }
        let advice = Advice {
            label: best.unwrap_or(Label::UNKNOWN),
            is_mixed: is_mixed || (best.is_some() && claimed < len),
            ..Advice::default()
        };
        (advice, data)
    }
}

/// The classes that `touched` has now.
fn relabelling(
    known: &Known,
    classes: &Classes,
    mut touched: Vec<Range<u64>>,
) -> Vec<(Range<u64>, Option<Label>)> {
    touched.sort_unstable_by_key(|bytes| bytes.start);
    touched.dedup_by(|next, last| {
        let joins = next.start <= last.end;
        last.end = last.end.max(if joins { next.end } else { 0 });
        joins
    });
    let (mut ranges, mut uses) = (Vec::new(), Vec::new());
    for Range { start: mut at, end } in touched {
        known.visit(classes, at..end, |it, label| uses.push((it.bytes(), label)));
        uses.sort_by_key(|(bytes, _)| bytes.start);
        for (bytes, label) in uses.drain(..) {
            ranges.extend((at < bytes.start).then_some((at..bytes.start, None)));
            ranges
                .extend((at < bytes.end).then_some((at.max(bytes.start)..bytes.end, Some(label))));
            at = at.max(bytes.end);
        }
        ranges.extend((at < end).then_some((at..end, None)));
    }
    ranges
}

impl Policy for CachePolicy {
    fn name(&self) -> &'static str {
        "cache"
    }

    fn committed(&mut self, source: &Source<'_>, transaction: &Transaction) {
        let Tracking { classes, volumes } = &mut *self.tracking();
        if let Some(volume) = volumes.get_mut(source.volume) {
            let operations = transaction.operations.iter();
            operations.for_each(|operation| volume.note(classes, operation));
        }
    }

    fn settled(&mut self, source: &Source<'_>, view: &View<'_>) {
        let mut tracking = self.tracking();
        let classes = Arc::clone(&tracking.classes);
        let volume = tracking.volumes.entry(source.volume.into()).or_default();
        if let Some(touched) = volume.update(&classes, view)
            && let Some(known) = volume.known.clone()
        {
            // First, so that no later request brings in a block under its old class.
            self.publish(&tracking);
            (self.0.relabel)(&relabelling(&known, &classes, touched));
        }
    }

    fn notice(&mut self, source: &Source<'_>, notice: &Notice) {
        // Through maintenance the last map is still the best guess.
        if !matches!(notice, Notice::Maintenance | Notice::Resized { .. }) {
            let mut tracking = self.tracking();
            if tracking.volumes.remove(source.volume).is_some() {
                self.publish(&tracking);
            }
        }
    }
}
