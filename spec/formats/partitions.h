/*
 * Partition tables: the MBR, and the GPT that follows a protective MBR.
 *
 * Both count in sectors, and neither says how large a sector is.
 */
#pragma once

#include "common.h"

#define MBR_MAGIC 0xaa55
#define MBR_ACTIVE 0x80

enum mbr_type {
	MBR_TYPE_EXTENDED = 0x05,
	MBR_TYPE_EXTENDED_LBA = 0x0f,
	MBR_TYPE_EXTENDED_LINUX = 0x85,
	MBR_TYPE_PROTECTIVE = 0xee,
};

FSSTRUCT() mbr_entry {
	__u8 status;
	__u8 first_chs[3];
	ENUM(type=enum mbr_type)
	__u8 kind;
	__u8 last_chs[3];
	__le32 first_sector;
	__le32 sectors;

	COMPUTED(name=has_valid_status, type=bool, expr=self.status == 0 || self.status == MBR_ACTIVE)
	COMPUTED(name=is_extended, type=bool,
		 expr=self.kind == MBR_TYPE_EXTENDED || self.kind == MBR_TYPE_EXTENDED_LBA ||
		      self.kind == MBR_TYPE_EXTENDED_LINUX)
	COMPUTED(name=announces_gpt, type=bool,
		 expr=self.kind == MBR_TYPE_PROTECTIVE && self.first_sector == 1)
};

/*
 * The first sector of the disk, and also each link of the chain within an extended partition.
 * There a logical partition counts from its link, and the next link from the extended partition.
 */
FSSUPER(name=mbr, location=0) mbr_sector {
	__u8 boot_code[440];
	__le32 disk_id;
	__le16 reserved;
	struct mbr_entry entries[4];
	__le16 magic;

	CHECK(expr=self.magic == MBR_MAGIC, message="the magic number is wrong")
};

#define GPT_PRIMARY_SECTOR 1
/* The largest table that Linux accepts. The usual one has 128 entries. */
#define GPT_MAX_ENTRIES 32768
#define GPT_CRC(data) (~crc32(~0, data) & 0xffffffff)

FSSTRUCT() gpt_entry {
	__u8 type_guid[16];
	__u8 guid[16];
	__le64 first_sector;
	__le64 last_sector;
	__le64 attributes;
	__le16 label[36];

	COMPUTED(name=is_used, type=bool, expr=!is_zero(self.type_guid))
};

/* The header fills one sector. `$self.id` is that sector's number. */
FSSTRUCT(name=gpt, unit=container, size=self.header_size) gpt_header {
	char magic[8];
	__le32 revision;
	__le32 header_size;
	__le32 header_crc;
	__le32 reserved;
	__le64 own_sector;
	__le64 other_sector;
	__le64 first_usable;
	__le64 last_usable;
	__u8 disk_guid[16];
	__le64 entries_sector;
	__le32 entry_count;
	__le32 entry_size;
	__le32 entries_crc;

	COMPUTED(name=entries_size, expr=self.entry_count * self.entry_size)

	CHECK(expr=self.magic == "EFI PART", message="the magic number is wrong")
	CHECK(expr=self.header_size >= sizeof(struct gpt_header), message="it is too short")
	CHECK(expr=self.own_sector == $self.id, message="its own sector number does not match its location")
	CHECK(expr=self.first_usable <= self.last_usable, message="no sector is usable")
	CHECK(expr=self.entry_size == sizeof(struct gpt_entry), message="its entries have an unknown size")
	CHECK(expr=self.entry_count > 0 && self.entry_count <= GPT_MAX_ENTRIES,
	      message="the number of entries is impossible")
	CHECKSUM(field=header_crc, expr=GPT_CRC(WHOLE))
};

FSSTRUCT(unit=container, size=gpt.entries_size) gpt_table {
	VECTOR(name=entries, type=struct gpt_entry, size=$self.size)

	CHECKSUM(name=entries_crc, stored=gpt.entries_crc, expr=GPT_CRC(WHOLE))
};
