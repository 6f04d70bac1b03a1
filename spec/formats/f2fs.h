/*
 * F2FS: the superblock, the checkpoint pack, and the tables that a checkpoint selects.
 *
 * `$self.index` is a node id in the NAT, a segment number in the SIT and the SSA, and the first
 * logical block in whatever an inode maps. Features have the names that f2fs-tools prints.
 */
#pragma once

#include "common.h"

#define F2FS_MAGIC 0xf2f52010
#define F2FS_LOG_BLOCK_SIZE 12
#define F2FS_BLOCK_SIZE 4096
#define F2FS_SEGMENT_BLOCKS 512
#define F2FS_PACKS 2
#define F2FS_LOGS 6
#define F2FS_DATA_LOGS 3
/* The ids below the root's are reserved and have no node, though the NAT has entries for them. */
#define F2FS_ROOT_INODE 3

/* Special addresses: the start of a compressed cluster, and a block that is only reserved. */
#define F2FS_COMPRESS_ADDR 0xfffffffe
#define F2FS_NEW_ADDR 0xffffffff

#define F2FS_NATS_PER_BLOCK 455
#define F2FS_SITS_PER_BLOCK 55
#define F2FS_SIT_LOG_SHIFT 10

#define HAS_FEATURE(flag) (sb.feature & (flag))
#define IS_IN_MAIN(block) ((block) >= sb.main_blkaddr && (block) < sb.main_end)
#define IS_NODE_ID(nid) ((nid) >= F2FS_ROOT_INODE && (nid) < sb.node_ids)
#define BLOCK unit=container, size=F2FS_BLOCK_SIZE

ADDRSPACE(name=block, size=F2FS_BLOCK_SIZE, markers=F2FS_COMPRESS_ADDR)
/* The blocks of the newer of the two valid packs. The older pack is not part of the state. */
ADDRSPACE(name=pack, size=F2FS_BLOCK_SIZE)
/* The blocks of a table, each in the copy that the checkpoint's version bitmap selects. */
ADDRSPACE(name=nat, size=F2FS_BLOCK_SIZE)
ADDRSPACE(name=sit, size=F2FS_BLOCK_SIZE)
/* Blocks by node id, through the NAT and its journal. */
ADDRSPACE(name=node, size=F2FS_BLOCK_SIZE)
/* Like `node`, but an id that is free or not an inode's is a hole. */
ADDRSPACE(name=inode, size=F2FS_BLOCK_SIZE)

enum f2fs_feature {
	F2FS_FEATURE_ENCRYPT = 0x1,
	F2FS_FEATURE_BLKZONED = 0x2,
	F2FS_FEATURE_ATOMIC_WRITE = 0x4,
	F2FS_FEATURE_EXTRA_ATTR = 0x8,
	F2FS_FEATURE_PROJECT_QUOTA = 0x10,
	F2FS_FEATURE_INODE_CHECKSUM = 0x20,
	F2FS_FEATURE_FLEXIBLE_INLINE_XATTR = 0x40,
	F2FS_FEATURE_QUOTA_INO = 0x80,
	F2FS_FEATURE_INODE_CRTIME = 0x100,
	F2FS_FEATURE_LOST_FOUND = 0x200,
	F2FS_FEATURE_VERITY = 0x400,
	F2FS_FEATURE_SB_CHECKSUM = 0x800,
	F2FS_FEATURE_CASEFOLD = 0x1000,
	F2FS_FEATURE_COMPRESSION = 0x2000,
	F2FS_FEATURE_RO = 0x4000,
	/* A file represents the whole of an additional device. */
	F2FS_FEATURE_DEVICE_ALIAS = 0x8000,
	/* Summaries take 4 KiB whatever the block size, so with blocks of 4 KiB nothing changes. */
	F2FS_FEATURE_PACKED_SSA = 0x10000,
};

FSSTRUCT() f2fs_device {
	char path[64];
	__le32 total_segments;
};

FSSTRUCT() f2fs_extension {
	char text[8];
};

#define AREA_END(start, segments) (self.start + self.segments * F2FS_SEGMENT_BLOCKS)

