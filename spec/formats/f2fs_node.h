/*
 * F2FS: nodes, directories and extended attributes. A part of f2fs.h.
 *
 * `$self.id` of a node is its node id. The id of an inode is its number.
 */
#pragma once

#define F2FS_NAME_LEN 255
#define F2FS_INODE_WORDS 923
#define F2FS_NODE_WORDS 1018
#define F2FS_EXTRA_ATTR_SIZE 36
#define F2FS_DEFAULT_INLINE_XATTR_WORDS 50
#define F2FS_XATTR_NODE_OFFSET 0x1fffffff
#define F2FS_NODE_OFFSET_SHIFT 3
#define F2FS_NODE_COLD 1
#define F2FS_XATTR_MAGIC 0xf2f52011
#define F2FS_SLOT_LEN 8
/* A directory has one hash table for each level. The size doubles for this many levels. */
#define F2FS_DOUBLING_LEVELS 31
#define F2FS_MAX_DIR_DEPTH 63

#define NODE BLOCK, location=IS_NODE_ID($self.id)

/* Directories */

enum f2fs_file_type {
	F2FS_FILE_TYPE_UNKNOWN,
	F2FS_FILE_TYPE_REGULAR,
	F2FS_FILE_TYPE_DIRECTORY,
	F2FS_FILE_TYPE_CHAR_DEVICE,
	F2FS_FILE_TYPE_BLOCK_DEVICE,
	F2FS_FILE_TYPE_FIFO,
	F2FS_FILE_TYPE_SOCKET,
	F2FS_FILE_TYPE_SYMLINK,
};

FSSTRUCT() f2fs_name {
	VECTOR(name=text, type=char, size=$self.size)
};

/* `$self.index` is the slot. A long name also takes the following slots, whose entries are unused. */
FSSTRUCT() f2fs_dir_entry {
	__le32 hash_code;
	__le32 ino;
	__le16 name_len;
	ENUM(type=enum f2fs_file_type)
	__u8 file_type;

	COMPUTED(name=is_in_use, type=bool,
		 expr=self.name_len && dentries.bitmap[$self.index >> 3] >> ($self.index & 7) & 1)
	FIELD(name=name, type=struct f2fs_name, size=self.name_len, when=self.is_in_use,
	      expr=$dentries.offset + dentries.names_at + $self.index * F2FS_SLOT_LEN)

	CHECK(expr=!self.is_in_use ||
		   (self.name_len <= F2FS_NAME_LEN &&
		    self.name_len <= (dentries.slots - $self.index) * F2FS_SLOT_LEN),
	      message="the name is too long")
	CHECK(expr=!self.is_in_use || IS_NODE_ID(self.ino), message="the inode number is invalid")
	CHECK(expr=!self.is_in_use || self.file_type <= F2FS_FILE_TYPE_SYMLINK,
	      message="the file type is unknown")
};

/* As many slots as fit. Each has a bit, an entry and eight bytes of name. */
FSSTRUCT(name=dentries) f2fs_dentries {
	COMPUTED(name=slots, expr=$self.size * 8 / ((sizeof(struct f2fs_dir_entry) + F2FS_SLOT_LEN) * 8 + 1))
	COMPUTED(name=names_at, expr=$self.size - self.slots * F2FS_SLOT_LEN)
	/* The first slot is the lowest bit of the first byte. */
	VECTOR(name=bitmap, type=__u8, at=0, size=(self.slots + 7) >> 3)
	VECTOR(name=entries, type=struct f2fs_dir_entry, count=self.slots,
	       at=self.names_at - self.slots * sizeof(struct f2fs_dir_entry))
	VECTOR(name=names, type=char, at=self.names_at, size=self.slots * F2FS_SLOT_LEN)
};

FSSTRUCT(BLOCK, location=IS_IN_MAIN($self.id)) f2fs_dentry_block {
	FIELD(name=list, type=struct f2fs_dentries)
};

/* Extended attributes */

