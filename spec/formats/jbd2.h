/*
 * The journal of Ext3 and Ext4. All of it is big-endian.
 *
 * After the superblock comes a circular log. A transaction is any number of descriptor blocks,
 * each followed by the copies that it lists, and revoke blocks. A commit block ends it.
 */
#pragma once

#include "common.h"

#define JBD2_MAGIC 0xc03b3998
#define JBD2_CRC32C 4
#define JBD2_DEFAULT_FAST_COMMIT_BLOCKS 256

/* Blocks of the journal, counted from its superblock. */
ADDRSPACE(name=log, size=jsb.s_blocksize)

enum jbd2_block_type {
	JBD2_BLOCK_TYPE_DESCRIPTOR = 1,
	JBD2_BLOCK_TYPE_COMMIT = 2,
	JBD2_BLOCK_TYPE_SUPERBLOCK_V1 = 3,
	JBD2_BLOCK_TYPE_SUPERBLOCK_V2 = 4,
	JBD2_BLOCK_TYPE_REVOKE = 5,
};

enum jbd2_compat {
	JBD2_COMPAT_CHECKSUM = 0x1,
};

enum jbd2_incompat {
	JBD2_INCOMPAT_REVOKE = 0x1,
	JBD2_INCOMPAT_64BIT = 0x2,
	JBD2_INCOMPAT_ASYNC_COMMIT = 0x4,
	JBD2_INCOMPAT_CHECKSUM_V2 = 0x8,
	JBD2_INCOMPAT_CHECKSUM_V3 = 0x10,
	JBD2_INCOMPAT_FAST_COMMIT = 0x20,
};

enum jbd2_tag_flags {
	/* The block starts with the magic number, which is zeroed in its copy. */
	JBD2_TAG_FLAGS_ESCAPE = 0x1,
	JBD2_TAG_FLAGS_SAME_UUID = 0x2,
	JBD2_TAG_FLAGS_DELETED = 0x4,
	JBD2_TAG_FLAGS_LAST = 0x8,
};

#define JBD2_HAS(feature) (jsb.s_feature_incompat & (feature))
#define JBD2_TAIL_SIZE (jsb.has_checksums ? 4 : 0)
#define JBD2_WRAP(block) (jsb.s_first + ((block) - jsb.s_first) % (jsb.log_end - jsb.s_first))

FSSTRUCT() jbd2_header {
	__be32 h_magic;
	ENUM(type=enum jbd2_block_type)
	__be32 h_blocktype;
	__be32 h_sequence;

	CHECK(expr=self.h_magic == JBD2_MAGIC, message="the magic number is wrong")
};

FSSTRUCT(name=jsb, unit=container) jbd2_superblock {
	struct jbd2_header s_header;
	__be32 s_blocksize;
	__be32 s_maxlen;
	__be32 s_first;
	/* The oldest transaction that is still needed, and its first block. Zero: there is none. */
	__be32 s_sequence;
	POINTER(aspc=log, type=struct jbd2_block)
	__be32 s_start;
	__be32 s_errno;

	COMPUTED(name=is_v2, type=bool, expr=self.s_header.h_blocktype == JBD2_BLOCK_TYPE_SUPERBLOCK_V2)
	OPTIONAL(when=self.is_v2) FLAGS(type=enum jbd2_compat)
	__be32 s_feature_compat;
	OPTIONAL(when=self.is_v2) FLAGS(type=enum jbd2_incompat)
	__be32 s_feature_incompat;
	__be32 s_feature_ro_compat;
	__u8 s_uuid[16];
	__be32 s_nr_users;
	__be32 s_dynsuper;
	__be32 s_max_transaction;
	__be32 s_max_trans_data;
	__u8 s_checksum_type;
	__u8 s_padding2[3];
	__be32 s_num_fc_blks;
	__be32 s_head;
	__u8 s_padding[160];
	__be32 s_checksum;
	__u8 s_users[768];

	COMPUTED(name=has_checksums, type=bool,
		 expr=JBD2_HAS(JBD2_INCOMPAT_CHECKSUM_V2 | JBD2_INCOMPAT_CHECKSUM_V3))
	COMPUTED(name=checksum_seed, expr=crc32c(~0, self.s_uuid))
	/* Fast commits use the end of the journal. */
	COMPUTED(name=log_end,
		 expr=self.s_maxlen - (!JBD2_HAS(JBD2_INCOMPAT_FAST_COMMIT) ? 0 :
				       self.s_num_fc_blks ? self.s_num_fc_blks :
				       JBD2_DEFAULT_FAST_COMMIT_BLOCKS))
	COMPUTED(name=tag_size,
		 expr=JBD2_HAS(JBD2_INCOMPAT_CHECKSUM_V3) ? 16 :
		      8 + (JBD2_HAS(JBD2_INCOMPAT_64BIT) ? 4 : 0) +
			  (JBD2_HAS(JBD2_INCOMPAT_CHECKSUM_V2) ? 2 : 0))

	POINTER(name=log, aspc=log, type=struct jbd2_block, expr=self.s_first,
		count=self.log_end - self.s_first, when=self.s_start)

	CHECK(expr=self.s_header.h_magic == JBD2_MAGIC &&
		   (self.is_v2 || self.s_header.h_blocktype == JBD2_BLOCK_TYPE_SUPERBLOCK_V1),
	      message="it is not a journal superblock")
	CHECK(expr=self.s_first > 0 && self.s_first < self.log_end && self.log_end <= self.s_maxlen,
	      message="the log's bounds are invalid")
	CHECK(expr=!self.s_start || (self.s_start >= self.s_first && self.s_start < self.log_end),
	      message="the log starts outside the journal")
	CHECK(expr=!self.has_checksums || self.s_checksum_type == JBD2_CRC32C, message="the checksum is of an unknown type")
	CHECKSUM(field=s_checksum, when=self.has_checksums, expr=crc32c(~0, WHOLE))
};

