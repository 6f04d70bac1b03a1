//! Maps logical addresses to bytes of the volume, and back.

use blksight_spec::View;
use blksight_spec::btrfs::{BtrfsChunk, BtrfsGroupFlags, BtrfsSuperBlock};
use imbl::OrdMap;

use super::diff::Diff;
use super::superblock::Superblock;
use super::trees::Trees;
use crate::model::error::{Error, Result};
use crate::model::facts::Facts;
use crate::model::map::Claim;
use crate::model::ranges::RangeSet;
use crate::model::side::Side;
use crate::model::span::Span;
use crate::model::volume::Reader;

#[derive(Clone, Copy, Debug)]
struct Chunk {
    len: u64,
    flags: BtrfsGroupFlags,
    /// The byte of the volume where it starts.
    first: u64,
    /// The same for the second copy of a DUP chunk.
    second: Option<u64>,
}

impl Chunk {
    fn new(chunk: BtrfsChunk<'_>, sb: &BtrfsSuperBlock<'_>) -> Result<Self> {
        let chunk = chunk.constrained()?;
        // With one stripe, the chunk is contiguous even in a striped profile.
        if chunk.num_stripes() > 1 && !chunk.r#type().contains(BtrfsGroupFlags::DUP) {
            let names = BtrfsGroupFlags::NAMES.describe(chunk.r#type().bits());
            let what = format!("a Btrfs chunk of the type {}", names.join(", "));
            return Err(Error::Unsupported(what));
        }
        let (stripes, device) = (chunk.stripes()?, sb.dev_item());
        let start = |n| match stripes.get(n)? {
            // The target of a running device replace has id 0.
            Some(_) if device.devid() == 0 => {
                Err(Error::unsupported("a Btrfs chunk on another device"))
            }
            Some(stripe)
                if (stripe.devid(), stripe.dev_uuid()) != (device.devid(), device.uuid()) =>
            {
                Err(Error::corrupt("a chunk is not on the only device"))
            }
            Some(stripe) if stripe.offset().checked_add(chunk.length()).is_none() => {
                Err(Error::corrupt("a chunk extends past the end of any device"))
            }
            stripe => Ok(stripe.map(|stripe| stripe.offset())),
        };
        Ok(Self {
            len: chunk.length(),
            flags: chunk.r#type(),
            first: start(0)?.ok_or_else(|| Error::corrupt("a chunk has no stripe"))?,
            second: start(1)?,
        })
    }
}

/// The chunk map, keyed by logical address.
#[derive(Clone, Debug, Default)]
pub(super) struct Chunks(OrdMap<u64, Chunk>);

impl Chunks {
    /// The chunks that contain the chunk tree, which the superblock lists.
    pub(super) fn system(sb: &Superblock) -> Result<Self> {
        let (mut system, view) = (Self::default(), sb.view()?);
        for entry in view.system_chunks()? {
            let entry = entry?.constrained()?;
            let chunk = Chunk::new(entry.chunk()?, &view)?;
            system.0.insert(entry.key().offset(), chunk);
        }
        Ok(system)
    }

    /// The logical address of each chunk, with each place in the volume that it has.
    pub(super) fn copies(&self) -> impl Iterator<Item = (u64, Span)> {
        self.0.iter().flat_map(|(&address, chunk)| {
            let starts = std::iter::once(chunk.first).chain(chunk.second);
            starts.map(move |start| (address, Span::new(start, chunk.len)))
        })
    }

    /// The chunks of `sb`. Of its chunk tree, it reads only what differs from that of `before`.
    pub(super) fn read(
        sb: &Superblock,
        before: Option<&Trees<'_>>,
        reader: &Reader<'_>,
    ) -> Result<Self> {
        let (system, view) = (Self::system(sb)?, sb.view()?);
        let new = Trees::new(sb, &system, reader)?;
        let mut chunks = before.map(|old| old.chunks.clone()).unwrap_or_default();
        let old = before.map(|old| (old, old.chunk_tree()));
        for change in Diff::new(old, Some((&new, new.chunk_tree())))?.items() {
            let change = change?;
            for (side, item) in change.sides() {
                match (item.view()?.body_as_chunk()?, side) {
                    (None, _) => None,
                    (Some(_), Side::Old) => chunks.0.remove(&item.key.offset),
                    (Some(chunk), Side::New) => {
                        chunks.0.insert(item.key.offset, Chunk::new(chunk, &view)?)
                    }
                };
            }
        }
        Ok(chunks)
    }

    /// The physical location of each copy of a logical range.
    pub(super) fn locate(&self, logical: Span) -> Result<(Span, Option<Span>)> {
        let found = self.0.get_prev(&logical.start).and_then(|(start, chunk)| {
            let within = logical.start - start;
            let copy = |stripe: u64| Span::new(stripe + within, logical.len);
            (logical.len <= chunk.len.checked_sub(within)?)
                .then(|| (copy(chunk.first), chunk.second.map(copy)))
        });
        found.ok_or_else(|| {
            let Span { start, len } = logical;
            Error::corrupt(format!("no chunk maps the {len} bytes at address {start}"))
        })
    }

    /// The logical range and the type of the chunk that contains `address`.
    pub(super) fn around(&self, address: u64) -> Option<(Span, BtrfsGroupFlags)> {
        let (&start, chunk) = self.0.get_prev(&address)?;
        (address - start < chunk.len).then_some((Span::new(start, chunk.len), chunk.flags))
    }

    /// The parts of a logical range that chunks map.
    pub(super) fn within(&self, logical: Span) -> impl Iterator<Item = Span> {
        let first = self
            .around(logical.start)
            .map_or(logical.start, |(chunk, _)| chunk.start);
        let chunks = self.0.range(first..logical.end());
        chunks.filter_map(move |(&start, chunk)| Span::new(start, chunk.len).within(logical))
    }

    /// The physical ranges of the first copies of the chunks that are not for data.
    pub(super) fn tree_space(&self) -> RangeSet {
        let chunks = (self.0.values()).filter(|chunk| !chunk.flags.contains(BtrfsGroupFlags::DATA));
        chunks
            .map(|it| Span::new(it.first, it.len).range())
            .collect()
    }

    /// The logical address of a byte of the volume.
    pub(super) fn logical(&self, byte: u64) -> Option<u64> {
        self.0.iter().find_map(|(start, chunk)| {
            let stripes = std::iter::once(chunk.first).chain(chunk.second);
            let mut offsets = stripes.filter_map(|stripe| byte.checked_sub(stripe));
            start.checked_add(offsets.find(|within| *within < chunk.len)?)
        })
    }

    /// Reports a claim whose span is logical, once for each copy.
    pub(super) fn claim(&self, side: Side, claim: Claim, facts: &mut dyn Facts) -> Result<()> {
        let (first, second) = self.locate(claim.span)?;
        std::iter::once(first)
            .chain(second)
            .try_for_each(|span| facts.claim(side, Claim { span, ..claim }))
    }
}
