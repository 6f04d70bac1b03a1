/* Ext4: inodes and the structures that they refer to. A part of ext4.h. */
#pragma once

#define EXT4_DIRECT_BLOCKS 12
#define EXT4_I_BLOCK_SIZE 60
#define EXT4_EXTENT_MAGIC 0xf30a
#define EXT4_MAX_EXTENT_DEPTH 5
#define EXT4_MAX_WRITTEN_LEN 32768
#define EXT4_XATTR_MAGIC 0xea020000

#define PER_BLOCK (BLOCK_SIZE / sizeof(__le32))
#define INODE_SEED crc32c(sb.checksum_seed, le32($inode.index), le32(inode.i_generation))
#define INODE_HAS(flag) (inode.i_flags & (flag))
/*
 * While Linux converts a file to extents, it builds the tree in an inode without links, and
 * checksums that inode and the tree with the seed of the original file.
 */
#define HAS_OWN_SEED (HAS_CHECKSUMS && (inode.i_links_count || inode.i_dtime || !IS_REGULAR(inode.i_mode)))

enum ext4_inode_flags {
	EXT4_INODE_FLAGS_SECRM = 0x1,
	EXT4_INODE_FLAGS_UNRM = 0x2,
	EXT4_INODE_FLAGS_COMPR = 0x4,
	EXT4_INODE_FLAGS_SYNC = 0x8,
	EXT4_INODE_FLAGS_IMMUTABLE = 0x10,
	EXT4_INODE_FLAGS_APPEND = 0x20,
	EXT4_INODE_FLAGS_NODUMP = 0x40,
	EXT4_INODE_FLAGS_NOATIME = 0x80,
	EXT4_INODE_FLAGS_NOCOMPR = 0x400,
	EXT4_INODE_FLAGS_ENCRYPT = 0x800,
	EXT4_INODE_FLAGS_INDEX = 0x1000,
	EXT4_INODE_FLAGS_IMAGIC = 0x2000,
	EXT4_INODE_FLAGS_JOURNAL_DATA = 0x4000,
	EXT4_INODE_FLAGS_NOTAIL = 0x8000,
	EXT4_INODE_FLAGS_DIRSYNC = 0x10000,
	EXT4_INODE_FLAGS_TOPDIR = 0x20000,
	EXT4_INODE_FLAGS_HUGE_FILE = 0x40000,
	EXT4_INODE_FLAGS_EXTENTS = 0x80000,
	EXT4_INODE_FLAGS_VERITY = 0x100000,
	EXT4_INODE_FLAGS_EA_INODE = 0x200000,
	EXT4_INODE_FLAGS_DAX = 0x2000000,
	EXT4_INODE_FLAGS_INLINE_DATA = 0x10000000,
	EXT4_INODE_FLAGS_PROJINHERIT = 0x20000000,
	EXT4_INODE_FLAGS_CASEFOLD = 0x40000000,
};

/* A later field exists only if the inode is large and i_extra_isize reaches past it. */
#define EXTRA(field, size) \
	OPTIONAL(when=offsetof(struct ext4_inode, field) + size <= EXT4_OLD_INODE_SIZE + self.i_extra_isize)
#define I_BLOCK at=offsetof(struct ext4_inode, i_block), size=EXT4_I_BLOCK_SIZE
#define XATTRS_AT (EXT4_OLD_INODE_SIZE + self.i_extra_isize)

