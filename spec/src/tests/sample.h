/* A made-up format with one of everything that the language has. */
#pragma once

#include "../../formats/common.h"

ADDRSPACE(name=block, size=sb.block_size)

enum toy_flags {
	TOY_FLAGS_WIDE = 1 << 0,
	TOY_FLAGS_SUMMED = 1 << 1,
};

enum toy_kind {
	TOY_KIND_POINT = 1,
	TOY_KIND_LABEL,
};

struct in_memory_only {
	int ignored;
};

FSSUPER(name=sb, location=512) toy_super {
	__be32 magic;
	FLAGS(type=enum toy_flags)
	__le16 flags;
	__le16 block_size;
	__le16 size_lo;
	OPTIONAL(when=self.flags & TOY_FLAGS_WIDE)
	__le16 size_hi;
	__sle16 drift;
	__u8 level;
	POINTER(aspc=block, type=struct toy_leaf, when=self.level == 0)
	POINTER(aspc=block, type=toy_index, when=self.level > 0)
	__u8 root;
	__be32 sum;

	SPLIT(name=size, lo=size_lo, hi=size_hi)
	COMPUTED(name=per_block, expr=self.size / self.block_size)
	POINTER(name=shelf, aspc=block, type=toy_shelf, expr=$self.id + 8, first=100)
	CHECK(expr=self.magic == 0x746f7921, message="it is no toy")
	CHECK(expr=self.size * self.size * self.size < 1ULL << 63)
	CHECKSUM(field=sum, when=self.flags & TOY_FLAGS_SUMMED, expr=crc32c(~0, WHOLE))
};

FSSTRUCT(unit=container, size=sb.block_size) toy_index {
	POINTER(aspc=block, type=struct toy_leaf, stride=10)
	__le16 children[3];
};

FSSTRUCT() toy_point {
	__u8 x, y;
};

FSSTRUCT() toy_label {
	VECTOR(name=text, type=char, size=$self.size)
};

FSSTRUCT() toy_item {
	ENUM(type=enum toy_kind)
	__u8 type;
	__u8 offset, size;
	FIELD(name=body, type=struct toy_point, expr=self.offset, when=self.type == TOY_KIND_POINT)
	FIELD(name=body, type=struct toy_label, expr=self.offset, size=self.size,
	      when=self.type == TOY_KIND_LABEL)
	CHECK(expr=self.offset >= sizeof(struct toy_leaf) + leaf.count * sizeof(struct toy_item))
};

FSSTRUCT(name=leaf, unit=container, size=sb.block_size, location=$self.id > 1) toy_leaf {
	__u8 digest[4];
	__u8 count;
	FIELD(count=self.count)
	struct toy_item items[];
	CHECKSUM(field=digest, size=4, expr=sha256(bytes(4, $self.size)))
};

FSSTRUCT() toy_record {
	__u8 tag;
};

typedef FSSTRUCT(base=struct toy_record, when=self.tag == 'p') {
	struct toy_point at;
} toy_point_record;

FSSTRUCT(base=struct toy_record, when=self.tag == 's', size=self.length) toy_sized_record {
	__u8 length;
};

VECTOR(name=toy_page, type=struct toy_record, size=sb.block_size, sentinel=self.tag == '.')
VECTOR(name=toy_shelf, type=toy_page, count=3, stride=20)

FSSTRUCT() toy_digests {
	char text[9];
	COMPUTED(name=of_crc16, expr=crc16(~0, self.text))
	COMPUTED(name=of_crc32, expr=~crc32(~0, bytes(0, 4), bytes(4, 9)) & 0xffffffff)
	COMPUTED(name=of_crc32c, expr=~crc32c(~0, self.text) & 0xffffffff)
	COMPUTED(name=is_count, type=bool, expr=self.text == "123456789" && self.text[8] == '9')
};