FSSTRUCT(name=jb, unit=container, size=jsb.s_blocksize,
	 location=$self.id >= jsb.s_first && $self.id < jsb.log_end) jbd2_block {
	struct jbd2_header header;
};

/*
 * Version 3 widens the flags to 32 bits. Their upper half, where older tags have a checksum, is zero.
 *
 * A journal that aborts in mid-commit writes a descriptor with no last tag. The zeros after its tags
 * then read as tags with a UUID each, and recovery lets the last UUID run past the block.
 */
FSSTRUCT(name=tag,
	 size=MIN($self.size, jsb.tag_size + (self.t_flags & JBD2_TAG_FLAGS_SAME_UUID ? 0 : 16))) jbd2_tag {
	__be32 t_blocknr;
	OPTIONAL(when=JBD2_HAS(JBD2_INCOMPAT_CHECKSUM_V2))
	__be16 t_checksum_v2;
	FLAGS(type=enum jbd2_tag_flags)
	__be16 t_flags;
	OPTIONAL(when=JBD2_HAS(JBD2_INCOMPAT_64BIT))
	__be32 t_blocknr_high;
	OPTIONAL(when=JBD2_HAS(JBD2_INCOMPAT_CHECKSUM_V3))
	__be32 t_checksum_v3;

	SPLIT(name=block, lo=t_blocknr, hi=t_blocknr_high)
	POINTER(name=copy, aspc=log, type=struct jbd2_copy, expr=JBD2_WRAP($jb.id + 1 + $self.index))
};

/* The log's copy of a block of the file system. */
FSSTRUCT(unit=container, size=jsb.s_blocksize) jbd2_copy {
	VECTOR(name=content, type=__u8, size=$self.size)

#define JBD2_COPY_CHECKSUM crc32c(jsb.checksum_seed, be32(jb.header.h_sequence), WHOLE)
	CHECKSUM(name=t_checksum_v2, stored=tag.t_checksum_v2,
		 when=JBD2_HAS(JBD2_INCOMPAT_CHECKSUM_V2), expr=JBD2_COPY_CHECKSUM & 0xffff)
	CHECKSUM(name=t_checksum_v3, stored=tag.t_checksum_v3,
		 when=JBD2_HAS(JBD2_INCOMPAT_CHECKSUM_V3), expr=JBD2_COPY_CHECKSUM)
};

#define JBD2_TAIL_CHECKSUM \
	CHECKSUM(at=$self.size - 4, type=__be32, when=jsb.has_checksums, \
		 expr=crc32c(jsb.checksum_seed, WHOLE))

FSSTRUCT(base=struct jbd2_block, when=self.header.h_blocktype == JBD2_BLOCK_TYPE_DESCRIPTOR)
jbd2_descriptor {
	VECTOR(name=tags, type=struct jbd2_tag,
	       size=$self.size - sizeof(struct jbd2_header) - JBD2_TAIL_SIZE,
	       sentinel=self.t_flags & JBD2_TAG_FLAGS_LAST, until=$self.size < jsb.tag_size)
	JBD2_TAIL_CHECKSUM
};

FSSTRUCT(base=struct jbd2_block, when=self.header.h_blocktype == JBD2_BLOCK_TYPE_REVOKE)
jbd2_revoke {
	/* The bytes in use, from the start of the block. */
	__be32 r_count;

#define JBD2_REVOKED_SIZE (self.r_count - sizeof(struct jbd2_header) - sizeof(struct jbd2_revoke))
	VECTOR(name=blocks32, type=__be32, size=JBD2_REVOKED_SIZE, when=!JBD2_HAS(JBD2_INCOMPAT_64BIT))
	VECTOR(name=blocks64, type=__be64, size=JBD2_REVOKED_SIZE, when=JBD2_HAS(JBD2_INCOMPAT_64BIT))

	CHECK(expr=self.r_count <= $self.size - JBD2_TAIL_SIZE, message="the records overrun the block")
	JBD2_TAIL_CHECKSUM
};

FSSTRUCT(base=struct jbd2_block, when=self.header.h_blocktype == JBD2_BLOCK_TYPE_COMMIT)
jbd2_commit {
	__u8 h_chksum_type;
	__u8 h_chksum_size;
	__u8 h_padding[2];
	/* Version 1: a CRC of the descriptors and copies. Later versions: of this block. */
	__be32 h_chksum;
	__u8 h_chksum_unused[28];
	__be64 h_commit_sec;
	__be32 h_commit_nsec;

	CHECKSUM(field=h_chksum, when=jsb.has_checksums, expr=crc32c(jsb.checksum_seed, WHOLE))
};
