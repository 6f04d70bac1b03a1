//! Builds an inode, its attribute node and its tree of nodes.

use std::ops::Range;

use blksight_introspect::{Inode, Kind};
use blksight_spec::f2fs::{
    F2FS_EXTRA_ATTR_SIZE, F2FS_XATTR_NODE_OFFSET, F2fsAdvise, F2fsDentries, F2fsFeature,
    F2fsInline, F2fsInode, F2fsInodeFlags, F2fsSuperBlock, F2fsXattrNode,
};
use blksight_spec::{Editor, Place, View};

use super::tree::{self, TOP_HEIGHTS, Tree, set_footer};
use super::{checkpoint, directory, place, span, xattrs};
use crate::plan::File;
use crate::stage::Stager;
use crate::{BLOCK, Result, fit, zeros};

type InodeEditor<'a> = Editor<'a, F2fsInode<'a>>;

/// The F2FS equivalent of a `chattr` flag.
pub(crate) fn flag(name: &str) -> Option<F2fsInodeFlags> {
    Some(match name {
        "sync" => F2fsInodeFlags::SYNC,
        "immutable" => F2fsInodeFlags::IMMUTABLE,
        "append" => F2fsInodeFlags::APPEND,
        "nodump" => F2fsInodeFlags::NODUMP,
        "noatime" => F2fsInodeFlags::NOATIME,
        "dirsync" => F2fsInodeFlags::DIRSYNC,
        "project_inherit" => F2fsInodeFlags::PROJINHERIT,
        _ => return None,
    })
}

/// The capacity and layout of inodes and dentry blocks, which depend on the features.
pub(crate) struct InodeLimits {
    /// The `i_inline` flags that every inode has.
    inline_flags: F2fsInline,
    /// The number of block addresses in the inode itself.
    pub(super) addresses: u64,
    pub(crate) inline_bytes: u64,
    pub(crate) inline_slots: u64,
    pub(super) block_slots: u64,
    inline_dentries: Range<usize>,
    inline_xattrs: Range<usize>,
}

fn init_inode<'a>(
    bytes: &'a mut [u8],
    nid: u64,
    mode: u16,
    inline_flags: F2fsInline,
    sb: &'a F2fsSuperBlock<'_>,
) -> Result<InodeEditor<'a>> {
    let mut editor = F2fsInode::edit(bytes, place(nid, nid), sb.path());
    editor.set_i_mode(mode)?.set_i_inline(inline_flags)?;
    if inline_flags.contains(F2fsInline::EXTRA_ATTR) {
        editor.set_i_extra_isize(fit(F2FS_EXTRA_ATTR_SIZE)?)?;
    }
    Ok(editor)
}

impl InodeLimits {
    /// Reads the limits from a blank inode.
    pub(crate) fn new(sb: &F2fsSuperBlock<'_>) -> Result<Self> {
        let mut inline_flags = F2fsInline::XATTR;
        let has_extra_attr = sb.feature().contains(F2fsFeature::EXTRA_ATTR);
        inline_flags.set(F2fsInline::EXTRA_ATTR, has_extra_attr);
        let (mut bytes, blank) = (zeros(BLOCK), zeros(BLOCK));
        let all_inline = inline_flags | F2fsInline::DATA | F2fsInline::DENTRY;
        init_inode(&mut bytes, 0, fit(Kind::Dir.mode().into())?, all_inline, sb)?;
        let inode = F2fsInode::parse(&bytes, Place::default(), sb.path())?;
        Ok(Self {
            inline_flags,
            addresses: inode.inode_addrs(),
            inline_bytes: inode.inline_data()?.len() as u64,
            inline_slots: inode.inline_dentries()?.map_or(0, |list| list.slots()),
            block_slots: F2fsDentries::parse(&blank, Place::default(), sb.path())?.slots(),
            inline_dentries: span(inode.inline_dentries()?),
            inline_xattrs: span(inode.xattrs()?),
        })
    }
}

fn set_attributes(editor: &mut InodeEditor<'_>, inode: &Inode, limits: &InodeLimits) -> Result<()> {
    let (stat, details) = (&inode.stat, &inode.details);
    editor
        .set_i_uid(stat.uid)?
        .set_i_gid(stat.gid)?
        .set_i_links(stat.links)?
        .set_i_atime(details.accessed.seconds)?
        .set_i_atime_nsec(details.accessed.nanoseconds)?
        .set_i_ctime(details.changed.seconds)?
        .set_i_ctime_nsec(details.changed.nanoseconds)?
        .set_i_mtime(stat.mtime)?
        .set_i_mtime_nsec(stat.mtime_ns)?
        .set_i_flags(stat.flags.names().filter_map(flag).collect())?;
    if limits.inline_flags.contains(F2fsInline::EXTRA_ATTR) {
        editor
            .set_i_projid(details.project)?
            .set_i_crtime(details.born.seconds)?
            .set_i_crtime_nsec(details.born.nanoseconds)?;
    }
    if matches!(stat.kind, Kind::Char | Kind::Block) {
        // Linux's new encoding, which can represent every device number.
        let (major, minor) = details.device;
        editor.set_i_rdev(&[0, (minor >> 8 << 20 | major << 8 | minor & 0xff).into()])?;
    }
    Ok(())
}

