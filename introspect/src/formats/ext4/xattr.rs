//! Extended attributes: in the inode, in a block, or with their value in an inode of its own.

use std::borrow::Cow;

use blksight_spec::View;
use blksight_spec::ext4::{
    Ext4Inode, Ext4XattrBlock, Ext4XattrEntry, Ext4XattrIndex, Ext4XattrList,
};

use super::mapping::Items;
use super::{Blocks, FsBlock};
use crate::model::contract::Attribute;
use crate::model::device::overlay;
use crate::model::error::{Error, Result};
use crate::model::file::Xattr;
use crate::model::to_usize;

/// The name, after `system.`, of the attribute that continues inline data.
const INLINE_DATA: &[u8] = b"data";
/// The format's limit on the size of a value. Linux's own is far lower.
const MAX_VALUE: u32 = 1 << 24;
/// The limit on all the values of one list. Each entry could name the same large value.
const MAX_LIST: usize = 64 << 20;

/// The prefix of the attribute's name. `None` for an attribute that users cannot see.
pub(super) fn prefix(entry: &Ext4XattrEntry<'_>) -> Result<Option<&'static str>> {
    Ok(Some(match entry.e_name_index() {
        Ext4XattrIndex::USER => "user.",
        Ext4XattrIndex::POSIX_ACL_ACCESS => "system.posix_acl_access",
        Ext4XattrIndex::POSIX_ACL_DEFAULT => "system.posix_acl_default",
        Ext4XattrIndex::TRUSTED => "trusted.",
        Ext4XattrIndex::SECURITY => "security.",
        Ext4XattrIndex::RICHACL => "system.richacl",
        Ext4XattrIndex::HURD => "gnu.",
        Ext4XattrIndex::SYSTEM if entry.e_name()? != INLINE_DATA => "system.",
        _ => return Ok(None),
    }))
}

fn stored_value<'a>(entry: &Ext4XattrEntry<'a>) -> Result<&'a [u8]> {
    match entry.value()? {
        Some(value) => Ok(value.content()?),
        None => Ok(&[]),
    }
}

/// Calls `work` with the inline data that did not fit `i_block`, if there is any.
pub(super) fn with_inline_data(
    inode: &Ext4Inode<'_>,
    work: impl FnOnce(&[u8]) -> Result<()>,
) -> Result<()> {
    let Some(list) = inode.xattrs()? else {
        return Ok(());
    };
    for entry in list.entries()? {
        let entry = entry?;
        if entry.e_name_index() == Ext4XattrIndex::SYSTEM && entry.e_name()? == INLINE_DATA {
            return work(stored_value(&entry)?);
        }
    }
    Ok(())
}

impl Blocks<'_> {
    /// Visits the attributes in the inode, and those in its block.
    pub(super) fn each_list(
        &self,
        inode: &Ext4Inode<'_>,
        mut visit: impl FnMut(&Ext4XattrList<'_>) -> Result<()>,
    ) -> Result<()> {
        inode.xattrs()?.map_or(Ok(()), |list| visit(&list))?;
        let Some(pointer) = inode.file_acl_pointer() else {
            return Ok(());
        };
        let block = FsBlock(pointer.address);
        let bytes = self.read(block)?;
        let parsed = Ext4XattrBlock::parse(&bytes, block.place(0), self.sb.path())?;
        visit(&parsed.constrained()?.xattrs()?)
    }

    /// Adds the attributes of a list, with their values.
    pub(super) fn add_attributes(
        &self,
        list: &Ext4XattrList<'_>,
        all: &mut Vec<Attribute>,
    ) -> Result<()> {
        let mut total = 0;
        for entry in list.entries()? {
            let entry = entry?;
            let prefix = match (prefix(&entry)?, entry.e_name_index()) {
                (Some(prefix), _) => prefix.into(),
                (None, Ext4XattrIndex::SYSTEM | Ext4XattrIndex::ENCRYPTION) => continue,
                (None, unknown) => format!("({}).", unknown.0),
            };
            let name = [prefix.as_bytes(), entry.e_name()?].concat();
            let value = self.xattr_value(&entry)?;
            total += value.len();
            if total > MAX_LIST {
                let message = format!("a file has over {MAX_LIST} bytes of extended attributes");
                return Err(Error::Limit(message));
            }
            all.push(Attribute::new(name, &value)?);
        }
        Ok(())
    }

    pub(super) fn xattrs_of(&self, inode: &Ext4Inode<'_>) -> Result<Vec<Xattr>> {
        let mut xattrs = Vec::new();
        self.each_list(inode, |list| self.read_list(list, &mut xattrs))?;
        Ok(xattrs)
    }

    fn read_list(&self, list: &Ext4XattrList<'_>, xattrs: &mut Vec<Xattr>) -> Result<()> {
        for entry in list.entries()? {
            let entry = entry?;
            if let Some(prefix) = prefix(&entry)? {
                xattrs.push(Xattr::new(
                    prefix,
                    entry.e_name()?,
                    &self.xattr_value(&entry)?,
                ));
            }
        }
        Ok(())
    }

    /// An attribute's value, from its own list or from an EA inode.
    pub(super) fn xattr_value<'e>(&self, entry: &Ext4XattrEntry<'e>) -> Result<Cow<'e, [u8]>> {
        let (inode, size) = (u64::from(entry.e_value_inum()), entry.e_value_size());
        if inode == 0 {
            return stored_value(entry).map(Cow::Borrowed);
        }
        let runs = self
            .with_inode(inode, |inode| Items::all_runs(self, inode))?
            .filter(|_| size <= MAX_VALUE);
        let runs = runs.ok_or_else(|| {
            Error::corrupt(format!(
                "inode {inode} does not contain an attribute's value"
            ))
        })?;
        let (mut value, block_size) = (vec![0; to_usize(size.into())], self.geometry.block_size);
        let blocks = u64::from(size).div_ceil(block_size);
        for run in runs {
            let wanted = run.blocks().min(blocks.saturating_sub(run.start));
            self.each(run.first(), wanted, |n, bytes| {
                overlay(&mut value, 0, bytes, (run.start + n) * block_size);
                Ok(())
            })?;
        }
        Ok(value.into())
    }
}