FSSTRUCT(name=inode, size=sb.inode_size) ext4_inode {
	__le16 i_mode;
	__le16 i_uid;
	__le32 i_size_lo;
	__sle32 i_atime;
	__sle32 i_ctime;
	__sle32 i_mtime;
	/* In an orphan, the next inode on the orphan list. */
	__le32 i_dtime;
	__le16 i_gid;
	__le16 i_links_count;
	__le32 i_blocks_lo;
	FLAGS(type=enum ext4_inode_flags)
	__le32 i_flags;
	__le32 i_version;
	/* One of the FIELDs below, a symlink's target, a device number, or the start of inline data. */
	__u8 i_block[EXT4_I_BLOCK_SIZE];
	__le32 i_generation;
	__le32 i_file_acl_lo;
	__le32 i_size_high;
	__le32 i_obso_faddr;
	__le16 i_blocks_high;
	OPTIONAL(when=HAS_INCOMPAT(EXT4_INCOMPAT_64BIT))
	__le16 i_file_acl_high;
	__le16 i_uid_high;
	__le16 i_gid_high;
	__le16 i_checksum_lo;
	__le16 i_reserved;
	__le16 i_extra_isize;
	EXTRA(i_checksum_hi, 2) __le16 i_checksum_hi;
	EXTRA(i_ctime_extra, 4) __le32 i_ctime_extra;
	EXTRA(i_mtime_extra, 4) __le32 i_mtime_extra;
	EXTRA(i_atime_extra, 4) __le32 i_atime_extra;
	EXTRA(i_crtime, 4) __sle32 i_crtime;
	EXTRA(i_crtime_extra, 4) __le32 i_crtime_extra;
	EXTRA(i_version_hi, 4) __le32 i_version_hi;
	EXTRA(i_projid, 4) __le32 i_projid;

	SPLIT(name=uid, lo=i_uid, hi=i_uid_high)
	SPLIT(name=gid, lo=i_gid, hi=i_gid_high)
	SPLIT(name=size, lo=i_size_lo, hi=i_size_high)
	SPLIT(name=blocks, lo=i_blocks_lo, hi=i_blocks_high)
	SPLIT(name=checksum, lo=i_checksum_lo, hi=i_checksum_hi)
	POINTER(aspc=block, type=struct ext4_xattr_block)
	SPLIT(name=file_acl, lo=i_file_acl_lo, hi=i_file_acl_high)

	/* The two lowest bits of the extra word extend the seconds. */
	COMPUTED(name=mtime, type=signed, expr=self.i_mtime + ((self.i_mtime_extra & 3) << 32))
	COMPUTED(name=mtime_ns, expr=self.i_mtime_extra >> 2)
	COMPUTED(name=is_directory, type=bool, expr=IS_DIRECTORY(self.i_mode))
	COMPUTED(name=is_inline, type=bool, expr=INODE_HAS(EXT4_INODE_FLAGS_INLINE_DATA))
	COMPUTED(name=maps_blocks, type=bool,
		 expr=!self.is_inline &&
		      (IS_REGULAR(self.i_mode) || self.is_directory || $self.index == EXT4_BAD_BLOCKS_INODE ||
		       (IS_SYMLINK(self.i_mode) && self.size >= EXT4_I_BLOCK_SIZE)))

	FIELD(name=extent_root, type=struct ext4_extent_node, I_BLOCK,
	      when=self.maps_blocks && INODE_HAS(EXT4_INODE_FLAGS_EXTENTS))
	FIELD(name=indirect_root, type=struct ext4_indirect_root, I_BLOCK,
	      when=self.maps_blocks && !INODE_HAS(EXT4_INODE_FLAGS_EXTENTS))
	FIELD(name=inline_dir, type=struct ext4_inline_dir, I_BLOCK, when=self.is_inline && self.is_directory)
	FIELD(name=xattrs, type=struct ext4_xattr_list, at=XATTRS_AT + 4,
	      when=self.i_extra_isize && le32_at(XATTRS_AT) == EXT4_XATTR_MAGIC)

	CHECK(expr=XATTRS_AT <= $self.size && self.i_extra_isize % 4 == 0,
	      message="i_extra_isize does not fit the inode")
#define IS_RESERVED ($self.index < sb.first_inode && $self.index != EXT4_ROOT_INODE)
	CHECK(expr=HAS_FILE_TYPE(self.i_mode) || (IS_RESERVED && !self.i_mode), message="the mode has no valid file type")
	CHECK(expr=self.is_directory ? !IS_RESERVED : $self.index != EXT4_ROOT_INODE,
	      message="the root is not a directory, or another reserved inode is one")
	CHECK(expr=!IS_SPECIAL(self.i_mode) || !self.size, message="a special file has a non-zero size")
	CHECK(expr=!IS_SPECIAL(self.i_mode) && !IS_SYMLINK(self.i_mode) ||
		   !INODE_HAS(EXT4_INODE_FLAGS_IMMUTABLE | EXT4_INODE_FLAGS_APPEND),
	      message="a symlink or special file is immutable or append-only")
	CHECK(expr=self.is_directory || !INODE_HAS(EXT4_INODE_FLAGS_INDEX | EXT4_INODE_FLAGS_CASEFOLD),
	      message="a non-directory has the index or casefold flag")
	CHECK(expr=self.maps_blocks || !self.i_links_count || !INODE_HAS(EXT4_INODE_FLAGS_EXTENTS),
	      message="it has the extents flag, and no room for extents")
	CHECK(expr=!self.is_inline || !IS_SPECIAL(self.i_mode), message="a special file has inline data")
#define NEEDS(flag, feature) (!INODE_HAS(flag) || (feature))
	CHECK(expr=NEEDS(EXT4_INODE_FLAGS_EXTENTS, HAS_INCOMPAT(EXT4_INCOMPAT_EXTENT)) &&
		   NEEDS(EXT4_INODE_FLAGS_INLINE_DATA, HAS_INCOMPAT(EXT4_INCOMPAT_INLINE_DATA)) &&
		   NEEDS(EXT4_INODE_FLAGS_ENCRYPT, HAS_INCOMPAT(EXT4_INCOMPAT_ENCRYPT)) &&
		   NEEDS(EXT4_INODE_FLAGS_CASEFOLD, HAS_INCOMPAT(EXT4_INCOMPAT_CASEFOLD)) &&
		   NEEDS(EXT4_INODE_FLAGS_EA_INODE, HAS_INCOMPAT(EXT4_INCOMPAT_EA_INODE)) &&
		   NEEDS(EXT4_INODE_FLAGS_VERITY, HAS_RO_COMPAT(EXT4_RO_COMPAT_VERITY)) &&
		   NEEDS(EXT4_INODE_FLAGS_IMAGIC, HAS_COMPAT(EXT4_COMPAT_IMAGIC_INODES)),
	      message="it has a flag whose feature is off")
	CHECK(expr=!self.i_obso_faddr, message="the obsolete fragment address is set")
	CHECK(expr=!self.i_blocks_high || HAS_RO_COMPAT(EXT4_RO_COMPAT_HUGE_FILE),
	      message="its block count needs huge_file")
	CHECK(expr=self.size <= BLOCK_SIZE * (INODE_HAS(EXT4_INODE_FLAGS_EXTENTS | EXT4_INODE_FLAGS_INLINE_DATA) ? 1 << 32 :
			EXT4_DIRECT_BLOCKS + PER_BLOCK * (1 + PER_BLOCK * (1 + PER_BLOCK))) &&
		   (!self.is_directory || !self.i_size_high || HAS_INCOMPAT(EXT4_INCOMPAT_LARGE_DIR)),
	      message="the size exceeds the maximum for this kind of file")
	CHECK(expr=!IS_SYMLINK(self.i_mode) || !self.i_links_count ||
		   (self.size > 0 && self.size <= BLOCK_SIZE &&
		    (self.size >= EXT4_I_BLOCK_SIZE || INODE_HAS(EXT4_INODE_FLAGS_ENCRYPT) ||
		     find(self.i_block, 0) == self.size)),
	      message="the size is not the length of the target")
	CHECKSUM(field=checksum, expr=crc32c(INODE_SEED, WHOLE),
		 when=HAS_OWN_SEED && !is_zero(bytes(0, EXT4_OLD_INODE_SIZE)))
};

