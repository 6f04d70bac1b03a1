/*
 * Ext2, Ext3 and Ext4: the superblock and the block groups.
 *
 * `$self.index` is the group number in a descriptor or a bitmap, the inode number in an inode, and
 * the first logical block in whatever an inode maps. Features have the names that e2fsprogs prints.
 */
#pragma once

#include "common.h"
#include "jbd2.h"

#define EXT4_MAGIC 0xef53
#define EXT4_BAD_BLOCKS_INODE 1
#define EXT4_ROOT_INODE 2
#define EXT4_RESIZE_INODE 7
#define EXT4_OLD_FIRST_INODE 11
#define EXT4_OLD_INODE_SIZE 128
#define EXT4_OLD_DESC_SIZE 32

#define BLOCK_SIZE sb.block_size
#define IN_VOLUME ($self.id > sb.s_first_data_block && $self.id < sb.blocks_count)
#define HAS_COMPAT(feature) (sb.s_feature_compat & (feature))
#define HAS_INCOMPAT(feature) (sb.s_feature_incompat & (feature))
#define HAS_RO_COMPAT(feature) (sb.s_feature_ro_compat & (feature))
#define HAS_CHECKSUMS HAS_RO_COMPAT(EXT4_RO_COMPAT_METADATA_CSUM)

ADDRSPACE(name=block, size=BLOCK_SIZE)
/* The blocks of group descriptors, in order. With meta_bg they are spread over the volume. */
ADDRSPACE(name=descriptors, size=BLOCK_SIZE)
/* The content of an inode, by its number. */
ADDRSPACE(name=file)

enum ext4_compat {
	EXT4_COMPAT_DIR_PREALLOC = 0x1,
	EXT4_COMPAT_IMAGIC_INODES = 0x2,
	EXT4_COMPAT_HAS_JOURNAL = 0x4,
	EXT4_COMPAT_EXT_ATTR = 0x8,
	EXT4_COMPAT_RESIZE_INODE = 0x10,
	EXT4_COMPAT_DIR_INDEX = 0x20,
	EXT4_COMPAT_SPARSE_SUPER2 = 0x200,
	EXT4_COMPAT_FAST_COMMIT = 0x400,
	EXT4_COMPAT_STABLE_INODES = 0x800,
	EXT4_COMPAT_ORPHAN_FILE = 0x1000,
};

enum ext4_incompat {
	EXT4_INCOMPAT_COMPRESSION = 0x1,
	EXT4_INCOMPAT_FILETYPE = 0x2,
	EXT4_INCOMPAT_NEEDS_RECOVERY = 0x4,
	EXT4_INCOMPAT_JOURNAL_DEV = 0x8,
	EXT4_INCOMPAT_META_BG = 0x10,
	EXT4_INCOMPAT_EXTENT = 0x40,
	EXT4_INCOMPAT_64BIT = 0x80,
	EXT4_INCOMPAT_MMP = 0x100,
	EXT4_INCOMPAT_FLEX_BG = 0x200,
	EXT4_INCOMPAT_EA_INODE = 0x400,
	EXT4_INCOMPAT_DIRDATA = 0x1000,
	EXT4_INCOMPAT_METADATA_CSUM_SEED = 0x2000,
	EXT4_INCOMPAT_LARGE_DIR = 0x4000,
	EXT4_INCOMPAT_INLINE_DATA = 0x8000,
	EXT4_INCOMPAT_ENCRYPT = 0x10000,
	EXT4_INCOMPAT_CASEFOLD = 0x20000,
};

enum ext4_ro_compat {
	EXT4_RO_COMPAT_SPARSE_SUPER = 0x1,
	EXT4_RO_COMPAT_LARGE_FILE = 0x2,
	EXT4_RO_COMPAT_HUGE_FILE = 0x8,
	EXT4_RO_COMPAT_UNINIT_BG = 0x10,
	EXT4_RO_COMPAT_DIR_NLINK = 0x20,
	EXT4_RO_COMPAT_EXTRA_ISIZE = 0x40,
	EXT4_RO_COMPAT_QUOTA = 0x100,
	EXT4_RO_COMPAT_BIGALLOC = 0x200,
	EXT4_RO_COMPAT_METADATA_CSUM = 0x400,
	EXT4_RO_COMPAT_READ_ONLY = 0x1000,
	EXT4_RO_COMPAT_PROJECT = 0x2000,
	EXT4_RO_COMPAT_SHARED_BLOCKS = 0x4000,
	EXT4_RO_COMPAT_VERITY = 0x8000,
	EXT4_RO_COMPAT_ORPHAN_PRESENT = 0x10000,
};

