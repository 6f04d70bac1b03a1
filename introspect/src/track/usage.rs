//! Finds the structure or file that a byte of a served disk belongs to.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::Tracker;
use super::follow::Attached;
use crate::model::HashMap;
use crate::model::device::{Device, DiskOffset};
use crate::model::error::Result;
use crate::model::file::{FileId, FilePath};
use crate::model::map::{BlockType, FREE};
use crate::model::namespace::Namespace;
use crate::model::volume::{Reader, Volume};

/// What a byte of the disk is used for in the last commit.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Usage {
    /// See [`Volume::name`].
    pub volume: String,
    /// Of the class `Free` for data that has been written, and whose owner is not committed yet.
    pub ty: &'static BlockType,
    /// A name of the file whose content it is, and that file's owner.
    pub file: Option<(FilePath, u32)>,
}

impl Tracker {
    /// What the byte at each offset is used for. `None` for one outside the attached volumes.
    pub fn usages(&self, offsets: &[DiskOffset]) -> Vec<Option<Usage>> {
        let (device, mut usages) = (&*self.shared.device, vec![None; offsets.len()]);
        for it in &self.layout.volumes {
            // An error or a panic only leaves the answer incomplete.
            let _ = catch_unwind(AssertUnwindSafe(|| {
                Some(
                    it.attached()?
                        .usages(device, &it.ctx.volume, offsets, &mut usages),
                )
            }));
        }
        usages
    }
}

impl Attached {
    /// Fills in the `usages` of those `offsets` that are in this volume.
    fn usages(
        &self,
        device: &dyn Device,
        volume: &Volume,
        offsets: &[DiskOffset],
        usages: &mut [Option<Usage>],
    ) -> Result<()> {
        let reader = Reader::new(device, volume);
        let tree = self.indexed.state.tree(&reader)?;
        let mut names = Namespace::new(&*tree, &self.indexed.names);
        let mut files = HashMap::<FileId, _>::default();
        for (offset, usage) in offsets.iter().zip(usages) {
            let Some(byte) = volume.segments_in(*offset, 1).next() else {
                continue;
            };
            let claim = self.indexed.map.claims(byte.span).next();
            let owners = claim
                .filter(|claim| claim.ty.is_content())
                .map(|claim| tree.owners_of(&claim))
                .transpose()?;
            let file = owners.unwrap_or_default().first().and_then(|owner| {
                let describe = || {
                    let path = names.paths(owner.file).next()?.ok()?;
                    Some((path, tree.stat(owner.file).ok()??.uid))
                };
                files.entry(owner.file).or_insert_with(describe).clone()
            });
            *usage = Some(Usage {
                volume: volume.name().into(),
                ty: claim.map_or(&FREE, |claim| claim.ty),
                file,
            });
        }
        Ok(())
    }
}
