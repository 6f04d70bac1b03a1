//! `f2fs.h` against file systems that f2fs-tools wrote.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};
use std::path::PathBuf;
use std::process::Command;

use super::run;
use crate::f2fs::{
    F2fsCheckpoint, F2fsCompactSummary, F2fsInode, F2fsLogSummary, F2fsNatBlock, F2fsSuperBlock,
};
use crate::{Node, Path, Place, View};

const TOOLS: &str = "f2fs-tools";

fn formatted(dir: &std::path::Path, size: u64, options: &[&str]) -> PathBuf {
    let image = dir.join("image");
    File::create(&image).unwrap().set_len(size).unwrap();
    run(Command::new("mkfs.f2fs").args(options).arg(&image), TOOLS);
    image
}

/// Adds a directory of many blocks, a file that needs an indirect node, and inline data.
fn load(dir: &std::path::Path, image: &std::path::Path) {
    let tree = dir.join("tree");
    fs::create_dir_all(tree.join("many")).unwrap();
    for i in 0..200 {
        fs::write(tree.join(format!("many/{i:0i$}")), "small").unwrap();
    }
    fs::write(tree.join("large"), vec![1; 13 << 20]).unwrap();
    symlink("large", tree.join("link")).unwrap();
    // sload.f2fs ends by running fsck, and exits with 1 if that repaired anything.
    let script = "sload.f2fs -f \"$0\" \"$1\"; test $? -le 1";
    run(
        Command::new("sh").args(["-c", script]).arg(tree).arg(image),
        TOOLS,
    );
}

fn read(image: &File, block: u64) -> Vec<u8> {
    let mut bytes = vec![0; 4096];
    image.read_exact_at(&mut bytes, block * 4096).unwrap();
    bytes
}

/// The address spaces of an image whose first pack is the live one, as the tools leave it.
struct Walker {
    image: File,
    pack: u64,
    nat: u64,
    sit: u64,
    /// The inode and the block of each node.
    nodes: BTreeMap<u64, (u64, u64)>,
    seen: BTreeMap<&'static str, usize>,
}

impl Walker {
    fn new(image: File, sb: &F2fsSuperBlock<'_>) -> Self {
        let mut walker = Self {
            image,
            pack: sb.cp_blkaddr().into(),
            nat: sb.nat_blkaddr().into(),
            sit: sb.sit_blkaddr().into(),
            nodes: BTreeMap::new(),
            seen: BTreeMap::new(),
        };
        let bytes = read(&walker.image, walker.nat);
        let table = F2fsNatBlock::parse(&bytes, Place::default(), sb.path()).unwrap();
        let mut entries: Vec<_> = (0..).zip(table.items().unwrap().flatten()).collect();

        let bytes = read(&walker.image, walker.pack);
        let cp = F2fsCheckpoint::parse(&bytes, Place::default(), sb.path()).unwrap();
        let first = (cp
            .compact_summaries_pointer()
            .or(cp.data_summaries_pointer()))
        .unwrap();
        let bytes = read(&walker.image, walker.pack + first.address);
        let summary = first
            .target
            .parse(&bytes, first.container(0).place, cp.path());
        let summary = summary.unwrap();
        let journal = match F2fsCompactSummary::cast(summary) {
            Some(summary) => summary.nat_journal(),
            None => F2fsLogSummary::cast(summary).unwrap().nat_journal(),
        };
        let journal = journal.unwrap().unwrap().entries().unwrap().flatten();
        entries.extend(journal.map(|entry| {
            (
                entry.nid().into(),
                entry.ne().unwrap().next().unwrap().unwrap(),
            )
        }));
        for (id, entry) in entries.into_iter().filter(|(_, entry)| entry.is_in_use()) {
            let place = (entry.ino().into(), entry.block_addr().into());
            walker.nodes.insert(id, place);
        }
        walker
    }

