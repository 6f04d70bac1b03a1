//! Compares the content and the attributes of two versions of a file.

use super::{Comparison, ContentCheck, File};
use crate::model::changes::attr_changes;
use crate::model::error::Result;
use crate::model::file::{Action, AttrChange, Kind};
use crate::model::to_usize;

/// The most bytes that are compared at once.
const CHUNK: u64 = 1 << 20;

impl Comparison<'_> {
    pub(super) fn changes(&self, old: &File, new: &File) -> Result<Vec<Action>> {
        let mut actions = Vec::new();
        if self.is_evidently_unchanged(old, new)? {
            return Ok(actions);
        }
        let looks_written = old.stat.size_and_mtime() != new.stat.size_and_mtime();
        if new.stat.kind != Kind::Dir && (looks_written || self.content_differs(old, new)?) {
            actions.push(Action::Write {
                old_size: old.stat.size,
                is_backdated: !looks_written,
            });
        }
        let changes = self.attribute_changes(old, new)?;
        actions.extend((!changes.is_empty()).then_some(Action::Attr { changes }));
        Ok(actions)
    }

    /// A ctime of whole seconds is no evidence. It comes from a tool, or from an inode that is too small
    /// to tell two writes in one second apart.
    fn is_evidently_unchanged(&self, old: &File, new: &File) -> Result<bool> {
        Ok(self.check == ContentCheck::UnlessUnchanged
            && self.is_one_file_system()
            && (old.id, old.stat) == (new.id, new.stat)
            && new.stat.ctime.nanoseconds != 0
            && (new.stat.kind == Kind::Dir
                || self.old.source.layout(old.id)? == self.new.source.layout(new.id)?))
    }

    /// Both versions have the same size. Encrypted files are compared as they are stored.
    fn content_differs(&self, old: &File, new: &File) -> Result<bool> {
        if !matches!(new.stat.kind, Kind::File | Kind::Symlink) {
            return Ok(self.old.metadata(old.id)?.device != self.new.metadata(new.id)?.device);
        }
        self.old.check_has_content(&old.stat)?;
        self.new.check_has_content(&new.stat)?;
        let size = new.stat.size;
        let mut data = self.old.data_within(old.id, size)?;
        data.extend(self.new.data_within(new.id, size)?.ranges());
        let [mut ours, mut theirs] = [(); 2].map(|()| vec![0; to_usize(size.min(CHUNK))]);
        for range in data.ranges() {
            for offset in range.clone().step_by(to_usize(CHUNK)) {
                let len = to_usize(CHUNK.min(range.end - offset));
                self.old.fill(old.id, &mut ours[..len], offset)?;
                self.new.fill(new.id, &mut theirs[..len], offset)?;
                if ours[..len] != theirs[..len] {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    fn attribute_changes(&self, old: &File, new: &File) -> Result<Vec<AttrChange>> {
        let (ours, theirs) = (&*self.old.source, &*self.new.source);
        let mut changes = attr_changes(ours, theirs, [old.id, new.id], old.stat, new.stat)?;
        if changes.is_empty() {
            return Ok(changes);
        }
        // Formats store the same ACL in different ways.
        let (was, is) = (ours.metadata(old.id)?, theirs.metadata(new.id)?);
        let is_kept = |name: &[u8]| {
            (was.attributes.iter()).any(|it| it.name() == name && is.attributes.contains(it))
        };
        changes.retain(|change| !matches!(change, AttrChange::Xattr(name, ..) if is_kept(name)));
        Ok(changes)
    }
}
