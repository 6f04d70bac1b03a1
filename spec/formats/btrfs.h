/*
 * Btrfs: the superblock, the chunks that map logical addresses, and the blocks of a tree.
 *
 * `$self.id` is the logical address of a tree block. Features have the names that
 * `btrfs inspect-internal dump-super` prints.
 */
#pragma once

#include "common.h"

#define BTRFS_SUPER_SIZE 4096
#define BTRFS_SUPER_OFFSET 0x10000
#define BTRFS_FIRST_MIRROR_OFFSET 0x4000000
#define BTRFS_SECOND_MIRROR_OFFSET 0x4000000000
/* The start of a device is left to boot loaders. */
#define BTRFS_RESERVED_SIZE 0x100000
#define BTRFS_CSUM_ROOM 32
#define BTRFS_UUID_SIZE 16
#define BTRFS_SYSTEM_CHUNKS_ROOM 2048
#define BTRFS_STRIPE_LEN 65536
#define BTRFS_LEVELS 8

/* Tree ids. Subvolume ids, like inode numbers, are in FIRST_FREE..LAST_FREE. */
#define BTRFS_ROOT_TREE 1
#define BTRFS_EXTENT_TREE 2
#define BTRFS_CHUNK_TREE 3
#define BTRFS_DEV_TREE 4
#define BTRFS_FS_TREE 5
#define BTRFS_CSUM_TREE 7
#define BTRFS_QUOTA_TREE 8
#define BTRFS_UUID_TREE 9
#define BTRFS_FREE_SPACE_TREE 10
#define BTRFS_BLOCK_GROUP_TREE 11
#define BTRFS_RAID_STRIPE_TREE 12
#define BTRFS_FIRST_FREE_OBJECTID 256
#define BTRFS_LAST_FREE_OBJECTID 0xffffffffffffff00
#define BTRFS_DATA_RELOC_TREE 0xfffffffffffffff7
#define BTRFS_RELOC_TREE 0xfffffffffffffff8
#define BTRFS_LOG_TREE 0xfffffffffffffffa

/* Other object ids with a fixed meaning. */
#define BTRFS_DEV_STATS_OBJECTID 0
#define BTRFS_DEV_ITEMS_OBJECTID 1
#define BTRFS_STUB_DIR_OBJECTID 2
#define BTRFS_ROOT_TREE_DIR_OBJECTID 6
#define BTRFS_CHUNK_OBJECTID 256
#define BTRFS_FREE_INO_OBJECTID 0xfffffffffffffff4
#define BTRFS_FREE_SPACE_OBJECTID 0xfffffffffffffff5
#define BTRFS_EXTENT_CSUM_OBJECTID 0xfffffffffffffff6
#define BTRFS_ORPHAN_OBJECTID 0xfffffffffffffffb
#define BTRFS_BALANCE_OBJECTID 0xfffffffffffffffc

#define HAS_INCOMPAT(feature) (sb.incompat_flags & (feature))
#define HAS_COMPAT_RO(feature) (sb.compat_ro_flags & (feature))
#define IS_ALIGNED(n) ((n) % sb.sectorsize == 0)
#define AT_MOST_ONE_BIT(n) (((n) & ((n) - 1)) == 0)
#define IS_FREE_OBJECTID(id) ((id) >= BTRFS_FIRST_FREE_OBJECTID && (id) <= BTRFS_LAST_FREE_OBJECTID)
#define IS_SUBVOLUME(id) ((id) == BTRFS_FS_TREE || ((id) >= BTRFS_FIRST_FREE_OBJECTID && (id) < 1ULL << 48))
/* The fsync log belongs to the transaction after the superblock's. */
#define IS_PAST(generation_) ((generation_) <= sb.generation + 1)

/* Chunks map logical addresses to the device. Each copy of a chunk is contiguous there. */
ADDRSPACE(name=logical, size=1)

enum btrfs_csum_type {
	BTRFS_CSUM_TYPE_CRC32C,
	BTRFS_CSUM_TYPE_XXHASH64,
	BTRFS_CSUM_TYPE_SHA256,
	BTRFS_CSUM_TYPE_BLAKE2B,
};

