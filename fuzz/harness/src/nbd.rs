//! Options and requests for the NBD server.
//!
//! Whatever they are, each request gets one reply, data is the export's, and no hole has data.

use std::io::{self, Read, Write};
use std::ops::Range;

use blksight_nbd::{Export, Exports};
use blksight_storage::{Buffers, IoHint, Store};

use crate::input::{Choices, to_usize, wrapped};
use crate::watch;

const SIZE: u64 = 3 << 20;
const DATA: Range<u64> = 70_000..1_200_000;
const OPT_GO: u32 = 7;
const CMD_WRITE: u16 = 1;
const CMD_DISC: u16 = 2;

fn byte_at(offset: u64) -> u8 {
    match DATA.contains(&offset) {
        true => offset.to_le_bytes()[0] | 1,
        false => 0,
    }
}

#[derive(Debug)]
struct Pattern;

impl Store for Pattern {
    fn size(&self) -> u64 {
        SIZE
    }

    fn read(&self, into: &Buffers<'_>, offset: u64, _: IoHint) -> io::Result<()> {
        let bytes = offset..offset + into.len() as u64;
        assert!(bytes.end <= SIZE, "a read past the end");
        into.scatter(0, &Vec::from_iter(bytes.map(byte_at)));
        Ok(())
    }

    fn write(&self, _: &Buffers<'_>, _: u64, _: IoHint) -> io::Result<()> {
        panic!("an export was written");
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn next_data(&self, bytes: Range<u64>) -> io::Result<u64> {
        assert!(bytes.end <= SIZE, "a query past the end");
        let data = if bytes.start < DATA.end {
            DATA.start
        } else {
            SIZE
        };
        Ok(data.clamp(bytes.start, bytes.end))
    }
}

impl Exports for Pattern {
    fn list(&self) -> Vec<String> {
        vec!["d".into()]
    }

    fn open(&self, name: &str) -> Result<Export, String> {
        match name {
            "d" => Ok(Export::new(Box::new(Self), true)),
            _ => Err(name.repeat(3)),
        }
    }
}

/// What the client sends, and what it has received.
struct Connection<'a>(&'a [u8], Vec<u8>);

impl Read for Connection<'_> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        self.0.read(buf)
    }
}

impl Write for Connection<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.1.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn length(bytes: &[u8]) -> [u8; 4] {
    u32::try_from(bytes.len())
        .expect("it is short")
        .to_be_bytes()
}

fn option(number: u32, data: &[u8]) -> Vec<u8> {
    [b"IHAVEOPT", &number.to_be_bytes()[..], &length(data), data].concat()
}

fn number(bytes: &mut &[u8], len: usize) -> u64 {
    let taken = bytes.split_off(..len).expect("a reply is cut short");
    taken
        .iter()
        .fold(0, |sum, byte| sum << 8 | u64::from(*byte))
}

/// An option other than those that end the handshake, with valid data that may have an edit.
fn any_option(choices: &mut Choices<'_>) -> Vec<u8> {
    let (name, query) = (b"\0\0\0\x01d", b"\0\0\0\x01\0\0\0\x0fbase:allocation");
    let kind = *choices.pick(&[8, 10, 9, 3, 6, 5, 11, u32::MAX]);
    let mut data = match kind {
        6 => [&name[..], &[0, 1, 0, 3]].concat(),
        9 | 10 => [&name[..], query].concat(),
        _ => Vec::new(),
    };
    let (at, value) = (choices.below(data.len()), choices.byte());
    match choices.below(6) {
        0 if !data.is_empty() => data[at] = value,
        1 => data.resize(usize::from(value) << (value % 11), value),
        _ => {}
    }
    option(kind, &data)
}

fn check_reply(replies: &mut &[u8], (cookie, offset, len): (u64, u64, u32)) {
    let check_data = |replies: &mut &[u8]| {
        let data = replies.split_off(..len as usize).expect("data is missing");
        assert!(
            (offset..).map(byte_at).zip(data).all(|(a, b)| a == *b),
            "wrong data"
        );
    };
    if number(replies, 4) == 0x6744_6698 {
        let error = number(replies, 4);
        assert_eq!(number(replies, 8), cookie);
        return if error == 0 {
            check_data(replies)
        };
    }
    let [flags, kind, found, payload] = [2, 2, 8, 4].map(|len| number(replies, len));
    assert_eq!((flags, found), (1, cookie));
    let payload = &mut replies
        .split_off(..to_usize(payload))
        .expect("a payload is missing");
    match kind {
        1 => {
            assert_eq!(number(payload, 8), offset);
            check_data(payload);
        }
        5 => {
            let (_context, mut at) = (number(payload, 4), offset);
            while !payload.is_empty() {
                let [extent, state] = [4, 4].map(|len| number(payload, len));
                assert!(extent > 0 && (state == 0 || at + extent <= DATA.start || at >= DATA.end));
                at += extent;
            }
            assert!(at > offset && at <= offset + u64::from(len));
        }
        _ => assert_eq!(kind, 0x8001),
    }
}

/// The first byte chooses the number of options, and the second whether a byte is then damaged.
pub fn nbd(input: &[u8]) {
    let mut choices = Choices::new(input);
    let (options, is_damaged) = (choices.below(5), choices.below(4) == 1);
    let (damage, mut sent) = ((choices.word(), choices.byte()), vec![0, 0, 0, 3]);
    (0..options).for_each(|_| sent.extend(any_option(&mut choices)));
    sent.extend(option(OPT_GO, b"\0\0\0\x01d\0\0"));
    let mut requests = Vec::new();
    for (cookie, mut record) in (0u64..).zip(choices.records(10)) {
        let command = *record.pick(&[0u16, 7, 0, 7, CMD_WRITE, 3, 4, 5, 6, 99, CMD_DISC]);
        let right = *record.pick(&[0, DATA.start, DATA.end, SIZE - 4096]);
        let offset = wrapped(record.wrong(right.into(), |it| 48 * it as i128));
        let len = wrapped(record.wrong(4096, |it| 48 * it as i128) & 0xffff_ffff);
        let len = u32::try_from(if command == CMD_WRITE {
            len % 9000
        } else {
            len
        })
        .expect("it is masked");
        sent.extend([0x25, 0x60, 0x95, 0x13, 0, record.byte()]);
        sent.extend(
            command
                .to_be_bytes()
                .into_iter()
                .chain(cookie.to_be_bytes()),
        );
        sent.extend(offset.to_be_bytes().into_iter().chain(len.to_be_bytes()));
        match command {
            CMD_DISC => break,
            CMD_WRITE => sent.resize(sent.len() + len as usize, 0x25),
            _ => {}
        }
        requests.push((cookie, offset, len));
    }
    if is_damaged {
        let at = usize::from(damage.0) % sent.len();
        sent[at] = damage.1;
    }
    watch::run(|| {
        let mut connection = Connection(&sent, Vec::new());
        let served = blksight_nbd::serve(&mut connection, &Pattern);
        if is_damaged {
            return;
        }
        served.expect("the client kept to the protocol's framing");
        let replies = &mut &connection.1[18..];
        loop {
            let [_magic, option, kind, len] = [8, 4, 4, 4].map(|len| number(replies, len));
            *replies = &replies[to_usize(len)..];
            if (option, kind) == (OPT_GO.into(), 1) {
                break;
            }
        }
        requests
            .iter()
            .for_each(|request| check_reply(replies, *request));
        assert!(replies.is_empty(), "a reply has no request");
    });
}
