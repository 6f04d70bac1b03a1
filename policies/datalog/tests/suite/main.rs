//! The engine, tested through its public interface.

mod host;
mod hosting;
mod language;
mod load_errors;
mod mutation;
mod naive;
