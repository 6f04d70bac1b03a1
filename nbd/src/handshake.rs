//! The handshake, in which a client chooses its export.

use std::io::{self, Read, Write};
use std::ops::ControlFlow::{self, Break, Continue};

use crate::transmission::{ALLOCATION_CONTEXT, Replies};
use crate::wire::{MAX_PAYLOAD, MAX_STRING, ReadIntegers, length, message, protocol_error};
use crate::{Export, Exports};

const OPTION_MAGIC: &[u8; 8] = b"IHAVEOPT";
const OPTION_REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;
const FLAG_FIXED_NEWSTYLE: u16 = 1;
const FLAG_NO_ZEROES: u16 = 2;

const OPT_EXPORT_NAME: u32 = 1;
const OPT_ABORT: u32 = 2;
const OPT_LIST: u32 = 3;
const OPT_INFO: u32 = 6;
const OPT_GO: u32 = 7;
const OPT_STRUCTURED_REPLY: u32 = 8;
const OPT_LIST_META_CONTEXT: u32 = 9;
const OPT_SET_META_CONTEXT: u32 = 10;

const REP_ACK: u32 = 1;
const REP_SERVER: u32 = 2;
const REP_INFO: u32 = 3;
const REP_META_CONTEXT: u32 = 4;
const REP_ERR_UNSUP: u32 = 1 << 31 | 1;
const REP_ERR_INVALID: u32 = 1 << 31 | 3;
const REP_ERR_UNKNOWN: u32 = 1 << 31 | 6;
const REP_ERR_TOO_BIG: u32 = 1 << 31 | 9;

const INFO_EXPORT: u16 = 0;
const INFO_BLOCK_SIZE: u16 = 3;

const FLAG_HAS_FLAGS: u16 = 1;
const FLAG_READ_ONLY: u16 = 1 << 1;
const FLAG_CAN_MULTI_CONN: u16 = 1 << 8;

const BASE_ALLOCATION: &[u8] = b"base:allocation";
const MAX_OPTION: usize = 64 << 10;

/// The export's size and its transmission flags.
fn describe(export: &Export) -> Vec<u8> {
    let multi_conn = if export.is_stable {
        FLAG_CAN_MULTI_CONN
    } else {
        0
    };
    let flags = FLAG_HAS_FLAGS | FLAG_READ_ONLY | multi_conn;
    [&export.store.size().to_be_bytes()[..], &flags.to_be_bytes()].concat()
}

/// Takes a string that follows its length.
fn string<'a>(data: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = data.u32().ok()? as usize;
    data.split_off(..len).filter(|_| len <= MAX_STRING)
}

/// The export's name in `NBD_OPT_INFO` or `NBD_OPT_GO`.
fn parse_go(mut data: &[u8]) -> Option<&[u8]> {
    let name = string(&mut data)?;
    (usize::from(data.u16().ok()?) * 2 == data.len()).then_some(name)
}

/// The export's name and the queries in an option about contexts.
fn parse_contexts(mut data: &[u8]) -> Option<(&[u8], Vec<&[u8]>)> {
    let name = string(&mut data)?;
    let queries = (0..data.u32().ok()?).map(|_| string(&mut data));
    let queries = queries.collect::<Option<_>>()?;
    data.is_empty().then_some((name, queries))
}

struct Handshake<'a, S> {
    stream: &'a mut S,
    exports: &'a dyn Exports,
    has_zeroes: bool,
    is_structured: bool,
    /// The export for which the client has chosen `base:allocation`.
    allocation_for: Option<Vec<u8>>,
    option: u32,
}

/// The export and the kind of replies to serve, unless the client has left.
type Outcome = Option<(Export, Replies)>;

