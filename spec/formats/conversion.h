/*
 * The record and redo log that `blksight convert` keeps on a volume while it replaces one file
 * system with another. docs/inspect-and-convert.md has the order of the writes. Addresses are byte
 * offsets in the volume.
 */
#pragma once

#include "common.h"

#define CONVERSION_VERSION 1
#define CONVERSION_PAGE_SIZE 4096

/*
 * The record overwrites the sector with the source's magic number, and the target's magic number
 * overwrites the record. That sector is at HOME in Ext4 and F2FS, and at SECOND_PLACE in Btrfs.
 */
#define CONVERSION_HOME 1024
#define CONVERSION_SECOND_PLACE 0x10000

ADDRSPACE(name=volume, size=1)

/* The phases, in the order in which they run. */
enum conversion_phase {
	/* Erasing the backup superblocks, from which fsck would restore the source. */
	CONVERSION_PHASE_RETIRE,
	/* Writing over the source. */
	CONVERSION_PHASE_BUILD,
	/* Writing the target's magic numbers, each with a flush of its own. */
	CONVERSION_PHASE_SEAL,
};

/* One sector, so that its write is atomic. Every version begins with the same three members. */
FSSUPER(name=record, location=CONVERSION_HOME) conversion_record {
	char magic[16];
	/* Text, so that no other format's magic number can appear by chance at its usual offset. */
	char advice[112];
	__le32 version;
	/* The first phase that may be incomplete. */
	ENUM(type=enum conversion_phase)
	__le32 phase;
	/* The number of bytes of the volume that the conversion uses. */
	__le64 size;
	POINTER(aspc=volume, type=struct conversion_page)
	__le64 first_page;
	__le32 first_page_sum;
	__u8 reserved[352];
	__le32 checksum;

	COMPUTED(name=has_magic, type=bool, expr=self.magic == "blksight convert")
	CHECK(expr=self.has_magic, message="the magic number is wrong")
	CHECK(expr=self.version == CONVERSION_VERSION, message="the version is unknown")
	CHECK(expr=self.phase <= CONVERSION_PHASE_SEAL, message="the phase is unknown")
	CHECKSUM(field=checksum, expr=crc32c(~0, WHOLE))
};

/* An idempotent write. No step writes where another reads. */
FSSTRUCT() conversion_step {
	ENUM(type=enum conversion_phase)
	__le32 phase;
	/* The CRC-32C of the copied data. */
	__le32 sum;
	/* Zero for a step that writes zeros. */
	__le64 from;
	__le64 to;
	__le64 len;

	CHECK(expr=self.phase <= CONVERSION_PHASE_SEAL, message="the phase is unknown")
	CHECK(expr=self.from + self.len <= record.size && self.to + self.len <= record.size,
	      message="it lies outside the file system")
};

/* A page of the log. Its CRC-32C is stored next to the pointer to it. */
FSSTRUCT(unit=container, size=CONVERSION_PAGE_SIZE, location=$self.id + CONVERSION_PAGE_SIZE <= record.size)
conversion_page {
	POINTER(aspc=volume, type=struct conversion_page)
	__le64 next;
	__le32 next_sum;
	__le32 count;
	VECTOR(name=steps, type=struct conversion_step, count=self.count)

	CHECK(expr=!self.next || self.next > $self.id, message="the pages are out of order")
};
