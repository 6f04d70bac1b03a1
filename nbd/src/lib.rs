//! Serves [stores](blksight_storage::Store) over NBD, read-only, and reads from such a server.
//!
//! The server has the fixed newstyle handshake, structured replies, and the `base:allocation`
//! context. It answers one connection's requests in order.

mod client;
mod handshake;
mod transmission;
mod wire;

use std::io::{self, Read, Write};

use blksight_storage::Store;

pub use client::Client;
use transmission::Replies;

/// An export that a client has asked for.
#[non_exhaustive]
pub struct Export {
    /// Its content.
    pub store: Box<dyn Store>,
    /// Whether every connection gets the same content under its name.
    pub is_stable: bool,
}

impl Export {
    /// An export of `store`.
    pub fn new(store: Box<dyn Store>, is_stable: bool) -> Self {
        Self { store, is_stable }
    }
}

/// What a server offers.
pub trait Exports {
    /// The names to list. Others may exist too.
    fn list(&self) -> Vec<String>;

    /// Opens an export, or says why there is none of that name.
    fn open(&self, name: &str) -> Result<Export, String>;
}

/// Serves one connection, until the client leaves or breaks the protocol.
pub fn serve(mut stream: impl Read + Write, exports: &dyn Exports) -> io::Result<()> {
    match handshake::negotiate(&mut stream, exports)? {
        Some((export, replies)) => transmission::serve(&mut stream, &*export.store, replies),
        None => Ok(()),
    }
}

/// Serves a [`Client`], whose export has been agreed on by other means.
pub fn serve_negotiated(mut stream: impl Read + Write, store: &dyn Store) -> io::Result<()> {
    transmission::serve(&mut stream, store, Replies::Structured)
}
