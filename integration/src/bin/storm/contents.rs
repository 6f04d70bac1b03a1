//! Operations on the contents of files, and those that make changes durable.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;

use fastrand::Rng;
use rustix::fs::FallocateFlags;

use crate::Storm;
use crate::operations::{Outcome::Done, Step, need};
use crate::tree::Kind;

const BLOCK: u64 = 4096;

/// Bytes to write: none, few enough to be inlined, or many blocks; compressible or not.
pub(crate) fn data(rng: &mut Rng) -> Vec<u8> {
    let limit = [1, 60, 3000, 3000, 20_000, 150_000][rng.usize(..6)];
    let mut data = vec![rng.u8(..); rng.usize(..limit)];
    if rng.bool() {
        rng.fill(&mut data);
    }
    data
}

/// Opens any file, and picks an offset in it or a little beyond its end.
fn open(s: &mut Storm) -> io::Result<Option<(File, u64)>> {
    let Some(path) = s.tree.pick(&mut s.rng, &[Kind::File]) else {
        return Ok(None);
    };
    let file = File::options().write(true).open(path)?;
    let offset = s.rng.u64(..file.metadata()?.len() + 2 * BLOCK);
    Ok(Some((file, offset)))
}

pub(crate) fn write(s: &mut Storm) -> Step {
    let (file, offset) = need!(open(s)?);
    file.write_all_at(&data(&mut s.rng), offset)?;
    Ok(Done)
}

pub(crate) fn append(s: &mut Storm) -> Step {
    let path = need!(s.tree.pick(&mut s.rng, &[Kind::File]));
    File::options()
        .append(true)
        .open(path)?
        .write_all(&data(&mut s.rng))?;
    Ok(Done)
}

/// Writes far enough out to need 64-bit sizes and every level of indirect block.
pub(crate) fn sparse_write(s: &mut Storm) -> Step {
    let (file, _) = need!(open(s)?);
    let offset = [5 << 20, 80 << 20, 9 << 30][s.rng.usize(..3)];
    file.write_all_at(b"far", offset + s.rng.u64(..1 << 20))?;
    Ok(Done)
}

pub(crate) fn truncate(s: &mut Storm) -> Step {
    let (file, offset) = need!(open(s)?);
    file.set_len(if s.rng.u8(..4) == 0 { 0 } else { offset })?;
    Ok(Done)
}

pub(crate) fn fallocate(s: &mut Storm) -> Step {
    let (file, offset) = need!(open(s)?);
    let flags = if s.rng.bool() {
        FallocateFlags::KEEP_SIZE
    } else {
        FallocateFlags::empty()
    };
    rustix::fs::fallocate(file, flags, offset, s.rng.u64(1..64 * BLOCK))?;
    Ok(Done)
}

pub(crate) fn punch(s: &mut Storm) -> Step {
    let (file, offset) = need!(open(s)?);
    let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    rustix::fs::fallocate(file, flags, offset / 2, s.rng.u64(1..16 * BLOCK))?;
    Ok(Done)
}

/// Writes to every other block, so that no two can share an extent.
fn scatter(file: &File, extents: u64) -> io::Result<()> {
    (0..extents).try_for_each(|n| file.write_all_at(&n.to_le_bytes(), 2 * n * BLOCK))
}

pub(crate) fn fragment(s: &mut Storm) -> Step {
    let (file, _) = need!(open(s)?);
    scatter(&file, s.rng.u64(5..60))?;
    Ok(Done)
}

pub(crate) fn deep_extents(s: &mut Storm) -> Step {
    let path = s.tree.fresh_with(&mut s.rng, b"deep-");
    scatter(&File::create_new(&path)?, s.options.extents)?;
    s.tree.add(path, Kind::File);
    Ok(Done)
}

pub(crate) fn fsync(s: &mut Storm) -> Step {
    let (file, offset) = need!(open(s)?);
    file.write_all_at(b"durable", offset)?;
    if s.rng.u8(..4) == 0 {
        file.sync_data()?
    } else {
        file.sync_all()?
    }
    Ok(Done)
}

pub(crate) fn fsync_dir(s: &mut Storm) -> Step {
    File::open(s.tree.pick_parent(&mut s.rng))?.sync_all()?;
    Ok(Done)
}

pub(crate) fn syncfs(_: &mut Storm) -> Step {
    rustix::fs::syncfs(File::open(".")?)?;
    Ok(Done)
}