/* A second copy follows one block later. */
FSSUPER(name=sb, location=1024) f2fs_super_block {
	__le32 magic;
	__le16 major_ver;
	__le16 minor_ver;
	__le32 log_sectorsize;
	__le32 log_sectors_per_block;
	__le32 log_blocksize;
	__le32 log_blocks_per_seg;
	__le32 segs_per_sec;
	__le32 secs_per_zone;
	__le32 checksum_offset;
	__le64 block_count;
	__le32 section_count;
	__le32 segment_count;
	__le32 segment_count_ckpt;
	__le32 segment_count_sit;
	__le32 segment_count_nat;
	__le32 segment_count_ssa;
	__le32 segment_count_main;
	__le32 segment0_blkaddr;
	__le32 cp_blkaddr;
	__le32 sit_blkaddr;
	__le32 nat_blkaddr;
	/* A read-only file system has no summaries. */
	POINTER(aspc=block, type=struct f2fs_summary_block, count=self.segment_count_main,
		when=self.segment_count_ssa)
	__le32 ssa_blkaddr;
	__le32 main_blkaddr;
	__le32 root_ino;
	__le32 node_ino;
	__le32 meta_ino;
	__u8 uuid[16];
	/* In UTF-16. */
	__le16 volume_name[512];
	__le32 extension_count;
	struct f2fs_extension extension_list[64];
	/* The blocks that the version bitmaps take beyond the checkpoint's own. */
	__le32 cp_payload;
	char version[256];
	char init_version[256];
	FLAGS(type=enum f2fs_feature)
	__le32 feature;
	__u8 encryption_level;
	__u8 encrypt_pw_salt[16];
	struct f2fs_device devs[8];
	__le32 qf_ino[3];
	__u8 hot_ext_count;
	__le16 s_encoding;
	__le16 s_encoding_flags;
	__u8 s_stop_reason[32];
	__u8 s_errors[16];
	__u8 reserved[258];
	__le32 crc;

	COMPUTED(name=main_end, expr=AREA_END(main_blkaddr, segment_count_main))
	/* The size of one copy of each table. */
	COMPUTED(name=nat_blocks, expr=self.segment_count_nat / 2 * F2FS_SEGMENT_BLOCKS)
	COMPUTED(name=sit_blocks, expr=self.segment_count_sit / 2 * F2FS_SEGMENT_BLOCKS)
	COMPUTED(name=sit_blocks_in_use, expr=DIV_ROUND_UP(self.segment_count_main, F2FS_SITS_PER_BLOCK))
	COMPUTED(name=node_ids, expr=self.nat_blocks * F2FS_NATS_PER_BLOCK)

	POINTER(name=checkpoint, aspc=pack, type=struct f2fs_checkpoint, expr=0)
	POINTER(name=nat, aspc=nat, type=f2fs_nat_block, expr=0, count=self.nat_blocks,
		stride=F2FS_NATS_PER_BLOCK)
	POINTER(name=sit, aspc=sit, type=f2fs_sit_block, expr=0, count=self.sit_blocks_in_use,
		stride=F2FS_SITS_PER_BLOCK)
	POINTER(name=inodes, aspc=inode, type=struct f2fs_inode, expr=F2FS_ROOT_INODE,
		first=F2FS_ROOT_INODE, count=self.node_ids - F2FS_ROOT_INODE)

	CHECK(expr=self.magic == F2FS_MAGIC, message="the magic number is wrong")
	CHECK(expr=self.log_blocksize == F2FS_LOG_BLOCK_SIZE && self.log_sectorsize >= 9 &&
		   self.log_sectorsize + self.log_sectors_per_block == self.log_blocksize,
	      message="the sizes of a sector and a block are impossible")
	CHECK(expr=1 << self.log_blocks_per_seg == F2FS_SEGMENT_BLOCKS,
	      message="a segment does not have 512 blocks")
	CHECK(expr=self.section_count > 0 && self.segs_per_sec > 0 &&
		   self.section_count * self.segs_per_sec == self.segment_count_main,
	      message="the section count does not match the main area")
	CHECK(expr=self.secs_per_zone > 0 && self.secs_per_zone <= self.section_count,
	      message="the size of a zone is impossible")
	CHECK(expr=self.cp_blkaddr >= 2 && self.cp_blkaddr == self.segment0_blkaddr &&
		   AREA_END(cp_blkaddr, segment_count_ckpt) == self.sit_blkaddr &&
		   AREA_END(sit_blkaddr, segment_count_sit) == self.nat_blkaddr &&
		   AREA_END(nat_blkaddr, segment_count_nat) == self.ssa_blkaddr &&
		   AREA_END(ssa_blkaddr, segment_count_ssa) == self.main_blkaddr,
	      message="the areas do not follow each other")
	CHECK(expr=self.main_end <= AREA_END(segment0_blkaddr, segment_count) &&
		   self.main_end <= self.block_count && self.main_end <= 1ULL << 32 &&
		   self.segment_count * F2FS_SEGMENT_BLOCKS <= self.block_count,
	      message="the main area ends beyond the file system")
	CHECK(expr=self.segment_count_ckpt >= F2FS_PACKS && self.nat_blocks > 0 &&
		   self.node_ids <= 1ULL << 32 && self.sit_blocks >= self.sit_blocks_in_use &&
		   (self.segment_count_ssa * F2FS_SEGMENT_BLOCKS >= self.segment_count_main ||
		    HAS_FEATURE(F2FS_FEATURE_RO)),
	      message="an area does not have the size that its table needs")
	CHECK(expr=self.cp_payload + F2FS_PACKS + F2FS_LOGS < F2FS_SEGMENT_BLOCKS,
	      message="a checkpoint pack does not fit its segment")
	CHECK(expr=self.node_ino == 1 && self.meta_ino == 2 && self.root_ino == F2FS_ROOT_INODE,
	      message="the reserved inodes have the wrong numbers")
	CHECK(expr=self.extension_count + self.hot_ext_count <= 64, message="there are too many extensions")
	CHECK(expr=!HAS_FEATURE(F2FS_FEATURE_SB_CHECKSUM) ||
		   self.checksum_offset == offsetof(struct f2fs_super_block, crc),
	      message="checksum_offset is wrong")
	CHECKSUM(field=crc, when=HAS_FEATURE(F2FS_FEATURE_SB_CHECKSUM),
		 expr=crc32(F2FS_MAGIC, bytes(0, offsetof(struct f2fs_super_block, crc))))
};

