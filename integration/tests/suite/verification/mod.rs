//! What verification stops, and what it must let through. Every other test also runs under `enforce`.

mod commands;
mod pressure;
mod ram_flip;
mod soak;
mod stray_writes;
