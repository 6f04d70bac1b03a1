//! The logical volumes that the text metadata of a volume group describes.

use blksight_spec::lvm::LVM_SECTOR_SIZE;

use super::text::{Section, Value};
use crate::model::device::DiskOffset;
use crate::model::span::Span;
use crate::model::volume::{Scheme, Volume};
use crate::model::{HashMap, HashSet};

/// Every write is looked up among the segments of all volumes, and each volume is scanned.
const MAX_SEGMENTS: usize = 8192;

/// The keys under which a segment lists the physical or logical volumes that store its data.
const SOURCES: [&str; 9] = [
    "stripes",
    "mirrors",
    "raids",
    "raid0_lvs",
    "pool",
    "thin_pool",
    "origin",
    "data",
    "vdo_pool",
];

/// A thin volume in a cached pool on RAID is five volumes deep.
const MAX_DEPTH: usize = 8;

const SNAPSHOT: &str = "lvm_snapshot";

/// One version of a volume group's metadata.
pub(super) struct Group<'a> {
    pub(super) name: &'a str,
    pub(super) id: &'a str,
    pub(super) version: u64,
    extent_size: u64,
    section: &'a Section<'a>,
}

/// The extent area of each physical volume on this disk, by the volume's name within the group.
pub(super) type Extents<'a> = HashMap<&'a str, Span>;

impl<'a> Group<'a> {
    pub(super) fn new(text: &'a Section<'a>) -> Option<Self> {
        let (name, section) = text.sections().next()?;
        Some(Self {
            name,
            id: section.text("id")?,
            version: section.number("seqno")?,
            extent_size: section
                .number("extent_size")?
                .checked_mul(LVM_SECTOR_SIZE)?,
            section,
        })
    }

    /// If the physical volume with this `uuid` is a member, returns its name and its extent area.
    /// `span` is the volume's location on the disk.
    pub(super) fn member(&self, uuid: &[u8], span: Span) -> Option<(&'a str, Span)> {
        let is_it = |id: &str| id.bytes().filter(|c| *c != b'-').eq(uuid.iter().copied());
        let mut members = self.section.sections_of("physical_volumes");
        let (name, pv) = members.find(|(_, pv)| pv.text("id").is_some_and(is_it))?;
        let skipped = pv.number("pe_start")?.checked_mul(LVM_SECTOR_SIZE)?;
        let start = span.start.checked_add(skipped)?;
        Some((name, Span::new(start, span.len.checked_sub(skipped)?)))
    }

    /// The volumes that `lvs` lists, except those that are wholly on other disks. `None` if the
    /// metadata contradicts itself or the disk.
    pub(super) fn volumes(&self, extents: &Extents<'a>) -> Option<Vec<Volume>> {
        let all = || self.section.sections_of("logical_volumes");
        let segments = || all().flat_map(|(_, lv)| lv.sections()).map(|(_, s)| s);
        let mut names = HashSet::default();
        if segments().count() > MAX_SEGMENTS || !all().all(|(name, _)| names.insert(name)) {
            return None;
        }
        // In the metadata, a snapshot's origin and store are plain volumes, linked by a third volume.
        let is_snapshot = |segment: &Section<'_>| segment.text("type") == Some("snapshot");
        let mut roles = HashMap::default();
        for snapshot in segments().filter(|segment| is_snapshot(segment)) {
            roles.insert(snapshot.text("origin"), "lvm_snapshot_origin");
            let store = snapshot.text("cow_store");
            roles.insert(store.or(snapshot.text("merging_store")), SNAPSHOT);
        }

        let here = self.names_on_this_disk(extents);
        let mut volumes = Vec::new();
        for (name, lv) in all().filter(|(name, _)| here.contains(name)) {
            let status = lv.list("status");
            let role = roles.get(&Some(name)).copied();
            // The store is marked as hidden, yet it is the one that users know as the snapshot.
            let is_visible =
                role == Some(SNAPSHOT) || status.iter().any(|flag| flag.text() == Some("VISIBLE"));
            if is_visible && !lv.sections().any(|(_, segment)| is_snapshot(segment)) {
                let full_name = format!("{}/{name}", self.name);
                volumes.push(self.volume(full_name, lv, role, extents)?);
            }
        }
        let mut places: Vec<_> = volumes.iter().flat_map(Volume::extents).collect();
        places.sort_unstable();
        let is_disjoint = places.is_sorted_by(|(a, len), (b, _)| a.0 + len <= b.0);
        is_disjoint.then_some(volumes)
    }

    /// The names of the physical volumes of this disk, and of all that is built on them.
    fn names_on_this_disk(&self, extents: &Extents<'a>) -> HashSet<&'a str> {
        let mut found: HashSet<_> = extents.keys().copied().collect();
        for _ in 0..MAX_DEPTH {
            for (name, lv) in self.section.sections_of("logical_volumes") {
                let is_here = lv.sections().any(|(_, segment)| {
                    let values = SOURCES.iter().flat_map(|key| segment.list(key));
                    let mut sources = values.filter_map(Value::text).peekable();
                    // A segment of an unknown type may be on any disk.
                    sources.peek().is_none() || sources.any(|source| found.contains(source))
                });
                found.extend(is_here.then_some(name));
            }
        }
        found
    }

    /// Builds a volume from its segments. One that has a `role` in a snapshot cannot be read.
    fn volume(
        &self,
        name: String,
        lv: &Section<'_>,
        role: Option<&'static str>,
        extents: &Extents<'_>,
    ) -> Option<Volume> {
        let bytes = |count: Option<u64>| count?.checked_mul(self.extent_size);
        let (mut size, mut parts, mut unreadable_as) = (0u64, Vec::new(), role);
        for (_, segment) in lv.sections() {
            let len = bytes(segment.number("extent_count"))?;
            if len == 0 || bytes(segment.number("start_extent"))? != size {
                return None;
            }
            size = size.checked_add(len)?;
            // Each stripe is the name of a physical volume, and the first extent there.
            let reason = match (segment.text("type")?, segment.list("stripes")) {
                ("striped", [Value::Text(pv), first]) => match extents.get(pv) {
                    Some(area) => {
                        let start = area.start.checked_add(bytes(first.number())?)?;
                        if start.checked_add(len)? > area.end() {
                            return None;
                        }
                        parts.push((DiskOffset(start), len));
                        continue;
                    }
                    None if pv.starts_with("pvmove") => "lvm_pvmove",
                    None => "lvm_multi_disk",
                },
                (kind, _) => name_of(kind),
            };
            unreadable_as.get_or_insert(reason);
        }
        Some(match unreadable_as {
            Some(reason) => Volume::opaque(name, size, reason),
            None => Volume::new(name, Scheme::Lvm, parts),
        })
    }
}

/// What to call a volume with a segment of this type, which is not linear.
fn name_of(kind: &str) -> &'static str {
    const NAMES: [(&str, &str); 8] = [
        ("striped", "lvm_striped"),
        ("thin-pool", "lvm_thin_pool"),
        ("thin", "lvm_thin"),
        ("raid", "lvm_raid"),
        ("mirror", "lvm_mirror"),
        ("cache", "lvm_cache"),
        ("writecache", "lvm_cache"),
        ("vdo", "lvm_vdo"),
    ];
    let found = NAMES.iter().find(|(prefix, _)| kind.starts_with(prefix));
    found.map_or("lvm_other", |(_, name)| name)
}
