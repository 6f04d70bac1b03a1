/*
 * Makes an annotated header valid C. The language is described in docs/extend.md.
 * The format compiler has all of this built in, and does not read this file.
 */
#pragma once

#include <stddef.h>
#include <stdint.h>

typedef uint8_t __u8;
typedef uint16_t __le16, __be16;
typedef uint32_t __le32, __be32;
typedef unsigned long long __le64, __be64;
typedef int16_t __sle16;
typedef int32_t __sle32;
typedef int64_t __sle64;

#define FSSUPER(...) struct __attribute__((packed))
#define FSSTRUCT(...) struct __attribute__((packed))

#define ADDRSPACE(...)
#define POINTER(...)
#define FIELD(...)
#define VECTOR(...)
#define CHECK(...)

#define CHECKSUM(...)
#define SPLIT(...)
#define COMPUTED(...)
#define OPTIONAL(...)
#define FLAGS(...)
#define ENUM(...)