#define SUMMED bytes(BTRFS_CSUM_ROOM, $self.size)
#define CHECKSUMS \
	CHECKSUM(field=csum, size=4, when=sb.csum_type == BTRFS_CSUM_TYPE_CRC32C, \
		 expr=~crc32c(~0, SUMMED) & 0xffffffff) \
	CHECKSUM(field=csum, size=8, when=sb.csum_type == BTRFS_CSUM_TYPE_XXHASH64, expr=xxhash64(SUMMED)) \
	CHECKSUM(field=csum, size=32, when=sb.csum_type == BTRFS_CSUM_TYPE_SHA256, expr=sha256(SUMMED)) \
	CHECKSUM(field=csum, size=32, when=sb.csum_type == BTRFS_CSUM_TYPE_BLAKE2B, expr=blake2b(SUMMED))

enum btrfs_key_type {
	BTRFS_KEY_TYPE_UNTYPED = 0,
	BTRFS_KEY_TYPE_INODE_ITEM = 1,
	BTRFS_KEY_TYPE_INODE_REF = 12,
	BTRFS_KEY_TYPE_INODE_EXTREF = 13,
	BTRFS_KEY_TYPE_XATTR_ITEM = 24,
	BTRFS_KEY_TYPE_VERITY_DESC_ITEM = 36,
	BTRFS_KEY_TYPE_VERITY_MERKLE_ITEM = 37,
	BTRFS_KEY_TYPE_ORPHAN_ITEM = 48,
	BTRFS_KEY_TYPE_DIR_LOG_ITEM = 60,
	BTRFS_KEY_TYPE_DIR_LOG_INDEX = 72,
	BTRFS_KEY_TYPE_DIR_ITEM = 84,
	BTRFS_KEY_TYPE_DIR_INDEX = 96,
	BTRFS_KEY_TYPE_EXTENT_DATA = 108,
	BTRFS_KEY_TYPE_EXTENT_CSUM = 128,
	BTRFS_KEY_TYPE_ROOT_ITEM = 132,
	BTRFS_KEY_TYPE_ROOT_BACKREF = 144,
	BTRFS_KEY_TYPE_ROOT_REF = 156,
	BTRFS_KEY_TYPE_EXTENT_ITEM = 168,
	BTRFS_KEY_TYPE_METADATA_ITEM = 169,
	BTRFS_KEY_TYPE_EXTENT_OWNER_REF = 172,
	BTRFS_KEY_TYPE_TREE_BLOCK_REF = 176,
	BTRFS_KEY_TYPE_EXTENT_DATA_REF = 178,
	BTRFS_KEY_TYPE_SHARED_BLOCK_REF = 182,
	BTRFS_KEY_TYPE_SHARED_DATA_REF = 184,
	BTRFS_KEY_TYPE_BLOCK_GROUP_ITEM = 192,
	BTRFS_KEY_TYPE_FREE_SPACE_INFO = 198,
	BTRFS_KEY_TYPE_FREE_SPACE_EXTENT = 199,
	BTRFS_KEY_TYPE_FREE_SPACE_BITMAP = 200,
	BTRFS_KEY_TYPE_DEV_EXTENT = 204,
	BTRFS_KEY_TYPE_DEV_ITEM = 216,
	BTRFS_KEY_TYPE_CHUNK_ITEM = 228,
	BTRFS_KEY_TYPE_RAID_STRIPE = 230,
	BTRFS_KEY_TYPE_QGROUP_STATUS = 240,
	BTRFS_KEY_TYPE_QGROUP_INFO = 242,
	BTRFS_KEY_TYPE_QGROUP_LIMIT = 244,
	BTRFS_KEY_TYPE_QGROUP_RELATION = 246,
	BTRFS_KEY_TYPE_TEMPORARY_ITEM = 248,
	BTRFS_KEY_TYPE_PERSISTENT_ITEM = 249,
	BTRFS_KEY_TYPE_DEV_REPLACE = 250,
	BTRFS_KEY_TYPE_UUID_SUBVOL = 251,
	BTRFS_KEY_TYPE_UUID_RECEIVED_SUBVOL = 252,
	BTRFS_KEY_TYPE_STRING_ITEM = 253,
};

