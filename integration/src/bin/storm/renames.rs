//! Operations that move names.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{CWD, RenameFlags};

use crate::Storm;
use crate::operations::Outcome::{Done, NothingToWorkOn};
use crate::operations::{Step, need};
use crate::tree::Kind::{self, Dir, File, Other};

fn move_to(s: &mut Storm, from: &Path, to: &Path) -> Step {
    if !s.tree.can_move(from, to) {
        return Ok(NothingToWorkOn);
    }
    fs::rename(from, to)?;
    s.tree.remove(to);
    s.tree.relocate(&[(from, to)]);
    Ok(Done)
}

fn move_anywhere(s: &mut Storm, kinds: &[Kind]) -> Step {
    let from = need!(s.tree.pick(&mut s.rng, kinds));
    let to = s.tree.fresh(&mut s.rng);
    move_to(s, &from, &to)
}

pub(crate) fn rename(s: &mut Storm) -> Step {
    move_anywhere(s, &[File, Other])
}

pub(crate) fn rename_dir(s: &mut Storm) -> Step {
    move_anywhere(s, &[Dir])
}

pub(crate) fn rename_over(s: &mut Storm) -> Step {
    let from = need!(s.tree.pick(&mut s.rng, &[File, Other]));
    let to = need!(s.tree.pick(&mut s.rng, &[File, Other]));
    // Between two names of one inode, rename succeeds and does nothing.
    if fs::symlink_metadata(&from)?.ino() == fs::symlink_metadata(&to)?.ino() {
        return Ok(NothingToWorkOn);
    }
    move_to(s, &from, &to)
}

pub(crate) fn rename_dir_over(s: &mut Storm) -> Step {
    let from = need!(s.tree.pick(&mut s.rng, &[Dir]));
    let to = s.tree.pick(&mut s.rng, &[Dir]);
    let to = need!(to.filter(|dir| s.tree.count_below(dir) == 0));
    move_to(s, &from, &to)
}

pub(crate) fn exchange(s: &mut Storm) -> Step {
    let a = need!(s.tree.pick(&mut s.rng, &[File, Dir, Other]));
    let b = need!(s.tree.pick(&mut s.rng, &[File, Dir, Other]));
    if !s.tree.can_move(&a, &b) || !s.tree.can_move(&b, &a) {
        return Ok(NothingToWorkOn);
    }
    rustix::fs::renameat_with(CWD, &a, CWD, &b, RenameFlags::EXCHANGE)?;
    s.tree.relocate(&[(&a, &b), (&b, &a)]);
    Ok(Done)
}

/// Makes a directory the parent of its own parent, each taking the other's path.
pub(crate) fn swap_parent(s: &mut Storm) -> Step {
    let child = need!(s.tree.pick(&mut s.rng, &[Dir]));
    let parent = need!(child.parent().filter(|parent| *parent != Path::new(".")));
    let aside = parent.with_file_name("aside");
    // A killed storm may have left either name taken.
    let name = need!(child.file_name());
    if s.tree.kind(&aside).is_some() || s.tree.kind(&child.join(name)).is_some() {
        return Ok(NothingToWorkOn);
    }
    for (from, to) in [
        (&*child, &*aside),
        (parent, &aside.join(name)),
        (&aside, parent),
    ] {
        fs::rename(from, to)?;
        s.tree.relocate(&[(from, to)]);
    }
    Ok(Done)
}
