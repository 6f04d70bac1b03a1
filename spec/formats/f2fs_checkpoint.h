/*
 * F2FS: the checkpoint pack, and summaries. A part of f2fs.h.
 *
 * A pack is the checkpoint, its payload, orphan blocks, the summaries of the data logs, those of
 * the node logs after an unmount, and the checkpoint again. Writing that copy is the commit.
 */
#pragma once

#define F2FS_JOURNAL_SIZE 507
#define F2FS_ORPHANS_PER_BLOCK 1020

enum f2fs_checkpoint_flags {
	F2FS_CHECKPOINT_FLAGS_UMOUNT = 0x1,
	F2FS_CHECKPOINT_FLAGS_ORPHAN_PRESENT = 0x2,
	F2FS_CHECKPOINT_FLAGS_COMPACT_SUM = 0x4,
	F2FS_CHECKPOINT_FLAGS_ERROR = 0x8,
	F2FS_CHECKPOINT_FLAGS_FSCK = 0x10,
	F2FS_CHECKPOINT_FLAGS_FASTBOOT = 0x20,
	F2FS_CHECKPOINT_FLAGS_CRC_RECOVERY = 0x40,
	F2FS_CHECKPOINT_FLAGS_NAT_BITS = 0x80,
	F2FS_CHECKPOINT_FLAGS_TRIMMED = 0x100,
	F2FS_CHECKPOINT_FLAGS_NOCRC_RECOVERY = 0x200,
	F2FS_CHECKPOINT_FLAGS_LARGE_NAT_BITMAP = 0x400,
	F2FS_CHECKPOINT_FLAGS_QUOTA_NEED_FSCK = 0x800,
	F2FS_CHECKPOINT_FLAGS_DISABLED = 0x1000,
	F2FS_CHECKPOINT_FLAGS_DISABLED_QUICK = 0x2000,
	F2FS_CHECKPOINT_FLAGS_RESIZEFS = 0x4000,
};

/* How a log finds its next block. */
enum f2fs_allocation {
	F2FS_ALLOCATION_APPEND,
	/* In the gaps of a segment that is partly in use. */
	F2FS_ALLOCATION_REUSE,
};

#define HAS_FLAG(flag) (cp.ckpt_flags & (flag))
#define BITMAPS_AT sizeof(struct f2fs_checkpoint)
#define IS_HEAD ($self.id == 0)
#define LAST_BLOCK (self.cp_pack_total_block_count - 1)
#define NODE_SUMMARIES_AT (LAST_BLOCK - (self.has_node_summaries ? F2FS_LOGS - F2FS_DATA_LOGS : 0))
#define SUMMARIES_OF(log) \
	(self.alloc_type[log] == F2FS_ALLOCATION_REUSE ? F2FS_SEGMENT_BLOCKS : self.cur_data_blkoff[log])
#define LOGS_ARE_IN_MAIN(i) \
	(self.cur_node_segno[i] < sb.segment_count_main && self.cur_node_blkoff[i] < F2FS_SEGMENT_BLOCKS && \
	 self.cur_data_segno[i] < sb.segment_count_main && self.cur_data_blkoff[i] < F2FS_SEGMENT_BLOCKS)
#define ALL_DIFFER(a) (a[0] != a[1] && a[0] != a[2] && a[1] != a[2])
#define IS_NOT_AMONG(n, a) (n != a[0] && n != a[1] && n != a[2])
/* The part of a version bitmap that is in this block. A table's first block is the highest bit. */
#define VERSION_BITMAP(member, start, length) \
	VECTOR(name=member, type=__u8, at=start, size=MIN(length, F2FS_BLOCK_SIZE - start), \
	       when=start < F2FS_BLOCK_SIZE)

