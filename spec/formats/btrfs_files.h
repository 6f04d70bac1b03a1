/* Btrfs: the items that make up files and subvolumes. A part of btrfs.h. */
#pragma once

#define BTRFS_NAME_LEN 255
/* The inode of the top directory of every subvolume. */
#define BTRFS_TOP_DIR 256
/* The largest uncompressed size of a compressed extent. */
#define BTRFS_MAX_UNCOMPRESSED 0x20000

#define NAME_CHECK CHECK(expr=self.name_len > 0 && self.name_len <= BTRFS_NAME_LEN, \
			 message="the length of the name is impossible")

FSSTRUCT() btrfs_timespec {
	__sle64 sec;
	__le32 nsec;
};

enum btrfs_inode_flags {
	BTRFS_INODE_FLAGS_NODATASUM = 1 << 0,
	BTRFS_INODE_FLAGS_NODATACOW = 1 << 1,
	BTRFS_INODE_FLAGS_READONLY = 1 << 2,
	BTRFS_INODE_FLAGS_NOCOMPRESS = 1 << 3,
	BTRFS_INODE_FLAGS_PREALLOC = 1 << 4,
	BTRFS_INODE_FLAGS_SYNC = 1 << 5,
	BTRFS_INODE_FLAGS_IMMUTABLE = 1 << 6,
	BTRFS_INODE_FLAGS_APPEND = 1 << 7,
	BTRFS_INODE_FLAGS_NODUMP = 1 << 8,
	BTRFS_INODE_FLAGS_NOATIME = 1 << 9,
	BTRFS_INODE_FLAGS_DIRSYNC = 1 << 10,
	BTRFS_INODE_FLAGS_COMPRESS = 1 << 11,
	BTRFS_INODE_FLAGS_ROOT_ITEM_INIT = 1ULL << 31,
	BTRFS_INODE_FLAGS_VERITY = 1ULL << 32,
};

/* A root item also begins with an inode item, which is not a real inode and may contain anything. */
#define INODE_CHECK(condition, text) KEY_CHECK(BTRFS_KEY_TYPE_INODE_ITEM, condition, text)
#define MODE_IS(kind) (self.mode >> 12 == (kind))

FSSTRUCT() btrfs_inode_item {
	/* Zero in a log that records only that the inode exists. */
	__le64 generation;
	__le64 transid;
	__le64 size;
	__le64 nbytes;
	__le64 block_group;
	__le32 nlink;
	__le32 uid;
	__le32 gid;
	__le32 mode;
	__le64 rdev;
	FLAGS(type=enum btrfs_inode_flags)
	__le64 flags;
	__le64 sequence;
	__le64 reserved[4];
	struct btrfs_timespec atime;
	struct btrfs_timespec ctime;
	struct btrfs_timespec mtime;
	struct btrfs_timespec otime;

	INODE_CHECK($self.size == item.size, "the item has the wrong size")
	INODE_CHECK(IS_PAST(self.generation) && IS_PAST(self.transid), "the generation is newer than the superblock allows")
	INODE_CHECK(MODE_IS(001) || MODE_IS(002) || MODE_IS(004) || MODE_IS(006) || MODE_IS(010) ||
		    MODE_IS(012) || MODE_IS(014), "the mode is that of no type of file")
	INODE_CHECK(!IS_DIRECTORY(self.mode) || self.nlink <= 1, "the directory has several links")
	INODE_CHECK(!IS_SYMLINK(self.mode) || !(self.flags & (BTRFS_INODE_FLAGS_IMMUTABLE | BTRFS_INODE_FLAGS_APPEND)),
		    "the symlink is immutable or append-only")
	/* The upper half has the flags that a reader need not know. */
	INODE_CHECK(!(self.flags & 0x7ffff000), "a flag is unknown")
};

/* A name of the key's inode, in the directory that the key's offset gives. */
FSSTRUCT(size=sizeof(struct btrfs_inode_ref) + self.name_len) btrfs_inode_ref {
	__le64 index;
	__le16 name_len;
	VECTOR(name=name, type=char, count=self.name_len)
	NAME_CHECK
};

/* A name that did not fit the btrfs_inode_ref item. */
FSSTRUCT(size=sizeof(struct btrfs_inode_extref) + self.name_len) btrfs_inode_extref {
	__le64 parent_objectid;
	__le64 index;
	__le16 name_len;
	VECTOR(name=name, type=char, count=self.name_len)

	NAME_CHECK
	CHECK(expr=item.key.offset == crc32c(self.parent_objectid, self.name),
	      message="the key is not the hash of the name")
};

#define LIST_OF(element) \
	VECTOR(name=entries, type=struct element, size=$self.size) \
	CHECK(expr=$self.size > 0, message="the item is empty")

FSSTRUCT() btrfs_inode_refs {
	LIST_OF(btrfs_inode_ref)
};

FSSTRUCT() btrfs_inode_extrefs {
	LIST_OF(btrfs_inode_extref)
};