impl<S: Read + Write> Handshake<'_, S> {
    fn reply(&mut self, kind: u32, payload: &[u8]) -> io::Result<ControlFlow<Outcome>> {
        let (magic, len) = (OPTION_REPLY_MAGIC.to_be_bytes(), length(payload.len()));
        let (option, kind) = (self.option.to_be_bytes(), kind.to_be_bytes());
        let reply = [&magic[..], &option, &kind, &len, payload].concat();
        self.stream.write_all(&reply).map(Continue)
    }

    fn open(&self, name: &[u8]) -> Result<(Export, Replies), String> {
        let replies = match self.is_structured {
            true if self.allocation_for.as_deref() == Some(name) => Replies::WithAllocation,
            true => Replies::Structured,
            false => Replies::Simple,
        };
        Ok((self.exports.open(&String::from_utf8_lossy(name))?, replies))
    }

    fn go(&mut self, name: &[u8]) -> io::Result<ControlFlow<Outcome>> {
        let opened = match self.open(name) {
            Ok(opened) => opened,
            Err(reason) => return self.reply(REP_ERR_UNKNOWN, message(&reason)),
        };
        let sizes = [1, 4096, MAX_PAYLOAD].map(u32::to_be_bytes).concat();
        for (kind, info) in [(INFO_EXPORT, describe(&opened.0)), (INFO_BLOCK_SIZE, sizes)] {
            let _ = self.reply(REP_INFO, &[&kind.to_be_bytes()[..], &info].concat())?;
        }
        let next = self.reply(REP_ACK, &[])?;
        Ok(if self.option == OPT_GO {
            Break(Some(opened))
        } else {
            next
        })
    }

    fn contexts(&mut self, name: &[u8], queries: &[&[u8]]) -> io::Result<ControlFlow<Outcome>> {
        let is_list = self.option == OPT_LIST_META_CONTEXT;
        let lists_all = is_list && (queries.is_empty() || queries.contains(&&b"base:"[..]));
        if lists_all || queries.contains(&BASE_ALLOCATION) {
            let id = if is_list { 0 } else { ALLOCATION_CONTEXT };
            let _ = self.reply(
                REP_META_CONTEXT,
                &[&id.to_be_bytes(), BASE_ALLOCATION].concat(),
            )?;
            if !is_list {
                self.allocation_for = Some(name.to_vec());
            }
        }
        self.reply(REP_ACK, &[])
    }

    fn handle(&mut self, data: &[u8]) -> io::Result<ControlFlow<Outcome>> {
        if self.option == OPT_SET_META_CONTEXT {
            self.allocation_for = None;
        }
        let may_ask_contexts = self.is_structured || self.option == OPT_LIST_META_CONTEXT;
        match self.option {
            // This option has no way to report an error.
            OPT_EXPORT_NAME => {
                let opened = self.open(data).map_err(io::Error::other)?;
                let zeroes: &[u8] = if self.has_zeroes { &[0; 124] } else { &[] };
                self.stream
                    .write_all(&[&describe(&opened.0), zeroes].concat())?;
                Ok(Break(Some(opened)))
            }
            OPT_ABORT => self.reply(REP_ACK, &[]).map(|_| Break(None)),
            _ if data.len() > MAX_OPTION => self.reply(REP_ERR_TOO_BIG, &[]),
            OPT_LIST if data.is_empty() => {
                for name in self.exports.list() {
                    let _ =
                        self.reply(REP_SERVER, &[&length(name.len()), name.as_bytes()].concat())?;
                }
                self.reply(REP_ACK, &[])
            }
            OPT_STRUCTURED_REPLY if data.is_empty() => {
                self.is_structured = true;
                self.reply(REP_ACK, &[])
            }
            OPT_INFO | OPT_GO if let Some(name) = parse_go(data) => self.go(name),
            OPT_LIST_META_CONTEXT | OPT_SET_META_CONTEXT
                if let Some((name, queries)) =
                    parse_contexts(data).filter(|_| may_ask_contexts) =>
            {
                self.contexts(name, &queries)
            }
            OPT_LIST | OPT_INFO..=OPT_SET_META_CONTEXT => self.reply(REP_ERR_INVALID, &[]),
            _ => self.reply(REP_ERR_UNSUP, &[]),
        }
    }
}

pub(crate) fn negotiate(
    stream: &mut (impl Read + Write),
    exports: &dyn Exports,
) -> io::Result<Outcome> {
    let offered = FLAG_FIXED_NEWSTYLE | FLAG_NO_ZEROES;
    stream.write_all(&[&b"NBDMAGIC"[..], OPTION_MAGIC, &offered.to_be_bytes()].concat())?;
    let flags = stream.u32()?;
    if flags & !u32::from(offered) != 0 {
        return Err(protocol_error("unknown flags"));
    }
    let mut handshake = Handshake {
        stream,
        exports,
        has_zeroes: flags & u32::from(FLAG_NO_ZEROES) == 0,
        is_structured: false,
        allocation_for: None,
        option: 0,
    };
    loop {
        if handshake.stream.array()? != *OPTION_MAGIC {
            return Err(protocol_error("an option without its magic number"));
        }
        handshake.option = handshake.stream.u32()?;
        let len = handshake.stream.u32()?;
        let data = handshake.stream.bytes_up_to(len, MAX_OPTION + 1)?;
        if let Break(outcome) = handshake.handle(&data)? {
            return Ok(outcome);
        }
    }
}