FSSTRUCT(name=cp, BLOCK) f2fs_checkpoint {
	__le64 checkpoint_ver;
	__le64 user_block_count;
	/* Includes reserved blocks, which are not in the SIT. */
	__le64 valid_block_count;
	__le32 rsvd_segment_count;
	__le32 overprov_segment_count;
	__le32 free_segment_count;
	/* Only the first three of each are in use. */
	__le32 cur_node_segno[8];
	__le16 cur_node_blkoff[8];
	__le32 cur_data_segno[8];
	__le16 cur_data_blkoff[8];
	FLAGS(type=enum f2fs_checkpoint_flags)
	__le32 ckpt_flags;
	__le32 cp_pack_total_block_count;
	__le32 cp_pack_start_sum;
	__le32 valid_node_count;
	__le32 valid_inode_count;
	__le32 next_free_nid;
	__le32 sit_ver_bitmap_bytesize;
	__le32 nat_ver_bitmap_bytesize;
	__le32 checksum_offset;
	__le64 elapsed_time;
	/* An f2fs_allocation for each f2fs_log. */
	__u8 alloc_type[16];

	COMPUTED(name=has_large_bitmap, type=bool, expr=HAS_FLAG(F2FS_CHECKPOINT_FLAGS_LARGE_NAT_BITMAP))
	/* Offsets from the start of the pack. The bitmaps may continue into the payload. */
	COMPUTED(name=nat_bitmap_at,
		 expr=BITMAPS_AT + (self.has_large_bitmap ? sizeof(__le32) :
				    sb.cp_payload ? 0 : self.sit_ver_bitmap_bytesize))
	COMPUTED(name=sit_bitmap_at,
		 expr=self.has_large_bitmap ? self.nat_bitmap_at + self.nat_ver_bitmap_bytesize :
		      sb.cp_payload ? F2FS_BLOCK_SIZE : BITMAPS_AT)
	VERSION_BITMAP(nat_bitmap, self.nat_bitmap_at, self.nat_ver_bitmap_bytesize)
	VERSION_BITMAP(sit_bitmap, self.sit_bitmap_at, self.sit_ver_bitmap_bytesize)

	/* The cp_ver of each node that is written after this checkpoint and before the next. */
	COMPUTED(name=node_stamp,
		 expr=self.checkpoint_ver |
		      (HAS_FLAG(F2FS_CHECKPOINT_FLAGS_CRC_RECOVERY) ? le32_at(self.checksum_offset) << 32 : 0))
	COMPUTED(name=is_compact, type=bool, expr=HAS_FLAG(F2FS_CHECKPOINT_FLAGS_COMPACT_SUM))
	COMPUTED(name=has_node_summaries, type=bool,
		 expr=HAS_FLAG(F2FS_CHECKPOINT_FLAGS_UMOUNT | F2FS_CHECKPOINT_FLAGS_FASTBOOT))
	COMPUTED(name=compact_entries,
		 expr=SUMMARIES_OF(F2FS_LOG_HOT_DATA) + SUMMARIES_OF(F2FS_LOG_WARM_DATA) +
		      SUMMARIES_OF(F2FS_LOG_COLD_DATA))

	POINTER(name=payload, aspc=pack, type=f2fs_payload_block, expr=1, count=sb.cp_payload,
		when=IS_HEAD && sb.cp_payload)
	POINTER(name=orphans, aspc=pack, type=struct f2fs_orphan_block, expr=1 + sb.cp_payload,
		count=self.cp_pack_start_sum - 1 - sb.cp_payload,
		when=IS_HEAD && HAS_FLAG(F2FS_CHECKPOINT_FLAGS_ORPHAN_PRESENT))
	POINTER(name=compact_summaries, aspc=pack, type=struct f2fs_compact_summary,
		expr=self.cp_pack_start_sum, count=NODE_SUMMARIES_AT - self.cp_pack_start_sum,
		when=IS_HEAD && self.is_compact)
	POINTER(name=data_summaries, aspc=pack, type=struct f2fs_log_summary,
		expr=NODE_SUMMARIES_AT - F2FS_DATA_LOGS, count=F2FS_DATA_LOGS,
		when=IS_HEAD && !self.is_compact)
	POINTER(name=node_summaries, aspc=pack, type=struct f2fs_log_summary, expr=NODE_SUMMARIES_AT,
		first=F2FS_LOG_HOT_NODE, count=F2FS_LOGS - F2FS_DATA_LOGS,
		when=IS_HEAD && self.has_node_summaries)
	POINTER(name=last, aspc=pack, type=struct f2fs_checkpoint, expr=LAST_BLOCK, when=IS_HEAD && LAST_BLOCK)

	CHECK(expr=self.has_large_bitmap ? self.checksum_offset == BITMAPS_AT :
		   self.checksum_offset >= BITMAPS_AT && self.checksum_offset + 4 <= F2FS_BLOCK_SIZE,
	      message="checksum_offset is wrong")
	CHECK(expr=self.cp_pack_start_sum > sb.cp_payload && LAST_BLOCK < F2FS_SEGMENT_BLOCKS &&
		   self.cp_pack_start_sum + (self.is_compact ? 1 : F2FS_DATA_LOGS) <= NODE_SUMMARIES_AT,
	      message="the parts of the pack do not fit it")
	CHECK(expr=self.nat_ver_bitmap_bytesize * 8 == sb.nat_blocks &&
		   self.sit_ver_bitmap_bytesize * 8 == sb.sit_blocks,
	      message="a version bitmap does not have one bit for each block of its table")
	CHECK(expr=self.nat_bitmap_at + self.nat_ver_bitmap_bytesize <= (1 + sb.cp_payload) * F2FS_BLOCK_SIZE &&
		   self.sit_bitmap_at + self.sit_ver_bitmap_bytesize <= (1 + sb.cp_payload) * F2FS_BLOCK_SIZE,
	      message="a version bitmap overruns the payload")
	CHECK(expr=self.user_block_count > 0 && self.valid_block_count <= self.user_block_count &&
		   self.user_block_count < (sb.segment_count_main + !!HAS_FEATURE(F2FS_FEATURE_RO)) *
					   F2FS_SEGMENT_BLOCKS,
	      message="the counts of blocks are impossible")
	CHECK(expr=self.valid_inode_count <= self.valid_node_count &&
		   self.valid_node_count + F2FS_ROOT_INODE <= sb.node_ids,
	      message="the counts of nodes are impossible")
	CHECK(expr=HAS_FEATURE(F2FS_FEATURE_RO) || (self.rsvd_segment_count && self.overprov_segment_count),
	      message="the reserved or overprovisioned segment count is zero")
	CHECK(expr=LOGS_ARE_IN_MAIN(0) &&
		   (HAS_FEATURE(F2FS_FEATURE_RO) || (LOGS_ARE_IN_MAIN(1) && LOGS_ARE_IN_MAIN(2))),
	      message="a log lies outside the main area")
	CHECK(expr=HAS_FEATURE(F2FS_FEATURE_RO) ||
		   (ALL_DIFFER(self.cur_node_segno) && ALL_DIFFER(self.cur_data_segno) &&
		    IS_NOT_AMONG(self.cur_node_segno[0], self.cur_data_segno) &&
		    IS_NOT_AMONG(self.cur_node_segno[1], self.cur_data_segno) &&
		    IS_NOT_AMONG(self.cur_node_segno[2], self.cur_data_segno)),
	      message="two logs share a segment")
	CHECK(expr=(self.alloc_type[0] | self.alloc_type[1] | self.alloc_type[2] | self.alloc_type[3] |
		    self.alloc_type[4] | self.alloc_type[5]) <= F2FS_ALLOCATION_REUSE,
	      message="a log's allocation type is unknown")
	CHECKSUM(name=checksum, at=self.checksum_offset, type=__le32,
		 expr=crc32(F2FS_MAGIC, bytes(0, self.checksum_offset),
			    bytes(self.checksum_offset + 4, F2FS_BLOCK_SIZE)))
};

