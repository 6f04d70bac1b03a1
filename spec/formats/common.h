/* Macros that several formats share. */
#pragma once

#include "annotations.h"

#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define DIV_ROUND_UP(a, b) (((a) + (b) - 1) / (b))
#define ROUND_UP(a, b) (DIV_ROUND_UP(a, b) * (b))
#define IS_POWER_OF_TWO(n) ((n) != 0 && ((n) & ((n) - 1)) == 0)

/* All the bytes of a structure. A checksum reads its own field as zeros. */
#define WHOLE bytes(0, $self.size)

#define IS_DIRECTORY(mode) (((mode) & 0170000) == 0040000)
#define IS_REGULAR(mode) (((mode) & 0170000) == 0100000)
#define IS_SYMLINK(mode) (((mode) & 0170000) == 0120000)
/* A pipe, a device or a socket. */
#define IS_SPECIAL(mode) ((1 << ((mode) >> 12) & (1 << 001 | 1 << 002 | 1 << 006 | 1 << 014)) != 0)
#define HAS_FILE_TYPE(mode) (IS_DIRECTORY(mode) || IS_REGULAR(mode) || IS_SYMLINK(mode) || IS_SPECIAL(mode))

#define SLASH 0x2f