/* The i_block of a device. The second word counts only if the first is zero. */
FSSTRUCT() ext4_device_number {
	__le32 narrow;
	__le32 wide;

	COMPUTED(name=major, expr=self.narrow ? self.narrow >> 8 & 0xff : self.wide >> 8 & 0xfff)
	COMPUTED(name=minor, expr=self.narrow ? self.narrow & 0xff : (self.wide & 0xff) | self.wide >> 20 << 8)
};

VECTOR(name=ext4_data_block, type=__u8, size=BLOCK_SIZE, location=IN_VOLUME)

#define EXT4_ORPHAN_MAGIC 0x0b10ca04
#define IS_ORPHAN_FILE ($inode.index == sb.s_orphan_file_inum && HAS_COMPAT(EXT4_COMPAT_ORPHAN_FILE))

FSSTRUCT(unit=container, size=BLOCK_SIZE, location=IN_VOLUME) ext4_orphan_block {
	VECTOR(name=inodes, type=__le32, size=$self.size - 8)

	CHECK(expr=le32_at($self.size - 8) == EXT4_ORPHAN_MAGIC, message="the magic number is wrong")
	CHECKSUM(name=ob_checksum, at=$self.size - 4, type=__le32, when=HAS_CHECKSUMS,
		 expr=crc32c(INODE_SEED, le64($self.id), bytes(0, $self.size - 8)))
};