enum btrfs_file_type {
	BTRFS_FILE_TYPE_UNKNOWN,
	BTRFS_FILE_TYPE_REGULAR,
	BTRFS_FILE_TYPE_DIRECTORY,
	BTRFS_FILE_TYPE_CHAR_DEVICE,
	BTRFS_FILE_TYPE_BLOCK_DEVICE,
	BTRFS_FILE_TYPE_FIFO,
	BTRFS_FILE_TYPE_SOCKET,
	BTRFS_FILE_TYPE_SYMLINK,
	BTRFS_FILE_TYPE_XATTR,
};

/* A directory entry, which is stored both by its hash and by its index; or an extended attribute. */
FSSTRUCT(size=sizeof(struct btrfs_dir_item) + self.name_len + self.data_len) btrfs_dir_item {
	struct btrfs_key location;
	__le64 transid;
	__le16 data_len;
	__le16 name_len;
	ENUM(type=enum btrfs_file_type)
	__u8 type;
	VECTOR(name=name, type=char, count=self.name_len)
	VECTOR(name=data, type=__u8, at=sizeof(struct btrfs_dir_item) + self.name_len, count=self.data_len)
	COMPUTED(name=is_subvolume, type=bool, expr=self.location.type == BTRFS_KEY_TYPE_ROOT_ITEM)

	NAME_CHECK
	CHECK(expr=KEY_IS(BTRFS_KEY_TYPE_XATTR_ITEM) ?
		   self.type == BTRFS_FILE_TYPE_XATTR :
		   self.type >= BTRFS_FILE_TYPE_REGULAR && self.type <= BTRFS_FILE_TYPE_SYMLINK && !self.data_len,
	      message="the entry's type is invalid for its key")
	CHECK(expr=KEY_IS(BTRFS_KEY_TYPE_XATTR_ITEM) ?
		   !self.location.objectid && !self.location.type && !self.location.offset :
		   self.is_subvolume ? IS_SUBVOLUME(self.location.objectid) :
		   self.location.type <= BTRFS_KEY_TYPE_INODE_ITEM && IS_INODE_NUMBER(self.location.objectid) &&
		   !self.location.offset,
	      message="the location is not an inode or subvolume key")
	CHECK(expr=KEY_IS(BTRFS_KEY_TYPE_DIR_INDEX) || item.key.offset == crc32c(~1, self.name),
	      message="the key is not the hash of the name")
};

/* Names with the same hash share an item. */
FSSTRUCT() btrfs_dir_items {
	LIST_OF(btrfs_dir_item)
};

/* The log is complete for a directory's keys from this item's offset to `end`. */
FSSTRUCT() btrfs_dir_log_item {
	__le64 end;
	FILLS_ITEM
};

/* File contents */

enum btrfs_extent_kind {
	BTRFS_EXTENT_KIND_INLINE,
	BTRFS_EXTENT_KIND_REGULAR,
	BTRFS_EXTENT_KIND_PREALLOC,
};

enum btrfs_compression {
	BTRFS_COMPRESSION_NONE,
	BTRFS_COMPRESSION_ZLIB,
	BTRFS_COMPRESSION_LZO,
	BTRFS_COMPRESSION_ZSTD,
};

VECTOR(name=btrfs_data_sector, type=__u8, size=sb.sectorsize, location=IS_ALIGNED($self.id))

FSSTRUCT() btrfs_file_extent {
	__le64 generation;
	__le64 ram_bytes;
	ENUM(type=enum btrfs_compression)
	__u8 compression;
	__u8 encryption;
	__le16 other_encoding;
	ENUM(type=enum btrfs_extent_kind)
	__u8 type;

	CHECK(expr=self.type <= BTRFS_EXTENT_KIND_PREALLOC, message="the type is unknown")
	CHECK(expr=self.compression <= BTRFS_COMPRESSION_ZSTD && !self.encryption && !self.other_encoding,
	      message="the encoding is unknown")
	CHECK(expr=IS_PAST(self.generation), message="the generation is newer than the superblock allows")
	CHECK(expr=IS_ALIGNED(item.key.offset), message="the file offset is not sector-aligned")
	FILLS_ITEM
};

FSSTRUCT(base=struct btrfs_file_extent, when=self.type == BTRFS_EXTENT_KIND_INLINE) btrfs_inline_extent {
	VECTOR(name=data, type=__u8, size=$self.size - sizeof(struct btrfs_file_extent))

	CHECK(expr=item.key.offset == 0, message="inline data is not at the start of its file")
	CHECK(expr=self.compression || $self.size == sizeof(struct btrfs_file_extent) + self.ram_bytes,
	      message="ram_bytes is not the size of the data")
};

