//! Zero-copy views of on-disk structures, generated from annotated C headers.
