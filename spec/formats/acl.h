/*
 * POSIX access control lists, as the value of an extended attribute.
 */
#pragma once

#include "common.h"

enum acl_version {
	/* Ext4 and F2FS omit the id from entries that do not use it. */
	ACL_VERSION_COMPACT = 1,
	/* Btrfs stores what getxattr returns. */
	ACL_VERSION_FULL = 2,
};

enum acl_tag {
	ACL_TAG_OWNER = 0x1,
	ACL_TAG_USER = 0x2,
	ACL_TAG_OWNING_GROUP = 0x4,
	ACL_TAG_GROUP = 0x8,
	ACL_TAG_MASK = 0x10,
	ACL_TAG_OTHER = 0x20,
};

#define HAS_ID (self.tag == ACL_TAG_USER || self.tag == ACL_TAG_GROUP)
#define ENTRY \
	ENUM(type=enum acl_tag) __le16 tag; \
	__le16 permissions; \
	OPTIONAL(when=HAS_ID) __le32 id; \
	CHECK(expr=IS_POWER_OF_TWO(self.tag) && self.tag <= ACL_TAG_OTHER, message="the tag is unknown")

FSSTRUCT(size=HAS_ID ? sizeof(struct acl_compact_entry) : offsetof(struct acl_compact_entry, id))
acl_compact_entry {
	ENTRY
};

FSSTRUCT() acl_full_entry {
	ENTRY
};

#define ENTRIES size=$self.size - sizeof(struct acl_list)

FSSUPER(name=acl, location=0) acl_list {
	ENUM(type=enum acl_version)
	__le32 version;
	VECTOR(name=compact, type=struct acl_compact_entry, at=sizeof(struct acl_list), ENTRIES,
	       when=self.version == ACL_VERSION_COMPACT)
	VECTOR(name=full, type=struct acl_full_entry, at=sizeof(struct acl_list), ENTRIES,
	       when=self.version == ACL_VERSION_FULL)

	CHECK(expr=self.version == ACL_VERSION_COMPACT || self.version == ACL_VERSION_FULL,
	      message="the version is unknown")
};