/* Keys sort by their members, in this order. */
FSSTRUCT() btrfs_key {
	__le64 objectid;
	ENUM(type=enum btrfs_key_type)
	__u8 type;
	__le64 offset;
};

/* Devices and chunks */

FSSTRUCT() btrfs_dev_item {
	__le64 devid;
	__le64 total_bytes;
	__le64 bytes_used;
	__le32 io_align;
	__le32 io_width;
	__le32 sector_size;
	__le64 type;
	__le64 generation;
	__le64 start_offset;
	__le32 dev_group;
	__u8 seek_speed;
	__u8 bandwidth;
	__u8 uuid[BTRFS_UUID_SIZE];
	__u8 fsid[BTRFS_UUID_SIZE];
};

enum btrfs_group_flags {
	BTRFS_GROUP_FLAGS_DATA = 1 << 0,
	BTRFS_GROUP_FLAGS_SYSTEM = 1 << 1,
	BTRFS_GROUP_FLAGS_METADATA = 1 << 2,
	BTRFS_GROUP_FLAGS_RAID0 = 1 << 3,
	BTRFS_GROUP_FLAGS_RAID1 = 1 << 4,
	BTRFS_GROUP_FLAGS_DUP = 1 << 5,
	BTRFS_GROUP_FLAGS_RAID10 = 1 << 6,
	BTRFS_GROUP_FLAGS_RAID5 = 1 << 7,
	BTRFS_GROUP_FLAGS_RAID6 = 1 << 8,
	BTRFS_GROUP_FLAGS_RAID1C3 = 1 << 9,
	BTRFS_GROUP_FLAGS_RAID1C4 = 1 << 10,
};

#define BTRFS_GROUP_USES 0x7
#define BTRFS_GROUP_PROFILES 0x7f8
#define GROUP_CHECKS(flags) \
	CHECK(expr=!(flags & ~(BTRFS_GROUP_USES | BTRFS_GROUP_PROFILES)), message="a flag is unknown") \
	CHECK(expr=AT_MOST_ONE_BIT(flags & BTRFS_GROUP_PROFILES), message="more than one RAID profile is set") \
	CHECK(expr=IS_POWER_OF_TWO(flags & BTRFS_GROUP_USES) || \
		   ((flags & BTRFS_GROUP_USES) == (BTRFS_GROUP_FLAGS_DATA | BTRFS_GROUP_FLAGS_METADATA) && \
		    HAS_INCOMPAT(BTRFS_INCOMPAT_MIXED_GROUPS)), \
	      message="the type must be data, metadata or system")

FSSTRUCT() btrfs_stripe {
	__le64 devid;
	__le64 offset;
	__u8 dev_uuid[BTRFS_UUID_SIZE];
};

#define CHUNK_SIZE(stripes) (sizeof(struct btrfs_chunk) + (stripes) * sizeof(struct btrfs_stripe))
#define STRIPES_IF(profile, condition) (!(self.type & (profile)) || self.num_stripes condition)

FSSTRUCT(size=CHUNK_SIZE(self.num_stripes)) btrfs_chunk {
	__le64 length;
	__le64 owner;
	__le64 stripe_len;
	FLAGS(type=enum btrfs_group_flags)
	__le64 type;
	__le32 io_align;
	__le32 io_width;
	__le32 sector_size;
	__le16 num_stripes;
	__le16 sub_stripes;
	VECTOR(name=stripes, type=struct btrfs_stripe, count=self.num_stripes)

	CHECK(expr=self.length > 0 && IS_ALIGNED(self.length) && self.length < 0xffffffff * BTRFS_STRIPE_LEN,
	      message="the length is impossible")
	CHECK(expr=self.stripe_len == BTRFS_STRIPE_LEN && self.sector_size == sb.sectorsize,
	      message="the stripe length or the sector size is wrong")
	GROUP_CHECKS(self.type)
	CHECK(expr=self.num_stripes > 0 && ((self.type & BTRFS_GROUP_PROFILES) || self.num_stripes == 1) &&
		   STRIPES_IF(BTRFS_GROUP_FLAGS_DUP | BTRFS_GROUP_FLAGS_RAID1, == 2) &&
		   STRIPES_IF(BTRFS_GROUP_FLAGS_RAID1C3, == 3) && STRIPES_IF(BTRFS_GROUP_FLAGS_RAID1C4, == 4) &&
		   STRIPES_IF(BTRFS_GROUP_FLAGS_RAID5, >= 2) && STRIPES_IF(BTRFS_GROUP_FLAGS_RAID6, >= 3) &&
		   STRIPES_IF(BTRFS_GROUP_FLAGS_RAID10, >= 2 && self.sub_stripes == 2),
	      message="the number of stripes is invalid for the profile")
};