/* The type of a mapped block depends on the inode that maps it. */
#define CONTENT(first_block, blocks) \
	POINTER(aspc=block, type=struct ext4_dir_block, first=first_block, count=blocks, \
		when=inode.is_directory) \
	POINTER(aspc=block, type=struct ext4_orphan_block, first=first_block, count=blocks, \
		when=IS_ORPHAN_FILE) \
	POINTER(aspc=block, type=ext4_data_block, first=first_block, count=blocks, \
		when=!inode.is_directory && !IS_ORPHAN_FILE)

/* Extent trees */

FSSTRUCT() ext4_extent_header {
	__le16 eh_magic;
	__le16 eh_entries;
	__le16 eh_max;
	__le16 eh_depth;
	__le32 eh_generation;
};

FSSTRUCT() ext4_extent {
	__le32 ee_block;
	__le16 ee_len;
	__le16 ee_start_hi;
	__le32 ee_start_lo;

	COMPUTED(name=is_unwritten, type=bool, expr=self.ee_len > EXT4_MAX_WRITTEN_LEN)
	COMPUTED(name=len, expr=self.ee_len - (self.is_unwritten ? EXT4_MAX_WRITTEN_LEN : 0))
	CONTENT(self.ee_block, self.len)
	SPLIT(name=start, lo=ee_start_lo, hi=ee_start_hi)

	CHECK(expr=self.len > 0, message="the extent is empty")
	CHECK(expr=self.start > sb.s_first_data_block && self.start + self.len <= sb.blocks_count,
	      message="the extent lies outside the file system")
};

FSSTRUCT() ext4_extent_idx {
	__le32 ei_block;
	__le32 ei_leaf_lo;
	__le16 ei_leaf_hi;
	__le16 ei_unused;

	POINTER(aspc=block, type=struct ext4_extent_block, first=self.ei_block)
	SPLIT(name=leaf, lo=ei_leaf_lo, hi=ei_leaf_hi)
};

#define EXTENT_NODE_END(entries) (sizeof(struct ext4_extent_header) + (entries) * sizeof(struct ext4_extent))

FSSTRUCT() ext4_extent_node {
	struct ext4_extent_header header;
	VECTOR(name=indexes, type=struct ext4_extent_idx, count=self.header.eh_entries,
	       when=self.header.eh_depth > 0)
	VECTOR(name=extents, type=struct ext4_extent, count=self.header.eh_entries,
	       when=self.header.eh_depth == 0)

	CHECK(expr=self.header.eh_magic == EXT4_EXTENT_MAGIC, message="the magic number is wrong")
	CHECK(expr=self.header.eh_depth <= EXT4_MAX_EXTENT_DEPTH, message="the tree is too deep")
	CHECK(expr=self.header.eh_entries <= self.header.eh_max &&
		   EXTENT_NODE_END(self.header.eh_max) <= $self.size,
	      message="the entries do not fit the node")
	CHECK(expr=EXTENT_NODE_END(self.header.eh_max + 3) > $self.size, message="eh_max is too small for the node")
	CHECK(expr=self.header.eh_entries > 0 || self.header.eh_depth == 0, message="an index is empty")
};