enum ext4_state {
	/* Without a journal, this is cleared for as long as the file system is mounted. */
	EXT4_STATE_CLEAN = 0x1,
	EXT4_STATE_ERRORS = 0x2,
	EXT4_STATE_ORPHANS = 0x4,
};

enum ext4_super_flags {
	EXT4_SUPER_FLAGS_SIGNED_HASH = 0x1,
	EXT4_SUPER_FLAGS_UNSIGNED_HASH = 0x2,
	EXT4_SUPER_FLAGS_TEST = 0x4,
};

FSSUPER(name=sb, location=1024) ext4_super_block {
	__le32 s_inodes_count;
	__le32 s_blocks_count_lo;
	__le32 s_r_blocks_count_lo;
	/* The free counts are hints. Those of the group descriptors are exact. */
	__le32 s_free_blocks_count_lo;
	__le32 s_free_inodes_count;
	__le32 s_first_data_block;
	__le32 s_log_block_size;
	__le32 s_log_cluster_size;
	__le32 s_blocks_per_group;
	__le32 s_clusters_per_group;
	__le32 s_inodes_per_group;
	__le32 s_mtime;
	__le32 s_wtime;
	__le16 s_mnt_count;
	__sle16 s_max_mnt_count;
	__le16 s_magic;
	FLAGS(type=enum ext4_state)
	__le16 s_state;
	__le16 s_errors;
	__le16 s_minor_rev_level;
	__le32 s_lastcheck;
	__le32 s_checkinterval;
	__le32 s_creator_os;
	__le32 s_rev_level;
	__le16 s_def_resuid;
	__le16 s_def_resgid;
	__le32 s_first_ino;
	__le16 s_inode_size;
	__le16 s_block_group_nr;
	FLAGS(type=enum ext4_compat)
	__le32 s_feature_compat;
	FLAGS(type=enum ext4_incompat)
	__le32 s_feature_incompat;
	FLAGS(type=enum ext4_ro_compat)
	__le32 s_feature_ro_compat;
	__u8 s_uuid[16];
	char s_volume_name[16];
	char s_last_mounted[64];
	__le32 s_algorithm_usage_bitmap;
	__u8 s_prealloc_blocks;
	__u8 s_prealloc_dir_blocks;
	__le16 s_reserved_gdt_blocks;
	__u8 s_journal_uuid[16];
	POINTER(aspc=file, type=struct jbd2_superblock, when=HAS_COMPAT(EXT4_COMPAT_HAS_JOURNAL))
	__le32 s_journal_inum;
	__le32 s_journal_dev;
	__le32 s_last_orphan;
	__le32 s_hash_seed[4];
	__u8 s_def_hash_version;
	__u8 s_jnl_backup_type;
	__le16 s_desc_size;
	__le32 s_default_mount_opts;
	__le32 s_first_meta_bg;
	__le32 s_mkfs_time;
	__le32 s_jnl_blocks[17];
	OPTIONAL(when=HAS_INCOMPAT(EXT4_INCOMPAT_64BIT))
	__le32 s_blocks_count_hi, s_r_blocks_count_hi, s_free_blocks_count_hi;
	__le16 s_min_extra_isize;
	__le16 s_want_extra_isize;
	FLAGS(type=enum ext4_super_flags)
	__le32 s_flags;
	__le16 s_raid_stride;
	__le16 s_mmp_update_interval;
	POINTER(aspc=block, type=struct ext4_mmp_block, when=HAS_INCOMPAT(EXT4_INCOMPAT_MMP))
	__le64 s_mmp_block;
	__le32 s_raid_stripe_width;
	__u8 s_log_groups_per_flex;
	__u8 s_checksum_type;
	__u8 s_encryption_level;
	__u8 s_reserved_pad;
	__le64 s_kbytes_written;
	__le32 s_snapshot_inum;
	__le32 s_snapshot_id;
	__le64 s_snapshot_r_blocks_count;
	__le32 s_snapshot_list;
	__le32 s_error_count;
	__le32 s_first_error_time;
	__le32 s_first_error_ino;
	__le64 s_first_error_block;
	char s_first_error_func[32];
	__le32 s_first_error_line;
	__le32 s_last_error_time;
	__le32 s_last_error_ino;
	__le32 s_last_error_line;
	__le64 s_last_error_block;
	char s_last_error_func[32];
	char s_mount_opts[64];
	__le32 s_usr_quota_inum;
	__le32 s_grp_quota_inum;
	__le32 s_overhead_clusters;
	__le32 s_backup_bgs[2];
	__u8 s_encrypt_algos[4];
	__u8 s_encrypt_pw_salt[16];
	__le32 s_lpf_ino;
	__le32 s_prj_quota_inum;
	__le32 s_checksum_seed;
	__u8 s_wtime_hi;
	__u8 s_mtime_hi;
	__u8 s_mkfs_time_hi;
	__u8 s_lastcheck_hi;
	__u8 s_first_error_time_hi;
	__u8 s_last_error_time_hi;
	__u8 s_first_error_errcode;
	__u8 s_last_error_errcode;
	__le16 s_encoding;
	__le16 s_encoding_flags;
	__le32 s_orphan_file_inum;
	__u8 s_reserved[376];
	__le32 s_checksum;

	SPLIT(name=blocks_count, lo=s_blocks_count_lo, hi=s_blocks_count_hi)
	SPLIT(name=r_blocks_count, lo=s_r_blocks_count_lo, hi=s_r_blocks_count_hi)
	SPLIT(name=free_blocks_count, lo=s_free_blocks_count_lo, hi=s_free_blocks_count_hi)

	COMPUTED(name=block_size, expr=1024 << self.s_log_block_size)
	COMPUTED(name=cluster_size,
		 expr=HAS_RO_COMPAT(EXT4_RO_COMPAT_BIGALLOC) ? 1024 << self.s_log_cluster_size : BLOCK_SIZE)
	COMPUTED(name=inode_size, expr=self.s_rev_level ? self.s_inode_size : EXT4_OLD_INODE_SIZE)
	COMPUTED(name=first_inode, expr=self.s_rev_level ? self.s_first_ino : EXT4_OLD_FIRST_INODE)
	/* s_desc_size may be set without 64bit, and then means nothing. */
	COMPUTED(name=desc_size,
		 expr=HAS_INCOMPAT(EXT4_INCOMPAT_64BIT) ? self.s_desc_size : EXT4_OLD_DESC_SIZE)
	COMPUTED(name=groups,
		 expr=DIV_ROUND_UP(self.blocks_count - self.s_first_data_block, self.s_blocks_per_group))
	COMPUTED(name=descs_per_block, expr=BLOCK_SIZE / self.desc_size)
	COMPUTED(name=desc_blocks, expr=DIV_ROUND_UP(self.groups, self.descs_per_block))
	COMPUTED(name=inodes_per_block, expr=BLOCK_SIZE / self.inode_size)
	COMPUTED(name=inode_table_blocks, expr=DIV_ROUND_UP(self.s_inodes_per_group, self.inodes_per_block))
	COMPUTED(name=has_group_checksums, type=bool,
		 expr=HAS_RO_COMPAT(EXT4_RO_COMPAT_UNINIT_BG | EXT4_RO_COMPAT_METADATA_CSUM))
	COMPUTED(name=checksum_seed,
		 expr=HAS_INCOMPAT(EXT4_INCOMPAT_METADATA_CSUM_SEED) ? self.s_checksum_seed :
								       crc32c(~0, self.s_uuid))

	POINTER(name=group_table, aspc=descriptors, type=ext4_group_table, expr=0)

	CHECK(expr=self.s_magic == EXT4_MAGIC, message="the magic number is wrong")
	CHECK(expr=self.s_log_block_size <= 6, message="the block size is over 64 KiB")
	CHECK(expr=IS_POWER_OF_TWO(self.inode_size) && self.inode_size >= EXT4_OLD_INODE_SIZE &&
		   self.inode_size <= BLOCK_SIZE, message="the inode size is impossible")
	CHECK(expr=IS_POWER_OF_TWO(self.desc_size) && self.desc_size >= EXT4_OLD_DESC_SIZE &&
		   self.desc_size <= 1024, message="the descriptor size is impossible")
	CHECK(expr=self.s_blocks_per_group >= 8 && self.s_clusters_per_group <= 8 * BLOCK_SIZE,
	      message="a group's blocks do not fit its bitmap")
	CHECK(expr=self.cluster_size >= BLOCK_SIZE &&
		   self.s_clusters_per_group * self.cluster_size == self.s_blocks_per_group * BLOCK_SIZE,
	      message="clusters per group does not match blocks per group")
	CHECK(expr=self.s_inodes_per_group >= self.inodes_per_block &&
		   self.s_inodes_per_group <= 8 * BLOCK_SIZE,
	      message="a group's inodes do not fit its bitmap")
	CHECK(expr=self.s_first_data_block < self.blocks_count, message="it has no blocks")
	CHECK(expr=self.s_inodes_count == self.groups * self.s_inodes_per_group,
	      message="the inode count does not match the groups")
	CHECK(expr=!HAS_INCOMPAT(EXT4_INCOMPAT_META_BG) || self.s_first_meta_bg <= self.desc_blocks,
	      message="the first meta group lies past the last group")
	CHECKSUM(field=s_checksum, when=HAS_CHECKSUMS,
		 expr=crc32c(~0, bytes(0, offsetof(struct ext4_super_block, s_checksum))))
};

