//! Reads a dm-log-writes log.

use std::fs::File;
use std::io::{BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use blksight_spec::log_writes::{LogWritesEntry, LogWritesFlags, LogWritesHeader};
use blksight_spec::{Place, View};
use blksight_vhost_blk::Op;

/// No block layer makes a larger request.
const LARGEST_WRITE: u64 = 1 << 30;

/// One request of the log.
#[non_exhaustive]
pub struct Logged<'a> {
    /// A write, a flush or a write-zeroes. A logged discard becomes a write-zeroes.
    pub op: Op,
    /// Its first byte.
    pub offset: u64,
    /// In bytes.
    pub len: u64,
    /// A write's payload.
    pub data: &'a [u8],
}

const FLUSH: Logged<'static> = Logged {
    op: Op::Flush,
    offset: 0,
    len: 0,
    data: &[],
};

/// Visits each request, once the whole log is known to be valid and to fit a disk of `disk_size`.
pub fn read(
    path: &Path,
    disk_size: u64,
    mut visit: impl FnMut(Logged<'_>) -> Result<()>,
) -> Result<()> {
    read_entries(path, disk_size, None)
        .with_context(|| format!("cannot use {} as a dm-log-writes log", path.display()))?;
    read_entries(path, disk_size, Some(&mut visit))
}

type Visitor<'v> = &'v mut dyn FnMut(Logged<'_>) -> Result<()>;

fn read_entries(path: &Path, disk_size: u64, mut visit: Option<Visitor<'_>>) -> Result<()> {
    let mut log = BufReader::new(File::open(path)?);
    let mut first = [0; LogWritesHeader::FIXED_SIZE];
    log.read_exact(&mut first).context("it has no header")?;
    let header = LogWritesHeader::parse(&first, Place::default(), blksight_spec::Path::ROOT)?
        .constrained()?;
    let (mut sector, mut data) = (vec![0; header.sectorsize().try_into()?], Vec::new());
    log.read_exact(&mut sector[first.len()..])
        .context("it has no header")?;

    for index in 0..header.nr_entries() {
        let cut_short = || format!("it ends within entry {index} of {}", header.nr_entries());
        log.read_exact(&mut sector).with_context(cut_short)?;
        let entry =
            LogWritesEntry::parse(&sector, Place { id: 0, index }, header.path())?.constrained()?;
        let (flags, offset, len) = (entry.flags(), entry.offset(), entry.len());
        ensure!(
            len == 0 || offset + len <= disk_size,
            "entry {index} lies past the end of the image"
        );
        let op = if flags.contains(LogWritesFlags::DISCARD) {
            Op::WriteZeroes
        } else {
            Op::Write
        };
        let size = if op == Op::Write { len } else { 0 };
        ensure!(size <= LARGEST_WRITE, "entry {index} claims {size} bytes");
        data.resize(size.try_into()?, 0);
        log.read_exact(&mut data).with_context(cut_short)?;

        let Some(visit) = &mut visit else { continue };
        let requests = [
            flags.contains(LogWritesFlags::FLUSH).then_some(FLUSH),
            (len > 0).then_some(Logged {
                op,
                offset,
                len,
                data: &data,
            }),
            flags.contains(LogWritesFlags::FUA).then_some(FLUSH),
        ];
        requests.into_iter().flatten().try_for_each(visit)?;
    }
    Ok(())
}
