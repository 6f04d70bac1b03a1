//! Reads from [`serve_negotiated`](crate::serve_negotiated).

use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Mutex;

use blksight_storage::sync::lock;
use blksight_storage::{Buffers, IoHint, Store};

use crate::wire::*;

/// The most that is asked for at once.
const CHUNK: usize = 1 << 20;

/// A store that reads from a connection whose handshake is over.
#[derive(Debug)]
pub struct Client {
    stream: Mutex<BufReader<UnixStream>>,
    size: u64,
}

impl Client {
    /// A client of an export that has `size` bytes.
    pub fn new(stream: BufReader<UnixStream>, size: u64) -> Self {
        let stream = Mutex::new(stream);
        Self { stream, size }
    }

    /// The inner error is the server's.
    fn fetch(&self, data: &mut [u8], offset: u64) -> io::Result<io::Result<()>> {
        let (stream, at) = (&mut *lock(&self.stream), offset.to_be_bytes());
        let (magic, command) = (REQUEST_MAGIC.to_be_bytes(), CMD_READ.to_be_bytes());
        // The offset is the cookie too.
        let request = [&magic[..], &[0; 2], &command, &at, &at, &length(data.len())].concat();
        stream.get_mut().write_all(&request)?;
        let (magic, flags, kind) = (stream.u32()?, stream.u16()?, stream.u16()?);
        let (cookie, len) = (stream.array()?, stream.u32()?);
        match kind {
            _ if (magic, flags, cookie) != (STRUCTURED_REPLY_MAGIC, REPLY_FLAG_DONE, at) => {}
            REPLY_TYPE_OFFSET_DATA if len as usize == 8 + data.len() && stream.array()? == at => {
                return stream.read_exact(data).map(Ok);
            }
            REPLY_TYPE_ERROR => {
                let payload = stream.bytes_up_to(len, MAX_STRING)?;
                let text = String::from_utf8_lossy(payload.get(6..).unwrap_or_default());
                return Ok(Err(io::Error::other(text)));
            }
            _ => {}
        }
        Err(protocol_error("an unexpected reply"))
    }
}

impl Store for Client {
    fn size(&self) -> u64 {
        self.size
    }

    fn read(&self, into: &Buffers<'_>, offset: u64, _: IoHint) -> io::Result<()> {
        let mut data = vec![0; into.len().min(CHUNK)];
        for at in (0..into.len()).step_by(CHUNK) {
            let data = &mut data[..CHUNK.min(into.len() - at)];
            // A `BrokenPipe` would be mistaken for a closed standard output.
            let lost = |error| io::Error::other(format!("the connection was lost: {error}"));
            self.fetch(data, offset + at as u64).map_err(lost)??;
            into.scatter(at, data);
        }
        Ok(())
    }

    fn write(&self, _: &Buffers<'_>, _: u64, _: IoHint) -> io::Result<()> {
        Err(ErrorKind::ReadOnlyFilesystem.into())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
