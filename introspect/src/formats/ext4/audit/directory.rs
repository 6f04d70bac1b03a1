//! Audits directory entries: file types, `.` and `..`, and duplicate names.

use blksight_spec::View;
use blksight_spec::ext4::{Ext4DirBlock, Ext4DirEntries, Ext4FileType, Ext4InodeFlags};

use super::super::xattr;
use super::*;
use crate::model::evidence::common::{DOTS, ENTRY_KIND, NAME_REUSED};
use crate::model::file::Kind;

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Entry<'a> {
    pub(super) file: FileId,
    ty: Ext4FileType,
    pub(super) name: &'a [u8],
}

pub(super) fn entries<'a>(list: Ext4DirEntries<'a>) -> Result<Vec<Entry<'a>>> {
    let mut entries = Vec::new();
    for entry in list.entries()? {
        let entry = entry?;
        if entry.inode() != 0 {
            let file = FileId::plain(entry.inode().into());
            entries.push(Entry {
                file,
                ty: entry.file_type(),
                name: entry.name()?,
            });
        }
    }
    Ok(entries)
}

fn report_kinds(dir: FileId, entries: &[Entry<'_>], evidence: &mut Evidence) {
    for entry in entries {
        if let Some(kind) = Kind::of_entry(entry.ty.0) {
            evidence.push(&ENTRY_KIND, row![dir, entry.file, kind.name()]);
        }
    }
}

/// A block of a directory that is new or has changed.
pub(in crate::formats::ext4) fn directory_block(
    version: Version<'_>,
    old: Option<&Ext4DirBlock<'_>>,
    new: &Ext4DirBlock<'_>,
    facts: &mut dyn Facts,
) -> Result<()> {
    let Some(evidence) = facts.evidence() else {
        return Ok(());
    };
    let (dir, logical) = (version.file(), new.node().place().index);
    let was = old.map_or(Ok(Vec::new()), |old| entries(old.list()?))?;
    let is = entries(new.list()?)?;
    let [_, changed] = changed_ranges(&was, &is);
    let fresh = &is[changed];
    report_kinds(dir, fresh, evidence);

    if logical == 0 && (old.is_none() || was.get(..2) != is.get(..2)) {
        let named = |i: usize, name: &[u8]| {
            is.get(i)
                .filter(|entry| entry.name == name)
                .map_or(FileId::NONE, |entry| entry.file)
        };
        evidence.push(&DOTS, row![dir, named(0, b"."), named(1, b"..")]);
    }
    // The rules themselves find duplicates among the new names.
    for entry in fresh.iter().filter(|_| old.is_some()) {
        if is.iter().filter(|other| other.name == entry.name).count() > 1 {
            evidence.push(&NAME_REUSED, row![dir, entry.file]);
        }
    }
    if version.inode.i_flags().contains(Ext4InodeFlags::INDEX) {
        let names = if logical == 0 { &[] } else { fresh };
        htree::block(version, old, new, names, evidence)?;
    }
    Ok(())
}

/// Audits the entries of an inline directory.
pub(super) fn in_inode(
    old: Option<Version<'_>>,
    version: Version<'_>,
    evidence: &mut Evidence,
) -> Result<()> {
    let Some(inline) = version.inode.inline_dir()? else {
        return Ok(());
    };
    let (dir, inode) = (version.file(), version.inode);
    let before = old.map(|old| old.inode.inline_dir()).transpose()?.flatten();
    if before.is_none_or(|before| before.parent() != inline.parent()) {
        evidence.push(&DOTS, row![dir, dir, FileId::plain(inline.parent().into())]);
    }
    report_kinds(dir, &entries(inline.list()?)?, evidence);
    xattr::with_inline_data(inode, |rest| {
        let list = Ext4DirEntries::parse(rest, inode.node().place(), inode.path())?;
        list.check()?;
        report_kinds(dir, &entries(list)?, evidence);
        Ok(())
    })
}