#define SYSTEM_STRIPES (le32_at(sizeof(struct btrfs_key) + offsetof(struct btrfs_chunk, num_stripes)) & 0xffff)

/* The superblock repeats the chunks that contain the chunk tree itself. */
FSSTRUCT(size=sizeof(struct btrfs_key) + CHUNK_SIZE(SYSTEM_STRIPES)) btrfs_system_chunk {
	struct btrfs_key key;
	FIELD(name=chunk, type=struct btrfs_chunk)

	CHECK(expr=self.key.type == BTRFS_KEY_TYPE_CHUNK_ITEM && IS_ALIGNED(self.key.offset),
	      message="the key is not a chunk key")
};

/* The superblock */

enum btrfs_super_flags {
	BTRFS_SUPER_FLAGS_WRITTEN = 1 << 0,
	BTRFS_SUPER_FLAGS_RELOC = 1 << 1,
	BTRFS_SUPER_FLAGS_ERROR = 1 << 2,
	BTRFS_SUPER_FLAGS_SEEDING = 1ULL << 32,
	BTRFS_SUPER_FLAGS_METADUMP = 1ULL << 33,
	BTRFS_SUPER_FLAGS_METADUMP_V2 = 1ULL << 34,
	BTRFS_SUPER_FLAGS_CHANGING_FSID = 1ULL << 35,
	BTRFS_SUPER_FLAGS_CHANGING_FSID_V2 = 1ULL << 36,
	BTRFS_SUPER_FLAGS_CHANGING_BG_TREE = 1ULL << 38,
	BTRFS_SUPER_FLAGS_CHANGING_DATA_CSUM = 1ULL << 39,
	BTRFS_SUPER_FLAGS_CHANGING_META_CSUM = 1ULL << 40,
};

enum btrfs_compat_ro {
	BTRFS_COMPAT_RO_FREE_SPACE_TREE = 1 << 0,
	BTRFS_COMPAT_RO_FREE_SPACE_TREE_VALID = 1 << 1,
	BTRFS_COMPAT_RO_VERITY = 1 << 2,
	BTRFS_COMPAT_RO_BLOCK_GROUP_TREE = 1 << 3,
};

enum btrfs_incompat {
	BTRFS_INCOMPAT_MIXED_BACKREF = 1 << 0,
	BTRFS_INCOMPAT_DEFAULT_SUBVOL = 1 << 1,
	BTRFS_INCOMPAT_MIXED_GROUPS = 1 << 2,
	BTRFS_INCOMPAT_COMPRESS_LZO = 1 << 3,
	BTRFS_INCOMPAT_COMPRESS_ZSTD = 1 << 4,
	BTRFS_INCOMPAT_BIG_METADATA = 1 << 5,
	BTRFS_INCOMPAT_EXTENDED_IREF = 1 << 6,
	BTRFS_INCOMPAT_RAID56 = 1 << 7,
	BTRFS_INCOMPAT_SKINNY_METADATA = 1 << 8,
	BTRFS_INCOMPAT_NO_HOLES = 1 << 9,
	BTRFS_INCOMPAT_METADATA_UUID = 1 << 10,
	BTRFS_INCOMPAT_RAID1C34 = 1 << 11,
	BTRFS_INCOMPAT_ZONED = 1 << 12,
	BTRFS_INCOMPAT_EXTENT_TREE_V2 = 1 << 13,
	BTRFS_INCOMPAT_RAID_STRIPE_TREE = 1 << 14,
	BTRFS_INCOMPAT_SIMPLE_QUOTA = 1 << 16,
};

