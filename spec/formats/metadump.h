/*
 * The dump of a Btrfs's metadata that btrfs-image writes.
 *
 * It is a run of clusters. Each has one block of index, then the bytes of its items without gaps, and
 * then zeros up to the next block. `$self.id` is the byte of the dump where a cluster starts.
 */
#pragma once

#include "common.h"

#define METADUMP_MAGIC 0xbd5c25e27295668b
#define METADUMP_BLOCK_SIZE 1024
/* Adjacent tree blocks are joined into items of at most this many bytes. */
#define METADUMP_MAX_RUN 0x40000

enum metadump_compression {
	METADUMP_COMPRESSION_NONE,
	METADUMP_COMPRESSION_ZLIB,
};

/* The superblock, some tree blocks, or an extent of the free space cache. Each is compressed separately. */
FSSTRUCT() metadump_item {
	/* A logical address, except that of the superblock. */
	__le64 address;
	__le32 stored_size;
};

FSSUPER(name=cluster, location=0, size=METADUMP_BLOCK_SIZE) metadump_cluster {
	__le64 magic;
	__le64 position;
	__le32 item_count;
	ENUM(type=enum metadump_compression)
	__u8 compression;
	VECTOR(name=items, type=struct metadump_item, count=self.item_count)

	CHECK(expr=self.magic == METADUMP_MAGIC, message="the magic number is wrong")
	CHECK(expr=self.position == $self.id, message="the cluster's position does not match its location")
	CHECK(expr=self.compression <= METADUMP_COMPRESSION_ZLIB, message="the compression is unknown")
};
