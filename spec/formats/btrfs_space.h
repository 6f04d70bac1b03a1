/* Btrfs: the items that account for space. A part of btrfs.h. */
#pragma once

/* Extents and their back references */

enum btrfs_extent_flags {
	BTRFS_EXTENT_FLAGS_DATA = 1 << 0,
	BTRFS_EXTENT_FLAGS_TREE_BLOCK = 1 << 1,
	/* The back references of this block's children name its address, and not its tree. */
	BTRFS_EXTENT_FLAGS_FULL_BACKREF = 1 << 8,
};

FSSTRUCT() btrfs_tree_block_info {
	struct btrfs_key key;
	__u8 level;
	CHECK(expr=self.level < BTRFS_LEVELS, message="the tree is too deep")
};

/* `offset` is the file offset at which the whole extent would start. It wraps if that is negative. */
FSSTRUCT() btrfs_extent_data_ref {
	__le64 root;
	__le64 objectid;
	__le64 offset;
	__le32 count;

	CHECK(expr=IS_SUBVOLUME(self.root) || self.root == BTRFS_ROOT_TREE || self.root == BTRFS_DATA_RELOC_TREE,
	      message="the root is not a tree that can own file data")
	CHECK(expr=IS_FREE_OBJECTID(self.objectid) || self.objectid == BTRFS_FREE_INO_OBJECTID,
	      message="the inode number is invalid")
	CHECK(expr=IS_ALIGNED(self.offset) && self.count > 0, message="the offset or the count is impossible")
};

/* The key's offset is the leaf that refers to the extent. */
FSSTRUCT() btrfs_shared_data_ref {
	__le32 count;

	CHECK(expr=IS_ALIGNED(item.key.objectid) && IS_ALIGNED(item.key.offset) && self.count > 0,
	      message="an address or the count is impossible")
	FILLS_ITEM
};

FSSTRUCT() btrfs_inline_ref {
	ENUM(type=enum btrfs_key_type)
	__u8 type;
	CHECK(expr=$self.size > sizeof(struct btrfs_inline_ref), message="the type is unknown")
};

#define INLINE_REF(kind) FSSTRUCT(base=struct btrfs_inline_ref, when=self.type == (kind))

INLINE_REF(BTRFS_KEY_TYPE_TREE_BLOCK_REF) btrfs_inline_tree_ref {
	__le64 root;
};

INLINE_REF(BTRFS_KEY_TYPE_SHARED_BLOCK_REF) btrfs_inline_shared_block_ref {
	__le64 parent;
	CHECK(expr=IS_ALIGNED(self.parent), message="the address is impossible")
};

INLINE_REF(BTRFS_KEY_TYPE_EXTENT_DATA_REF) btrfs_inline_data_ref {
	struct btrfs_extent_data_ref data;
};

INLINE_REF(BTRFS_KEY_TYPE_SHARED_DATA_REF) btrfs_inline_shared_data_ref {
	__le64 parent;
	__le32 count;
	CHECK(expr=IS_ALIGNED(self.parent) && self.count > 0, message="the address or the count is impossible")
};

/* The subvolume that simple quotas charge. It does not count as a reference. */
INLINE_REF(BTRFS_KEY_TYPE_EXTENT_OWNER_REF) btrfs_inline_owner_ref {
	__le64 root;
};

#define HAS_BLOCK_INFO (self.is_tree_block && KEY_IS(BTRFS_KEY_TYPE_EXTENT_ITEM))
#define INLINE_REFS_AT \
	(sizeof(struct btrfs_extent_item) + (HAS_BLOCK_INFO ? sizeof(struct btrfs_tree_block_info) : 0))

