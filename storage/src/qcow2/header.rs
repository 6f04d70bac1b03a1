//! What a qcow2 header says about whether, and how, an image can be opened.
//!
//! imago reads the header too, but would take an encrypted image for a plain one, drop a bitmap,
//! and miss the backing format of a version 2 image.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::{Buffers, Error, Format, RawFile, SECTOR, Store, to_usize};

pub(crate) const MAGIC: [u8; 4] = *b"QFI\xfb";

const CLUSTER_BITS: Range<u64> = 9..22;
const V2_LEN: u64 = 72;

const END_OF_EXTENSIONS: u64 = 0;
const BACKING_FORMAT_EXTENSION: u64 = 0xe279_2aca;
const BITMAPS_EXTENSION: u64 = 0x2385_2875;

const CONVERT: &str = "make a plain copy with qemu-img convert";
const REPAIR: &str = "run qemu-img check -r all on it";

/// The incompatible feature bits, from bit 0: what each means, and the remedy.
const INCOMPATIBLE: [(&str, &str); 5] = [
    ("it was not closed cleanly, and is marked dirty", REPAIR),
    ("it is marked corrupt", REPAIR),
    ("it keeps its data in an external file", CONVERT),
    ("it is compressed with something other than zlib", CONVERT),
    ("it has extended L2 entries", CONVERT),
];

/// The byte range of a big-endian number.
type Field = Range<u64>;

const VERSION: Field = 4..8;
const BACKING_NAME_OFFSET: Field = 8..16;
const BACKING_NAME_LEN: Field = 16..20;
const CLUSTER_SIZE_BITS: Field = 20..24;
const SIZE: Field = 24..32;
const ENCRYPTION: Field = 32..36;
const L1_ENTRIES: Field = 36..40;
const L1_OFFSET: Field = 40..48;
const SNAPSHOTS: Field = 60..64;
const INCOMPATIBLE_FEATURES: Field = 72..80;
const HEADER_LEN: Field = 100..104;

/// The header of an image that we can open.
pub(super) struct Header {
    /// In whole sectors. Like QEMU, we leave out a part of one.
    pub(super) size: u64,
    pub(super) cluster: u64,
    /// Version 3 can mark a cluster as zeros.
    pub(super) has_zero_flag: bool,
    pub(super) l1_table: Range<u64>,
    pub(super) backing: Option<(PathBuf, Format)>,
}

impl Header {
    pub(super) fn read(file: &RawFile, path: &Path, writable: bool) -> Result<Self, Error> {
        let start = Reader::new(file, path, SECTOR)?;
        if !start.bytes.starts_with(&MAGIC) {
            return Err(Error::NotQcow2 { path: path.into() });
        }
        let version = start.number(VERSION)?;
        if !matches!(version, 2 | 3) {
            return Err(start.unsupported(format!("it is of version {version}"), CONVERT));
        }
        let bits = start.number(CLUSTER_SIZE_BITS)?;
        if !CLUSTER_BITS.contains(&bits) {
            return Err(start.malformed("its cluster size is out of range"));
        }
        let cluster = 1 << bits;

        let header = Reader::new(file, path, cluster)?;
        let (mut features, mut len) = (0, V2_LEN);
        if version == 3 {
            features = header.number(INCOMPATIBLE_FEATURES)?;
            len = header.number(HEADER_LEN)?;
        }
        header.check_readable(features)?;
        let extensions = header.extensions(len)?;
        if writable {
            header.check_writable(&extensions)?;
        }

        let (size, l1_entries) = (header.number(SIZE)?, header.number(L1_ENTRIES)?);
        if l1_entries < size.div_ceil(cluster * (cluster / 8)) {
            return Err(header.malformed("its L1 table is too small for its size"));
        }
        let l1_offset = header.number(L1_OFFSET)?;
        let l1_table = l1_offset..l1_offset.saturating_add(l1_entries * 8);
        // A missing table would read as zeros, and the disk would look blank.
        if !l1_table.is_empty() && l1_table.end > file.size() {
            return Err(header.malformed("the file ends before its L1 table does"));
        }
        Ok(Self {
            size: size - size % SECTOR,
            cluster,
            has_zero_flag: version == 3,
            l1_table,
            backing: header.backing(&extensions)?,
        })
    }
}

/// The start of an image.
struct Reader<'a> {
    path: &'a Path,
    bytes: Vec<u8>,
}