FSSTRUCT(unit=container, size=BLOCK_SIZE, location=IN_VOLUME) ext4_extent_block {
	FIELD(name=tree, type=struct ext4_extent_node)

#define EXTENT_TAIL_AT EXTENT_NODE_END(le32_at(offsetof(struct ext4_extent_header, eh_max)) & 0xffff)
	CHECKSUM(name=et_checksum, at=EXTENT_TAIL_AT, type=__le32, when=HAS_OWN_SEED,
		 expr=crc32c(INODE_SEED, bytes(0, EXTENT_TAIL_AT)))
};

/* Indirect blocks */

FSSTRUCT() ext4_indirect_root {
	CONTENT(0, 1)
	__le32 direct[EXT4_DIRECT_BLOCKS];
	POINTER(aspc=block, type=struct ext4_single_indirect, first=EXT4_DIRECT_BLOCKS)
	__le32 single;
	POINTER(aspc=block, type=struct ext4_double_indirect, first=EXT4_DIRECT_BLOCKS + PER_BLOCK)
	__le32 twice;
	POINTER(aspc=block, type=struct ext4_triple_indirect,
		first=EXT4_DIRECT_BLOCKS + PER_BLOCK + PER_BLOCK * PER_BLOCK)
	__le32 thrice;
};

FSSTRUCT(unit=container, size=BLOCK_SIZE, location=IN_VOLUME) ext4_single_indirect {
	CONTENT($self.index, 1)
	VECTOR(name=blocks, type=__le32, size=$self.size)
};

FSSTRUCT(unit=container, size=BLOCK_SIZE, location=IN_VOLUME) ext4_double_indirect {
	/* The resize inode lists the reserved descriptor blocks here, which are not its own. */
	POINTER(aspc=block, type=struct ext4_single_indirect, first=$self.index, stride=PER_BLOCK,
		when=$inode.index != EXT4_RESIZE_INODE)
	VECTOR(name=blocks, type=__le32, size=$self.size)
};

FSSTRUCT(unit=container, size=BLOCK_SIZE, location=IN_VOLUME) ext4_triple_indirect {
	POINTER(aspc=block, type=struct ext4_double_indirect, first=$self.index,
		stride=PER_BLOCK * PER_BLOCK)
	VECTOR(name=blocks, type=__le32, size=$self.size)
};

/* Directories */

enum ext4_file_type {
	EXT4_FILE_TYPE_UNKNOWN,
	EXT4_FILE_TYPE_REGULAR,
	EXT4_FILE_TYPE_DIRECTORY,
	EXT4_FILE_TYPE_CHAR_DEVICE,
	EXT4_FILE_TYPE_BLOCK_DEVICE,
	EXT4_FILE_TYPE_FIFO,
	EXT4_FILE_TYPE_SOCKET,
	EXT4_FILE_TYPE_SYMLINK,
	EXT4_FILE_TYPE_CHECKSUM = 0xde,
};

#define EXT4_DIR_TAIL_SIZE 12

/* A length of 64 KiB does not fit rec_len. */
#define ENTRY_SIZE (BLOCK_SIZE == 65536 && (self.rec_len == 0 || self.rec_len == 65535) ? 65536 : self.rec_len)

FSSTRUCT(size=ENTRY_SIZE) ext4_dir_entry {
	/* Zero in free space, and in the entries that hide an index or a checksum from older kernels. */
	__le32 inode;
	__le16 rec_len;
	__u8 name_len;
	ENUM(type=enum ext4_file_type)
	__u8 file_type;
	VECTOR(name=name, type=char, count=self.name_len, when=self.inode)

	CHECK(expr=$self.size >= 12 && $self.size % 4 == 0, message="rec_len is impossible")
	CHECK(expr=!self.inode || self.name_len > 0, message="the name is empty")
	CHECK(expr=!self.inode || INODE_HAS(EXT4_INODE_FLAGS_ENCRYPT) ||
		   (find(self.name, 0) == self.name_len && find(self.name, SLASH) == self.name_len),
	      message="the name contains a NUL or a slash")
	CHECK(expr=!self.inode || self.inode == EXT4_ROOT_INODE ||
		   (self.inode >= sb.first_inode && self.inode <= sb.s_inodes_count),
	      message="the inode number is invalid")
	CHECK(expr=!self.inode || self.file_type <= (HAS_INCOMPAT(EXT4_INCOMPAT_FILETYPE) ? EXT4_FILE_TYPE_SYMLINK : 0),
	      message="the file type is impossible")
	/* The `..` of an indexed directory hides the index, and so reaches the end. */
	CHECK(expr=!HAS_CHECKSUMS || !self.inode || self.name == ".." || inode.is_inline ||
		   $self.offset + $self.size <= BLOCK_SIZE - EXT4_DIR_TAIL_SIZE,
	      message="the entry covers the block's checksum")
};