enum f2fs_xattr_index {
	F2FS_XATTR_INDEX_USER = 1,
	F2FS_XATTR_INDEX_POSIX_ACL_ACCESS = 2,
	F2FS_XATTR_INDEX_POSIX_ACL_DEFAULT = 3,
	F2FS_XATTR_INDEX_TRUSTED = 4,
	F2FS_XATTR_INDEX_SECURITY = 6,
	F2FS_XATTR_INDEX_ADVISE = 7,
	F2FS_XATTR_INDEX_ENCRYPTION = 9,
	F2FS_XATTR_INDEX_VERITY = 11,
};

FSSTRUCT(size=ROUND_UP(sizeof(struct f2fs_xattr_entry) + self.e_name_len + self.e_value_size, 4))
f2fs_xattr_entry {
	ENUM(type=enum f2fs_xattr_index)
	__u8 e_name_index;
	__u8 e_name_len;
	__le16 e_value_size;
	VECTOR(name=e_name, type=char, count=self.e_name_len)
	VECTOR(name=e_value, type=__u8, at=sizeof(struct f2fs_xattr_entry) + self.e_name_len,
	       count=self.e_value_size)
};

/*
 * The list starts in the inode and continues in its own node, even in the middle of an entry. If
 * both parts exist, they are exposed as bytes, to be joined and parsed as this structure.
 */
FSSTRUCT() f2fs_xattr_list {
	/* Zero until the first attribute is set. */
	__le32 h_magic;
	__le32 h_refcount;
	__le32 h_reserved[4];
	VECTOR(name=entries, type=struct f2fs_xattr_entry, until=le32_at(0) == 0,
	       when=self.h_magic == F2FS_XATTR_MAGIC)
};

/* Nodes */

/* The nodes of a file are numbered depth first, from its inode at zero. */
#define SECOND_INDIRECT (4 + F2FS_NODE_WORDS)
#define DOUBLE_INDIRECT (5 + 2 * F2FS_NODE_WORDS)
#define BELOW_DOUBLE (self.offset - DOUBLE_INDIRECT - 1)
#define IS_BELOW_DOUBLE_INDIRECT (BELOW_DOUBLE % (F2FS_NODE_WORDS + 1) == 0)

FSSTRUCT() f2fs_node_footer {
	__le32 nid;
	__le32 ino;
	__le32 flag;
	/* With these two, recovery follows what fsync wrote after the checkpoint. */
	__le64 cp_ver;
	__le32 next_blkaddr;

	COMPUTED(name=is_cold, type=bool, expr=self.flag & F2FS_NODE_COLD)
	COMPUTED(name=is_fsynced, type=bool, expr=self.flag & 2)
	COMPUTED(name=needs_dentry, type=bool, expr=self.flag & 4)
	COMPUTED(name=offset, expr=self.flag >> F2FS_NODE_OFFSET_SHIFT)
	COMPUTED(name=is_xattr, type=bool, expr=self.offset == F2FS_XATTR_NODE_OFFSET)
	/* The number of levels of nodes between this node and the data. */
	COMPUTED(name=height,
		 expr=self.offset == DOUBLE_INDIRECT ? 2 :
		      self.offset == 3 || self.offset == SECOND_INDIRECT ||
		      (self.offset > DOUBLE_INDIRECT && !self.is_xattr && IS_BELOW_DOUBLE_INDIRECT))
	/* How many direct nodes a file without holes has before this node. */
	COMPUTED(name=directs_before,
		 expr=self.offset - 1 - (self.offset > 3) - (self.offset > SECOND_INDIRECT) -
		      (self.offset > DOUBLE_INDIRECT ? 1 + DIV_ROUND_UP(BELOW_DOUBLE, F2FS_NODE_WORDS + 1) : 0))

	CHECK(expr=self.nid == $self.id, message="the footer has the wrong node id")
};