#[derive(Default)]
struct Extensions<'a> {
    backing_format: Option<&'a [u8]>,
    has_bitmaps: bool,
}

impl<'a> Reader<'a> {
    fn new(file: &RawFile, path: &'a Path, len: u64) -> Result<Self, Error> {
        let mut bytes = vec![0; to_usize(len)];
        file.read_at(&Buffers::from_mut_slice(&mut bytes), 0)
            .map_err(|cause| Error::open(path, cause))?;
        Ok(Self { path, bytes })
    }

    fn slice(&self, start: u64, len: u64) -> Result<&[u8], Error> {
        let (start, len) = (usize::try_from(start).ok(), usize::try_from(len).ok());
        start
            .zip(len)
            .and_then(|(start, len)| self.bytes.get(start..)?.get(..len))
            .ok_or_else(|| self.malformed("its header reaches past the first cluster"))
    }

    fn number(&self, field: Field) -> Result<u64, Error> {
        let bytes = self.slice(field.start, field.end - field.start)?.iter();
        Ok(bytes.fold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    fn extensions(&self, mut at: u64) -> Result<Extensions<'_>, Error> {
        let mut found = Extensions::default();
        // Old images have the backing file's name straight after the header.
        let name = self.number(BACKING_NAME_OFFSET)?;
        while name == 0 || at < name {
            let len = self.number(at + 4..at + 8)?;
            match self.number(at..at + 4)? {
                END_OF_EXTENSIONS => break,
                BACKING_FORMAT_EXTENSION => found.backing_format = Some(self.slice(at + 8, len)?),
                BITMAPS_EXTENSION => found.has_bitmaps = true,
                _ => {}
            }
            at += 8 + len.next_multiple_of(8);
        }
        Ok(found)
    }

    fn check_readable(&self, incompatible: u64) -> Result<(), Error> {
        if self.number(ENCRYPTION)? != 0 {
            return Err(self.unsupported("it is encrypted", CONVERT));
        }
        if incompatible == 0 {
            return Ok(());
        }
        let bit = incompatible.trailing_zeros();
        Err(match INCOMPATIBLE.get(bit as usize) {
            Some(&(reason, help)) => self.unsupported(reason, help),
            None => self.unsupported(format!("it needs unknown feature {bit}"), CONVERT),
        })
    }

    fn check_writable(&self, extensions: &Extensions<'_>) -> Result<(), Error> {
        // A crash while a shared L2 table is being copied would cost the snapshot its own.
        if self.number(SNAPSHOTS)? != 0 {
            return Err(self.unsupported(
                "it has internal snapshots, which writing could damage",
                "pass --read-only, serve an overlay on it, or delete them with qemu-img snapshot -d",
            ));
        }
        if extensions.has_bitmaps {
            return Err(self.unsupported(
                "it has dirty bitmaps, which writing would leave out of date",
                "pass --read-only, serve an overlay on it, or delete them with qemu-img bitmap --remove",
            ));
        }
        Ok(())
    }

    fn backing(&self, extensions: &Extensions<'_>) -> Result<Option<(PathBuf, Format)>, Error> {
        let offset = self.number(BACKING_NAME_OFFSET)?;
        let len = self.number(BACKING_NAME_LEN)?;
        if offset == 0 || len == 0 {
            return Ok(None);
        }
        let name = OsStr::from_bytes(self.slice(offset, len)?);
        let format = match extensions.backing_format {
            Some(b"raw" | b"file" | b"host_device") => Format::Raw,
            Some(b"qcow2") => Format::Qcow2,
            Some(other) => {
                let reason = format!("its backing file is in {} format", other.escape_ascii());
                return Err(self.unsupported(reason, CONVERT));
            }
            None => {
                return Err(self.unsupported(
                    "it does not name its backing file's format",
                    "record it with qemu-img rebase -u -b BACKING -F FORMAT",
                ));
            }
        };
        Ok(Some((self.path.with_file_name("").join(name), format)))
    }

    fn unsupported(&self, reason: impl Into<String>, help: &'static str) -> Error {
        Error::Unsupported {
            path: self.path.into(),
            reason: reason.into(),
            help,
        }
    }

    fn malformed(&self, reason: &str) -> Error {
        Error::Malformed {
            path: self.path.into(),
            reason: reason.into(),
        }
    }
}
