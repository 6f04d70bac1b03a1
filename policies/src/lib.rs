//! Policies that act on what a disk knows of its files.
