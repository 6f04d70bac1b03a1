/*
 * The log of Linux's dm-log-writes target, which QEMU's blklogwrites driver also writes.
 *
 * The header has the first sector. Each entry has one sector, and a write's data follows it.
 */
#pragma once

#include "common.h"

#define LOG_WRITES_MAGIC 0x6a736677736872

ADDRSPACE(name=sector, size=header.sectorsize)

FSSUPER(name=header, location=0) log_writes_header {
	__le64 magic;
	__le64 version;
	__le64 nr_entries;
	__le32 sectorsize;

	POINTER(name=first_entry, aspc=sector, type=struct log_writes_entry, expr=1, when=self.nr_entries)

	CHECK(expr=self.magic == LOG_WRITES_MAGIC, message="the magic number is wrong")
	CHECK(expr=self.version == 1, message="its version is not 1")
	CHECK(expr=IS_POWER_OF_TWO(self.sectorsize) && self.sectorsize >= 512 && self.sectorsize <= 65536,
	      message="the sector size is impossible")
};

enum log_writes_flags {
	/* A flush comes before the entry's own write, if it has one. */
	LOG_WRITES_FLAGS_FLUSH = 0x1,
	LOG_WRITES_FLAGS_FUA = 0x2,
	LOG_WRITES_FLAGS_DISCARD = 0x4,
	LOG_WRITES_FLAGS_MARK = 0x8,
	LOG_WRITES_FLAGS_METADATA = 0x10,
};

FSSTRUCT(unit=container, size=header.sectorsize) log_writes_entry {
	__le64 sector;
	__le64 nr_sectors;
	FLAGS(type=enum log_writes_flags)
	__le64 flags;
	__le64 data_len;

	COMPUTED(name=offset, expr=self.sector * header.sectorsize)
	COMPUTED(name=len, expr=self.nr_sectors * header.sectorsize)

	CHECK(expr=(self.sector + self.nr_sectors) * header.sectorsize < 1 << 63,
	      message="the sector range is too large")
};