/* `num_bytes` of the file, from `offset` bytes into the uncompressed extent. A hole has no address. */
FSSTRUCT(base=struct btrfs_file_extent, when=self.type != BTRFS_EXTENT_KIND_INLINE) btrfs_disk_extent {
	POINTER(aspc=logical, type=btrfs_data_sector, count=self.disk_num_bytes / sb.sectorsize)
	__le64 disk_bytenr;
	__le64 disk_num_bytes;
	__le64 offset;
	__le64 num_bytes;

	CHECK(expr=IS_ALIGNED(self.ram_bytes | self.disk_bytenr | self.disk_num_bytes | self.offset | self.num_bytes),
	      message="an address or a size is not sector-aligned")
	CHECK(expr=item.key.offset + self.num_bytes <= ~0, message="it ends past the largest offset")
	CHECK(expr=!self.disk_bytenr || (self.offset + self.num_bytes <= self.ram_bytes &&
		   (self.compression || self.offset + self.num_bytes <= self.disk_num_bytes)),
	      message="it ends past its extent")
	CHECK(expr=self.type != BTRFS_EXTENT_KIND_PREALLOC || !self.compression,
	      message="unwritten data is compressed")
};

/* One checksum for each sector, from the logical address that the key's offset gives. */
FSSTRUCT() btrfs_csum_item {
	VECTOR(name=sums, type=__u8, size=$self.size)

	CHECK(expr=item.key.objectid == BTRFS_EXTENT_CSUM_OBJECTID && IS_ALIGNED(item.key.offset),
	      message="the key is invalid for a checksum item")
	CHECK(expr=$self.size % sb.csum_size == 0, message="the item's size is not a multiple of the checksum size")
};

FSSTRUCT() btrfs_verity_descriptor {
	__le64 size;
	__le64 reserved[2];
	__u8 encryption;
};

/* Trees and subvolumes */

enum btrfs_root_flags {
	BTRFS_ROOT_FLAGS_RDONLY = 1 << 0,
	BTRFS_ROOT_FLAGS_DEAD = 1ULL << 48,
};

/* The key's offset is a snapshot's first generation, or the subvolume of a log or a relocation tree. */
FSSTRUCT(size=MIN($self.size, sizeof(struct btrfs_root_item))) btrfs_root_item {
	struct btrfs_inode_item inode;
	__le64 generation;
	__le64 root_dirid;
	/* Once a tree is being dropped, some of its pointers lead to blocks that are free. */
	POINTER(aspc=logical, type=struct btrfs_tree_block, when=self.refs || !self.drop_progress.objectid)
	__le64 bytenr;
	__le64 byte_limit;
	__le64 bytes_used;
	__le64 last_snapshot;
	FLAGS(type=enum btrfs_root_flags)
	__le64 flags;
	/* Zero in a deleted subvolume, and in a log. */
	__le32 refs;
	struct btrfs_key drop_progress;
	__u8 drop_level;
	__u8 level;
	/* An item from before Linux 3.6 ends here. */
	__le64 generation_v2;
	__u8 uuid[BTRFS_UUID_SIZE];
	__u8 parent_uuid[BTRFS_UUID_SIZE];
	__u8 received_uuid[BTRFS_UUID_SIZE];
	__le64 ctransid, otransid, stransid, rtransid;
	struct btrfs_timespec ctime;
	struct btrfs_timespec otime;
	struct btrfs_timespec stime;
	struct btrfs_timespec rtime;
	__le64 reserved[8];

	CHECK(expr=item.size == sizeof(struct btrfs_root_item) ||
		   item.size == offsetof(struct btrfs_root_item, generation_v2),
	      message="the item has the wrong size")
	CHECK(expr=item.key.objectid && (item.key.objectid != BTRFS_RELOC_TREE || item.key.offset),
	      message="the key is invalid for a root item")
	CHECK(expr=IS_PAST(self.generation) && IS_PAST(self.generation_v2) && IS_PAST(self.last_snapshot),
	      message="the generation is newer than the superblock allows")
	CHECK(expr=IS_ALIGNED(self.bytenr), message="the address is impossible")
	CHECK(expr=self.root_dirid == BTRFS_TOP_DIR || !(IS_SUBVOLUME(item.key.objectid) ||
		   (item.key.objectid == BTRFS_RELOC_TREE && IS_SUBVOLUME(item.key.offset))),
	      message="root_dirid is not the top directory")
	CHECK(expr=self.level < BTRFS_LEVELS && self.drop_level < BTRFS_LEVELS, message="the tree is too deep")
	CHECK(expr=!(self.flags & ~(BTRFS_ROOT_FLAGS_RDONLY | BTRFS_ROOT_FLAGS_DEAD)), message="a flag is unknown")
};

/* The name of one subvolume in another, under the keys (parent, child) and (child, parent). */
FSSTRUCT(size=sizeof(struct btrfs_root_ref) + self.name_len) btrfs_root_ref {
	__le64 dirid;
	__le64 sequence;
	__le16 name_len;
	VECTOR(name=name, type=char, count=self.name_len)

	NAME_CHECK
	FILLS_ITEM
};

/* The key's object id and offset are the two halves of a UUID. */
FSSTRUCT() btrfs_uuid_item {
	VECTOR(name=subvolumes, type=__le64, size=$self.size)
	CHECK(expr=$self.size % sizeof(__le64) == 0, message="the item's size is not a multiple of 8")
};