/* Entries in the value of the system.data attribute continue an inline directory. */
FSSTRUCT() ext4_dir_entries {
	VECTOR(name=entries, type=struct ext4_dir_entry, size=$self.size)
};

FSSTRUCT() ext4_inline_dir {
	__le32 parent;
	FIELD(name=list, type=struct ext4_dir_entries)
};

/* Every directory block, even one of a hash index, can be read as a list of entries. */
FSSTRUCT(unit=container, size=BLOCK_SIZE, location=IN_VOLUME) ext4_dir_block {
	FIELD(name=list, type=struct ext4_dir_entries)
};

/* The first entry keeps the limit and the count in place of a hash. */
FSSTRUCT() ext4_dx_entry {
	__le32 hash;
	__le32 block;
};

enum ext4_hash_version {
	EXT4_HASH_VERSION_LEGACY = 0,
	EXT4_HASH_VERSION_HALF_MD4 = 1,
	EXT4_HASH_VERSION_TEA = 2,
	EXT4_HASH_VERSION_SIPHASH = 6,
};

#define DX_LIMIT(start) ((BLOCK_SIZE - (start)) / 8 - (HAS_CHECKSUMS ? 1 : 0))

#define DX_INDEX(start) \
	__le16 limit, count; \
	__le32 first_block; \
	VECTOR(name=index, type=struct ext4_dx_entry, count=self.count - 1) \
	CHECK(expr=self.count > 0 && self.count <= self.limit, message="the index overruns its limit") \
	CHECK(expr=self.limit == DX_LIMIT(start), message="the index limit does not match the block size") \
	CHECKSUM(name=dt_checksum, at=start + 8 * self.limit + 4, type=__le32, when=HAS_CHECKSUMS, \
		 expr=crc32c(INODE_SEED, bytes(0, start + 8 * self.count), \
			     bytes(start + 8 * self.limit, start + 8 * self.limit + 8)))

FSSTRUCT(base=struct ext4_dir_block, when=INODE_HAS(EXT4_INODE_FLAGS_INDEX) && $self.index == 0)
ext4_dx_root {
	__u8 dots[24];
	__le32 reserved_zero;
	ENUM(type=enum ext4_hash_version)
	__u8 hash_version;
	__u8 info_length;
	__u8 indirect_levels;
	__u8 unused_flags;
	DX_INDEX(offsetof(struct ext4_dx_root, limit))

	CHECK(expr=!self.reserved_zero && self.info_length == 8 && !(self.unused_flags & 1),
	      message="the htree root has an unknown format")
	CHECK(expr=INODE_HAS(EXT4_INODE_FLAGS_ENCRYPT) && INODE_HAS(EXT4_INODE_FLAGS_CASEFOLD) ?
		   self.hash_version == EXT4_HASH_VERSION_SIPHASH : self.hash_version <= EXT4_HASH_VERSION_TEA,
	      message="the hash version is invalid for this directory")
	CHECK(expr=self.indirect_levels <= (HAS_INCOMPAT(EXT4_INCOMPAT_LARGE_DIR) ? 2 : 1),
	      message="the index is too deep")
};

/*
 * An index node has one free entry that spans the block. Without checksums, so does an emptied
 * leaf, but a leaf has no limit.
 */
