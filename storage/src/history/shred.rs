//! Erases the content of shredded files from the history.
//!
//! A block that is saved while it is *marked* gets a marked entry. When the block is shredded, its
//! marked entries become zeros. Its other entries belong to earlier owners, and stay.

use std::io;
use std::ops::Range;

use roaring::RoaringBitmap;

use super::History;
use super::archive::Archive;
use super::blocks::{encode, runs, split};
use super::catalog::Record;
use super::retention::Effort;
use super::segment::{Entry, REGION};
use crate::sync::lock;

impl History {
    pub(super) fn saved_marked(&self, archive: &Archive) -> io::Result<RoaringBitmap> {
        let mut entries = archive.open.entries.clone();
        let mut marked = RoaringBitmap::new();
        let mut sealed = archive.sealed.iter().filter(|it| it.summary().has_marked);
        loop {
            marked.extend(
                entries
                    .iter()
                    .filter(|it| it.is_marked())
                    .map(|it| it.block),
            );
            match sealed.next() {
                Some(segment) => entries = segment.all_entries(&*self.host)?,
                None => return Ok(marked),
            }
        }
    }

    /// Says whether the current content of `bytes` belongs to a file that is to be shredded. It
    /// does not wait for storage.
    pub fn set_marked(&self, bytes: &Range<u64>, is_marked: bool) {
        let (blocks, marked) = (
            self.geometry.covering(bytes),
            &mut lock(&self.tracking).marked,
        );
        match is_marked {
            true => marked.insert_range(blocks),
            false => marked.remove_range(blocks),
        };
    }

    /// Whether any owner of this history has marked a block. Only such an owner knows the marks.
    pub fn has_had_marks(&self) -> bool {
        self.with_archive(|archive| Ok(archive.state.has_had_marks))
            .unwrap_or(false)
    }

    /// Makes the marked content of `bytes` read as zeros in every point. Copies that were saved
    /// earlier are erased by the next [`finish_shredding`](Self::finish_shredding) at the latest.
    pub fn shred(&self, bytes: &Range<u64>) {
        // If this fails, the history has been given up or handed over.
        let _ = self.try_shred(self.geometry.covering(bytes));
    }

    fn try_shred(&self, blocks: Range<u32>) -> io::Result<()> {
        let _locked = self.lock_blocks(&blocks);
        let mut range = RoaringBitmap::new();
        range.insert_range(blocks.clone());
        let tracking = lock(&self.tracking);
        let needed = (&range & &tracking.marked) - &tracking.unneeded;
        let saved = range & &tracking.saved_marked;
        drop(tracking);
        for run in runs(&needed, blocks).flat_map(|run| split(run, REGION)) {
            self.append(run.clone(), vec![Entry::zeros(&run)], &[])?;
        }
        if saved.is_empty() {
            return Ok(());
        }
        self.with_archive(|archive| {
            let epoch = archive.catalog.last_point;
            archive
                .catalog
                .append(Record::Purge(epoch, encode(&saved)))?;
            archive.needs_compaction = true;
            lock(&self.tracking).saved_marked -= saved;
            Ok(())
        })
    }

    /// Erases the saved copies of everything that has been [shredded](Self::shred), durably.
    pub fn finish_shredding(&self) -> io::Result<()> {
        self.apply_staged()?;
        self.staging.trim();
        self.sync_saved();
        let _compaction = lock(&self.compaction);
        match self.with_archive(|archive| Ok(archive.catalog.purges.is_empty())) {
            Ok(false) => self.compact(Effort::Normal),
            // A history that has been given up has no files.
            Ok(true) | Err(_) => Ok(()),
        }
    }
}
