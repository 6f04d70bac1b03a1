/*
 * Just enough of other formats to identify them. A structure whose checks pass is a match.
 */
#pragma once

#include "common.h"

#define IS_BLOCK_SIZE(n, most) (IS_POWER_OF_TWO(n) && (n) >= 512 && (n) <= (most))

/* These begin at the first byte of a volume. */

FSSUPER(name=boot, location=0) fat_signature {
	__u8 jump[3];
	char maker[8];
	__le16 sector_size;
	__u8 cluster_sectors;
	__le16 reserved_sectors;
	__u8 tables;
	__le16 root_entries;
	__le16 sectors;
	__u8 media;

	CHECK(expr=IS_BLOCK_SIZE(self.sector_size, 4096) && IS_POWER_OF_TWO(self.cluster_sectors))
	CHECK(expr=self.reserved_sectors && self.tables && (self.media == 0xf0 || self.media >= 0xf8))
};

FSSTRUCT() ntfs_signature {
	__u8 jump[3];
	char maker[8];

	CHECK(expr=self.maker == "NTFS    ")
};

FSSTRUCT() exfat_signature {
	__u8 jump[3];
	char maker[8];

	CHECK(expr=self.maker == "EXFAT   ")
};

FSSTRUCT() bitlocker_signature {
	__u8 jump[3];
	char maker[8];

	CHECK(expr=self.maker == "-FVE-FS-")
};

FSSTRUCT() xfs_signature {
	char magic[4];
	__be32 block_size;

	CHECK(expr=self.magic == "XFSB" && IS_BLOCK_SIZE(self.block_size, 65536))
};

FSSTRUCT() luks_signature {
	char magic[4];
	__be16 more_magic;

	CHECK(expr=self.magic == "LUKS" && self.more_magic == 0xbabe)
};

FSSTRUCT() squashfs_signature {
	char magic[4];
	__le32 inodes;
	__le32 time;
	__le32 block_size;

	CHECK(expr=self.magic == "hsqs" && IS_BLOCK_SIZE(self.block_size, 1 << 20))
};

/* At the end of the first page. The page size is that of the machine that made the swap area. */
FSSTRUCT() swap_signature {
	char magic[10];

	CHECK(expr=self.magic == "SWAPSPACE2")
};

/* Replaces the swap signature while the machine hibernates, through the kernel or uswsusp. */
FSSTRUCT() hibernation_signature {
	char magic[9];
	__u8 end;

	CHECK(expr=self.magic == "S1SUSPEND" || self.magic == "S2SUSPEND" || self.magic == "LINHIB000" ||
		   self.magic == "ULSUSPEND")
};

#define ISO9660_LOCATION 32768

FSSTRUCT() iso9660_signature {
	__u8 kind;
	char magic[5];

	CHECK(expr=self.magic == "CD001")
};

#define ZFS_LOCATION 16384

/* The list of names and values in the first label, as far as its first name. */
FSSTRUCT() zfs_signature {
	__u8 encoding;
	__u8 byte_order;
	__u8 reserved[2];
	__be32 list_version;
	__be32 list_flags;
	__be32 encoded_size;
	__be32 decoded_size;
	__be32 name_length;
	char first_name[7];

	CHECK(expr=self.encoding == 1 && self.name_length == 7 && self.first_name == "version")
};

/*
 * The md superblock is at the start in version 1.1, and at 4 KiB in 1.2. Versions 1.0 and 0.90
 * subtract their gap from the device's size, and round down to their alignment.
 */
#define MD_1_2_LOCATION 4096
#define MD_1_0_GAP 8192
#define MD_1_0_ALIGNMENT 4096
#define MD_0_90_GAP 65536
#define MD_0_90_ALIGNMENT 65536

FSSTRUCT() md_signature {
	__le32 magic;
	__le32 major_version;

	CHECK(expr=self.magic == 0xa92b4efc && self.major_version <= 1)
};

/* Internal metadata of the formats v08 and v09 takes the last whole block of this size. */
#define DRBD_ALIGNMENT 4096

FSSTRUCT() drbd_signature {
	__u8 sizes_and_uuids[56];
	__be32 flags;
	__be32 magic;

	/* v08, v08 after an unclean shutdown, and v09 */
	CHECK(expr=self.magic >= 0x8374026b && self.magic <= 0x8374026d)
};