/* The key gives the address, and then the length or, in a METADATA_ITEM, the level. */
FSSTRUCT() btrfs_extent_item {
	/* The reference count. References that do not fit inline follow as separate items. */
	__le64 refs;
	__le64 generation;
	FLAGS(type=enum btrfs_extent_flags)
	__le64 flags;
	COMPUTED(name=is_tree_block, type=bool, expr=self.flags & BTRFS_EXTENT_FLAGS_TREE_BLOCK)
	COMPUTED(name=length, expr=KEY_IS(BTRFS_KEY_TYPE_METADATA_ITEM) ? sb.nodesize : item.key.offset)
	FIELD(name=block_info, type=struct btrfs_tree_block_info, when=HAS_BLOCK_INFO)
	VECTOR(name=inline_refs, type=struct btrfs_inline_ref, at=INLINE_REFS_AT, size=$self.size - INLINE_REFS_AT)

	CHECK(expr=IS_ALIGNED(item.key.objectid) && IS_ALIGNED(self.length) && self.length > 0,
	      message="the extent is not sector-aligned")
	CHECK(expr=self.is_tree_block ? !(self.flags & BTRFS_EXTENT_FLAGS_DATA) && self.length == sb.nodesize :
		   (self.flags & BTRFS_EXTENT_FLAGS_DATA) && !(self.flags & BTRFS_EXTENT_FLAGS_FULL_BACKREF) &&
		   KEY_IS(BTRFS_KEY_TYPE_EXTENT_ITEM),
	      message="the flags are invalid for the key's type")
	KEY_CHECK(BTRFS_KEY_TYPE_METADATA_ITEM,
		  HAS_INCOMPAT(BTRFS_INCOMPAT_SKINNY_METADATA) && item.key.offset < BTRFS_LEVELS,
		  "no tree block has this key")
	CHECK(expr=self.refs > 0, message="the reference count is zero")
	CHECK(expr=IS_PAST(self.generation), message="the generation is newer than the superblock allows")
};

/* Block groups and free space */

/* The key gives the address and the length, which are those of a chunk. */
FSSTRUCT() btrfs_block_group_item {
	__le64 used;
	__le64 chunk_objectid;
	FLAGS(type=enum btrfs_group_flags)
	__le64 flags;

	CHECK(expr=item.key.offset > 0 && self.used <= item.key.offset, message="the block group's length is zero or less than its used bytes")
	CHECK(expr=self.chunk_objectid == BTRFS_CHUNK_OBJECTID || HAS_INCOMPAT(BTRFS_INCOMPAT_EXTENT_TREE_V2),
	      message="chunk_objectid is wrong")
	GROUP_CHECKS(self.flags)
	FILLS_ITEM
};

enum btrfs_free_space_flags {
	BTRFS_FREE_SPACE_FLAGS_USING_BITMAPS = 1 << 0,
};

FSSTRUCT() btrfs_free_space_info {
	__le32 extent_count;
	FLAGS(type=enum btrfs_free_space_flags)
	__le32 flags;
	FILLS_ITEM
};

/* One bit for each sector of the key's range, set if it is free. */
FSSTRUCT() btrfs_free_space_bitmap {
	VECTOR(name=bits, type=__u8, size=$self.size)
	CHECK(expr=$self.size == DIV_ROUND_UP(item.key.offset / sb.sectorsize, 8),
	      message="the item has the wrong size")
};

/* Without the free space tree, a block group's free space is cached in a file of the root tree. */
FSSTRUCT() btrfs_free_space_header {
	struct btrfs_key location;
	__le64 generation;
	__le64 num_entries;
	__le64 num_bitmaps;
	FILLS_ITEM
};

/* Devices */

/* The key gives the device, and the byte offset of a stripe on it. */
FSSTRUCT() btrfs_dev_extent {
	__le64 chunk_tree;
	__le64 chunk_objectid;
	__le64 chunk_offset;
	__le64 length;
	__u8 chunk_tree_uuid[BTRFS_UUID_SIZE];

	CHECK(expr=self.chunk_tree == BTRFS_CHUNK_TREE && self.chunk_objectid == BTRFS_CHUNK_OBJECTID,
	      message="it does not refer to the chunk tree")
	CHECK(expr=IS_ALIGNED(item.key.offset | self.chunk_offset | self.length),
	      message="an address or the length is not sector-aligned")
	FILLS_ITEM
};

