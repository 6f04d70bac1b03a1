//! Extracts files into a tar archive on standard output.

use std::collections::HashMap;
use std::io::{self, BufWriter, Write};
use std::ops::Range;

use anyhow::{Result, anyhow};
use blksight_introspect::{File, FileId, FilePath, Kind};
use tar::EntryType;

use super::pax::{BLOCK, Member, padding};
use super::selection::Selection;
use crate::commands::file_volume::{CHUNK, chunks};
use crate::output::raw_stdout;

pub(super) fn extract(selection: &Selection<'_>) -> io::Result<()> {
    let mut archive = Archive {
        selection,
        output: BufWriter::with_capacity(CHUNK / 4, raw_stdout()?),
        buffer: vec![0; CHUNK],
        first_names: HashMap::new(),
    };
    for top in &selection.tops {
        selection.walk(top, |file| archive.append(file))?;
    }
    archive.output.write_all(&[0; 2 * BLOCK])?;
    archive.output.flush()
}

struct Archive<'a> {
    selection: &'a Selection<'a>,
    output: BufWriter<std::fs::File>,
    buffer: Vec<u8>,
    /// The member that has the content of each file with several names.
    first_names: HashMap<FileId, FilePath>,
}

/// The path without its leading `/`.
fn member_name(path: &FilePath) -> Vec<u8> {
    match path.depth() {
        0 => b".".into(),
        _ => path.to_bytes().split_off(1),
    }
}

impl Archive<'_> {
    /// Returns false if the file is left out.
    fn append(&mut self, file: &File) -> io::Result<bool> {
        let report = self.selection.report;
        if file.stat.kind == Kind::Socket {
            report.omit("sockets are left out, since tar has none", &file.path);
            return Ok(false);
        }
        let (member, ranges) = match self.prepare(file) {
            Ok(prepared) => prepared,
            Err(error) => {
                report.fail(&file.path, error);
                return Ok(false);
            }
        };
        member.write(&mut self.output)?;
        self.write_data(file, ranges)?;
        if file.stat.kind != Kind::Dir && file.stat.links > 1 {
            (self.first_names.entry(file.id)).or_insert_with(|| file.path.clone());
        }
        Ok(true)
    }

    /// Returns the headers, and the ranges of the file that follow them. It reads the first chunk into
    /// the buffer, so that a small file with damaged data can still be left out.
    fn prepare(&mut self, file: &File) -> Result<(Member, Vec<Range<u64>>)> {
        let Selection { files, report, .. } = self.selection;
        let (mode, metadata) = report.attributes(files, file, self.selection.allowed)?;
        let first_name = self.first_names.get(&file.id);
        let kind = match file.stat.kind {
            _ if first_name.is_some() => EntryType::Link,
            Kind::Dir => EntryType::Directory,
            Kind::Symlink => EntryType::Symlink,
            Kind::Fifo => EntryType::Fifo,
            Kind::Char => EntryType::Char,
            Kind::Block => EntryType::Block,
            _ => EntryType::Regular,
        };
        let mut member = Member::new(kind, &file.stat, mode, &metadata);
        let mut name = member_name(&file.path);
        if kind == EntryType::Regular {
            let ranges = files.data_ranges(file.id)?;
            if let Some((offset, len)) = ranges.iter().cloned().flat_map(chunks).next() {
                files.read_at(file.id, &mut self.buffer[..len], offset)?;
            }
            member.set_content(&name, file.stat.size, &ranges);
            return Ok((member, ranges));
        }
        name.extend((kind == EntryType::Directory).then_some(b'/'));
        member.set_path(&name);
        if let Some(first) = first_name {
            member.set_link(&member_name(first));
        } else if kind == EntryType::Symlink {
            member.set_link(&files.read_link(file.id)?);
        }
        Ok((member, Vec::new()))
    }

    /// The header has promised the size, so zeros replace each later chunk that cannot be read.
    fn write_data(&mut self, file: &File, ranges: Vec<Range<u64>>) -> io::Result<()> {
        let (mut written, mut first_error) = (0, None);
        for (offset, len) in ranges.into_iter().flat_map(chunks) {
            let buffer = &mut self.buffer[..len];
            if written > 0
                && let Err(error) = self.selection.files.read_at(file.id, buffer, offset)
            {
                buffer.fill(0);
                first_error.get_or_insert(error);
            }
            self.output.write_all(buffer)?;
            written += len as u64;
        }
        if let Some(error) = first_error {
            let error = anyhow!(error).context("the archive has zeros in place of some of it");
            self.selection.report.fail(&file.path, error);
        }
        self.output.write_all(padding(written))
    }
}
