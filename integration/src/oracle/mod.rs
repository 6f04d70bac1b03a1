//! Runs each file system's own tools on an unpartitioned image.

mod btrfs;
mod ext4;
mod f2fs;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use blksight_vm_images::{FileSystem, Tools};
use serde_json::Value;

pub use btrfs::dump as dump_btrfs;

use crate::{Blksight, Kind, Listing, Name, Owner};

/// Queries aim this far into a block, so that an answer which is rounded to blocks shows.
const WITHIN: u64 = 77;

/// The owner of one byte of the disk, according to a dump tool.
#[derive(Debug)]
pub struct Claim {
    /// The byte.
    pub offset: u64,
    /// Fields that one of its owners must have.
    pub owner: Value,
}

/// Fails unless the file system's checker finds nothing wrong. The image is not changed.
pub fn fsck(fs: FileSystem, image: &Path) -> Result<()> {
    fsck_with(Tools::Host, fs, image)
}

/// Like [`fsck`], with the checker from `tools`.
pub fn fsck_with(tools: Tools, fs: FileSystem, image: &Path) -> Result<()> {
    match fs {
        FileSystem::Ext4 => ext4::fsck(tools, image),
        FileSystem::Btrfs => btrfs::fsck(tools, image),
        FileSystem::F2fs => f2fs::fsck(tools, image),
    }
}

/// Whether the next mount has a journal or log to recover.
pub fn needs_recovery(fs: FileSystem, image: &Path) -> Result<bool> {
    match fs {
        FileSystem::Ext4 => ext4::needs_recovery(image),
        FileSystem::Btrfs => btrfs::needs_recovery(image),
        FileSystem::F2fs => f2fs::needs_recovery(image),
    }
}

/// Claims on metadata, file contents and free space, for a cleanly unmounted image.
pub fn claims(fs: FileSystem, image: &Path, guest: &Listing) -> Result<Vec<Claim>> {
    let claims = match fs {
        FileSystem::Ext4 => ext4::claims(image, guest),
        FileSystem::Btrfs => btrfs::claims(image),
        FileSystem::F2fs => f2fs::claims(image, guest),
    }?;
    // A change in a tool's output must not leave nothing to compare.
    for class in ["metadata", "free"] {
        let found = claims.iter().any(|claim| claim.owner["class"] == class);
        ensure!(found, "the {fs} tools show no {class} block");
    }
    Ok(claims)
}

/// Fails unless `owner` agrees with every one of the [`claims`], and names files as the guest does.
/// Returns the claims.
pub fn check_owners(
    blksight: &Blksight,
    fs: FileSystem,
    image: &Path,
    guest: &Listing,
) -> Result<Vec<Claim>> {
    let claims = claims(fs, image, guest)?;
    let mut by_offset = BTreeMap::<u64, (Vec<&Value>, Vec<Owner>)>::new();
    for claim in &claims {
        let (expected, _) = by_offset.entry(claim.offset).or_default();
        expected.push(&claim.owner);
    }
    let offsets: Vec<_> = by_offset.keys().copied().collect();
    for owner in blksight.owner(image, &offsets)? {
        let asked = owner["offset"].as_u64().and_then(|o| by_offset.get_mut(&o));
        let (_, found) = asked.with_context(|| format!("nobody asked for {owner}"))?;
        found.push(owner);
    }

    let wrong: Vec<_> = by_offset
        .iter()
        .filter_map(|(offset, (expected, found))| {
            let error = check_byte(expected, found, guest).err()?;
            let found = Value::from(found.clone());
            Some(format!("byte {offset}: {error}\n  owner says {found}"))
        })
        .collect();
    ensure!(
        wrong.is_empty(),
        "owner is wrong on {} of {} bytes:\n{}",
        wrong.len(),
        offsets.len(),
        wrong[..wrong.len().min(10)].join("\n")
    );
    Ok(claims)
}

fn check_byte(expected: &[&Value], found: &[Owner], guest: &Listing) -> Result<()> {
    let fits = |owner: &Owner, claim: &Value| {
        let mut fields = claim.as_object().into_iter().flatten();
        fields.all(|(field, value)| owner[field] == *value)
    };
    for claim in expected {
        let owners: Vec<_> = found.iter().filter(|owner| fits(owner, claim)).collect();
        ensure!(!owners.is_empty(), "the dump tool says {claim}");
        if claim["inode"].is_u64() {
            check_names(&owners, claim["file_offset"].is_u64(), guest)?;
        }
    }
    for owner in found {
        let claimed = expected.iter().any(|claim| fits(owner, claim));
        ensure!(claimed, "the dump tool knows nothing of {owner}");
    }
    Ok(())
}

/// Every name given must be the inode's, and a file's contents must come with all of its names.
fn check_names(owners: &[&Owner], contents: bool, guest: &Listing) -> Result<()> {
    let mut names = BTreeSet::new();
    let mut links = 1;
    for owner in owners.iter().filter(|owner| !owner["path"].is_null()) {
        let name = Name::from_json(owner, "path")?;
        if name != "/".into() {
            let entry = guest.entries.get(&name);
            let entry = entry.with_context(|| format!("the guest has no {name:?}"))?;
            ensure!(owner["inode"] == entry.inode, "{name:?} is {entry:?}");
            if entry.kind != Kind::Dir {
                links = entry.links;
            }
        }
        names.insert(name);
    }
    ensure!(
        !contents || names.len() as u64 == links,
        "the inode has {links} names"
    );
    Ok(())
}

/// The word that follows `label` in `text`.
fn word_after<'a>(text: &'a str, label: &str) -> Option<&'a str> {
    text.split_once(label)?.1.split_whitespace().next()
}

/// The number, decimal or with "0x", that follows `label` in `text`.
pub fn number_after(text: &str, label: &str) -> Result<u64> {
    let word = word_after(text, label).map(|word| word.trim_end_matches([',', ')']));
    let number = word.and_then(|word| match word.strip_prefix("0x") {
        Some(hex) => u64::from_str_radix(hex, 16).ok(),
        None => word.parse().ok(),
    });
    number.with_context(|| format!("no number after {label:?} in:\n{text:.2000}"))
}
