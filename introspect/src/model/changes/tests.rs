use super::*;
use crate::model::contract::Tree;
use crate::model::error::Result;
use crate::model::file::{
    Action, Entry, EntryRef, FileFlags, FileId, FileOperation, FilePath, Kind, Stat, Time, Xattr,
};
use crate::model::namespace::{NameIndex, Walk};

/// Lines of `directory name inode generation`. An inode whose name starts with `d` is a directory,
/// and inode 1 is the root.
struct Model(Vec<(u64, &'static str, u64, u64)>);

impl Model {
    fn all(&self) -> impl Iterator<Item = EntryRef<'_>> {
        self.0.iter().map(|&(dir, name, file, _)| EntryRef {
            file: FileId::plain(file),
            dir: FileId::plain(dir),
            name: name.as_bytes(),
            is_encrypted: false,
        })
    }
}

impl Tree for Model {
    fn layout(&self, _: FileId) -> Result<crate::model::file::FileLayout> {
        Ok(crate::model::file::FileLayout::default())
    }

    fn root(&self) -> FileId {
        FileId::plain(1)
    }

    fn stat(&self, file: FileId) -> Result<Option<Stat>> {
        let line = self
            .0
            .iter()
            .chain(&[(0, "d", 1, 0)])
            .find(|line| line.2 == file.inode);
        Ok(line.map(|&(_, name, _, generation)| Stat {
            kind: if name.starts_with('d') {
                Kind::Dir
            } else {
                Kind::File
            },
            mode: 0,
            uid: 0,
            gid: 0,
            size: 0,
            links: 1,
            mtime: 0,
            mtime_ns: 0,
            flags: FileFlags::default(),
            generation,
            ctime: Time::default(),
            atime_is_ctime: false,
        }))
    }

    fn xattrs(&self, _: FileId) -> Result<Vec<Xattr>> {
        Ok(Vec::new())
    }

    fn entries(&self, dir: FileId, visit: &mut dyn FnMut(EntryRef<'_>)) -> Result<()> {
        self.all().filter(|entry| entry.dir == dir).for_each(visit);
        Ok(())
    }
}

fn operations(
    old: &[(u64, &'static str, u64, u64)],
    new: &[(u64, &'static str, u64, u64)],
) -> Vec<String> {
    let (old, new) = (Model(old.into()), Model(new.into()));
    let mut index = NameIndex::default();
    old.all().for_each(|entry| index.insert(entry));
    let mut delta = compare_trees(&old, &new).unwrap();
    let operations = infer(&old, &new, &index, &mut delta, &mut |_, _, _| Ok(false)).unwrap();
    let line = |operation: &FileOperation| match &operation.action {
        Action::Rename { old_path } => format!("Rename {old_path} {}", operation.path),
        action => format!("{action:?} {}", operation.path),
    };
    operations.iter().map(line).collect()
}

#[test]
fn the_contents_of_a_renamed_directory_are_not_reported() {
    let found = operations(
        &[(1, "da", 2, 0), (2, "f", 3, 0), (2, "g", 4, 0)],
        &[(1, "db", 2, 0), (2, "f", 3, 0), (2, "h", 5, 0)],
    );
    assert_eq!(found, ["Delete /da/g", "Rename /da /db", "Create /db/h"]);
}

#[test]
fn a_reused_inode_number_is_another_file() {
    assert_eq!(
        operations(&[(1, "f", 2, 0)], &[(1, "f", 2, 1)]),
        ["Delete /f", "Create /f"]
    );
}

#[test]
fn a_file_that_outlives_its_directory_is_renamed_into_the_new_one() {
    let found = operations(
        &[(1, "d", 2, 0), (2, "f", 3, 0)],
        &[(1, "d", 2, 1), (2, "f", 3, 0)],
    );
    assert_eq!(found, ["Delete /d", "Create /d", "Rename /d/f /d/f"]);
}

#[test]
fn the_first_name_in_the_stream_creates_and_the_last_deletes() {
    let linked = [
        (1, "d", 9, 0),
        (9, "d", 2, 0),
        (2, "a", 3, 0),
        (9, "b", 3, 0),
    ];
    assert_eq!(
        operations(&linked[..2], &linked),
        ["Create /d/b", "Link /d/d/a"]
    );
    assert_eq!(
        operations(&linked, &linked[..2]),
        ["Unlink /d/d/a", "Delete /d/b"]
    );
}

#[test]
fn a_cycle_that_is_cut_off_from_the_root_is_deleted() {
    let found = operations(
        &[(1, "da", 2, 0), (2, "db", 3, 0)],
        &[(3, "da", 2, 0), (2, "db", 3, 0)],
    );
    assert_eq!(found, ["Delete /da/db", "Delete /da"]);
}

#[test]
fn a_directory_that_gets_its_name_late_has_only_its_present_entries() {
    // Inode 99 does not exist, so the old directory has no path.
    let found = operations(
        &[(99, "d", 2, 0), (2, "old", 3, 0), (2, "same", 4, 0)],
        &[(1, "d", 2, 0), (2, "new", 3, 0), (2, "same", 4, 0)],
    );
    assert_eq!(found, ["Create /d", "Create /d/new", "Create /d/same"]);

    let found = operations(
        &[(99, "d", 2, 0), (2, "old", 3, 0)],
        &[(1, "f", 2, 1), (1, "g", 3, 0)],
    );
    assert_eq!(found, ["Create /f", "Create /g"]);
}

#[test]
fn a_walk_reports_a_directory_with_two_names_and_ends() {
    let tree = Model(vec![(1, "da", 2, 0), (2, "db", 2, 0)]);
    let found: Vec<_> = Walk::new(&tree)
        .map(|(path, stat)| (path.to_string(), stat.is_ok()))
        .collect();
    assert_eq!(
        found,
        [
            ("/da".into(), true),
            ("/da/db".into(), true),
            ("/da/db".into(), false)
        ]
    );
}

#[test]
fn names_that_are_not_text_display_readably_and_keep_their_bytes() {
    let name = |name, is_encrypted| {
        Entry::from(EntryRef {
            file: FileId::NONE,
            dir: FileId::NONE,
            name,
            is_encrypted,
        })
        .name
    };
    let path = FilePath::default()
        .join(name(b"a\xff", false))
        .join(name(b"\xfb/", true));
    assert_eq!(path.to_string(), "/a\\xff/-y8");
    assert_eq!(path.to_bytes(), b"/a\xff/\xfb/");
    assert!(!path.is_plain());
}
