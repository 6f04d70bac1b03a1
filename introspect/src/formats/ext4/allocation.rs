//! Which blocks the bitmaps show as in use.

use std::ops::Range;
use std::sync::Arc;

use super::Blocks;
use super::groups::claim_gdt;
use crate::model::error::Result;
use crate::model::span::Span;
use crate::model::volume::Bytes;
use crate::model::{bits, to_usize};

impl Blocks<'_> {
    /// A group's block bitmap. With `BLOCK_UNINIT` it is not on the disk, and is computed.
    pub(super) fn cluster_bits(&self, number: u64) -> Result<Bytes> {
        let (group, geometry) = (self.state.group(number)?, self.geometry);
        if group.has_block_bitmap {
            return self.read(group.block_bitmap);
        }
        let lengths = [1, 1, geometry.inode_table_blocks];
        let tables = group.places().into_iter().zip(lengths);
        let mut used: Vec<_> = tables
            .map(|(first, blocks)| geometry.span(first, blocks))
            .collect();
        claim_gdt(geometry, number, &mut |claim| {
            used.push(claim.span);
            Ok(())
        })?;
        let mut bytes = vec![0; to_usize(geometry.block_size)];
        for bit in used.iter().flat_map(|span| self.clusters_of(number, *span)) {
            if let Some(byte) = bytes.get_mut(to_usize(bit / 8)) {
                *byte |= 1 << (bit % 8);
            }
        }
        Ok(Arc::from(bytes))
    }

    /// The clusters of a group that `span` overlaps.
    pub(super) fn clusters_of(&self, group: u64, span: Span) -> Range<u64> {
        let (whole, size) = (self.geometry.group_span(group), self.geometry.cluster_size);
        span.within(whole).map_or(0..0, |part| {
            (part.start - whole.start) / size..(part.end() - whole.start).div_ceil(size)
        })
    }

    pub(super) fn span_of(&self, group: u64, clusters: &Range<u64>) -> Span {
        let size = self.geometry.cluster_size;
        Span::new(
            self.geometry.group_span(group).start + clusters.start * size,
            (clusters.end - clusters.start) * size,
        )
    }

    pub(super) fn free_spans(&self, span: Span) -> Result<Vec<Span>> {
        let mut free = Vec::new();
        for group in self.geometry.groups_of(span) {
            let bitmap = self.cluster_bits(group)?;
            let clear = bits::words(&bitmap).map(|word| !word);
            for run in bits::runs(clear, self.clusters_of(group, span)) {
                free.extend(self.span_of(group, &run).within(span));
            }
        }
        Ok(free)
    }
}
