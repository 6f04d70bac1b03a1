//! The protocol between the host and the guest, whose init is a shell that reads from a port.

/// The guest prints this when it has booted and after each part of a reply.
const DELIMITER: &str = "::end-7c1f0b9e54d2a683::";

/// The port that connects the shell to the host.
#[derive(Clone, Copy)]
pub(crate) enum Port {
    Virtio,
    /// The second serial port. It is slow, and unlike the virtio port still works after a suspend.
    Serial,
}

/// The end of the guest's init script. The port appears a moment after its driver loads.
pub(crate) fn serve(port: Port) -> String {
    let open = match port {
        Port::Virtio => "until set -- /dev/vport*p1; [ -c $1 ]; do :; done\nexec <>$1 >&0",
        Port::Serial => "exec <>/dev/ttyS1 >&0\nstty raw -echo clocal",
    };
    format!("{open}\nprintf {DELIMITER}\nexec sh +i\n")
}

/// Quotes `text` as one shell word.
pub fn quote(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

/// The line that runs `script` and sends back its output, its errors and its status.
///
/// Each request has its own files, so that an earlier request's background job cannot write into
/// the reply. `cat` runs only for a non-empty part, because processes are slow under emulation.
pub(crate) fn request(number: u64, script: &str) -> String {
    format!(
        "(set -e; eval {script}) </dev/null >/run/{number}.1 2>/run/{number}.2; status=$?; \
         for f in /run/{number}.1 /run/{number}.2; do \
         [ -s $f ] && cat $f && : >$f; printf {DELIMITER}; done; printf $status{DELIMITER}\n",
        script = quote(script)
    )
}

/// The result of a script in the guest.
#[derive(Debug)]
pub struct Output {
    /// The exit status.
    pub status: u8,
    /// Standard output, byte for byte.
    pub stdout: Vec<u8>,
    /// Standard error, byte for byte.
    pub stderr: Vec<u8>,
}

/// Splits the stream from the guest at each [`DELIMITER`].
#[derive(Default)]
pub(crate) struct ReplyParser {
    pending: Vec<u8>,
    searched: usize,
}

impl ReplyParser {
    pub(crate) fn push(&mut self, bytes: &[u8]) {
        self.pending.extend_from_slice(bytes);
    }

    pub(crate) fn pop(&mut self) -> Option<Vec<u8>> {
        let mut windows = self.pending[self.searched..].windows(DELIMITER.len());
        let Some(at) = windows.position(|window| window == DELIMITER.as_bytes()) else {
            self.searched = self.pending.len().saturating_sub(DELIMITER.len());
            return None;
        };
        let end = std::mem::take(&mut self.searched) + at;
        let part = self.pending[..end].to_vec();
        self.pending.drain(..end + DELIMITER.len());
        Some(part)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delimiter_is_found_across_chunk_boundaries() {
        let stream = format!("one\0:{DELIMITER}{DELIMITER}three{DELIMITER}").into_bytes();
        for size in 1..=stream.len() {
            let mut parser = ReplyParser::default();
            let mut found = Vec::new();
            for chunk in stream.chunks(size) {
                parser.push(chunk);
                found.extend(std::iter::from_fn(|| parser.pop()));
            }
            assert_eq!(found, [&b"one\0:"[..], b"", b"three"]);
        }
    }
}
