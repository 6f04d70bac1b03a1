//! Answers requests, once an export has been chosen.

use std::io::{self, ErrorKind, Read, Write};
use std::ops::Range;

use blksight_storage::{Buffers, IoHint, Store};

use crate::wire::*;

pub(crate) const ALLOCATION_CONTEXT: u32 = 1;

const CMD_WRITE: u16 = 1;
const CMD_DISC: u16 = 2;
const CMD_TRIM: u16 = 4;
const CMD_WRITE_ZEROES: u16 = 6;
const CMD_BLOCK_STATUS: u16 = 7;
const CMD_FLAG_REQ_ONE: u16 = 1 << 3;
const REPLY_TYPE_BLOCK_STATUS: u16 = 5;
const STATE_HOLE_AND_ZERO: u32 = 3;

const EPERM: u32 = 1;
const EIO: u32 = 5;
const EINVAL: u32 = 22;

/// Data is searched for holes at steps that grow with its length, within these limits.
const MIN_STEP: u64 = 4 << 10;
const MAX_STEP: u64 = 1 << 20;
/// One reply describes at most this many steps. The client asks again for the rest.
const MAX_STEPS: usize = 4096;

/// What the client has asked for in the handshake.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Replies {
    Simple,
    Structured,
    /// Structured, and block status may be asked for.
    WithAllocation,
}

/// An error number, and a message.
type Failure = (u32, String);

enum Reply {
    Data(u64, Vec<u8>),
    /// Lengths, each with its state.
    Extents(Vec<(u32, u32)>),
}

fn read(store: &dyn Store, bytes: Range<u64>, len: u32) -> io::Result<Reply> {
    let (mut data, mut hint) = (vec![0; len as usize], IoHint::default());
    hint.is_uncached = true;
    store.read(&Buffers::from_mut_slice(&mut data), bytes.start, hint)?;
    Ok(Reply::Data(bytes.start, data))
}

fn block_status(store: &dyn Store, mut bytes: Range<u64>, flags: u16) -> io::Result<Reply> {
    let mut extents = Vec::<(u32, u32)>::new();
    for _ in 0..MAX_STEPS {
        let data = store.next_data(bytes.clone())?;
        let so_far = extents.last().filter(|it| it.1 == 0).map_or(0, |it| it.0);
        let step = u64::from(so_far / 8)
            .next_power_of_two()
            .clamp(MIN_STEP, MAX_STEP);
        let (end, state) = match data > bytes.start {
            true => (data, STATE_HOLE_AND_ZERO),
            false => ((data + 1).next_multiple_of(step).min(bytes.end), 0),
        };
        let len = u32::try_from(end - bytes.start).map_err(io::Error::other)?;
        match extents.last_mut() {
            Some(last) if last.1 == state => last.0 += len,
            Some(_) if flags & CMD_FLAG_REQ_ONE != 0 => break,
            _ => extents.push((len, state)),
        }
        bytes.start = end;
        if bytes.is_empty() {
            break;
        }
    }
    Ok(Reply::Extents(extents))
}

fn execute(
    store: &dyn Store,
    replies: Replies,
    (command, flags): (u16, u16),
    (offset, len): (u64, u32),
) -> Result<Reply, Failure> {
    let bytes = offset..offset.saturating_add(len.into());
    let result = match command {
        CMD_WRITE | CMD_TRIM | CMD_WRITE_ZEROES => return Err((EPERM, "it is read-only".into())),
        _ if bytes.is_empty() || bytes.end > store.size() => None,
        CMD_READ if len <= MAX_PAYLOAD => Some(read(store, bytes, len)),
        CMD_BLOCK_STATUS if replies == Replies::WithAllocation => {
            Some(block_status(store, bytes, flags))
        }
        _ => None,
    };
    let result = result.ok_or_else(|| (EINVAL, "the request is invalid".to_owned()))?;
    result.map_err(|error| (EIO, error.to_string()))
}

fn send(
    stream: &mut impl Write,
    replies: Replies,
    cookie: [u8; 8],
    reply: Result<Reply, Failure>,
) -> io::Result<()> {
    let error = reply.as_ref().err().map_or(0, |(code, _)| *code);
    let (kind, prefix, data) = match reply {
        Ok(Reply::Data(offset, data)) => {
            (REPLY_TYPE_OFFSET_DATA, offset.to_be_bytes().into(), data)
        }
        Ok(Reply::Extents(extents)) => {
            let words = extents.into_iter().flat_map(<[u32; 2]>::from);
            let words = [ALLOCATION_CONTEXT].into_iter().chain(words);
            let payload = words.flat_map(u32::to_be_bytes).collect();
            (REPLY_TYPE_BLOCK_STATUS, payload, Vec::new())
        }
        Err((code, text)) => {
            let text = message(&text);
            let payload = [&code.to_be_bytes(), &length(text.len())[2..], text].concat();
            (REPLY_TYPE_ERROR, payload, Vec::new())
        }
    };
    let header = match replies {
        Replies::Simple => [
            &SIMPLE_REPLY_MAGIC.to_be_bytes()[..],
            &error.to_be_bytes(),
            &cookie,
        ]
        .concat(),
        Replies::Structured | Replies::WithAllocation => {
            let (magic, len) = (
                STRUCTURED_REPLY_MAGIC.to_be_bytes(),
                length(prefix.len() + data.len()),
            );
            let (flags, kind) = (REPLY_FLAG_DONE.to_be_bytes(), kind.to_be_bytes());
            [&magic[..], &flags, &kind, &cookie, &len, &prefix].concat()
        }
    };
    // One write wakes the client once.
    match data.len() <= 64 << 10 {
        true => stream.write_all(&[header, data].concat()),
        false => stream
            .write_all(&header)
            .and_then(|()| stream.write_all(&data)),
    }
}

pub(crate) fn serve(
    stream: &mut (impl Read + Write),
    store: &dyn Store,
    replies: Replies,
) -> io::Result<()> {
    loop {
        let request = match stream.array::<28>() {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(()),
            request => request?,
        };
        let mut fields = &request[..];
        if fields.u32()? != REQUEST_MAGIC {
            return Err(protocol_error("a request without its magic number"));
        }
        let (flags, command, cookie) = (fields.u16()?, fields.u16()?, fields.array()?);
        let (offset, len) = (fields.u64()?, fields.u32()?);
        match command {
            CMD_DISC => return Ok(()),
            CMD_WRITE => drop(stream.bytes_up_to(len, 0)?),
            _ => {}
        }
        let reply = execute(store, replies, (command, flags), (offset, len));
        send(stream, replies, cookie, reply)?;
    }
}
