//! Operations that make and remove names.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use rustix::fs::{AtFlags, CWD, FileType, Mode, OFlags};

use crate::Storm;
use crate::contents::data;
use crate::operations::{Outcome::Done, Step, need};
use crate::tree::Kind::{Dir, File as Regular, Other};

fn create_at(s: &mut Storm, path: PathBuf) -> Step {
    File::create_new(&path)?.write_all(&data(&mut s.rng))?;
    s.tree.add(path, Regular);
    Ok(Done)
}

fn mkdir_at(s: &mut Storm, path: PathBuf) -> Step {
    fs::create_dir(&path)?;
    s.tree.add(path, Dir);
    Ok(Done)
}

fn file_or_dir_at(s: &mut Storm, path: PathBuf) -> Step {
    if s.rng.u8(..3) == 0 {
        mkdir_at(s, path)
    } else {
        create_at(s, path)
    }
}

fn named(s: &mut Storm, prefix: &[u8]) -> Step {
    let path = s.tree.fresh_with(&mut s.rng, prefix);
    file_or_dir_at(s, path)
}

pub(crate) fn create(s: &mut Storm) -> Step {
    let path = s.tree.fresh(&mut s.rng);
    create_at(s, path)
}

pub(crate) fn mkdir(s: &mut Storm) -> Step {
    let path = s.tree.fresh(&mut s.rng);
    mkdir_at(s, path)
}

pub(crate) fn newline_name(s: &mut Storm) -> Step {
    named(s, "two\nlines \"é\"\t\\\x1b[0m".as_bytes())
}

pub(crate) fn non_utf8_name(s: &mut Storm) -> Step {
    named(s, b"\xff\xc3(\x80")
}

pub(crate) fn longest_name(s: &mut Storm) -> Step {
    named(s, &[b'n'; 255 - 8])
}

pub(crate) fn symlink(s: &mut Storm) -> Step {
    // A short target fits in the inode, and a long one takes a block.
    let length = if s.rng.bool() {
        s.rng.usize(1..70)
    } else {
        s.rng.usize(70..1000)
    };
    let path = s.tree.fresh(&mut s.rng);
    std::os::unix::fs::symlink("t".repeat(length), &path)?;
    s.tree.add(path, Other);
    Ok(Done)
}

pub(crate) fn special(s: &mut Storm) -> Step {
    use FileType::{BlockDevice, CharacterDevice, Fifo, Socket};
    let kind = [Fifo, Socket, CharacterDevice, BlockDevice][s.rng.usize(..4)];
    // Ext4 keeps a device number where a file keeps its block pointers.
    let device = rustix::fs::makedev(s.rng.u32(1..512), s.rng.u32(..512));
    let path = s.tree.fresh(&mut s.rng);
    rustix::fs::mknodat(CWD, &path, kind, Mode::from(0o640), device)?;
    s.tree.add(path, Other);
    Ok(Done)
}

pub(crate) fn link(s: &mut Storm) -> Step {
    let source = need!(s.tree.pick(&mut s.rng, &[Regular, Other]));
    let kind = need!(s.tree.kind(&source));
    let path = s.tree.fresh(&mut s.rng);
    fs::hard_link(source, &path)?;
    s.tree.add(path, kind);
    Ok(Done)
}

pub(crate) fn tmpfile_link(s: &mut Storm) -> Step {
    let flags = OFlags::TMPFILE | OFlags::WRONLY;
    let mut file = File::from(rustix::fs::open(".", flags, Mode::from(0o600))?);
    file.write_all(&data(&mut s.rng))?;
    if s.rng.bool() {
        // The inode is then committed as an orphan before it gains a name.
        rustix::fs::syncfs(&file)?;
    }
    let path = s.tree.fresh(&mut s.rng);
    let handle = format!("/proc/self/fd/{}", file.as_raw_fd());
    rustix::fs::linkat(CWD, handle, CWD, &path, AtFlags::SYMLINK_FOLLOW)?;
    s.tree.add(path, Regular);
    Ok(Done)
}

pub(crate) fn unlink(s: &mut Storm) -> Step {
    let path = need!(s.tree.pick(&mut s.rng, &[Regular, Other]));
    fs::remove_file(&path)?;
    s.tree.remove(&path);
    Ok(Done)
}

pub(crate) fn unlink_open(s: &mut Storm) -> Step {
    let path = need!(s.tree.pick(&mut s.rng, &[Regular]));
    s.orphans
        .push_back(File::options().append(true).open(&path)?);
    fs::remove_file(&path)?;
    s.tree.remove(&path);
    for orphan in &mut s.orphans {
        orphan.write_all(&data(&mut s.rng))?;
    }
    if s.orphans.len() > 3 {
        s.orphans.pop_front();
    }
    Ok(Done)
}

pub(crate) fn rmdir(s: &mut Storm) -> Step {
    let dir = s.tree.pick(&mut s.rng, &[Dir]);
    let dir = need!(dir.filter(|dir| s.tree.count_below(dir) == 0));
    fs::remove_dir(&dir)?;
    s.tree.remove(&dir);
    Ok(Done)
}

pub(crate) fn remove_tree(s: &mut Storm) -> Step {
    let dir = s.tree.pick(&mut s.rng, &[Dir]);
    let modest = 1..=s.tree.len() / 4;
    let dir = need!(dir.filter(|dir| modest.contains(&s.tree.count_below(dir))));
    fs::remove_dir_all(&dir)?;
    s.tree.remove(&dir);
    Ok(Done)
}

/// Replaces a file at once, so that a file system which recycles inode numbers gives the newcomer
/// the same one within the transaction. Half the time it gets the same name too.
pub(crate) fn reuse_inode(s: &mut Storm) -> Step {
    let old = need!(s.tree.pick(&mut s.rng, &[Regular]));
    let new = if s.rng.bool() {
        old.clone()
    } else {
        s.tree.fresh(&mut s.rng)
    };
    fs::remove_file(&old)?;
    s.tree.remove(&old);
    file_or_dir_at(s, new)
}