enum ext4_group_flags {
	EXT4_GROUP_FLAGS_INODE_UNINIT = 0x1,
	EXT4_GROUP_FLAGS_BLOCK_UNINIT = 0x2,
	EXT4_GROUP_FLAGS_ITABLE_ZEROED = 0x4,
};

/* Without 64bit a descriptor ends after bg_checksum, and the upper halves read as zero. */
FSSTRUCT(name=gd, size=sb.desc_size) ext4_group_desc {
	__le32 bg_block_bitmap_lo;
	__le32 bg_inode_bitmap_lo;
	__le32 bg_inode_table_lo;
	__le16 bg_free_blocks_count_lo;
	__le16 bg_free_inodes_count_lo;
	__le16 bg_used_dirs_count_lo;
	OPTIONAL(when=sb.has_group_checksums) FLAGS(type=enum ext4_group_flags)
	__le16 bg_flags;
	__le32 bg_exclude_bitmap_lo;
	__le16 bg_block_bitmap_csum_lo;
	__le16 bg_inode_bitmap_csum_lo;
	OPTIONAL(when=sb.has_group_checksums)
	__le16 bg_itable_unused_lo;
	__le16 bg_checksum;
	__le32 bg_block_bitmap_hi;
	__le32 bg_inode_bitmap_hi;
	__le32 bg_inode_table_hi;
	__le16 bg_free_blocks_count_hi;
	__le16 bg_free_inodes_count_hi;
	__le16 bg_used_dirs_count_hi;
	OPTIONAL(when=sb.has_group_checksums)
	__le16 bg_itable_unused_hi;
	__le32 bg_exclude_bitmap_hi;
	__le16 bg_block_bitmap_csum_hi;
	__le16 bg_inode_bitmap_csum_hi;
	__le32 bg_reserved;

	/* The bitmaps of an uninitialised group are allocated, but not written. */
	COMPUTED(name=has_block_bitmap, type=bool, expr=!(self.bg_flags & EXT4_GROUP_FLAGS_BLOCK_UNINIT))
	COMPUTED(name=has_inodes, type=bool, expr=!(self.bg_flags & EXT4_GROUP_FLAGS_INODE_UNINIT))
	COMPUTED(name=first_inode, expr=$self.index * sb.s_inodes_per_group + 1)

	POINTER(aspc=block, type=struct ext4_block_bitmap, first=$self.index, when=self.has_block_bitmap)
	SPLIT(name=block_bitmap, lo=bg_block_bitmap_lo, hi=bg_block_bitmap_hi)
	POINTER(aspc=block, type=struct ext4_inode_bitmap, first=$self.index, when=self.has_inodes)
	SPLIT(name=inode_bitmap, lo=bg_inode_bitmap_lo, hi=bg_inode_bitmap_hi)
	POINTER(aspc=block, type=ext4_inode_table, first=self.first_inode, when=self.has_inodes)
	SPLIT(name=inode_table, lo=bg_inode_table_lo, hi=bg_inode_table_hi)
	SPLIT(name=free_blocks_count, lo=bg_free_blocks_count_lo, hi=bg_free_blocks_count_hi)
	SPLIT(name=free_inodes_count, lo=bg_free_inodes_count_lo, hi=bg_free_inodes_count_hi)
	SPLIT(name=used_dirs_count, lo=bg_used_dirs_count_lo, hi=bg_used_dirs_count_hi)
	SPLIT(name=itable_unused, lo=bg_itable_unused_lo, hi=bg_itable_unused_hi)
	SPLIT(name=block_bitmap_csum, lo=bg_block_bitmap_csum_lo, hi=bg_block_bitmap_csum_hi)
	SPLIT(name=inode_bitmap_csum, lo=bg_inode_bitmap_csum_lo, hi=bg_inode_bitmap_csum_hi)

	CHECK(expr=self.itable_unused <= sb.s_inodes_per_group,
	      message="more inodes are unused than the group has")
	CHECKSUM(field=bg_checksum, when=HAS_CHECKSUMS,
		 expr=crc32c(sb.checksum_seed, le32($self.index), WHOLE))
#define BG_CHECKSUM_AT offsetof(struct ext4_group_desc, bg_checksum)
	CHECKSUM(field=bg_checksum, when=sb.has_group_checksums && !HAS_CHECKSUMS,
		 expr=crc16(~0, sb.s_uuid, le32($self.index), bytes(0, BG_CHECKSUM_AT),
			    bytes(BG_CHECKSUM_AT + 2, $self.size)))
};

