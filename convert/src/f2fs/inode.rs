//! An inode, and the nodes that follow it.

use std::ops::Range;

use blksight_introspect::{Inode, Kind};
use blksight_spec::f2fs::{
    F2FS_EXTRA_ATTR_SIZE, F2FS_XATTR_NODE_OFFSET, F2fsAdvise, F2fsDentries, F2fsFeature,
    F2fsInline, F2fsInode, F2fsInodeFlags, F2fsSuperBlock, F2fsXattrNode,
};
use blksight_spec::{Editor, Place, View};

use super::tables::Owned;
use super::tree::{self, TOP_HEIGHTS, Tree, footer};
use super::{checkpoint, directory, place, span, xattrs};
use crate::plan::File;
use crate::stage::Stager;
use crate::{BLOCK, Plan, Result, fit, zeros};

type InodeEditor<'a> = Editor<'a, F2fsInode<'a>>;

/// The flag that F2FS has for a `chattr` flag.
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

/// How much the structures of one file system hold.
pub(crate) struct Room {
    /// What every inode has in `i_inline`.
    form: F2fsInline,
    /// How many blocks an inode maps itself.
    pub(super) addresses: u64,
    pub(crate) inline_bytes: u64,
    pub(crate) inline_slots: u64,
    pub(super) block_slots: u64,
    inline_dentries: Range<usize>,
    inline_xattrs: Range<usize>,
}

fn begin<'a>(
    bytes: &'a mut [u8],
    nid: u64,
    mode: u16,
    form: F2fsInline,
    sb: &'a F2fsSuperBlock<'_>,
) -> Result<InodeEditor<'a>> {
    let mut editor = F2fsInode::edit(bytes, place(nid, nid), sb.path());
    editor.set_i_mode(mode)?.set_i_inline(form)?;
    if form.contains(F2fsInline::EXTRA_ATTR) {
        editor.set_i_extra_isize(fit(F2FS_EXTRA_ATTR_SIZE)?)?;
    }
    Ok(editor)
}

impl Room {
    /// Measures a blank inode.
    pub(crate) fn new(sb: &F2fsSuperBlock<'_>) -> Result<Self> {
        let mut form = F2fsInline::XATTR;
        form.set(
            F2fsInline::EXTRA_ATTR,
            sb.feature().contains(F2fsFeature::EXTRA_ATTR),
        );
        let (mut bytes, blank) = (zeros(BLOCK), zeros(BLOCK));
        let both = F2fsInline::DATA | F2fsInline::DENTRY;
        begin(
            &mut bytes,
            0,
            fit(Kind::Dir.mode().into())?,
            form | both,
            sb,
        )?;
        let inode = F2fsInode::parse(&bytes, Place::default(), sb.path())?;
        Ok(Self {
            form,
            addresses: inode.inode_addrs(),
            inline_bytes: inode.inline_data()?.len() as u64,
            inline_slots: inode.inline_dentries()?.map_or(0, |list| list.slots()),
            block_slots: F2fsDentries::parse(&blank, Place::default(), sb.path())?.slots(),
            inline_dentries: span(inode.inline_dentries()?),
            inline_xattrs: span(inode.xattrs()?),
        })
    }
}

fn attributes(editor: &mut InodeEditor<'_>, inode: &Inode, room: &Room) -> Result<()> {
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
    if room.form.contains(F2fsInline::EXTRA_ATTR) {
        editor
            .set_i_projid(details.project)?
            .set_i_crtime(details.born.seconds)?
            .set_i_crtime_nsec(details.born.nanoseconds)?;
    }
    if matches!(stat.kind, Kind::Char | Kind::Block) {
        // The wide encoding, which holds every number.
        let (major, minor) = details.device;
        editor.set_i_rdev(&[0, (minor >> 8 << 20 | major << 8 | minor & 0xff).into()])?;
    }
    Ok(())
}