enum f2fs_advise {
	F2FS_ADVISE_COLD = 0x1,
	F2FS_ADVISE_LOST_PINO = 0x2,
	F2FS_ADVISE_ENCRYPT = 0x4,
	F2FS_ADVISE_ENC_NAME = 0x8,
	F2FS_ADVISE_KEEP_SIZE = 0x10,
	F2FS_ADVISE_HOT = 0x20,
	F2FS_ADVISE_VERITY = 0x40,
	F2FS_ADVISE_TRUNC = 0x80,
};

enum f2fs_inline {
	F2FS_INLINE_XATTR = 0x1,
	F2FS_INLINE_DATA = 0x2,
	F2FS_INLINE_DENTRY = 0x4,
	F2FS_INLINE_DATA_EXIST = 0x8,
	F2FS_INLINE_DOTS = 0x10,
	F2FS_INLINE_EXTRA_ATTR = 0x20,
	F2FS_INLINE_PIN_FILE = 0x40,
	F2FS_INLINE_COMPRESS_RELEASED = 0x80,
};

enum f2fs_inode_flags {
	F2FS_INODE_FLAGS_COMPR = 0x4,
	F2FS_INODE_FLAGS_SYNC = 0x8,
	F2FS_INODE_FLAGS_IMMUTABLE = 0x10,
	F2FS_INODE_FLAGS_APPEND = 0x20,
	F2FS_INODE_FLAGS_NODUMP = 0x40,
	F2FS_INODE_FLAGS_NOATIME = 0x80,
	F2FS_INODE_FLAGS_NOCOMP = 0x400,
	F2FS_INODE_FLAGS_INDEX = 0x1000,
	F2FS_INODE_FLAGS_DIRSYNC = 0x10000,
	F2FS_INODE_FLAGS_PROJINHERIT = 0x20000000,
	F2FS_INODE_FLAGS_CASEFOLD = 0x40000000,
};

enum f2fs_compression {
	F2FS_COMPRESSION_LZO,
	F2FS_COMPRESSION_LZ4,
	F2FS_COMPRESSION_ZSTD,
	F2FS_COMPRESSION_LZORLE,
};

/* A hint: one run of the file's blocks. */
FSSTRUCT() f2fs_extent {
	__le32 fofs;
	__le32 blk;
	__le32 len;
};

VECTOR(name=f2fs_data_block, type=__u8, size=F2FS_BLOCK_SIZE, location=IS_IN_MAIN($self.id))

/* The type of a mapped block depends on the inode that maps it. */
#define CONTENT(first_block) \
	POINTER(aspc=block, type=struct f2fs_dentry_block, first=first_block, when=inode.is_directory) \
	POINTER(aspc=block, type=f2fs_data_block, first=first_block, when=!inode.is_directory)

#define HAS_INLINE(flag) (inode.i_inline & (flag))
#define WORDS_AT offsetof(struct f2fs_inode, i_extra_isize)
#define ADDRS_AT (WORDS_AT + self.i_extra_isize)
#define XATTRS_AT (WORDS_AT + (F2FS_INODE_WORDS - self.xattr_words) * 4)
#define INLINE_CONTENT at=ADDRS_AT + 4, size=XATTRS_AT - ADDRS_AT - 4
#define INLINE_XATTRS at=XATTRS_AT, size=self.xattr_words * 4
#define EXTRA(field, size) OPTIONAL(when=offsetof(struct f2fs_inode, field) + size <= ADDRS_AT)
/* A cluster never spans two nodes. */
#define IN_CLUSTERS(addrs) (self.is_compressed ? (addrs) >> self.i_log_cluster_size << self.i_log_cluster_size : (addrs))
#define AFTER_DIRECTS(count) (inode.inode_addrs + (count) * inode.node_addrs)