/* The roots of a recent commit. They are not POINTERs, since their blocks may have been reused. */
FSSTRUCT() btrfs_root_backup {
	__le64 tree_root, tree_root_gen;
	__le64 chunk_root, chunk_root_gen;
	__le64 extent_root, extent_root_gen;
	__le64 fs_root, fs_root_gen;
	__le64 dev_root, dev_root_gen;
	__le64 csum_root, csum_root_gen;
	__le64 total_bytes;
	__le64 bytes_used;
	__le64 num_devices;
	__le64 unused_64[4];
	__u8 tree_root_level, chunk_root_level, extent_root_level;
	__u8 fs_root_level, dev_root_level, csum_root_level;
	__u8 unused_8[10];
};

#define TREE_POINTER POINTER(aspc=logical, type=struct btrfs_tree_block)
#define IS_OUR_FSID(id) \
	(HAS_INCOMPAT(BTRFS_INCOMPAT_METADATA_UUID) ? id == sb.metadata_uuid : id == sb.fsid)

FSSUPER(name=sb, location=BTRFS_SUPER_OFFSET, size=BTRFS_SUPER_SIZE) btrfs_super_block {
	__u8 csum[BTRFS_CSUM_ROOM];
	__u8 fsid[BTRFS_UUID_SIZE];
	__le64 bytenr;
	FLAGS(type=enum btrfs_super_flags)
	__le64 flags;
	char magic[8];
	__le64 generation;
	TREE_POINTER __le64 root;
	TREE_POINTER __le64 chunk_root;
	TREE_POINTER __le64 log_root;
	__le64 log_root_transid;
	__le64 total_bytes;
	__le64 bytes_used;
	__le64 root_dir_objectid;
	__le64 num_devices;
	__le32 sectorsize;
	__le32 nodesize;
	__le32 leafsize;
	__le32 stripesize;
	__le32 sys_chunk_array_size;
	__le64 chunk_root_generation;
	__le64 compat_flags;
	FLAGS(type=enum btrfs_compat_ro)
	__le64 compat_ro_flags;
	FLAGS(type=enum btrfs_incompat)
	__le64 incompat_flags;
	ENUM(type=enum btrfs_csum_type)
	__le16 csum_type;
	__u8 root_level;
	__u8 chunk_root_level;
	__u8 log_root_level;
	struct btrfs_dev_item dev_item;
	char label[256];
	__le64 cache_generation;
	__le64 uuid_tree_generation;
	__u8 metadata_uuid[BTRFS_UUID_SIZE];
	__le64 nr_global_roots;
	__le64 reserved[27];
	__u8 sys_chunk_array[BTRFS_SYSTEM_CHUNKS_ROOM];
	struct btrfs_root_backup super_roots[4];
	__u8 padding[565];

	VECTOR(name=system_chunks, type=struct btrfs_system_chunk,
	       at=offsetof(struct btrfs_super_block, sys_chunk_array), size=self.sys_chunk_array_size)
	/* mkfs writes a different first character until it has finished. */
	COMPUTED(name=has_magic, type=bool, expr=self.magic == "_BHRfS_M")
	COMPUTED(name=csum_size, expr=self.csum_type == BTRFS_CSUM_TYPE_CRC32C ? 4 :
				      self.csum_type == BTRFS_CSUM_TYPE_XXHASH64 ? 8 : 32)

	CHECK(expr=self.has_magic, message="the magic number is wrong")
	CHECK(expr=self.csum_type <= BTRFS_CSUM_TYPE_BLAKE2B, message="the checksum type is unknown")
	CHECK(expr=self.bytenr == BTRFS_SUPER_OFFSET || self.bytenr == BTRFS_FIRST_MIRROR_OFFSET ||
		   self.bytenr == BTRFS_SECOND_MIRROR_OFFSET, message="bytenr is not a superblock offset")
	CHECK(expr=IS_POWER_OF_TWO(self.sectorsize) && self.sectorsize >= 4096 &&
		   IS_POWER_OF_TWO(self.stripesize), message="the sector size is impossible")
	CHECK(expr=IS_POWER_OF_TWO(self.nodesize) && self.nodesize >= self.sectorsize &&
		   self.nodesize <= 65536 && self.leafsize == self.nodesize,
	      message="the node size is impossible")
	CHECK(expr=self.root && self.chunk_root && IS_ALIGNED(self.root) && IS_ALIGNED(self.chunk_root) &&
		   IS_ALIGNED(self.log_root), message="the address of a root is impossible")
	CHECK(expr=self.root_level < BTRFS_LEVELS && self.chunk_root_level < BTRFS_LEVELS &&
		   self.log_root_level < BTRFS_LEVELS, message="a tree is too deep")
	CHECK(expr=self.num_devices > 0, message="it has no device")
	CHECK(expr=self.bytes_used >= 6 * self.nodesize, message="bytes_used is less than the trees need")
	CHECK(expr=IS_OUR_FSID(self.dev_item.fsid), message="the device's fsid does not match the superblock")
	CHECK(expr=self.sys_chunk_array_size >= sizeof(struct btrfs_key) + CHUNK_SIZE(1) &&
		   self.sys_chunk_array_size <= BTRFS_SYSTEM_CHUNKS_ROOM,
	      message="sys_chunk_array_size is impossible")
	CHECK(expr=!HAS_COMPAT_RO(BTRFS_COMPAT_RO_BLOCK_GROUP_TREE) ||
		   (HAS_COMPAT_RO(BTRFS_COMPAT_RO_FREE_SPACE_TREE_VALID) && HAS_INCOMPAT(BTRFS_INCOMPAT_NO_HOLES)),
	      message="the block group tree needs the free space tree and no_holes")
	CHECKSUMS
};

