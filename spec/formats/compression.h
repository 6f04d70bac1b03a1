/*
 * The headers that Btrfs and F2FS put before compressed file data.
 */
#pragma once

#include "common.h"

/* A compressed cluster of F2FS. It starts in the cluster's second block. */
FSSUPER(name=cluster, location=0) f2fs_cluster {
	__le32 clen;
	/* Valid only if the inode's i_compress_flag has F2FS_COMPRESS_CHECKSUM. */
	__le32 chksum;
	__le32 reserved[4];
	VECTOR(name=cdata, type=__u8, count=self.clen)
};

#define F2FS_COMPRESS_CHECKSUM 1

/* The most bytes that one compressed extent of Btrfs has, before or after decompression. */
#define BTRFS_MAX_COMPRESSED_EXTENT 0x20000

/* An LZO extent of Btrfs. Its length includes this header, and its segments follow. */
FSSTRUCT() btrfs_lzo_header {
	__le32 total_len;
};

/* At most one sector of the file. The length field never crosses a sector of the extent. */
FSSTRUCT() btrfs_lzo_segment {
	__le32 len;
	VECTOR(name=data, type=__u8, count=self.len)
};
