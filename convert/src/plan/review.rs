//! Finds everything in an inventory that F2FS cannot represent.

use blksight_introspect::{Attribute, Caveat, FileSystem, Inode, Inventory, Kind, Time};

use super::Options;
use crate::disk::{CHUNK, TargetVolume, chunks};
use crate::f2fs::{inode, tree, xattrs};
use crate::issue::{IssueList, IssueText};
use crate::{BLOCK, Result, length, to_usize, zeros};

const MOVE_AWAY: &str = "copy them elsewhere and remove them, and copy them back afterwards";

const DATA_CHECKSUMS: IssueText = (
    "data-checksums",
    "data checksums are verified and then dropped, so later damage will not be detected",
    "if that matters, keep the volume on storage that has checksums of its own",
);

const DAMAGED_DATA: IssueText = (
    "damaged-data",
    "files have data that does not match its checksum, or cannot be decompressed",
    "restore them from a backup, or delete them",
);

#[derive(Default)]
pub(super) struct Review {
    pub(super) refusals: IssueList,
    pub(super) notes: IssueList,
}

fn refusal_for(caveat: Caveat) -> IssueText {
    match caveat {
        Caveat::Dirty => (
            "dirty",
            "it is mounted, or was not unmounted cleanly",
            "mount it once and unmount it, or boot its VM and shut that down",
        ),
        Caveat::Errors => (
            "errors",
            "it is marked as having errors",
            "repair it with its own fsck",
        ),
        Caveat::Quota => (
            "quota",
            "it keeps quota limits, which would be lost",
            "note them, and turn them off with `tune2fs -O ^quota` or `btrfs quota disable`",
        ),
        Caveat::BadBlocks => (
            "bad-blocks",
            "it has a list of bad blocks, which F2FS would use",
            "copy it to a healthy disk, and empty the list with `e2fsck -L /dev/null`",
        ),
        Caveat::Seed => (
            "seed",
            "it is a seed device, which other file systems may depend on",
            "if none does, clear the mark with `btrfstune -f -S 0`",
        ),
        Caveat::RaidMember => (
            "raid-member",
            "it is a member of an md array or of a DRBD device",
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
    pub(super) fn new(
        source: &Inventory,
        target: TargetVolume<'_>,
        options: &Options,
    ) -> Result<Self> {
        let mut review = Self::default();
        review.check_file_system(source, options);
        for file in &source.inodes {
            review.check_content(file, target)?;
            review.check_attributes(file, options)?;
        }
        if source.standing.caveats.contains(&Caveat::DataChecksums) {
            review.verify_data(source, target)?;
        }
        Ok(review)
    }

    /// Reads all file data, since F2FS would return damaged data without an error.
    fn verify_data(&mut self, source: &Inventory, target: TargetVolume<'_>) -> Result<()> {
        let fs = FileSystem::open(target.disk, target.volume)?;
        let (files, mut buffer) = (fs.files()?, zeros(CHUNK));
        for file in source.inodes.iter().filter(|it| it.stat.kind == Kind::File) {
            let verified = files.data_ranges(file.id).and_then(|ranges| {
                let mut reads = ranges.into_iter().flat_map(|range| chunks(range, CHUNK));
                reads.try_for_each(|range| {
                    let buffer = &mut buffer[..to_usize(length(&range))];
                    files.read_at(file.id, buffer, range.start).map(drop)
                })
            });
            match verified {
                Err(error) if error.is_damage() => {
                    self.refusals.add(DAMAGED_DATA, Some(&file.path))
                }
                other => other?,
            }
        }
        Ok(())
    }

    fn check_file_system(&mut self, source: &Inventory, options: &Options) {
        for caveat in &source.standing.caveats {
            match caveat {
                Caveat::DataChecksums => self.notes.add(DATA_CHECKSUMS, None),
                other => self.refusals.add(refusal_for(*other), None),
            }
        }
        let size = source.summary.block_size;
        if size != BLOCK {
            let message = format!("its block size is {size} bytes, and F2FS needs {BLOCK}");
            let text = ("block-size", &*message, "copy the files instead");
            self.refusals.add(text, None);
        }
        if source.summary.label.contains(char::REPLACEMENT_CHARACTER) {
            let message = "the label is not valid UTF-8, and its invalid bytes are lost";
            self.notes.add(("label", message, "change it first"), None);
        }
        let has_birth_time = |file: &Inode| file.details.born != Time::default();
        if !options.extra_attr && source.inodes.iter().any(has_birth_time) {
            let (message, help) = ("birth times are dropped", "leave out --no-extra-attr");
            self.notes.add(("birth-times", message, help), None);
        }
    }

    fn check_content(&mut self, file: &Inode, target: TargetVolume<'_>) -> Result<()> {
        let (details, path) = (&file.details, Some(&file.path));
        let mut refuse = |text| self.refusals.add(text, path);
        let last = details.stretches.last();
        let end = last.map_or(0, |last| last.offset.saturating_add(last.len));
        if file.stat.kind != Kind::Dir && end.max(file.stat.size) > tree::MAX_BLOCKS * BLOCK {
            let message = "files are larger than the 3.9 TiB that F2FS allows";
            refuse(("too-large", message, MOVE_AWAY));
        }
        if copies_differ(file, target)? {
            refuse((
                "copies-differ",
                "files have two copies that differ, of which F2FS would keep the first",
                "run `btrfs scrub`, or rewrite them if they have no checksums",
            ));
        }
        if details.is_compressed {
            let help = "they take more space afterwards, which the plan has counted";
            (self.notes).add(
                ("compressed", "compressed files are decompressed", help),
                path,
            );
        }
        if details.is_snapshot {
            let help = "delete them with `btrfs subvolume delete`";
            refuse(("snapshot", "it has snapshots", help));
        } else if details.is_subvolume {
            let message = "subvolumes become plain directories, and none is read-only";
            let help = "change the mounts that use subvol= to bind mounts";
            self.notes.add(("subvolume", message, help), path);
        }
        Ok(())
    }

    fn check_attributes(&mut self, file: &Inode, options: &Options) -> Result<()> {
        let (details, path) = (&file.details, Some(&file.path));
        let mut refuse = |text| self.refusals.add(text, path);
        for flag in file.stat.flags.names() {
            match flag {
                "encrypt" => refuse(("encrypted", "files are encrypted", MOVE_AWAY)),
                "verity" => refuse(("verity", "files use fs-verity", MOVE_AWAY)),
                "casefold" => refuse(("casefold", "directories are case-insensitive", MOVE_AWAY)),
                _ if inode::flag(flag).is_none() => {
                    let message = format!("the flag {flag} is dropped");
                    let help = "it only affects how the source stores a file";
                    self.notes.add(("flag", &message, help), path);
                }
                _ => {}
            }
        }
        if details.project != 0 && !options.extra_attr {
            let help = "leave out --no-extra-attr";
            refuse(("project", "files have project ids", help));
        }
        let (mut has_property, mut has_unsupported) = (false, false);
        for attribute in &details.attributes {
            match attribute {
                Attribute::Plain(name, _) if name.starts_with(b"btrfs.") => has_property = true,
                Attribute::Plain(name, _) => has_unsupported |= xattrs::split(name).is_none(),
                Attribute::AccessAcl(_) | Attribute::DefaultAcl(_) => {}
                _ => has_unsupported = true,
            }
        }
        if has_property {
            let help = "they only affect how the source stores a file";
            self.notes
                .add(("property", "Btrfs properties are dropped", help), path);
        }
        let help = "save them with `getfattr -d -m -`, and remove them with `setfattr -x`";
        if has_unsupported {
            let message = "files have extended attributes in a namespace that F2FS lacks";
            refuse(("xattr-namespace", message, help));
        }
        if xattrs::list(&details.attributes)?.is_none() {
            let message = "files have more extended attributes than the 4 KiB that F2FS allows";
            refuse(("xattr-size", message, help));
        }
        Ok(())
    }
}

/// Whether the two copies of any DUP extent differ. The source could read the good copy in place of
/// a bad one, but F2FS keeps only the first.
fn copies_differ(file: &Inode, target: TargetVolume<'_>) -> Result<bool> {
    for extent in file.details.stretches.iter().filter(|it| !it.is_unwritten) {
        let Some(mirror) = extent.mirror else {
            continue;
        };
        for chunk in chunks(0..extent.len, CHUNK) {
            let read = |start| target.bytes(start + chunk.start, length(&chunk));
            if read(extent.start)? != read(mirror)? {
                return Ok(true);
            }
        }
    }
    Ok(false)
}