FSSTRUCT(name=inode, NODE) f2fs_inode {
	__le16 i_mode;
	FLAGS(type=enum f2fs_advise)
	__u8 i_advise;
	FLAGS(type=enum f2fs_inline)
	__u8 i_inline;
	__le32 i_uid;
	__le32 i_gid;
	__le32 i_links;
	__le64 i_size;
	/* Counts the inode, its other nodes, and its written or reserved data blocks. */
	__le64 i_blocks;
	__sle64 i_atime;
	__sle64 i_ctime;
	__sle64 i_mtime;
	__le32 i_atime_nsec;
	__le32 i_ctime_nsec;
	__le32 i_mtime_nsec;
	__le32 i_generation;
	/* In a regular file, how often garbage collection has found it pinned. */
	__le32 i_current_depth;
	POINTER(aspc=node, type=struct f2fs_xattr_node)
	__le32 i_xattr_nid;
	FLAGS(type=enum f2fs_inode_flags)
	__le32 i_flags;
	/* A name for recovery to use. It need not be one that the inode still has. */
	__le32 i_pino;
	__le32 i_namelen;
	char i_name[F2FS_NAME_LEN];
	__u8 i_dir_level;
	struct f2fs_extent i_ext;

	/* The words from here to the node ids contain extra fields, then content, then attributes. */
	OPTIONAL(when=HAS_INLINE(F2FS_INLINE_EXTRA_ATTR))
	__le16 i_extra_isize;
	EXTRA(i_inline_xattr_size, 2) __le16 i_inline_xattr_size;
	EXTRA(i_projid, 4) __le32 i_projid;
	EXTRA(i_inode_checksum, 4) __le32 i_inode_checksum;
	EXTRA(i_crtime, 8) __sle64 i_crtime;
	EXTRA(i_crtime_nsec, 4) __le32 i_crtime_nsec;
	EXTRA(i_compr_blocks, 8) __le64 i_compr_blocks;
	ENUM(type=enum f2fs_compression)
	EXTRA(i_compress_algorithm, 1) __u8 i_compress_algorithm;
	EXTRA(i_log_cluster_size, 1) __u8 i_log_cluster_size;
	EXTRA(i_compress_flag, 2) __le16 i_compress_flag;
	OPTIONAL(when=0)
	__u8 rest_of_words[F2FS_INODE_WORDS * 4 - F2FS_EXTRA_ATTR_SIZE];

	POINTER(aspc=node, type=struct f2fs_direct_node, first=AFTER_DIRECTS(0), stride=self.node_addrs)
	__le32 i_direct_nid[2];
	POINTER(aspc=node, type=struct f2fs_indirect_node, first=AFTER_DIRECTS(2),
		stride=F2FS_NODE_WORDS * self.node_addrs)
	__le32 i_indirect_nid[2];
	POINTER(aspc=node, type=struct f2fs_double_indirect_node, first=AFTER_DIRECTS(2 + 2 * F2FS_NODE_WORDS))
	__le32 i_double_indirect_nid;
	struct f2fs_node_footer footer;

	COMPUTED(name=is_directory, type=bool, expr=IS_DIRECTORY(self.i_mode))
	/* A directory that was removed while open keeps its blocks, which may list stale entries. */
	COMPUTED(name=has_entries, type=bool, expr=self.is_directory && self.i_links)
	COMPUTED(name=has_content, type=bool,
		 expr=IS_REGULAR(self.i_mode) || self.is_directory || IS_SYMLINK(self.i_mode))
	COMPUTED(name=maps_blocks, type=bool,
		 expr=self.has_content && !HAS_INLINE(F2FS_INLINE_DATA | F2FS_INLINE_DENTRY))
	/* A directory has the flag only so that new files inherit it. */
	COMPUTED(name=is_compressed, type=bool,
		 expr=IS_REGULAR(self.i_mode) && self.i_flags & F2FS_INODE_FLAGS_COMPR &&
		      HAS_FEATURE(F2FS_FEATURE_COMPRESSION) && self.i_extra_isize >= F2FS_EXTRA_ATTR_SIZE)
	/* An inline directory reserves this space even if it has no attributes. */
	COMPUTED(name=xattr_words,
		 expr=HAS_FEATURE(F2FS_FEATURE_FLEXIBLE_INLINE_XATTR) ? self.i_inline_xattr_size :
		      HAS_INLINE(F2FS_INLINE_XATTR | F2FS_INLINE_DENTRY) ? F2FS_DEFAULT_INLINE_XATTR_WORDS : 0)
	/* How many blocks the inode itself maps, and how many each of its direct nodes. */
	COMPUTED(name=inode_addrs, expr=IN_CLUSTERS((XATTRS_AT - ADDRS_AT) >> 2))
	COMPUTED(name=node_addrs, expr=IN_CLUSTERS(F2FS_NODE_WORDS))

	CONTENT(0)
	VECTOR(name=i_addr, type=__le32, at=ADDRS_AT, count=self.inode_addrs, when=self.maps_blocks)
	/* The old encoding of a device number, or else zero and the new one. */
	VECTOR(name=i_rdev, type=__le32, at=ADDRS_AT, count=2, when=!self.has_content)
	VECTOR(name=inline_data, type=__u8, INLINE_CONTENT, when=HAS_INLINE(F2FS_INLINE_DATA))
	FIELD(name=inline_dentries, type=struct f2fs_dentries, INLINE_CONTENT,
	      when=self.is_directory && HAS_INLINE(F2FS_INLINE_DENTRY))
	FIELD(name=xattrs, type=struct f2fs_xattr_list, INLINE_XATTRS,
	      when=HAS_INLINE(F2FS_INLINE_XATTR) && !self.i_xattr_nid)
	VECTOR(name=xattrs_start, type=__u8, INLINE_XATTRS,
	       when=HAS_INLINE(F2FS_INLINE_XATTR) && self.i_xattr_nid)

	CHECK(expr=self.footer.ino == $self.id && self.footer.offset == 0, message="it is not an inode")
	CHECK(expr=HAS_FILE_TYPE(self.i_mode), message="the mode has no file type")
	CHECK(expr=self.i_size <= (IS_SYMLINK(self.i_mode) ? 1ULL : 1ULL << 32) * F2FS_BLOCK_SIZE,
	      message="the size is impossible")
	CHECK(expr=!HAS_INLINE(F2FS_INLINE_DATA) || self.i_size <= XATTRS_AT - ADDRS_AT - 4,
	      message="the inline data does not fit the inode")
	CHECK(expr=self.i_namelen <= F2FS_NAME_LEN, message="the name is too long")
	CHECK(expr=!self.is_directory || self.i_links != 1, message="a directory has a link count of 1")
	CHECK(expr=!self.is_directory || self.i_current_depth <= F2FS_MAX_DIR_DEPTH,
	      message="the directory has too many levels")
	CHECK(expr=self.i_blocks > 0, message="i_blocks does not count the inode")
	CHECK(expr=self.i_xattr_nid != $self.id, message="i_xattr_nid is the inode's own id")
	CHECK(expr=!HAS_INLINE(F2FS_INLINE_EXTRA_ATTR) ||
		   (HAS_FEATURE(F2FS_FEATURE_EXTRA_ATTR) && self.i_extra_isize >= 4 &&
		    self.i_extra_isize <= F2FS_EXTRA_ATTR_SIZE && self.i_extra_isize % 4 == 0),
	      message="i_extra_isize is impossible")
	/* The remaining space must fit a reserved word and the entries `.` and `..`. */
	CHECK(expr=self.xattr_words * 4 + F2FS_EXTRA_ATTR_SIZE + 4 + 40 <= F2FS_INODE_WORDS * 4 &&
		   (!HAS_INLINE(F2FS_INLINE_XATTR) || self.xattr_words * 4 >= sizeof(struct f2fs_xattr_list)),
	      message="i_inline_xattr_size is impossible")
	CHECK(expr=!HAS_INLINE(F2FS_INLINE_DATA) || IS_REGULAR(self.i_mode) || IS_SYMLINK(self.i_mode),
	      message="only a file or a symlink can have inline data")
	CHECK(expr=!HAS_INLINE(F2FS_INLINE_DENTRY) || self.is_directory,
	      message="only a directory can have inline entries")
	CHECK(expr=!(self.i_flags & F2FS_INODE_FLAGS_CASEFOLD) || HAS_FEATURE(F2FS_FEATURE_CASEFOLD),
	      message="it has the casefold flag, but the feature is off")
	CHECK(expr=!self.is_compressed ||
		   (self.i_compress_algorithm <= F2FS_COMPRESSION_LZORLE && self.i_log_cluster_size >= 2 &&
		    self.i_log_cluster_size <= 8 && self.i_compr_blocks <= self.i_blocks),
	      message="the settings for compression are impossible")
	CHECKSUM(field=i_inode_checksum, when=HAS_FEATURE(F2FS_FEATURE_INODE_CHECKSUM),
		 expr=crc32(~0, sb.uuid, le32(self.footer.ino), le32(self.i_generation), WHOLE))
};