    /// The block at address `id` of `space`. Only the first block of the NAT is in use.
    fn locate(&self, space: &str, id: u64) -> Option<u64> {
        match space {
            "block" => Some(id),
            "pack" => Some(self.pack + id),
            "nat" => (id == 0).then_some(self.nat),
            "sit" => Some(self.sit + id),
            "node" => Some(self.nodes[&id].1),
            _ => self.nodes.get(&id).filter(|n| n.0 == id).map(|n| n.1),
        }
    }

    /// Checks a container and everything that it points to, using only reflection.
    fn visit(&mut self, container: &Node<'_>) {
        container.check().unwrap();
        let mut follow = |node: &Node<'_>| -> crate::Result<()> {
            *self.seen.entry(node.ty().name()).or_default() += 1;
            for pointer in node.pointers() {
                pointer.check_placement(node.path())?;
                for place in (0..pointer.count.min(455)).map(|n| pointer.container(n).place) {
                    if let Some(block) = self.locate(pointer.space, place.id) {
                        let bytes = read(&self.image, block);
                        self.visit(&pointer.target.parse(&bytes, place, node.path())?);
                    }
                }
            }
            Ok(())
        };
        container.visit_readable(&mut |node| follow(node).unwrap());
    }
}

fn walk(image: &std::path::Path) -> Walker {
    let image = File::open(image).unwrap();
    let bytes = read(&image, 0);
    let sb = F2fsSuperBlock::parse(&bytes[1024..], Place::default(), Path::ROOT).unwrap();
    let mut walker = Walker::new(image, &sb);
    walker.visit(sb.node());
    walker
}

#[test]
fn every_structure_that_f2fs_tools_wrote_passes_its_checks() {
    // Not flexible_inline_xattr: sload.f2fs 1.15 puts addresses where the attributes belong.
    let features = "-Oextra_attr,inode_checksum,sb_checksum,quota,lost_found";
    let cases: [(u64, &[&str], &str); 5] = [
        (128 << 20, &[], "f2fs_summary_block"),
        (128 << 20, &[features, "-s2"], "f2fs_summary_block"),
        (128 << 20, &["-Oro"], "f2fs_log_summary"),
        (300 << 30, &["-i"], "f2fs_payload_block"),
        (128 << 20, &["-Oextra_attr,compression"], "f2fs_sit_entry"),
    ];
    for (size, options, expected) in cases {
        let dir = tempfile::tempdir().unwrap();
        let image = formatted(dir.path(), size, options);
        assert!(walk(&image).seen.contains_key("f2fs_compact_summary"));
        load(dir.path(), &image);
        let seen = walk(&image).seen;
        assert!(seen.contains_key(expected), "{options:?} gave {seen:?}");
        assert_eq!(seen["f2fs_indirect_node"], 1);
        let is_complete = seen["f2fs_data_block"] >= 13 << 8 && seen["f2fs_name"] > 200;
        assert!(is_complete, "{options:?} gave {seen:?}");
    }
}

#[test]
fn f2fs_tools_accept_a_serialised_inode() {
    let dir = tempfile::tempdir().unwrap();
    let path = formatted(dir.path(), 128 << 20, &["-Oextra_attr,inode_checksum"]);
    let block = walk(&path).nodes[&3].1;
    let image = File::options().read(true).write(true).open(&path).unwrap();
    let (front, mut inode) = (read(&image, 0), read(&image, block));
    let sb = F2fsSuperBlock::parse(&front[1024..], Place::default(), Path::ROOT).unwrap();
    let mut editor = F2fsInode::edit(&mut inode, Place { id: 3, index: 3 }, sb.path());
    editor.set_i_uid(70_000).unwrap().finish().unwrap();
    image.write_all_at(&inode, block * 4096).unwrap();

    let report = run(
        Command::new("fsck.f2fs")
            .args(["-f", "--dry-run"])
            .arg(&path),
        TOOLS,
    );
    assert!(!report.contains("[ASSERT]") && !report.contains("[Fail]"));
    let dump = run(
        Command::new("dump.f2fs")
            .arg("-i3")
            .arg(&path)
            .current_dir(&dir),
        TOOLS,
    );
    assert!(dump.contains(": 70000]"), "{dump}");
}