fn content(editor: &mut InodeEditor<'_>, inode: &Inode, file: &File, room: &Room) -> Result<()> {
    let end = file.runs.last().map_or(0, |last| last.end());
    let blocks: u64 = file.runs.iter().map(|run| run.blocks).sum();
    editor.set_i_blocks(file.nodes + blocks)?;
    if inode.stat.kind == Kind::Dir {
        let size = if file.is_inline {
            room.inline_bytes
        } else {
            end * BLOCK
        };
        editor
            .set_i_size(size)?
            .set_i_current_depth(directory::levels(end))?;
        return Ok(());
    }
    let mut advice = F2fsAdvise::empty();
    advice.set(F2fsAdvise::KEEP_SIZE, end > inode.stat.size.div_ceil(BLOCK));
    // Without this, recovery would take the one name in the inode for the only one.
    advice.set(F2fsAdvise::LOST_PINO, inode.stat.links > 1);
    editor.set_i_size(inode.stat.size)?.set_i_advise(advice)?;
    if file.is_inline {
        editor.set_inline_data(&inode.details.inline)?;
    }
    Ok(())
}

/// Writes the nodes of the plan's inode of that number, and adds what they map to `owned`.
pub(crate) fn write(
    (plan, number): (&Plan<'_>, usize),
    sb: &F2fsSuperBlock<'_>,
    owned: &mut Vec<Owned>,
    out: &mut Stager<'_>,
) -> Result<()> {
    let (inode, file, room) = (&plan.source.inodes[number], &plan.files[number], &plan.room);
    let (nid, is_directory) = (file.nid, inode.stat.kind == Kind::Dir);
    let list = xattrs::list(&inode.details.attributes)?.unwrap_or_default();
    let xattr_nid = xattrs::needs_node(&list).then_some(nid + 1);
    let (list, rest_of_list) = list.split_at(list.len().min(room.inline_xattrs.len()));
    let tree = Tree {
        runs: &file.runs,
        nodes: tree::nodes(&file.runs, room),
        first_nid: xattr_nid.unwrap_or(nid) + 1,
    };

    let (mut bytes, mut form) = (zeros(BLOCK), room.form);
    bytes[room.inline_xattrs.clone()][..list.len()].copy_from_slice(list);
    if file.is_inline && is_directory {
        form |= F2fsInline::DENTRY;
        let names = 0..directory::names(inode);
        directory::fill(
            &mut bytes[room.inline_dentries.clone()],
            (plan, number),
            names,
            sb.path(),
        )?;
    } else if file.is_inline {
        form |= F2fsInline::DATA;
        form.set(F2fsInline::DATA_EXIST, inode.stat.size > 0);
    }
    let mode = fit((inode.stat.kind.mode() | inode.stat.mode).into())?;
    let mut editor = begin(&mut bytes, nid, mode, form, sb)?;
    attributes(&mut editor, inode, room)?;
    content(&mut editor, inode, file, room)?;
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
            .set_i_addr(&tree.addresses(nid, 0..room.addresses, owned))?
            .set_i_direct_nid(&top[..2])?
            .set_i_indirect_nid(&top[2..4])?
            .set_i_double_indirect_nid(fit(top[4])?)?;
    }
    footer(editor.footer(), (nid, nid), 0, is_directory)?;
    editor
        .set_i_generation(checkpoint::version(sb))?
        .set_i_xattr_nid(fit(xattr_nid.unwrap_or(0))?)?;
    let view = F2fsInode::parse(&bytes, place(nid, nid), sb.path())?;
    view.check()?;
    out.put(plan.node_address(nid), &bytes)?;

    if let Some(xattr_nid) = xattr_nid {
        let mut bytes = zeros(BLOCK);
        let mut editor = F2fsXattrNode::edit(&mut bytes, place(xattr_nid, 0), view.path());
        footer(
            editor.footer(),
            (xattr_nid, nid),
            F2FS_XATTR_NODE_OFFSET,
            is_directory,
        )?;
        editor.set_xattrs_rest(rest_of_list)?.finish()?;
        out.put(plan.node_address(xattr_nid), &bytes)?;
    }
    for (position, nid) in (0..tree.nodes.len()).zip(tree.first_nid..) {
        out.put(plan.node_address(nid), &tree.build(position, &view, owned)?)?;
    }
    Ok(())
}