VECTOR(name=ext4_group_block, type=struct ext4_group_desc, size=BLOCK_SIZE,
       count=sb.groups - $self.index)
VECTOR(name=ext4_group_table, type=ext4_group_block, count=sb.desc_blocks, stride=sb.descs_per_block)

#define BITMAP_CHECKSUM \
	(crc32c(sb.checksum_seed, self.bits) & (sb.desc_size > EXT4_OLD_DESC_SIZE ? ~0 : 0xffff))

FSSTRUCT(unit=container, size=BLOCK_SIZE, location=IN_VOLUME) ext4_block_bitmap {
	VECTOR(name=bits, type=__u8, count=sb.s_clusters_per_group / 8)
	CHECKSUM(name=block_bitmap_csum, stored=gd.block_bitmap_csum, when=HAS_CHECKSUMS, expr=BITMAP_CHECKSUM)
};

FSSTRUCT(unit=container, size=BLOCK_SIZE, location=IN_VOLUME) ext4_inode_bitmap {
	VECTOR(name=bits, type=__u8, count=DIV_ROUND_UP(sb.s_inodes_per_group, 8))
	CHECKSUM(name=inode_bitmap_csum, stored=gd.inode_bitmap_csum, when=HAS_CHECKSUMS, expr=BITMAP_CHECKSUM)
};

