//! The headers of a tar member in the pax format, with GNU tar's records for attributes and holes.

use std::fmt::{Display, Write as _};
use std::io::{self, Write};
use std::ops::Range;

use blksight_introspect::{AclEntry, Attribute, Metadata, Stat, Time};
use blksight_spec::acl::AclTag;
use tar::{EntryType, Header};

pub(super) const BLOCK: usize = 512;
/// The largest ID, and the largest size or time, that the octal fields of a ustar header can store.
const MAX_ID: u64 = 0o7_777_777;
const MAX_NUMBER: u64 = 0o77_777_777_777;

/// The zeros that follow `len` bytes, up to the next block.
pub(super) fn padding(len: u64) -> &'static [u8] {
    &[0; BLOCK][..usize::try_from(len.wrapping_neg() % BLOCK as u64).unwrap_or(0)]
}

pub(super) struct Member {
    header: Header,
    records: Vec<u8>,
    /// For a sparse file, the list of its ranges, which precedes their data.
    sparse_map: Vec<u8>,
}

impl Member {
    pub(super) fn new(kind: EntryType, stat: &Stat, mode: u32, metadata: &Metadata) -> Self {
        let mut member = Self {
            header: Header::new_ustar(),
            records: Vec::new(),
            sparse_map: Vec::new(),
        };
        member.header.set_entry_type(kind);
        member.header.set_mode(mode);
        member.header.set_size(0);
        let uid = member.number("uid", stat.uid.into(), MAX_ID);
        let gid = member.number("gid", stat.gid.into(), MAX_ID);
        member.header.set_uid(uid);
        member.header.set_gid(gid);
        (member.header).set_mtime(u64::try_from(stat.mtime).unwrap_or(0).min(MAX_NUMBER));
        member.text("mtime", decimal(stat.modified()));
        member.text("atime", decimal(metadata.accessed));
        if let Some(header) = member.header.as_ustar_mut() {
            header.set_device_major(metadata.device.0);
            header.set_device_minor(metadata.device.1);
        }
        metadata
            .attributes
            .iter()
            .for_each(|it| member.attribute(it));
        member
    }

    /// A record starts with its own length, which counts those digits.
    fn record(&mut self, key: &[u8], value: &[u8]) {
        let rest = key.len() + value.len() + " =\n".len();
        let digits = |len: usize| len.ilog10() as usize + 1;
        let len = rest + digits(rest + digits(rest));
        let parts = [len.to_string().as_bytes(), b" ", key, b"=", value, b"\n"].concat();
        self.records.extend(parts);
    }

    fn text(&mut self, key: &str, value: impl Display) {
        self.record(key.as_bytes(), value.to_string().as_bytes());
    }

    /// The value for the header's field. One that is too large goes into a record.
    fn number(&mut self, key: &str, value: u64, max: u64) -> u64 {
        if value > max {
            self.text(key, value);
        }
        value.min(max)
    }

    fn attribute(&mut self, attribute: &Attribute) {
        match attribute {
            Attribute::AccessAcl(entries) => self.text("SCHILY.acl.access", acl_text(entries)),
            Attribute::DefaultAcl(entries) => self.text("SCHILY.acl.default", acl_text(entries)),
            _ => {}
        }
        let mut key = b"SCHILY.xattr.".to_vec();
        for byte in attribute.name() {
            match byte {
                b'%' => key.extend(b"%25"),
                b'=' => key.extend(b"%3D"),
                _ => key.push(*byte),
            }
        }
        self.record(&key, &attribute.value());
    }

    pub(super) fn set_path(&mut self, path: &[u8]) {
        if !copy_if_short(&mut self.header.as_old_mut().name, path) {
            self.record(b"path", path);
        }
    }

    pub(super) fn set_link(&mut self, target: &[u8]) {
        if !copy_if_short(&mut self.header.as_old_mut().linkname, target) {
            self.record(b"linkpath", target);
        }
    }

    /// Describes a regular file of `size` bytes, of which the archive will have `ranges`.
    pub(super) fn set_content(&mut self, path: &[u8], size: u64, ranges: &[Range<u64>]) {
        let stored: u64 = ranges.iter().map(|range| range.end - range.start).sum();
        if stored == size {
            self.set_path(path);
        } else {
            self.text("GNU.sparse.major", 1);
            self.text("GNU.sparse.minor", 0);
            self.record(b"GNU.sparse.name", path);
            self.text("GNU.sparse.realsize", size);
            // A reader that does not know the format extracts the map and the data under this name.
            self.set_path(&[b"GNUSparseFile.0/", path].concat());
            let mut map = format!("{}\n", ranges.len() + 1);
            for range in ranges.iter().chain([&(size..size)]) {
                let _ = writeln!(map, "{}\n{}", range.start, range.end - range.start);
            }
            self.sparse_map = [map.as_bytes(), padding(map.len() as u64)].concat();
        }
        let size = self.number("size", self.sparse_map.len() as u64 + stored, MAX_NUMBER);
        self.header.set_size(size);
    }

    /// Writes everything that precedes the file's data.
    pub(super) fn write(mut self, output: &mut impl Write) -> io::Result<()> {
        let (mut extended, len) = (Header::new_ustar(), self.records.len() as u64);
        extended.set_entry_type(EntryType::XHeader);
        extended.set_path("PaxHeader")?;
        extended.set_mode(0o600);
        extended.set_size(len);
        extended.set_cksum();
        self.header.set_cksum();
        let parts: [&[u8]; _] = [
            extended.as_bytes(),
            &self.records,
            padding(len),
            self.header.as_bytes(),
            &self.sparse_map,
        ];
        parts
            .into_iter()
            .try_for_each(|part| output.write_all(part))
    }
}

/// A value that is too long is replaced, since cutting it could leave a path that ends in `..`.
fn copy_if_short(field: &mut [u8], value: &[u8]) -> bool {
    let is_short = value.len() <= field.len();
    let value = if is_short { value } else { b"LongName" };
    field[..value.len()].copy_from_slice(value);
    is_short
}

fn decimal(time: Time) -> String {
    const SECOND: i128 = 1_000_000_000;
    let total = i128::from(time.seconds) * SECOND + i128::from(time.nanoseconds);
    let sign = if total < 0 { "-" } else { "" };
    format!("{sign}{}.{:09}", total.abs() / SECOND, total.abs() % SECOND)
}

/// An ACL as `getfacl --numeric` prints it.
fn acl_text(entries: &[AclEntry]) -> String {
    let line = |entry: &AclEntry| {
        let subject = match AclTag(entry.tag.into()) {
            AclTag::OWNER => "user:".into(),
            AclTag::USER => format!("user:{}", entry.id),
            AclTag::OWNING_GROUP => "group:".into(),
            AclTag::GROUP => format!("group:{}", entry.id),
            AclTag::MASK => "mask:".into(),
            _ => "other:".into(),
        };
        let bit = |bit, letter| {
            if entry.permissions & bit == 0 {
                '-'
            } else {
                letter
            }
        };
        format!("{subject}:{}{}{}\n", bit(4, 'r'), bit(2, 'w'), bit(1, 'x'))
    };
    entries.iter().map(line).collect()
}