/* A node whose kind is not known yet. */
FSSTRUCT(NODE) f2fs_node {
	__le32 words[F2FS_NODE_WORDS];
	struct f2fs_node_footer footer;
};

/* A node that fsync wrote. It is checked without its inode, which may not be in any checkpoint. */
FSSTRUCT(NODE) f2fs_fsynced_node {
	POINTER(aspc=block, type=f2fs_data_block, when=self.footer.offset > 0 && !self.footer.is_xattr)
	__le32 addr[F2FS_NODE_WORDS];
	struct f2fs_node_footer footer;

	CHECK(expr=IS_NODE_ID(self.footer.ino), message="the inode number is invalid")
	CHECK(expr=(self.footer.offset == 0) == (self.footer.ino == $self.id),
	      message="the footer's offset and ino disagree on whether it is an inode")
	CHECK(expr=self.footer.height == 0, message="an indirect node is in the fsync log")
	CHECK(expr=IS_IN_MAIN(self.footer.next_blkaddr), message="the next node lies outside the main area")
};

#define OF_THE_INODE CHECK(expr=self.footer.ino == $inode.id, message="it belongs to another inode")
#define AT_HEIGHT(levels) \
	CHECK(expr=self.footer.offset > 0 && !self.footer.is_xattr && self.footer.height == levels && \
		   $self.index == AFTER_DIRECTS(self.footer.directs_before), \
	      message="it belongs to another part of the file")