VECTOR(name=f2fs_payload_block, type=__u8, size=F2FS_BLOCK_SIZE)

/* Inodes that have no name but were still open. The next mount frees them. */
FSSTRUCT(BLOCK) f2fs_orphan_block {
	__le32 ino[F2FS_ORPHANS_PER_BLOCK];
	__le32 reserved;
	__le16 blk_addr;
	__le16 blk_count;
	__le32 entry_count;
	/* Unused: nothing computes it. */
	__le32 check_sum;

	CHECK(expr=self.entry_count <= F2FS_ORPHANS_PER_BLOCK, message="the orphans do not fit the block")
};

/* The journals. Their entries override those of the tables. */

/* The entry is a vector of one, so that its `$self.index` is what it would be in the table. */
#define JOURNAL_ENTRY(member, of, number) VECTOR(name=member, type=struct of, count=1, first=self.number)

FSSTRUCT(size=sizeof(__le32) + sizeof(struct f2fs_nat_entry)) f2fs_nat_journal_entry {
	__le32 nid;
	JOURNAL_ENTRY(ne, f2fs_nat_entry, nid)

	CHECK(expr=self.nid < sb.node_ids, message="the node id is invalid")
};

FSSTRUCT(size=F2FS_JOURNAL_SIZE) f2fs_nat_journal {
	__le16 n_nats;
	VECTOR(name=entries, type=struct f2fs_nat_journal_entry, count=self.n_nats)
};

