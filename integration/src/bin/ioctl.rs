//! Makes one ioctl that no packaged tool makes. It is meant for the test guest.
//!
//! `ioctl FILE REQUEST [OFFSET=VALUE]...` passes a zeroed buffer, with each 32-bit value at its byte
//! offset. A value of `@PATH` is a descriptor of that file. Numbers may be hexadecimal.

use std::fs::File;
use std::os::fd::{AsRawFd, IntoRawFd};
use std::{env, io};

use anyhow::{Context, Result, ensure};

/// The most that a request's size field can say.
const ARGUMENT_SIZE: usize = 1 << 14;

fn number(text: &str) -> Result<u32> {
    let (digits, radix) = text.strip_prefix("0x").map_or((text, 10), |hex| (hex, 16));
    u32::from_str_radix(digits, radix).with_context(|| format!("{text} is not a number"))
}

/// Some requests need a file that is open for writing, which a directory cannot be.
fn open(path: &str) -> Result<File> {
    let writable = File::options().read(true).write(true).open(path);
    (writable.or_else(|_| File::open(path))).with_context(|| format!("cannot open {path}"))
}

fn main() -> Result<()> {
    let arguments: Vec<_> = env::args().skip(1).collect();
    let ([path, request], fields) = arguments
        .split_first_chunk()
        .context("usage: ioctl FILE REQUEST [OFFSET=VALUE]...")?;
    let mut buffer = vec![0u8; ARGUMENT_SIZE];
    for field in fields {
        let (offset, value) = field.split_once('=').context("a field is OFFSET=VALUE")?;
        let value = match value.strip_prefix('@') {
            Some(path) => open(path)?.into_raw_fd().cast_unsigned(),
            None => number(value)?,
        };
        let place = buffer.get_mut(offset.parse::<usize>()?..);
        *place
            .and_then(<[u8]>::first_chunk_mut)
            .context("the offset is too large")? = value.to_ne_bytes();
    }

    let (file, request) = (open(path)?, number(request)?);
    #[expect(unsafe_code, reason = "the request is known only at run time")]
    // SAFETY: The buffer has room for any size that a request can name, and contains no pointer
    // that this program follows.
    let result = unsafe { libc::ioctl(file.as_raw_fd(), request.into(), buffer.as_mut_ptr()) };
    ensure!(result >= 0, "{request:#x}: {}", io::Error::last_os_error());
    Ok(())
}
