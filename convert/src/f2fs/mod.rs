//! The structures of the new file system. Each is built in a zeroed buffer by its generated editor,
//! and validated by the checks in its header.

pub(crate) mod checkpoint;
pub(crate) mod directory;
pub(crate) mod geometry;
pub(crate) mod inode;
pub(crate) mod superblock;
pub(crate) mod tables;
pub(crate) mod tree;
pub(crate) mod xattrs;

use std::ops::Range;

use blksight_spec::{Place, View};

/// The byte range of a structure in its container.
fn span<'a>(view: Option<impl View<'a>>) -> Range<usize> {
    view.map_or(0..0, |view| {
        let node = view.node();
        node.offset()..node.offset() + node.bytes().len()
    })
}

fn place(id: u64, index: u64) -> Place {
    Place { id, index }
}
