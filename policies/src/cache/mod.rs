//! Classifies blocks for the cache.
//!
//! After each commit the policy publishes the block map and the files that match a class, and
//! relabels the cached blocks that the commit affected. Queue threads classify requests from the
//! published map, without a lock and without reading the disk.

mod classes;
mod extents;
mod streams;
mod volume;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};

use arc_swap::ArcSwap;
use blksight_introspect::{Class, DiskOffset, Extent, Notice, RangeSet, Source, Transaction, View};

pub use self::classes::{CacheClass, Classes, Label, Priority};
use self::streams::Streams;
use self::volume::{Classifier, VolumeState};
use crate::Policy;

/// What the cache should do with a request.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Advice {
    /// The cache class of the request's blocks. If they differ, the one with the highest priority.
    pub label: Label,
    /// The blocks are not all of one cache class.
    pub is_mixed: bool,
    /// What the file system uses all of the blocks for: data, metadata or journal. `None` if that
    /// is unknown, because they differ or the last commit does not use them all.
    pub class: Option<Class>,
    /// The request is part of a long sequential read of a file.
    pub is_scan: bool,
    /// The disk ranges of the next part of the file, in file order. Unused entries are empty.
    pub read_ahead: [Range<u64>; 4],
}

/// New labels for ranges of the disk, sorted and disjoint. `None` means that the range is free.
pub type Relabelling = [(Range<u64>, Option<Label>)];

#[derive(Default)]
struct Published {
    classes: Arc<Classes>,
    volumes: Vec<Classifier>,
}

struct Tracking {
    classes: Arc<Classes>,
    volumes: BTreeMap<String, VolumeState>,
}

struct Shared {
    published: ArcSwap<Published>,
    streams: Streams,
    tracking: Mutex<Tracking>,
    relabel: Box<dyn Fn(&Relabelling) + Send + Sync>,
}

/// The cache policy of one disk. Clones share their state.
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

    /// Replaces the classes. Every file is matched again when the policy next sees its volume.
    pub fn set_classes(&self, classes: Classes) {
        let mut tracking = self.tracking();
        tracking.classes = Arc::new(classes);
        tracking.volumes.clear();
    }

    /// Classifies a write, without blocking.
    pub fn write(&self, offset: DiskOffset, len: u64) -> Advice {
        self.0.published.load().classify(offset, len).0
    }

    /// Classifies a read and records it for read-ahead, without blocking.
    pub fn read(&self, offset: DiskOffset, len: u64) -> Advice {
        let published = self.0.published.load();
        let (mut advice, data) = published.classify(offset, len);
        if let Some((classifier, extent)) = data
            && let Some(file) = extent.file
        {
            let pattern = self.0.streams.read(file, extent.offset, extent.len);
            advice.is_scan = pattern.is_scan;
            if !pattern.ahead.is_empty() && !advice.is_mixed {
                let parts = classifier.data.locate(file, pattern.ahead);
                for (range, (bytes, end)) in advice.read_ahead.iter_mut().zip(parts) {
                    *range = bytes;
                    self.0.streams.fetched(file, end);
                }
            }
        }
        advice
    }

    /// Locks the tracking state. After a panic during an update, it is rebuilt from scratch.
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
            volumes: volumes.filter_map(|it| it.classifier.clone()).collect(),
        }));
    }
}

impl Published {
    /// Classifies a request. Also returns its last run of data that is contiguous within one file.
    fn classify(&self, offset: DiskOffset, len: u64) -> (Advice, Option<(&Classifier, Extent)>) {
        let (mut best, mut is_mixed, mut claimed) = (None::<Label>, false, 0);
        let mut data = None::<(&Classifier, Extent)>;
        let (mut class, mut is_one_class) = (None, true);
        for classifier in &self.volumes {
            classifier.visit(&self.classes, offset.0..offset.0 + len, |extent, label| {
                claimed += extent.len;
                is_one_class &= *class.get_or_insert(extent.ty.class()) == extent.ty.class();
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
                    _ => data = Some((classifier, *extent)),
                }
            });
        }
        let advice = Advice {
            label: best.unwrap_or(Label::UNKNOWN),
            is_mixed: is_mixed || (best.is_some() && claimed < len),
            class: class.filter(|_| is_one_class && claimed >= len),
            ..Advice::default()
        };
        (advice, data)
    }
}

/// The current labels of the `touched` ranges.
fn relabelling(classifier: &Classifier, classes: &Classes, touched: &RangeSet) -> Box<Relabelling> {
    let (mut ranges, mut uses) = (Vec::new(), Vec::new());
    for Range { start: mut at, end } in touched.ranges() {
        classifier.visit(classes, at..end, |it, label| uses.push((it.bytes(), label)));
        uses.sort_by_key(|(bytes, _)| bytes.start);
        for (bytes, label) in uses.drain(..) {
            let used = at.max(bytes.start)..bytes.end;
            ranges.extend((at < bytes.start).then_some((at..bytes.start, None)));
            ranges.extend((at < bytes.end).then_some((used, Some(label))));
            at = at.max(bytes.end);
        }
        ranges.extend((at < end).then_some((at..end, None)));
    }
    ranges.into()
}

impl Policy for CachePolicy {
    fn name(&self) -> &'static str {
        "cache"
    }

    fn committed(&mut self, source: &Source<'_>, transaction: &Transaction) {
        let Tracking { classes, volumes } = &mut *self.tracking();
        if let Some(volume) = volumes.get_mut(source.volume) {
            let operations = transaction.operations.iter();
            operations.for_each(|operation| volume.record_operation(classes, operation));
        }
    }

    fn settled(&mut self, source: &Source<'_>, view: &View<'_>) {
        let mut tracking = self.tracking();
        let classes = Arc::clone(&tracking.classes);
        let volume = tracking.volumes.entry(source.volume.into()).or_default();
        if let Some(touched) = volume.update(&classes, view)
            && let Some(classifier) = volume.classifier.clone()
        {
            // Publish first, so that no later request caches a block under its old label.
            self.publish(&tracking);
            (self.0.relabel)(&relabelling(&classifier, &classes, &touched));
        }
    }

    fn notice(&mut self, source: &Source<'_>, notice: &Notice) {
        // During maintenance, the last map is still the best guess.
        if !matches!(notice, Notice::Maintenance | Notice::Resized { .. }) {
            let mut tracking = self.tracking();
            if tracking.volumes.remove(source.volume).is_some() {
                self.publish(&tracking);
            }
        }
    }
}
