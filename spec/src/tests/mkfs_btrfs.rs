//! `btrfs.h` against file systems that btrfs-progs wrote.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;

use tempfile::TempDir;

use super::run;
use crate::btrfs::{BtrfsDataSector, BtrfsSuperBlock, BtrfsTreeBlock};
use crate::{Cause, Node, Path, Place, View};

struct Image {
    dir: TempDir,
    /// The output of `btrfs inspect-internal dump-tree`.
    dump: String,
}

impl Image {
    /// A file system with trees of several levels, and inline and regular extents.
    fn new(options: &str) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let (tree, image) = (dir.path().join("tree"), dir.path().join("image"));
        fs::create_dir(&tree).unwrap();
        for i in 0..300 {
            fs::write(tree.join(format!("{i:0100}")), "x".repeat(20 * i)).unwrap();
        }
        File::create(&image).unwrap().set_len(256 << 20).unwrap();
        let mut mkfs = Command::new("mkfs.btrfs");
        mkfs.args(options.split_whitespace()).arg("--rootdir");
        run(mkfs.args([&tree, &image]), "btrfs-progs");
        let mut btrfs = Command::new("btrfs");
        btrfs.args(["inspect-internal", "dump-tree"]).arg(&image);
        let dump = run(&mut btrfs, "btrfs-progs");
        Self { dir, dump }
    }

    fn read(&self, offset: u64, size: u64) -> Vec<u8> {
        let mut bytes = vec![0; size.try_into().unwrap()];
        let file = File::open(self.dir.path().join("image")).unwrap();
        file.read_exact_at(&mut bytes, offset).unwrap();
        bytes
    }

    fn superblock(&self) -> Vec<u8> {
        self.read(BtrfsSuperBlock::LOCATION, 4096)
    }

    /// The physical offset of the first copy of a logical address, according to the dump.
    fn locate(&self, logical: u64) -> u64 {
        let number = |text: &str, label: &str| -> u64 {
            let rest = text.split_once(label).unwrap().1;
            rest.split([' ', ')', '\n'])
                .next()
                .unwrap()
                .parse()
                .unwrap()
        };
        let chunks = self.dump.split("CHUNK_ITEM").skip(1);
        let chunks = chunks.map(|text| (number(text, " "), number(text, " offset ")));
        let (start, stripe) = chunks.filter(|(start, _)| *start <= logical).max().unwrap();
        stripe + (logical - start)
    }

    /// Checks a container and everything that it points to, using only reflection.
    fn visit(&self, container: &Node<'_>, seen: &mut BTreeMap<&'static str, usize>) {
        container.check().unwrap();
        let mut follow = |node: &Node<'_>| -> crate::Result<()> {
            *seen.entry(node.ty().name()).or_default() += 1;
            for pointer in node.pointers() {
                pointer.check_placement(node.path())?;
                if pointer.target != BtrfsDataSector::TYPE {
                    let bytes = self.read(self.locate(pointer.address), pointer.size);
                    let place = pointer.container(0).place;
                    self.visit(&pointer.target.parse(&bytes, place, node.path())?, seen);
                }
            }
            Ok(())
        };
        container.visit_readable(&mut |node| follow(node).unwrap());
    }
}

#[test]
fn every_structure_that_btrfs_progs_wrote_passes_its_checks() {
    for options in [
        "--csum crc32c -R quota",
        "--csum xxhash -n 4096 -O ^skinny-metadata,^no-holes",
        "--csum sha256 -n 65536 -m single -R ^free-space-tree",
        "--csum blake2 --mixed",
    ] {
        let image = Image::new(options);
        let (bytes, mut seen) = (image.superblock(), BTreeMap::new());
        let sb = BtrfsSuperBlock::parse(&bytes, Place::default(), Path::ROOT).unwrap();
        image.visit(sb.node(), &mut seen);
        for (ty, in_dump) in [
            ("btrfs_item", "\titem "),
            ("btrfs_key_ptr", "\n\tkey ("),
            ("btrfs_inode_ref", "\t\tindex "),
            ("btrfs_inline_extent", "(inline)"),
            ("btrfs_disk_extent", "(regular)"),
            ("btrfs_extent_item", "\t\trefs "),
            ("btrfs_inline_data_ref", "extent data backref"),
            ("btrfs_block_group_item", "block group used"),
            ("btrfs_root_item", " root_dirid "),
        ] {
            let expected = image.dump.matches(in_dump).count();
            assert_eq!(seen.get(ty), Some(&expected), "{ty} with {options}");
        }
    }
}

#[test]
fn each_checksum_detects_an_edit_and_can_be_recomputed() {
    for csum in ["crc32c", "xxhash", "sha256", "blake2"] {
        let image = Image::new(&format!("--csum {csum}"));
        let bytes = image.superblock();
        let sb = BtrfsSuperBlock::parse(&bytes, Place::default(), Path::ROOT).unwrap();
        let pointer = sb.chunk_root_pointer().unwrap();
        let place = pointer.container(0).place;
        let mut block = image.read(image.locate(pointer.address), pointer.size);

        let mut editor = BtrfsTreeBlock::edit(&mut block, place, sb.path());
        editor.set("items[0].body.seek_speed", 9).unwrap();
        let edited = BtrfsTreeBlock::parse(&block, place, sb.path()).unwrap();
        let error = edited.check().unwrap_err();
        assert!(matches!(error.cause(), Cause::Checksum("csum")), "{error}");
        let mut editor = BtrfsTreeBlock::edit(&mut block, place, sb.path());
        editor.finish().unwrap();
    }
}