fn set_content(
    editor: &mut InodeEditor<'_>,
    inode: &Inode,
    file: &File,
    limits: &InodeLimits,
) -> Result<()> {
    let end = file.runs.last().map_or(0, |last| last.end());
    let blocks: u64 = file.runs.iter().map(|run| run.blocks).sum();
    editor.set_i_blocks(file.nodes + blocks)?;
    if inode.stat.kind == Kind::Dir {
        let size = match file.is_inline {
            true => limits.inline_bytes,
            false => end * BLOCK,
        };
        editor
            .set_i_size(size)?
            .set_i_current_depth(directory::levels(end))?;
        return Ok(());
    }
    let mut advice = F2fsAdvise::empty();
    advice.set(F2fsAdvise::KEEP_SIZE, end > inode.stat.size.div_ceil(BLOCK));
    // Otherwise recovery would assume that the name in the inode is the file's only name.
    advice.set(F2fsAdvise::LOST_PINO, inode.stat.links > 1);
    editor.set_i_size(inode.stat.size)?.set_i_advise(advice)?;
    if file.is_inline {
        editor.set_inline_data(&inode.details.inline)?;
    }
    Ok(())
}

/// Writes the nodes of inode `number`, and adds the blocks that they map to `out.owned`.
pub(crate) fn write(number: usize, out: &mut Stager<'_>) -> Result<()> {
    let (plan, sb) = (out.plan, out.sb);
    let (inode, file) = (&plan.source.inodes[number], &plan.files[number]);
    let limits = &plan.limits;
    let (nid, is_directory) = (file.nid, inode.stat.kind == Kind::Dir);
    let list = xattrs::list(&inode.details.attributes)?.unwrap_or_default();
    let xattr_nid = xattrs::needs_node(&list).then_some(nid + 1);
    let (list, rest_of_list) = list.split_at(list.len().min(limits.inline_xattrs.len()));
    let tree = Tree {
        runs: &file.runs,
        nodes: tree::nodes(&file.runs, limits),
        first_nid: xattr_nid.unwrap_or(nid) + 1,
    };

    let (mut bytes, mut inline_flags) = (zeros(BLOCK), limits.inline_flags);
    bytes[limits.inline_xattrs.clone()][..list.len()].copy_from_slice(list);
    if file.is_inline && is_directory {
        inline_flags |= F2fsInline::DENTRY;
        let names = 0..directory::name_count(inode);
        let area = &mut bytes[limits.inline_dentries.clone()];
        directory::fill(area, plan, number, names, sb.path())?;
    } else if file.is_inline {
        inline_flags |= F2fsInline::DATA;
        inline_flags.set(F2fsInline::DATA_EXIST, inode.stat.size > 0);
    }
    let mode = fit((inode.stat.kind.mode() | inode.stat.mode).into())?;
    let mut editor = init_inode(&mut bytes, nid, mode, inline_flags, sb)?;
    set_attributes(&mut editor, inode, limits)?;
    set_content(&mut editor, inode, file, limits)?;
    if number > 0 {
        let (name, _) = &plan.source.inodes[inode.parent].entries[inode.entry];
        editor
            .set_i_pino(fit(plan.files[inode.parent].nid)?)?
            .set_i_namelen(fit(name.len() as u64)?)?
            .set_i_name(name)?;
    }
    if !file.runs.is_empty() {
        let top = tree.children(None, TOP_HEIGHTS.len());
        editor
            .set_i_addr(&tree.addresses(nid, 0..limits.addresses, &mut out.owned))?
            .set_i_direct_nid(&top[..2])?
            .set_i_indirect_nid(&top[2..4])?
            .set_i_double_indirect_nid(fit(top[4])?)?;
    }
    set_footer(editor.footer(), nid, nid, 0, is_directory)?;
    editor
        .set_i_generation(checkpoint::version(sb))?
        .set_i_xattr_nid(fit(xattr_nid.unwrap_or(0))?)?;
    let view = F2fsInode::parse(&bytes, place(nid, nid), sb.path())?;
    view.check()?;
    out.put(plan.node_address(nid), &bytes)?;

    if let Some(xattr_nid) = xattr_nid {
        let mut bytes = zeros(BLOCK);
        let mut editor = F2fsXattrNode::edit(&mut bytes, place(xattr_nid, 0), view.path());
        let offset = F2FS_XATTR_NODE_OFFSET;
        set_footer(editor.footer(), xattr_nid, nid, offset, is_directory)?;
        editor.set_xattrs_rest(rest_of_list)?.finish()?;
        out.put(plan.node_address(xattr_nid), &bytes)?;
    }
    for (position, nid) in (0..tree.nodes.len()).zip(tree.first_nid..) {
        let node = tree.build(position, &view, &mut out.owned)?;
        out.put(plan.node_address(nid), &node)?;
    }
    Ok(())
}
