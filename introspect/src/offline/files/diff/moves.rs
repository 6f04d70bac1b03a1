//! Explains the names that only one side has: as renames, replacements, links, or new and deleted files.

use std::mem::take;

use super::{Comparison, File, FileReader, has_other_names};
use crate::model::file::{Action, FileId, Kind, Stat};
use crate::model::namespace::{NameIndex, Namespace};
use crate::model::{HashMap, HashSet};

/// A name that is not the same file on both sides.
pub(super) struct Unpaired {
    /// [`FileId::NONE`] for the path that is being compared.
    pub(super) parent: FileId,
    pub(super) file: File,
}

impl Unpaired {
    fn name(&self) -> &[u8] {
        self.file.path.split_last().map_or(&[], |(_, name)| name)
    }

    /// What identifies the file within one file system.
    fn inode(&self) -> (FileId, u64, Kind) {
        (self.file.id, self.file.stat.generation, self.file.stat.kind)
    }
}

impl FileReader<'_> {
    /// Whether this state has the inode, as the same file and with a name.
    pub(super) fn has_inode(&self, file: FileId, stat: &Stat) -> bool {
        (self.stat(file)).is_ok_and(|ours| ours.is_same_file(stat) && ours.links > 0)
    }
}

impl Comparison<'_> {
    pub(super) fn match_unpaired(&mut self) {
        let (removed, added) = (take(&mut self.removed), take(&mut self.added));
        let mut unmatched: Vec<_> = removed.iter().map(Some).collect();
        let same_inodes = self.match_inodes(&mut unmatched, &added);
        let by_name: HashMap<_, _> = (removed.iter().enumerate())
            .map(|(index, old)| ((old.parent, old.name()), index))
            .collect();
        let mut created = HashSet::default();
        for (new, same_inode) in added.iter().zip(same_inodes) {
            let place = (self.old_dirs.get(&new.parent)).map(|parent| (*parent, new.name()));
            if let Some(old) = same_inode {
                // The files below a renamed directory keep their place.
                if place != Some((old.parent, old.name())) {
                    let old_path = old.file.path.clone();
                    self.push(Action::Rename { old_path }, &new.file);
                }
                self.compare(&old.file, &new.file);
            } else if let Some(index) = place.and_then(|place| by_name.get(&place))
                && let Some(old) = unmatched[*index].take_if(|old| old.inode().2 == new.inode().2)
            {
                self.compare(&old.file, &new.file);
            } else {
                let action = self.addition(&new.file, created.insert(new.file.id));
                self.push(action, &new.file);
            }
        }
        self.report_removed(
            unmatched
                .into_iter()
                .flatten()
                .map(|old| &old.file)
                .collect(),
        );
    }

    /// For each added name, takes a removed name of the same inode out of `unmatched`.
    fn match_inodes<'u>(
        &self,
        unmatched: &mut [Option<&'u Unpaired>],
        added: &[Unpaired],
    ) -> Vec<Option<&'u Unpaired>> {
        let mut by_inode = HashMap::<_, Vec<_>>::default();
        for (index, old) in unmatched.iter().enumerate().rev() {
            if let Some(old) = old.filter(|_| self.is_one_file_system()) {
                by_inode.entry(old.inode()).or_default().push(index);
            }
        }
        let take_old = |new: &Unpaired| unmatched[by_inode.get_mut(&new.inode())?.pop()?].take();
        added.iter().map(take_old).collect()
    }

    /// Whether a file that has lost or gained a name is also in the state `other`.
    fn is_also_in(&self, other: &FileReader<'_>, file: &File) -> bool {
        self.is_one_file_system() && other.has_inode(file.id, &file.stat)
    }

    fn addition(&self, file: &File, is_first_name: bool) -> Action {
        if has_other_names(file) && (!is_first_name || self.is_also_in(self.old, file)) {
            return Action::Link;
        }
        let Ok(Some(subvolume)) = self.new.source.subvolume(file.id) else {
            return Action::Create;
        };
        // A format with subvolumes has back references, and needs no index.
        let index = NameIndex::default();
        let path_of = |root| {
            Namespace::new(&*self.new.source, &index)
                .first_path(root)
                .ok()?
        };
        Action::CreateSubvolume {
            source: subvolume.source.and_then(path_of),
        }
    }

    /// The last name of a file to be reported is the one that deletes it.
    fn report_removed(&mut self, mut files: Vec<&File>) {
        files.sort_by_key(|file| usize::MAX - file.path.depth());
        let last: HashMap<_, _> = (files.iter().map(|file| file.id)).zip(0..).collect();
        for (index, file) in files.into_iter().enumerate() {
            let keeps_a_name = || last[&file.id] != index || self.is_also_in(self.new, file);
            let action = match self.old.source.subvolume(file.id) {
                _ if has_other_names(file) && keeps_a_name() => Action::Unlink,
                Ok(Some(_)) => Action::DeleteSubvolume,
                _ => Action::Delete,
            };
            self.push(action, file);
        }
    }
}
