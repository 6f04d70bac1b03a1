//! Compiles annotated C headers into Rust views.
