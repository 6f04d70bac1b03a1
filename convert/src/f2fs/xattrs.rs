//! The list of a file's extended attributes.

use blksight_introspect::{AclEntry, Attribute};
use blksight_spec::acl::{AclCompactEntry, AclList, AclTag, AclVersion};
use blksight_spec::f2fs::{
    F2FS_DEFAULT_INLINE_XATTR_WORDS, F2FS_NODE_WORDS, F2FS_XATTR_MAGIC, F2fsXattrEntry,
    F2fsXattrIndex, F2fsXattrList,
};
use blksight_spec::{Path, Place, View};

use crate::{Result, fit};

const WORD: u64 = size_of::<u32>() as u64;

/// Splits a name into the index of its namespace and the rest. `None` if F2FS lacks the namespace.
pub(crate) fn split(name: &[u8]) -> Option<(F2fsXattrIndex, &[u8])> {
    let prefixes = [
        ("user.", F2fsXattrIndex::USER),
        ("trusted.", F2fsXattrIndex::TRUSTED),
        ("security.", F2fsXattrIndex::SECURITY),
    ];
    let rest = |(prefix, index): (&str, _)| Some((index, name.strip_prefix(prefix.as_bytes())?));
    prefixes.into_iter().find_map(rest)
}

fn acl(entries: &[AclEntry]) -> Result<Vec<u8>> {
    let mut value = vec![0; AclList::FIXED_SIZE];
    AclList::edit(&mut value, Place::default(), Path::ROOT).set_version(AclVersion::COMPACT)?;
    for entry in entries {
        let mut bytes = [0; AclCompactEntry::FIXED_SIZE];
        AclCompactEntry::edit(&mut bytes, Place::default(), Path::ROOT)
            .set_tag(AclTag(entry.tag.into()))?
            .set_permissions(entry.permissions)?
            .set_id(entry.id)?;
        let view = AclCompactEntry::parse(&bytes, Place::default(), Path::ROOT)?;
        value.extend(view.node().bytes());
    }
    AclList::parse(&value, Place::default(), Path::ROOT)?.check()?;
    Ok(value)
}

/// Encodes the attributes with a terminating zero word, and skips namespaces that F2FS lacks. The
/// list is empty if there is no entry, and `None` if it does not fit the inode and one more node.
pub(crate) fn list(attributes: &[Attribute]) -> Result<Option<Vec<u8>>> {
    let mut entries = Vec::new();
    for attribute in attributes {
        let ((index, name), value) = match attribute {
            Attribute::AccessAcl(it) => ((F2fsXattrIndex::POSIX_ACL_ACCESS, &[][..]), &acl(it)?),
            Attribute::DefaultAcl(it) => ((F2fsXattrIndex::POSIX_ACL_DEFAULT, &[][..]), &acl(it)?),
            Attribute::Plain(name, value) => match split(name) {
                Some(name) => (name, value),
                None => continue,
            },
            _ => continue,
        };
        let (Ok(name_len), Ok(value_size)) = (name.len().try_into(), value.len().try_into()) else {
            return Ok(None);
        };
        let size = F2fsXattrEntry::FIXED_SIZE + name.len() + value.len();
        let mut entry = crate::zeros((size as u64).next_multiple_of(WORD));
        F2fsXattrEntry::edit(&mut entry, Place::default(), Path::ROOT)
            .set_e_name_index(index)?
            .set_e_name_len(name_len)?
            .set_e_value_size(value_size)?
            .set_e_name(name)?
            .set_e_value(value)?;
        entries.extend(entry);
    }
    if entries.is_empty() {
        return Ok(Some(entries));
    }
    let header = vec![0; F2fsXattrList::FIXED_SIZE];
    let mut list = [header, entries, crate::zeros(WORD)].concat();
    F2fsXattrList::edit(&mut list, Place::default(), Path::ROOT)
        .set_h_magic(fit(F2FS_XATTR_MAGIC)?)?
        .set_h_refcount(1)?
        .finish()?;
    let capacity = (F2FS_DEFAULT_INLINE_XATTR_WORDS + F2FS_NODE_WORDS) * WORD;
    Ok((list.len() as u64 <= capacity).then_some(list))
}

pub(crate) fn needs_node(list: &[u8]) -> bool {
    list.len() as u64 > F2FS_DEFAULT_INLINE_XATTR_WORDS * WORD
}