/* The node address table (NAT) */

/* An entry that the journal overrides may be stale, and may even point beyond a shrunk volume. */
FSSTRUCT() f2fs_nat_entry {
	__u8 version;
	__le32 ino;
	/* Zero if the id is free. */
	__le32 block_addr;

	/* The two reserved ids have the address 1. */
	COMPUTED(name=is_in_use, type=bool,
		 expr=self.block_addr > 1 || (self.block_addr && self.ino >= F2FS_ROOT_INODE))
	CHECK(expr=!self.is_in_use ||
		   (self.block_addr >= sb.main_blkaddr && self.block_addr < F2FS_COMPRESS_ADDR),
	      message="the node lies outside the main area")
	CHECK(expr=!self.is_in_use || IS_NODE_ID(self.ino), message="the inode number is invalid")
};

VECTOR(name=f2fs_nat_block, type=struct f2fs_nat_entry, count=F2FS_NATS_PER_BLOCK, size=F2FS_BLOCK_SIZE)

/* The segment information table (SIT) */

/* New blocks are appended to six logs. Each writes one segment at a time. */
enum f2fs_log {
	F2FS_LOG_HOT_DATA,
	F2FS_LOG_WARM_DATA,
	F2FS_LOG_COLD_DATA,
	F2FS_LOG_HOT_NODE,
	F2FS_LOG_WARM_NODE,
	F2FS_LOG_COLD_NODE,
};

FSSTRUCT() f2fs_sit_entry {
	__le16 vblocks;
	/* The first block is the highest bit of the first byte. */
	__u8 valid_map[F2FS_SEGMENT_BLOCKS / 8];
	__le64 mtime;

	COMPUTED(name=valid_blocks, expr=self.vblocks & 0x3ff)
	/* An f2fs_log. */
	COMPUTED(name=log, expr=self.vblocks >> F2FS_SIT_LOG_SHIFT)
	CHECK(expr=self.valid_blocks == count_ones(self.valid_map),
	      message="the count of valid blocks differs from the bitmap")
	CHECK(expr=self.log < F2FS_LOGS, message="the segment type is unknown")
};

VECTOR(name=f2fs_sit_block, type=struct f2fs_sit_entry, count=F2FS_SITS_PER_BLOCK, size=F2FS_BLOCK_SIZE)

#include "f2fs_checkpoint.h"
#include "f2fs_node.h"
