//! Extended attributes: one list, which starts in the inode and may go on in a node of its own.

use blksight_spec::View;
use blksight_spec::f2fs::{F2fsInode, F2fsXattrIndex, F2fsXattrList, F2fsXattrNode};

use super::Nodes;
use crate::model::error::Result;
use crate::model::file::Xattr;

/// The prefix of the attribute's name. `None` for an attribute that users cannot see.
fn prefix(index: F2fsXattrIndex) -> Option<&'static str> {
    Some(match index {
        F2fsXattrIndex::USER => "user.",
        F2fsXattrIndex::POSIX_ACL_ACCESS => "system.posix_acl_access",
        F2fsXattrIndex::POSIX_ACL_DEFAULT => "system.posix_acl_default",
        F2fsXattrIndex::TRUSTED => "trusted.",
        F2fsXattrIndex::SECURITY => "security.",
        _ => return None,
    })
}

impl Nodes<'_> {
    /// Calls `make` with the prefix, the rest of the name, and the value of each visible attribute.
    pub(super) fn map_xattrs<T>(
        &self,
        inode: &F2fsInode<'_>,
        make: impl Fn(&str, &[u8], &[u8]) -> Result<T>,
    ) -> Result<Vec<T>> {
        let read_list = |list: &F2fsXattrList<'_>| {
            let mut xattrs = Vec::new();
            for entry in list.entries()? {
                let entry = entry?;
                if let Some(prefix) = prefix(entry.e_name_index()) {
                    xattrs.push(make(prefix, entry.e_name()?, entry.e_value()?)?);
                }
            }
            Ok(xattrs)
        };
        let Some(pointer) = inode.i_xattr_nid_pointer() else {
            return inode.xattrs()?.as_ref().map_or(Ok(Vec::new()), read_list);
        };
        let bytes = self.read(self.child(inode, pointer.address)?.block())?;
        let place = pointer.container(0).place;
        let node = F2fsXattrNode::parse(&bytes, place, inode.path())?.constrained()?;
        if let Some(list) = node.xattrs()? {
            return read_list(&list);
        }
        let joined = [inode.xattrs_start()?, node.xattrs_rest()].concat();
        read_list(&F2fsXattrList::parse(&joined, place, inode.path())?)
    }

    pub(super) fn xattrs_of(&self, inode: &F2fsInode<'_>) -> Result<Vec<Xattr>> {
        self.map_xattrs(inode, |prefix, name, value| {
            Ok(Xattr::new(prefix, name, value))
        })
    }
}