FSSTRUCT(size=sizeof(__le32) + sizeof(struct f2fs_sit_entry)) f2fs_sit_journal_entry {
	__le32 segno;
	JOURNAL_ENTRY(se, f2fs_sit_entry, segno)

	CHECK(expr=self.segno < sb.segment_count_main, message="the segment number is invalid")
};

FSSTRUCT(size=F2FS_JOURNAL_SIZE) f2fs_sit_journal {
	__le16 n_sits;
	VECTOR(name=entries, type=struct f2fs_sit_journal_entry, count=self.n_sits)
};

/* Summaries, and the segment summary area (SSA) */

/* The owner of a block. It is meaningful only while the SIT marks the block as valid. */
FSSTRUCT() f2fs_summary {
	/* The node itself, or the node that has the address of the data. */
	__le32 nid;
	__u8 version;
	__le16 ofs_in_node;
};

enum f2fs_summary_type {
	F2FS_SUMMARY_TYPE_DATA,
	F2FS_SUMMARY_TYPE_NODE,
};

/* The summary of a log's current segment is stale here. The pack has the current one. */
FSSTRUCT(BLOCK) f2fs_summary_block {
	struct f2fs_summary entries[F2FS_SEGMENT_BLOCKS];
	/* A stale copy of the log's journal, from when the log left this segment. */
	__u8 journal[F2FS_JOURNAL_SIZE];
	ENUM(type=enum f2fs_summary_type)
	__u8 entry_type;
	/* Unused: nothing computes it. */
	__le32 check_sum;
};

#define JOURNAL_AT offsetof(struct f2fs_summary_block, journal)

/* `$self.index` is the f2fs_log. */
FSSTRUCT(BLOCK) f2fs_log_summary {
	struct f2fs_summary entries[F2FS_SEGMENT_BLOCKS];
	__le16 n_entries;
	OPTIONAL(when=$self.index == F2FS_LOG_HOT_NODE)
	__le64 kbytes_written;
	OPTIONAL(when=0)
	__u8 rest_of_journal[F2FS_JOURNAL_SIZE - 10];
	ENUM(type=enum f2fs_summary_type)
	__u8 entry_type;
	__le32 check_sum;

	FIELD(name=nat_journal, type=struct f2fs_nat_journal, at=JOURNAL_AT,
	      when=$self.index == F2FS_LOG_HOT_DATA)
	FIELD(name=sit_journal, type=struct f2fs_sit_journal, at=JOURNAL_AT,
	      when=$self.index == F2FS_LOG_COLD_DATA)
};

#define COMPACT_ROOM (F2FS_BLOCK_SIZE - 5)
#define F2FS_FIRST_COMPACT_ENTRIES ((COMPACT_ROOM - 2 * F2FS_JOURNAL_SIZE) / sizeof(struct f2fs_summary))
#define F2FS_LATER_COMPACT_ENTRIES (COMPACT_ROOM / sizeof(struct f2fs_summary))
#define IS_FIRST ($self.index == 0)
#define ENTRIES_BEFORE \
	(IS_FIRST ? 0 : F2FS_FIRST_COMPACT_ENTRIES + ($self.index - 1) * F2FS_LATER_COMPACT_ENTRIES)

/* Both journals, and then the summaries that the three data logs have so far, end to end. */
FSSTRUCT(BLOCK) f2fs_compact_summary {
	FIELD(name=nat_journal, type=struct f2fs_nat_journal, at=0, when=IS_FIRST)
	FIELD(name=sit_journal, type=struct f2fs_sit_journal, at=F2FS_JOURNAL_SIZE, when=IS_FIRST)
	VECTOR(name=entries, type=struct f2fs_summary, at=IS_FIRST ? 2 * F2FS_JOURNAL_SIZE : 0,
	       first=ENTRIES_BEFORE, when=cp.compact_entries > ENTRIES_BEFORE,
	       count=MIN(cp.compact_entries - ENTRIES_BEFORE,
			 IS_FIRST ? F2FS_FIRST_COMPACT_ENTRIES : F2FS_LATER_COMPACT_ENTRIES))
};