FSSTRUCT(base=struct ext4_dir_block,
	 when=INODE_HAS(EXT4_INODE_FLAGS_INDEX) && le32_at(0) == 0 && le32_at(4) == MIN(BLOCK_SIZE, 65535) &&
	      (HAS_CHECKSUMS || (le32_at(8) & 0xffff) == DX_LIMIT(8)))
ext4_dx_node {
	__u8 free_entry[8];
	DX_INDEX(offsetof(struct ext4_dx_node, limit))
};

FSSTRUCT(base=struct ext4_dir_block, when=HAS_CHECKSUMS) ext4_dir_leaf {
	CHECK(expr=le32_at($self.size - EXT4_DIR_TAIL_SIZE) == 0 &&
		   le32_at($self.size - 8) == (EXT4_FILE_TYPE_CHECKSUM << 24 | EXT4_DIR_TAIL_SIZE),
	      message="the block has no checksum tail")
	CHECKSUM(name=det_checksum, at=$self.size - 4, type=__le32,
		 expr=crc32c(INODE_SEED, bytes(0, $self.size - EXT4_DIR_TAIL_SIZE)))
};

/* Extended attributes */

enum ext4_xattr_index {
	EXT4_XATTR_INDEX_USER = 1,
	EXT4_XATTR_INDEX_POSIX_ACL_ACCESS = 2,
	EXT4_XATTR_INDEX_POSIX_ACL_DEFAULT = 3,
	EXT4_XATTR_INDEX_TRUSTED = 4,
	EXT4_XATTR_INDEX_SECURITY = 6,
	EXT4_XATTR_INDEX_SYSTEM = 7,
	EXT4_XATTR_INDEX_RICHACL = 8,
	EXT4_XATTR_INDEX_ENCRYPTION = 9,
	EXT4_XATTR_INDEX_HURD = 10,
};

/* Inodes with the same attributes share one block. */
FSSTRUCT(unit=container, size=BLOCK_SIZE, location=IN_VOLUME) ext4_xattr_block {
	__le32 h_magic;
	__le32 h_refcount;
	__le32 h_blocks;
	__le32 h_hash;
	__le32 h_checksum;
	__le32 h_reserved[3];
	FIELD(name=xattrs, type=struct ext4_xattr_list)

	CHECK(expr=self.h_magic == EXT4_XATTR_MAGIC && self.h_blocks == 1, message="the magic number is wrong")
	CHECKSUM(field=h_checksum, when=HAS_CHECKSUMS, expr=crc32c(sb.checksum_seed, le64($self.id), WHOLE))
};

FSSTRUCT(name=xattrs) ext4_xattr_list {
	VECTOR(name=entries, type=struct ext4_xattr_entry, until=le32_at(0) == 0)
};

FSSTRUCT() ext4_xattr_value {
	VECTOR(name=content, type=__u8, size=$self.size)
};

/* In a block, offsets count from its start. In an inode they count from the first entry. */
#define XATTR_VALUE_AT \
	(self.e_value_offs + ($xattrs.offset == sizeof(struct ext4_xattr_block) ? 0 : $xattrs.offset))

FSSTRUCT(size=ROUND_UP(sizeof(struct ext4_xattr_entry) + self.e_name_len, 4)) ext4_xattr_entry {
	__u8 e_name_len;
	ENUM(type=enum ext4_xattr_index)
	__u8 e_name_index;
	__le16 e_value_offs;
	/* With ea_inode, a large value is the content of this inode. */
	__le32 e_value_inum;
	__le32 e_value_size;
	__le32 e_hash;
	VECTOR(name=e_name, type=char, count=self.e_name_len)
	FIELD(name=value, type=struct ext4_xattr_value, expr=XATTR_VALUE_AT, size=self.e_value_size,
	      when=self.e_value_size && !self.e_value_inum)

	CHECK(expr=!self.e_value_size || self.e_value_inum ||
		   XATTR_VALUE_AT + self.e_value_size <= $xattrs.offset + $xattrs.size,
	      message="the value lies outside its inode or block")
	CHECK(expr=!self.e_value_inum || HAS_INCOMPAT(EXT4_INCOMPAT_EA_INODE),
	      message="a value in an inode needs ea_inode")
};