/* Tree blocks */

enum btrfs_header_flags {
	BTRFS_HEADER_FLAGS_WRITTEN = 1 << 0,
	BTRFS_HEADER_FLAGS_RELOC = 1 << 1,
	BTRFS_HEADER_FLAGS_MIXED_BACKREF = 1ULL << 56,
};

FSSTRUCT() btrfs_header {
	__u8 fsid[BTRFS_UUID_SIZE];
	__le64 bytenr;
	FLAGS(type=enum btrfs_header_flags)
	__le64 flags;
	__u8 chunk_tree_uuid[BTRFS_UUID_SIZE];
	__le64 generation;
	/* The tree that wrote the block. A snapshot may keep the block after that tree is deleted. */
	__le64 owner;
	__le32 nritems;
	__u8 level;
};

FSSTRUCT(unit=container, size=sb.nodesize, location=IS_ALIGNED($self.id)) btrfs_tree_block {
	__u8 csum[BTRFS_CSUM_ROOM];
	struct btrfs_header header;

	CHECK(expr=self.header.bytenr == $self.id, message="bytenr does not match the block's address")
	CHECK(expr=IS_OUR_FSID(self.header.fsid), message="the block's fsid does not match the superblock")
	CHECK(expr=self.header.flags & BTRFS_HEADER_FLAGS_WRITTEN, message="the block is not marked as written")
	CHECK(expr=self.header.level < BTRFS_LEVELS, message="the tree is too deep")
	CHECK(expr=self.header.owner, message="the owner is zero")
	CHECK(expr=IS_PAST(self.header.generation), message="the generation is newer than the superblock allows")
	CHECKSUMS
};

/* `key` is the first key in the child block, and `generation` is that block's generation. */
FSSTRUCT() btrfs_key_ptr {
	struct btrfs_key key;
	TREE_POINTER __le64 blockptr;
	__le64 generation;

	CHECK(expr=self.blockptr && IS_ALIGNED(self.blockptr), message="the address is impossible")
};

#define BLOCK_ROOM (sb.nodesize - sizeof(struct btrfs_tree_block))

FSSTRUCT(base=struct btrfs_tree_block, when=self.header.level > 0) btrfs_node {
	VECTOR(name=ptrs, type=struct btrfs_key_ptr, count=self.header.nritems)

	CHECK(expr=self.header.nritems > 0 && self.header.nritems * sizeof(struct btrfs_key_ptr) <= BLOCK_ROOM,
	      message="the number of pointers is impossible")
};

