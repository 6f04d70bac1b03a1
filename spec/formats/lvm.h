/*
 * A physical volume of LVM2.
 *
 * A label in one of the first sectors lists the metadata areas. Each area is a header and then a
 * ring buffer of texts. The header points to the current text, which describes the volume group.
 */
#pragma once

#include "common.h"

/* LVM's sector size, whatever the disk's own is. */
#define LVM_SECTOR_SIZE 512
#define LVM_LABEL_SECTORS 4
#define LVM_CRC(data) crc32(0xf597a6cf, data)

/* In bytes, from the start of the physical volume. */
FSSTRUCT() lvm_area {
	__le64 start;
	__le64 length;
};

FSSTRUCT() lvm_pv {
	/* The text has the same characters, with hyphens among them. */
	char uuid[32];
	__le64 device_size;
	/* The data areas and then the metadata areas. Each list ends with one that starts at zero. */
	VECTOR(name=areas, type=struct lvm_area,
	       count=($self.size - sizeof(struct lvm_pv)) / sizeof(struct lvm_area))
};

/* `$self.id` is the sector that it was found in. */
FSSUPER(name=label, location=512, size=LVM_SECTOR_SIZE) lvm_label {
	char magic[8];
	__le64 own_sector;
	__le32 crc;
	__le32 pv_offset;
	char kind[8];
	FIELD(name=pv, type=struct lvm_pv, expr=self.pv_offset, size=$self.size - self.pv_offset)

	CHECK(expr=self.magic == "LABELONE" && self.kind == "LVM2 001", message="it is not a label")
	CHECK(expr=self.own_sector == $self.id, message="its own sector number does not match its location")
	CHECKSUM(field=crc, expr=LVM_CRC(bytes(offsetof(struct lvm_label, pv_offset), $self.size)))
};

enum lvm_text_flags {
	/* The area is no longer kept up to date. */
	LVM_TEXT_FLAGS_IGNORED = 0x1,
};

FSSTRUCT() lvm_text_place {
	/* From the start of the area. Zero: the volume is in no group. */
	__le64 start;
	__le64 length;
	__le32 crc;
	FLAGS(type=enum lvm_text_flags)
	__le32 flags;
};

FSSTRUCT(name=ring, unit=container, size=LVM_SECTOR_SIZE) lvm_ring {
	__le32 crc;
	char magic[16];
	__le32 version;
	__le64 start;
	__le64 length;
	struct lvm_text_place committed;
	/* A change that is being prepared, and may yet be dropped. */
	struct lvm_text_place prepared;

	/* A text that reaches the end of the area wraps around to just after this header. */
	COMPUTED(name=head_length, expr=MIN(self.committed.length, self.length - self.committed.start))

	CHECK(expr=self.magic == " LVM2 x[5A%r0N*>" && self.version == 1,
	      message="it is not a metadata area")
	CHECK(expr=self.committed.start < self.length &&
		   self.committed.length <= self.length - LVM_SECTOR_SIZE,
	      message="the text does not fit the area")
	CHECKSUM(field=crc, expr=LVM_CRC(bytes(offsetof(struct lvm_ring, magic), $self.size)))
};

FSSTRUCT(unit=container, size=ring.committed.length) lvm_text {
	VECTOR(name=content, type=char, size=$self.size)

	CHECKSUM(name=crc, stored=ring.committed.crc, expr=LVM_CRC(WHOLE))
};