FSSTRUCT(NODE) f2fs_direct_node {
	CONTENT($self.index)
	__le32 addr[F2FS_NODE_WORDS];
	struct f2fs_node_footer footer;
	OF_THE_INODE
	AT_HEIGHT(0)
};

FSSTRUCT(NODE) f2fs_indirect_node {
	POINTER(aspc=node, type=struct f2fs_direct_node, first=$self.index, stride=inode.node_addrs)
	__le32 nid[F2FS_NODE_WORDS];
	struct f2fs_node_footer footer;
	OF_THE_INODE
	AT_HEIGHT(1)
};

FSSTRUCT(NODE) f2fs_double_indirect_node {
	POINTER(aspc=node, type=struct f2fs_indirect_node, first=$self.index,
		stride=F2FS_NODE_WORDS * inode.node_addrs)
	__le32 nid[F2FS_NODE_WORDS];
	struct f2fs_node_footer footer;
	OF_THE_INODE
	AT_HEIGHT(2)
};

FSSTRUCT(NODE) f2fs_xattr_node {
	OPTIONAL(when=HAS_INLINE(F2FS_INLINE_XATTR))
	__u8 xattrs_rest[F2FS_NODE_WORDS * 4];
	struct f2fs_node_footer footer;
	FIELD(name=xattrs, type=struct f2fs_xattr_list, at=0, size=F2FS_NODE_WORDS * 4,
	      when=!HAS_INLINE(F2FS_INLINE_XATTR))
	OF_THE_INODE
	CHECK(expr=self.footer.is_xattr, message="it is not an attribute node")
};