FSSTRUCT(base=struct btrfs_tree_block, when=self.header.level == 0) btrfs_leaf {
	VECTOR(name=items, type=struct btrfs_item, count=self.header.nritems)

	CHECK(expr=self.header.nritems * sizeof(struct btrfs_item) <= BLOCK_ROOM,
	      message="the items do not fit the leaf")
	CHECK(expr=self.header.nritems || (self.header.flags & BTRFS_HEADER_FLAGS_RELOC) ||
		   (self.header.owner > BTRFS_FS_TREE && self.header.owner != BTRFS_DATA_RELOC_TREE),
	      message="the leaf is empty, which this tree does not allow")
};

#define KEY_IS(kind) (item.key.type == (kind))
#define BODY(body_type, condition) \
	FIELD(name=body, type=struct body_type, expr=self.body_offset, size=self.size, when=condition)
#define KEY_CHECK(kind, condition, text) CHECK(expr=!KEY_IS(kind) || (condition), message=text)
/* For a fixed-size body, which would otherwise be accepted in an item that is too large. */
#define FILLS_ITEM CHECK(expr=$self.size == item.size, message="the item has the wrong size")
#define IS_INODE_NUMBER(id) \
	(IS_FREE_OBJECTID(id) || (id) == BTRFS_ROOT_TREE_DIR_OBJECTID || (id) == BTRFS_FREE_INO_OBJECTID)