#define EXT4_MMP_MAGIC 0x004d4d50
/* The value of mmp_seq while no host has the file system mounted. */
#define EXT4_MMP_CLEAN 0xff4d4d50

/* Multiple-mount protection: a heartbeat, written outside the journal. */
FSSTRUCT(unit=container, location=IN_VOLUME) ext4_mmp_block {
	__le32 mmp_magic;
	__le32 mmp_seq;
	__le64 mmp_time;
	char mmp_nodename[64];
	char mmp_bdevname[32];
	__le16 mmp_check_interval;
	__u8 mmp_pad[906];
	__le32 mmp_checksum;

	CHECK(expr=self.mmp_magic == EXT4_MMP_MAGIC, message="the magic number is wrong")
	CHECKSUM(field=mmp_checksum, when=HAS_CHECKSUMS,
		 expr=crc32c(sb.checksum_seed, bytes(0, offsetof(struct ext4_mmp_block, mmp_checksum))))
};

#include "ext4_inode.h"
#include "ext4_fast_commit.h"

VECTOR(name=ext4_inode_block, type=struct ext4_inode, size=BLOCK_SIZE, location=IN_VOLUME)
/* The part of the inode table that has ever been used. The rest may be uninitialised. */
VECTOR(name=ext4_inode_table, type=ext4_inode_block, stride=sb.inodes_per_block,
       count=DIV_ROUND_UP(sb.s_inodes_per_group - gd.itable_unused, sb.inodes_per_block))