FSSTRUCT() btrfs_dev_stats {
	__le64 write_errors, read_errors, flush_errors, corruption_errors, generation_errors;
};

enum btrfs_replace_state {
	BTRFS_REPLACE_STATE_NEVER_STARTED,
	BTRFS_REPLACE_STATE_STARTED,
	BTRFS_REPLACE_STATE_FINISHED,
	BTRFS_REPLACE_STATE_CANCELED,
	BTRFS_REPLACE_STATE_SUSPENDED,
};

FSSTRUCT() btrfs_dev_replace {
	__le64 src_devid;
	__le64 cursor_left, cursor_right;
	__le64 cont_reading_from_srcdev_mode;
	ENUM(type=enum btrfs_replace_state)
	__le64 replace_state;
	__le64 time_started, time_stopped;
	__le64 num_write_errors, num_uncorrectable_read_errors;
};

FSSTRUCT() btrfs_raid_stride {
	__le64 devid;
	__le64 physical;
};

FSSTRUCT() btrfs_stripe_extent {
	VECTOR(name=strides, type=struct btrfs_raid_stride, size=$self.size)
	CHECK(expr=HAS_INCOMPAT(BTRFS_INCOMPAT_RAID_STRIPE_TREE), message="there is no stripe tree")
};

FSSTRUCT() btrfs_balance_args {
	__le64 profiles;
	/* Like `limit`, one number or two halves that bound a range, as `flags` says. */
	__le64 usage;
	__le64 devid;
	__le64 pstart, pend;
	__le64 vstart, vend;
	__le64 target;
	__le64 flags;
	__le64 limit;
	__le32 stripes_min, stripes_max;
	__le64 unused[6];
};

/* A balance that resumes at the next mount. */
FSSTRUCT() btrfs_balance_item {
	__le64 flags;
	struct btrfs_balance_args data;
	struct btrfs_balance_args meta;
	struct btrfs_balance_args sys;
	__le64 unused[4];
};

/* Quota groups */

enum btrfs_qgroup_flags {
	BTRFS_QGROUP_FLAGS_ON = 1 << 0,
	BTRFS_QGROUP_FLAGS_RESCAN = 1 << 1,
	BTRFS_QGROUP_FLAGS_INCONSISTENT = 1 << 2,
	BTRFS_QGROUP_FLAGS_SIMPLE_MODE = 1 << 3,
};

FSSTRUCT(size=MIN($self.size, sizeof(struct btrfs_qgroup_status))) btrfs_qgroup_status {
	__le64 version;
	__le64 generation;
	FLAGS(type=enum btrfs_qgroup_flags)
	__le64 flags;
	__le64 rescan;
	/* Since Linux 6.7. */
	__le64 enable_gen;

	CHECK(expr=$self.size >= offsetof(struct btrfs_qgroup_status, rescan), message="the item has the wrong size")
};

FSSTRUCT() btrfs_qgroup_info {
	__le64 generation;
	__le64 rfer, rfer_cmpr;
	__le64 excl, excl_cmpr;
};

enum btrfs_limit_flags {
	BTRFS_LIMIT_FLAGS_MAX_RFER = 1 << 0,
	BTRFS_LIMIT_FLAGS_MAX_EXCL = 1 << 1,
	BTRFS_LIMIT_FLAGS_RSV_RFER = 1 << 2,
	BTRFS_LIMIT_FLAGS_RSV_EXCL = 1 << 3,
	BTRFS_LIMIT_FLAGS_RFER_CMPR = 1 << 4,
	BTRFS_LIMIT_FLAGS_EXCL_CMPR = 1 << 5,
};

FSSTRUCT() btrfs_qgroup_limit {
	FLAGS(type=enum btrfs_limit_flags)
	__le64 flags;
	__le64 max_rfer, max_excl;
	__le64 rsv_rfer, rsv_excl;
};
