//! The conversation with the guest. Its init is a shell that reads from a port.

/// The guest prints this when it has booted and after each part of a reply.
const MARK: &str = "::end-7c1f0b9e54d2a683::";

/// What the shell talks to the host through.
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
    format!("{open}\nprintf {MARK}\nexec sh +i\n")
}

/// Makes `text` one word for the shell.
pub fn quote(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

/// The line that runs `script` and sends back its output, its errors and its status.
///
/// Each request has files of its own, so that a job which an earlier one left running cannot write
/// into the reply. Only a part with contents costs a process, which is slow under emulation.
pub(crate) fn request(number: u64, script: &str) -> String {
    format!(
        "(set -e; eval {script}) </dev/null >/run/{number}.1 2>/run/{number}.2; status=$?; \
         for f in /run/{number}.1 /run/{number}.2; do \
         [ -s $f ] && cat $f && : >$f; printf {MARK}; done; printf $status{MARK}\n",
        script = quote(script)
    )
}

/// What a script did in the guest.
#[derive(Debug)]
pub struct Output {
    /// The exit status.
    pub status: u8,
    /// Standard output, byte for byte.
    pub stdout: Vec<u8>,
    /// Standard error, byte for byte.
    pub stderr: Vec<u8>,
}

/// Splits the stream from the guest at each [`MARK`].
#[derive(Default)]
pub(crate) struct Parts {
    pending: Vec<u8>,
    searched: usize,
}

impl Parts {
    pub(crate) fn push(&mut self, bytes: &[u8]) {
        self.pending.extend_from_slice(bytes);
    }

    pub(crate) fn pop(&mut self) -> Option<Vec<u8>> {
        let mut windows = self.pending[self.searched..].windows(MARK.len());
        let Some(at) = windows.position(|window| window == MARK.as_bytes()) else {
            self.searched = self.pending.len().saturating_sub(MARK.len());
            return None;
        };
        let end = std::mem::take(&mut self.searched) + at;
        let part = self.pending[..end].to_vec();
        self.pending.drain(..end + MARK.len());
        Some(part)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mark_is_found_however_the_stream_is_cut() {
        let stream = format!("one\0:{MARK}{MARK}three{MARK}").into_bytes();
        for size in 1..=stream.len() {
            let mut parts = Parts::default();
            let mut found = Vec::new();
            for chunk in stream.chunks(size) {
                parts.push(chunk);
                found.extend(std::iter::from_fn(|| parts.pop()));
            }
            assert_eq!(found, [&b"one\0:"[..], b"", b"three"]);
        }
    }
}
