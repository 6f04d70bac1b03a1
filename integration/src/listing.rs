//! Every name of a file system, with its attributes.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;

use anyhow::{Context, Result, bail, ensure};
use blksight_vm_images::{Guest, quote};
use serde::Deserialize;
use serde_json::Value;

use crate::Name;

/// The type of an inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[expect(missing_docs, reason = "the variants are the names in the interface")]
pub enum Kind {
    File,
    Dir,
    Symlink,
    Fifo,
    Socket,
    Char,
    Block,
}

/// What `stat` says of one name.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[expect(missing_docs, reason = "the fields are those of `ls --json`")]
pub struct Entry {
    pub inode: u64,
    pub kind: Kind,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub size: u64,
    pub links: u64,
    pub mtime: i64,
    pub mtime_ns: u32,
}

/// Every name but the root's.
#[derive(Clone, Debug, Default)]
pub struct Listing {
    /// The attributes of each name.
    pub entries: BTreeMap<Name, Entry>,
    /// The subvolume of each name, where `ls` gave one.
    pub(crate) subvolumes: BTreeMap<Name, u64>,
}

impl Listing {
    /// What the guest sees below the mount point `dir`, according to GNU find.
    pub fn from_guest(guest: &mut Guest, dir: &str) -> Result<Self> {
        Self::parse(&guest.bytes(&Self::command(dir))?)
    }

    /// The shell command that lists `dir`.
    pub fn command(dir: &str) -> String {
        let format = r"%i %y %m %U %G %s %n %T@ /%P\0";
        format!("find {} -mindepth 1 -printf '{format}'", quote(dir))
    }

    /// Reads the output of [`command`](Self::command).
    pub fn parse(output: &[u8]) -> Result<Self> {
        let records = output.split(|&byte| byte == 0).filter(|r| !r.is_empty());
        let entries = records.map(|record| {
            parse_record(record).with_context(|| format!("find printed {}", record.escape_ascii()))
        });
        Ok(Self {
            entries: entries.collect::<Result<_>>()?,
            subvolumes: BTreeMap::new(),
        })
    }

    /// Reads the output of `ls --json`.
    pub fn from_ls(objects: &[Value]) -> Result<Self> {
        let mut listing = Self::default();
        for object in objects {
            let context = || format!("ls printed {object}");
            ensure!(object["volume"].is_string(), "no volume in {object}");
            let name = Name::from_json(object, "path").with_context(context)?;
            let entry = Entry::deserialize(object).with_context(context)?;
            if let Some(subvolume) = object["subvolume"].as_u64() {
                listing.subvolumes.insert(name.clone(), subvolume);
            }
            let earlier = listing.entries.insert(name, entry);
            ensure!(earlier.is_none(), "ls printed this name twice: {object}");
        }
        Ok(listing)
    }

    /// Fails unless both have the same names, and agree on every attribute of each.
    pub fn check_against(&self, guest: &Self) -> Result<()> {
        compare("ls", &self.entries, &guest.entries)
    }
}

fn parse_record(record: &[u8]) -> Result<(Name, Entry)> {
    let mut fields = record.splitn(9, |&byte| byte == b' ');
    let mut next = || anyhow::Ok(str::from_utf8(fields.next().context("too few fields")?)?);
    let inode = next()?.parse()?;
    let kind = match next()? {
        "f" => Kind::File,
        "d" => Kind::Dir,
        "l" => Kind::Symlink,
        "p" => Kind::Fifo,
        "s" => Kind::Socket,
        "c" => Kind::Char,
        "b" => Kind::Block,
        other => bail!("unknown type {other}"),
    };
    let mode = u32::from_str_radix(next()?, 8)?;
    let (uid, gid) = (next()?.parse()?, next()?.parse()?);
    let (size, links) = (next()?.parse()?, next()?.parse()?);
    let (seconds, fraction) = next()?.split_once('.').context("no fraction of a second")?;
    let entry = Entry {
        inode,
        kind,
        mode,
        uid,
        gid,
        size,
        links,
        mtime: seconds.parse()?,
        // find prints a tenth digit, which is always zero.
        mtime_ns: fraction.get(..9).context("too few digits")?.parse()?,
    };
    Ok((Name(fields.next().context("no path")?.into()), entry))
}

/// Fails, showing the first few differences, unless what `source` gave equals the guest's view.
pub(crate) fn compare<T: PartialEq + Debug>(
    source: &str,
    found: &BTreeMap<Name, T>,
    guest: &BTreeMap<Name, T>,
) -> Result<()> {
    let names: BTreeSet<_> = found.keys().chain(guest.keys()).collect();
    let differences: Vec<_> = names
        .iter()
        .map(|&name| (name, found.get(name), guest.get(name)))
        .filter(|(_, found, guest)| found != guest)
        .map(|(name, found, guest)| format!("{name:?}\n  {source}: {found:?}\n  guest: {guest:?}"))
        .collect();
    ensure!(
        differences.is_empty(),
        "{source} and the guest differ on {} of {} names:\n{}",
        differences.len(),
        names.len(),
        differences[..differences.len().min(10)].join("\n")
    );
    Ok(())
}