/* The bodies fill the leaf from its end, without gaps. Some types have only a key and no body. */
FSSTRUCT(name=item) btrfs_item {
	struct btrfs_key key;
	__le32 offset;
	__le32 size;
	COMPUTED(name=body_offset, expr=sizeof(struct btrfs_tree_block) + self.offset)

	BODY(btrfs_inode_item, KEY_IS(BTRFS_KEY_TYPE_INODE_ITEM))
	BODY(btrfs_inode_refs, KEY_IS(BTRFS_KEY_TYPE_INODE_REF))
	BODY(btrfs_inode_extrefs, KEY_IS(BTRFS_KEY_TYPE_INODE_EXTREF))
	BODY(btrfs_dir_items, KEY_IS(BTRFS_KEY_TYPE_DIR_ITEM) || KEY_IS(BTRFS_KEY_TYPE_DIR_INDEX) ||
			      KEY_IS(BTRFS_KEY_TYPE_XATTR_ITEM))
	BODY(btrfs_dir_log_item, KEY_IS(BTRFS_KEY_TYPE_DIR_LOG_ITEM) || KEY_IS(BTRFS_KEY_TYPE_DIR_LOG_INDEX))
	BODY(btrfs_file_extent, KEY_IS(BTRFS_KEY_TYPE_EXTENT_DATA))
	BODY(btrfs_verity_descriptor, KEY_IS(BTRFS_KEY_TYPE_VERITY_DESC_ITEM) && self.key.offset == 0)
	BODY(btrfs_opaque_item, (KEY_IS(BTRFS_KEY_TYPE_VERITY_DESC_ITEM) && self.key.offset > 0) ||
				KEY_IS(BTRFS_KEY_TYPE_VERITY_MERKLE_ITEM) || KEY_IS(BTRFS_KEY_TYPE_STRING_ITEM))
	BODY(btrfs_csum_item, KEY_IS(BTRFS_KEY_TYPE_EXTENT_CSUM))
	BODY(btrfs_root_item, KEY_IS(BTRFS_KEY_TYPE_ROOT_ITEM))
	BODY(btrfs_root_ref, KEY_IS(BTRFS_KEY_TYPE_ROOT_REF) || KEY_IS(BTRFS_KEY_TYPE_ROOT_BACKREF))
	BODY(btrfs_uuid_item, KEY_IS(BTRFS_KEY_TYPE_UUID_SUBVOL) || KEY_IS(BTRFS_KEY_TYPE_UUID_RECEIVED_SUBVOL))
	BODY(btrfs_extent_item, KEY_IS(BTRFS_KEY_TYPE_EXTENT_ITEM) || KEY_IS(BTRFS_KEY_TYPE_METADATA_ITEM))
	BODY(btrfs_extent_data_ref, KEY_IS(BTRFS_KEY_TYPE_EXTENT_DATA_REF))
	BODY(btrfs_shared_data_ref, KEY_IS(BTRFS_KEY_TYPE_SHARED_DATA_REF))
	BODY(btrfs_block_group_item, KEY_IS(BTRFS_KEY_TYPE_BLOCK_GROUP_ITEM))
	BODY(btrfs_free_space_info, KEY_IS(BTRFS_KEY_TYPE_FREE_SPACE_INFO))
	BODY(btrfs_free_space_bitmap, KEY_IS(BTRFS_KEY_TYPE_FREE_SPACE_BITMAP))
	BODY(btrfs_free_space_header, KEY_IS(BTRFS_KEY_TYPE_UNTYPED) && self.key.objectid == BTRFS_FREE_SPACE_OBJECTID)
	BODY(btrfs_dev_extent, KEY_IS(BTRFS_KEY_TYPE_DEV_EXTENT))
	BODY(btrfs_dev_item, KEY_IS(BTRFS_KEY_TYPE_DEV_ITEM))
	BODY(btrfs_chunk, KEY_IS(BTRFS_KEY_TYPE_CHUNK_ITEM))
	BODY(btrfs_stripe_extent, KEY_IS(BTRFS_KEY_TYPE_RAID_STRIPE))
	BODY(btrfs_qgroup_status, KEY_IS(BTRFS_KEY_TYPE_QGROUP_STATUS))
	BODY(btrfs_qgroup_info, KEY_IS(BTRFS_KEY_TYPE_QGROUP_INFO))
	BODY(btrfs_qgroup_limit, KEY_IS(BTRFS_KEY_TYPE_QGROUP_LIMIT))
	BODY(btrfs_balance_item, KEY_IS(BTRFS_KEY_TYPE_TEMPORARY_ITEM) && self.key.objectid == BTRFS_BALANCE_OBJECTID)
	BODY(btrfs_dev_stats, KEY_IS(BTRFS_KEY_TYPE_PERSISTENT_ITEM) && self.key.objectid == BTRFS_DEV_STATS_OBJECTID)
	BODY(btrfs_dev_replace, KEY_IS(BTRFS_KEY_TYPE_DEV_REPLACE))

	CHECK(expr=self.body_offset >= $self.offset + $self.size && self.offset + self.size <= BLOCK_ROOM,
	      message="the item's data is outside the leaf's data area")
	KEY_CHECK(BTRFS_KEY_TYPE_INODE_ITEM, IS_INODE_NUMBER(self.key.objectid) && self.key.offset == 0,
		  "no inode has this key")
	KEY_CHECK(BTRFS_KEY_TYPE_DEV_ITEM,
		  self.key.objectid == BTRFS_DEV_ITEMS_OBJECTID && self.size == sizeof(struct btrfs_dev_item),
		  "no device has this key and size")
	KEY_CHECK(BTRFS_KEY_TYPE_CHUNK_ITEM,
		  IS_ALIGNED(self.key.offset) &&
		  (self.size - sizeof(struct btrfs_chunk)) % sizeof(struct btrfs_stripe) == 0,
		  "no chunk has this key and size")
	KEY_CHECK(BTRFS_KEY_TYPE_TREE_BLOCK_REF, IS_ALIGNED(self.key.objectid) && self.size == 0,
		  "no reference has this key and size")
	KEY_CHECK(BTRFS_KEY_TYPE_SHARED_BLOCK_REF,
		  IS_ALIGNED(self.key.objectid) && IS_ALIGNED(self.key.offset) && self.size == 0,
		  "no reference has this key and size")
	KEY_CHECK(BTRFS_KEY_TYPE_EXTENT_DATA_REF,
		  IS_ALIGNED(self.key.objectid) && self.size == sizeof(struct btrfs_extent_data_ref),
		  "no reference has this key and size")
};

FSSTRUCT() btrfs_opaque_item {
	VECTOR(name=content, type=__u8, size=$self.size)
};

#include "btrfs_files.h"
#include "btrfs_space.h"
