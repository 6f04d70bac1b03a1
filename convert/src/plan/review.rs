//! Everything in an inventory that cannot be carried over as it is.

use blksight_introspect::{Attribute, Caveat, Inode, Inventory, Kind, Time};

use super::Options;
use crate::disk::{CHUNK, Window, pieces};
use crate::f2fs::{inode, tree, xattrs};
use crate::issue::{Concerns, Text};
use crate::{BLOCK, Result};

const MOVE_AWAY: &str = "copy them elsewhere and remove them, and copy them back afterwards";

#[derive(Default)]
pub(super) struct Review {
    pub(super) refusals: Concerns,
    pub(super) notes: Concerns,
}

fn refusal_for(caveat: Caveat) -> Text {
    match caveat {
        Caveat::Dirty => (
            "dirty",
            "it is mounted, or was not unmounted cleanly",
            "mount it once and unmount it, or boot its VM and shut that down",
        ),
        Caveat::Errors => (
            "errors",
            "it is marked as having errors",
            "repair it with its own checker",
        ),
        Caveat::Quota => (
            "quota",
            "it keeps quota limits, which would be lost",
            "note them, and turn them off with `tune2fs -O ^quota` or `btrfs quota disable`",
        ),
        Caveat::BadBlocks => (
            "bad-blocks",
            "it has a list of bad blocks, which F2FS would use",
            "copy it to a sound disk, and empty the list with `e2fsck -L /dev/null`",
        ),
        Caveat::Seed => (
            "seed",
            "it is a seed device, on which other file systems may rest",
            "if none does, clear the mark with `btrfstune -f -S 0`",
        ),
        Caveat::RaidMember => (
            "raid-member",
            "it is one leg of an md array or of a DRBD device",
            "start the md array or the DRBD device, and convert that",
        ),
        Caveat::DefaultSubvolume => (
            "default-subvolume",
            "its default subvolume is not the top level, so a mount would show another tree",
            "run `btrfs subvolume set-default 5`, and move the files to where they should appear",
        ),
        _ => (
            "unknown",
            "it has a property that the converter does not know",
            "copy the files instead",
        ),
    }
}

impl Review {
    pub(super) fn of(source: &Inventory, window: Window<'_>, options: &Options) -> Result<Self> {
        let mut review = Self::default();
        review.whole(source, options);
        for file in &source.inodes {
            review.content(file, window)?;
            review.attributes(file, options)?;
        }
        Ok(review)
    }

    fn whole(&mut self, source: &Inventory, options: &Options) {
        for caveat in &source.standing.caveats {
            match caveat {
                Caveat::DataChecksums => self.notes.add(
                    (
                        "data-checksums",
                        "the checksums of data are dropped unverified, so damage will no longer show",
                        "first run `btrfs check --check-data-csum` on the volume, or `btrfs scrub` in the guest",
                    ),
                    None,
                ),
                other => self.refusals.add(refusal_for(*other), None),
            }
        }
        let size = source.summary.block_size;
        if size != BLOCK {
            let message = format!("its blocks have {size} bytes, and those of F2FS {BLOCK}");
            let text = ("block-size", &*message, "copy the files instead");
            self.refusals.add(text, None);
        }
        if source.summary.label.contains(char::REPLACEMENT_CHARACTER) {
            let message = "the label is not UTF-8, and loses the bytes that are not";
            self.notes.add(("label", message, "change it first"), None);
        }
        let is_dated = |file: &Inode| file.details.born != Time::default();
        if !options.extra_attr && source.inodes.iter().any(is_dated) {
            let text = (
                "birth-times",
                "birth times are dropped",
                "leave out --no-extra-attr",
            );
            self.notes.add(text, None);
        }
    }

    fn content(&mut self, file: &Inode, window: Window<'_>) -> Result<()> {
        let (details, path) = (&file.details, Some(&file.path));
        let mut refuse = |text| self.refusals.add(text, path);
        if details.is_compressed {
            refuse((
                "compressed",
                "files have compressed extents",
                "write them anew with `cp --reflink=never`, on a mount that does not compress",
            ));
        }
        let last = details.stretches.last();
        let end = last.map_or(0, |last| last.offset.saturating_add(last.len));
        if file.stat.kind != Kind::Dir && end.max(file.stat.size) > tree::MAX_BLOCKS * BLOCK {
            refuse((
                "too-large",
                "files are larger than the 3.9 TiB that F2FS allows",
                MOVE_AWAY,
            ));
        }
        if copies_differ(file, window)? {
            refuse((
                "copies-differ",
                "files have two copies that differ, of which F2FS would keep the first",
                "run `btrfs scrub`, or write them anew if they have no checksums",
            ));
        }
        if details.is_snapshot {
            refuse((
                "snapshot",
                "it has snapshots",
                "delete them with `btrfs subvolume delete`",
            ));
        } else if details.is_subvolume {
            let message = "subvolumes become plain directories, and none is read-only";
            let help = "change the mounts that use subvol= to bind mounts";
            self.notes.add(("subvolume", message, help), path);
        }
        Ok(())
    }

    fn attributes(&mut self, file: &Inode, options: &Options) -> Result<()> {
        let (details, path) = (&file.details, Some(&file.path));
        let mut refuse = |text| self.refusals.add(text, path);
        for flag in file.stat.flags.names() {
            match flag {
                "encrypt" => refuse(("encrypted", "files are encrypted", MOVE_AWAY)),
                "verity" => refuse(("verity", "files are sealed with fs-verity", MOVE_AWAY)),
                "casefold" => refuse(("casefold", "directories fold case", MOVE_AWAY)),
                _ if inode::flag(flag).is_none() => {
                    let message = format!("the flag {flag} is dropped");
                    let help = "it only says how the source stores a file";
                    self.notes.add(("flag", &message, help), path);
                }
                _ => {}
            }
        }
        if details.project != 0 && !options.extra_attr {
            refuse((
                "project",
                "files have project ids",
                "leave out --no-extra-attr",
            ));
        }
        let (mut has_property, mut has_foreign) = (false, false);
        for attribute in &details.attributes {
            match attribute {
                Attribute::Plain(name, _) if name.starts_with(b"btrfs.") => has_property = true,
                Attribute::Plain(name, _) => has_foreign |= xattrs::split(name).is_none(),
                Attribute::AccessAcl(_) | Attribute::DefaultAcl(_) => {}
                _ => has_foreign = true,
            }
        }
        if has_property {
            let help = "they only say how the source stores a file";
            self.notes
                .add(("property", "Btrfs properties are dropped", help), path);
        }
        let help = "save them with `getfattr -d -m -`, and remove them with `setfattr -x`";
        if has_foreign {
            let message = "files have extended attributes in a namespace that F2FS lacks";
            refuse(("xattr-namespace", message, help));
        }
        if xattrs::list(&details.attributes)?.is_none() {
            let message = "files have more extended attributes than the 4 KiB that F2FS holds";
            refuse(("xattr-size", message, help));
        }
        Ok(())
    }
}

/// The source would have read the other copy in place of a bad one.
fn copies_differ(file: &Inode, window: Window<'_>) -> Result<bool> {
    for stretch in file.details.stretches.iter().filter(|it| !it.is_unwritten) {
        let Some(mirror) = stretch.mirror else {
            continue;
        };
        for piece in pieces(0..stretch.len, CHUNK) {
            let read = |start| window.bytes(start + piece.start, crate::length(&piece));
            if read(stretch.start)? != read(mirror)? {
                return Ok(true);
            }
        }
    }
    Ok(false)
}
