//! The engine, tested through its public interface.

mod hosting;
mod language;
mod load_errors;
mod mutation;
mod naive;
mod world;
