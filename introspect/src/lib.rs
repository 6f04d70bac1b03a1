//! Follows the file systems on a disk from its blocks alone.
