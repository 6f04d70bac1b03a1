//! Produces the rows that the rules check for F2FS, and only if a step is being verified.

mod checkpoint;
mod directory;
mod file;
mod summaries;

use std::cell::OnceCell;

use blksight_spec::Node;
use blksight_spec::f2fs::F2fsInode;

pub(super) use directory::{directory_block, inline_directory};
pub(super) use file::extent;

use super::Nodes;
use super::nodes::NodeInfo;
use super::summaries::Summaries;
use crate::model::error::Result;
use crate::model::evidence::common::CONVENTION;
use crate::model::evidence::{Evidence, Relation, Rows, relations, row};
use crate::model::facts::Facts;
use crate::model::file::FileId;

relations! { RELATIONS:
    /// The checkpoint's count of `"blocks"`, `"nodes"` or `"inodes"` in use, before and after, and
    /// by how many they change.
    F2FS_COUNT = f2fs_count(What: Text, Old: Int, New: Int, Step: Int);
    /// As `f2fs_count`, for free segments: those that are empty and not a log's current segment.
    F2FS_FREE_COUNT = f2fs_free_count(Old: Int, New: Int, Step: Int);
    /// The number of free segments. This reads the whole SIT.
    F2FS_FREE_SEGMENTS = f2fs_free_segments(Count: Int);
    /// A log's current segment, the log that the SIT marks it with, and the range that the log assumes
    /// to be free.
    F2FS_LOG = f2fs_log(Curseg: Int, Segment: Int, Marked: Int, Start: Int, End: Int);
    /// A range came into use in a segment that the SIT says is for `"nodes"` or for `"data"`, or
    /// was in use as the segment changed from one to the other.
    F2FS_SEGMENT_USE = f2fs_segment_use(Segment: Int, Holds: Text, Start: Int, End: Int);
    /// A segment that is in use contains `"nodes"` or `"data"`, and its summaries are not marked so.
    F2FS_SUMMARY_TYPE = f2fs_summary_type(Segment: Int, Start: Int, End: Int, Holds: Text, Type: Int);
    /// The summary of a block names a node, its version and a slot of it, and does not lead to the
    /// block. `File` is the block's owner, or `none` if only the summary changed.
    F2FS_WRONG_SUMMARY = f2fs_wrong_summary(File: File, Start: Int, End: Int, Node: Int, Version: Int, Slot: Int);
    /// The pack lists this inode as an orphan.
    F2FS_ORPHAN = f2fs_orphan(File: File);
    /// The pack lists this orphan `Times` times, which differs from the previous pack.
    F2FS_ORPHANED = f2fs_orphaned(File: File, Times: Int);
    /// The `i_links` of an orphan that was written. `stat` and `inode` give every orphan 0.
    F2FS_ORPHAN_LINKS = f2fs_orphan_links(File: File, Links: Int);
    /// A file gained (`Step` is 1) or lost (-1) a pointer to a node of this type, for its logical
    /// blocks from `First` on.
    F2FS_POINTER_STEP = f2fs_pointer_step(File: File, Node: Int, Type: Text, First: Int, Step: Int);
    /// As `f2fs_pointer_step`, for the node itself, as the NAT and its footer describe it.
    F2FS_NODE_STEP = f2fs_node_step(File: File, Node: Int, Type: Text, First: Int, Step: Int);
    /// The NAT gives a node to an inode that is not in use.
    F2FS_STRAY_NODE = f2fs_stray_node(File: File, Node: Int);
    /// An inode's `i_blocks` before and after, and the nodes and the written or reserved blocks
    /// that it gained, minus those that it lost.
    F2FS_BLOCKS = f2fs_blocks(File: File, Old: Int, New: Int, Step: Int);
    /// An inode's `i_ext` maps a logical block to `Address`, and its nodes do not.
    F2FS_WRONG_EXTENT = f2fs_wrong_extent(File: File, Block: Int, Address: Int);
    /// An inode that both states have was written.
    F2FS_REWRITTEN = f2fs_rewritten(File: File, Number: Int);
    /// The parent that the inode of a directory names, unless it is marked as out of date.
    F2FS_PARENT = f2fs_parent(Dir: File, Parent: File);
    /// The `"i_size"` or `"i_current_depth"` of a directory that has blocks in both states.
    F2FS_DIRECTORY_REACH = f2fs_directory_reach(Dir: File, Field: Text, Old: Int, New: Int);
    /// A block of a directory gained names. It ends at byte `End` of the directory's `Size`, and
    /// is in the hash table `Level`, from 0, of its `Levels`.
    F2FS_DIRECTORY_BLOCK = f2fs_directory_block(Dir: File, End: Int, Size: Int, Level: Int, Levels: Int);
    /// A new or changed entry has this hash, and is in `Bucket` of its level's `Buckets`. `NameHash` is
    /// computed from its name, or is `Hash` if that needs a key or the Unicode tables.
    F2FS_ENTRY = f2fs_entry(Dir: File, File: File, Hash: Int, NameHash: Int, Bucket: Int, Buckets: Int);
    /// A slot in a logical block of a directory is marked as taken and has no name, or the reverse.
    F2FS_WRONG_SLOT = f2fs_wrong_slot(Dir: File, Block: Int, Slot: Int);
}

pub(super) fn query(nodes: &Nodes<'_>, relation: &Relation, rows: Rows<'_>) -> Result<()> {
    if *relation == CONVENTION {
        rows(&row!["dots"]);
        rows(&row!["subdirectory links"]);
        rows(&row!["orphan blocks"]);
    } else if *relation == F2FS_ORPHAN {
        let orphans = nodes.state.orphans.iter();
        orphans.for_each(|inode| rows(&row![FileId::plain(*inode)]));
    } else if *relation == F2FS_FREE_SEGMENTS {
        rows(&row![checkpoint::free_segments(nodes)?]);
    }
    Ok(())
}

/// One node of a file, in one state.
#[derive(Clone, Copy)]
pub(super) struct FileNode<'a> {
    pub(super) inode: &'a F2fsInode<'a>,
    pub(super) at: NodeInfo,
    pub(super) node: &'a Node<'a>,
}

/// The totals that are accumulated over one step.
pub(super) struct Audit<'a> {
    new: &'a Nodes<'a>,
    summaries: OnceCell<Summaries<'a>>,
    file: file::FileTotals,
    steps: checkpoint::CountDeltas,
    /// The blocks that the files reported so far have gained.
    pub(super) blocks: i128,
}

impl<'a> Audit<'a> {
    pub(super) fn new(new: &'a Nodes<'a>) -> Self {
        Self {
            new,
            summaries: OnceCell::new(),
            file: Default::default(),
            steps: Default::default(),
            blocks: 0,
        }
    }

    fn summaries(&self) -> Result<&Summaries<'a>> {
        if let Some(summaries) = self.summaries.get() {
            return Ok(summaries);
        }
        let summaries = Summaries::new(self.new)?;
        Ok(self.summaries.get_or_init(|| summaries))
    }
}

fn content_name(has_nodes: bool) -> &'static str {
    if has_nodes { "nodes" } else { "data" }
}
