//! Reports the group descriptors and bitmaps that changed.

use std::collections::BTreeSet;

use blksight_spec::View;
use blksight_spec::ext4::{Ext4BlockBitmap, Ext4GroupDesc, Ext4InodeBitmap};

use super::{Blocks, FsBlock, audit};
use crate::model::error::Result;
use crate::model::facts::Facts;
use crate::model::file::FileId;

type Descriptor<'a> = (&'a Blocks<'a>, &'a Ext4GroupDesc<'a>);

/// Reports each group in these descriptor blocks that is new, differs, or had a bitmap `written`.
pub(super) fn report(
    old: Option<&Blocks<'_>>,
    new: &Blocks<'_>,
    numbers: impl IntoIterator<Item = u64>,
    written: &BTreeSet<u64>,
    facts: &mut dyn Facts,
) -> Result<()> {
    for number in numbers {
        new.with_descriptors(number, |after| {
            let mut report = |before: &mut dyn Iterator<
                Item = blksight_spec::Result<Ext4GroupDesc<'_>>,
            >| {
                after.items()?.try_for_each(|is| {
                    let (was, is) = (before.next().transpose()?, is?);
                    let is_same = was.is_some_and(|was| was.node().bytes() == is.node().bytes());
                    if is_same && !written.contains(&is.node().place().index) {
                        return Ok(());
                    }
                    facts.attribute_to(FileId::NONE, |facts| {
                        report_group(old.zip(was.as_ref()), (new, &is), facts)
                    })
                })
            };
            match old.filter(|old| number < old.geometry.desc_blocks) {
                Some(old) => old.with_descriptors(number, |before| report(&mut before.items()?)),
                None => report(&mut std::iter::empty()),
            }
        })?;
    }
    Ok(())
}

fn report_group(
    old: Option<Descriptor<'_>>,
    (new, is): Descriptor<'_>,
    facts: &mut dyn Facts,
) -> Result<()> {
    facts.structure(old.map(|(_, was)| was.node()), Some(is.node()))?;
    for ty in [Ext4BlockBitmap::TYPE, Ext4InodeBitmap::TYPE] {
        let bitmap = |desc: &Ext4GroupDesc<'_>| {
            desc.node()
                .pointers()
                .find(|pointer| pointer.target.is_a(ty))
        };
        let Some(pointer) = bitmap(is) else { continue };
        let (block, place) = (FsBlock(pointer.address), pointer.container(0).place);
        let old = old.filter(|(_, was)| bitmap(was).is_some());
        let bytes = (
            old.map(|(old, _)| old.read(block)).transpose()?,
            new.read(block)?,
        );
        let before = old
            .zip(bytes.0.as_ref())
            .map(|((_, was), bytes)| ty.parse(bytes, place, was.path()));
        facts.structure(
            before.transpose()?.as_ref(),
            Some(&ty.parse(&bytes.1, place, is.path())?),
        )?;
    }
    audit::group(old, (new, is), facts)
}
