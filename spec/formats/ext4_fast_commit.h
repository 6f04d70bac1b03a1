/* Ext4: the records that fsync may write at the end of the journal. A part of ext4.h. */
#pragma once

enum ext4_fast_tag {
	EXT4_FAST_TAG_ADD_RANGE = 1,
	EXT4_FAST_TAG_DEL_RANGE,
	EXT4_FAST_TAG_CREATE,
	EXT4_FAST_TAG_LINK,
	EXT4_FAST_TAG_UNLINK,
	EXT4_FAST_TAG_INODE,
	EXT4_FAST_TAG_PAD,
	EXT4_FAST_TAG_TAIL,
	EXT4_FAST_TAG_HEAD,
};

FSSTRUCT(size=sizeof(struct ext4_fast_record) + self.fc_len) ext4_fast_record {
	ENUM(type=enum ext4_fast_tag)
	__le16 fc_tag;
	__le16 fc_len;

	CHECK(expr=self.fc_tag >= EXT4_FAST_TAG_ADD_RANGE && self.fc_tag <= EXT4_FAST_TAG_HEAD,
	      message="the tag is unknown")
};

#define FAST_RECORD(condition) FSSTRUCT(base=struct ext4_fast_record, when=condition)
#define NAMES_INODE(number) \
	CHECK(expr=number >= EXT4_ROOT_INODE && number <= sb.s_inodes_count, message="the inode number is invalid")

FAST_RECORD(self.fc_tag == EXT4_FAST_TAG_ADD_RANGE) ext4_fast_add_range {
	__le32 fc_ino;
	__le32 ee_block;
	__le16 ee_len;
	__le16 ee_start_hi;
	__le32 ee_start_lo;

	SPLIT(name=start, lo=ee_start_lo, hi=ee_start_hi)
	NAMES_INODE(self.fc_ino)
	CHECK(expr=self.fc_len == 16 && self.ee_len > 0 && self.start > sb.s_first_data_block &&
		   self.start + (self.ee_len - 1) % EXT4_MAX_WRITTEN_LEN < sb.blocks_count,
	      message="the extent lies outside the file system")
};

FAST_RECORD(self.fc_tag == EXT4_FAST_TAG_DEL_RANGE) ext4_fast_del_range {
	__le32 fc_ino;
	__le32 fc_lblk;
	__le32 fc_blocks;

	NAMES_INODE(self.fc_ino)
	CHECK(expr=self.fc_len == 12, message="the record's length is wrong")
};

FAST_RECORD(self.fc_tag >= EXT4_FAST_TAG_CREATE && self.fc_tag <= EXT4_FAST_TAG_UNLINK) ext4_fast_entry {
	__le32 fc_parent_ino;
	__le32 fc_ino;
	VECTOR(name=fc_dname, type=char, count=self.fc_len - 8)

	NAMES_INODE(self.fc_parent_ino)
	NAMES_INODE(self.fc_ino)
	CHECK(expr=self.fc_len > 8 && self.fc_len <= 8 + 255, message="the name's length is impossible")
};

FAST_RECORD(self.fc_tag == EXT4_FAST_TAG_INODE) ext4_fast_inode {
	__le32 fc_ino;
	VECTOR(name=fc_raw_inode, type=__u8, count=self.fc_len - 4)

	NAMES_INODE(self.fc_ino)
	CHECK(expr=self.fc_len >= 4 + EXT4_OLD_INODE_SIZE && self.fc_len <= 4 + sb.inode_size,
	      message="the inode's length is impossible")
};

/* Ends a fast commit and its block. The checksum covers everything since the previous tail. */
FAST_RECORD(self.fc_tag == EXT4_FAST_TAG_TAIL) ext4_fast_tail {
	__le32 fc_tid;
	__le32 fc_crc;

	/* The offset in the block at which the checksummed bytes end. */
	COMPUTED(name=summed_end,
		 expr=$self.offset + sizeof(struct ext4_fast_record) + offsetof(struct ext4_fast_tail, fc_crc))
};

FSSTRUCT(unit=container, size=BLOCK_SIZE) ext4_fast_block {
	VECTOR(name=records, type=struct ext4_fast_record, size=$self.size,
	       sentinel=self.fc_tag == EXT4_FAST_TAG_TAIL || self.fc_tag == EXT4_FAST_TAG_PAD)
};
