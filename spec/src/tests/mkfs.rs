//! `ext4.h` and `jbd2.h` against file systems that e2fsprogs wrote.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;

use super::run;
use crate::ext4::{self, Ext4Inode, Ext4SuperBlock};
use crate::{Node, Path, Place, View};

/// A file system with a hashed directory, a fragmented file, attributes and a dirty journal.
fn populated(dir: &std::path::Path, options: &[&str]) -> std::path::PathBuf {
    let (tree, image) = (dir.join("tree"), dir.join("image"));
    fs::create_dir_all(tree.join("many")).unwrap();
    fs::create_dir(tree.join("empty")).unwrap();
    for i in 0..900 {
        fs::write(tree.join(format!("many/{i:0200}")), "").unwrap();
    }
    let sparse: Vec<u8> = (0..800 << 10).map(|i| u8::from(i % 8192 == 0)).collect();
    fs::write(tree.join("sparse"), sparse).unwrap();
    run(
        Command::new("mke2fs")
            .args(["-q", "-b1024", "-N2000", "-d"])
            .arg(&tree)
            .args(options)
            .arg(&image)
            .arg("20M"),
        "e2fsprogs",
    );
    run(
        Command::new("sh")
            .args(["-c", "e2fsck -fyD \"$0\"; test $? -le 1"])
            .arg(&image),
        "e2fsprogs",
    );
    let script = format!(
        "ea_set sparse user.small x\nea_set sparse user.large {}\njo -c\njw -b 9000,9001 /dev/zero\njc\n",
        "y".repeat(500)
    );
    fs::write(dir.join("script"), script).unwrap();
    run(
        Command::new("debugfs")
            .arg("-wf")
            .arg(dir.join("script"))
            .arg(&image),
        "e2fsprogs",
    );
    image
}

struct Walker<'a> {
    image: &'a [u8],
    journal_start: usize,
    seen: BTreeMap<&'static str, usize>,
}

impl Walker<'_> {
    /// Checks a container and everything that it points to, using only reflection.
    fn visit(&mut self, container: &Node<'_>) {
        container.check_placement().unwrap();
        let mut follow = |node: &Node<'_>| -> crate::Result<()> {
            // A slot that was never used contains no inode.
            if node.ty() == Ext4Inode::TYPE && node.bytes().iter().all(|byte| *byte == 0) {
                return Ok(());
            }
            node.check_constraints()?;
            node.check_checksums()?;
            *self.seen.entry(node.ty().name()).or_default() += 1;
            for pointer in node.pointers() {
                pointer.check_placement(node.path())?;
                for n in 0..pointer.count {
                    let place = pointer.container(n).place;
                    let id = usize::try_from(place.id).unwrap();
                    let block = match pointer.space {
                        "block" => id,
                        "descriptors" => 2 + id,
                        "file" => self.journal_start,
                        _ => self.journal_start + id,
                    };
                    let image = self.image;
                    // Skip the log's data copies and unused blocks, which lack the magic number.
                    let magic = &ext4::JBD2_MAGIC.to_be_bytes()[4..];
                    if pointer.name == "log" && !image[block * 1024..].starts_with(magic) {
                        continue;
                    }
                    self.visit(&pointer.target.parse(
                        &image[block * 1024..],
                        place,
                        node.path(),
                    )?);
                }
            }
            Ok(())
        };
        container.visit_readable(&mut |node| follow(node).unwrap());
    }
}

#[test]
fn every_structure_that_e2fsprogs_wrote_passes_its_checks() {
    let extents = [
        "ext4_extent_block",
        "ext4_dx_root",
        "ext4_xattr_block",
        "jbd2_copy",
    ];
    let cases: [(&[&str], &[&str]); 4] = [
        (
            &["-text4"],
            &[&extents[..], &["ext4_dx_node", "ext4_dir_leaf"]].concat(),
        ),
        (
            &["-text4", "-O^64bit,metadata_csum_seed", "-I128"],
            &extents,
        ),
        (
            &["-text4", "-O^metadata_csum,uninit_bg,inline_data"],
            &["ext4_inline_dir"],
        ),
        (
            &["-text3"],
            &["ext4_single_indirect", "ext4_double_indirect"],
        ),
    ];
    for (options, expected) in cases {
        let dir = tempfile::tempdir().unwrap();
        let path = populated(dir.path(), options);
        let journal = run(
            Command::new("debugfs")
                .args(["-R", "bmap <8> 0"])
                .arg(&path),
            "e2fsprogs",
        );
        let image = fs::read(&path).unwrap();
        let mut walker = Walker {
            image: &image,
            journal_start: journal.trim().parse().unwrap(),
            seen: BTreeMap::new(),
        };
        walker.visit(
            &ext4::Ext4SuperBlock::TYPE
                .parse(&image[1024..], Place::default(), Path::ROOT)
                .unwrap(),
        );
        for name in expected {
            assert!(
                walker.seen.contains_key(name),
                "{options:?} gave no {name}: {:?}",
                walker.seen
            );
        }
        assert!(walker.seen["ext4_dir_entry"] > 900);
    }
}

#[test]
fn e2fsprogs_accepts_a_serialised_inode() {
    let dir = tempfile::tempdir().unwrap();
    let path = populated(dir.path(), &["-text4"]);
    let debugfs = |request: &str| {
        run(
            Command::new("debugfs").args(["-R", request]).arg(&path),
            "e2fsprogs",
        )
    };
    let found = debugfs("imap lost+found");
    let (block, offset) = found
        .split_once("at block ")
        .unwrap()
        .1
        .trim()
        .split_once(", offset 0x")
        .unwrap();
    let start = block.parse::<usize>().unwrap() * 1024 + usize::from_str_radix(offset, 16).unwrap();

    let mut image = fs::read(&path).unwrap();
    let (front, inode) = image.split_at_mut(start);
    let sb = Ext4SuperBlock::parse(&front[1024..], Place::default(), Path::ROOT).unwrap();
    let mut editor = Ext4Inode::edit(inode, Place { id: 0, index: 11 }, sb.path());
    editor.set_uid(70_000).unwrap().finish().unwrap();
    fs::write(&path, image).unwrap();

    assert!(debugfs("stat lost+found").contains("User: 70000"));
    run(Command::new("e2fsck").arg("-fn").arg(&path), "e2fsprogs");
}
