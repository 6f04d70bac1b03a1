//! A minimal HTTP server for Prometheus metrics. It serves one client at a time.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::{Shared, metrics, spawn};
use crate::output::Help;

/// The time allowed for the request, and again for the response. Other clients wait meanwhile.
const TIMEOUT: Duration = Duration::from_secs(2);
const MAX_REQUEST_BYTES: u64 = 16 << 10;

pub(super) fn listen(address: SocketAddr) -> Result<TcpListener> {
    let listener = TcpListener::bind(address)
        .with_context(|| format!("cannot listen for metrics on {address}"))
        .context(Help("choose a free port on an address of this host"))?;
    tracing::info!("metrics are at http://{}/metrics", listener.local_addr()?);
    Ok(listener)
}

pub(super) fn serve(listener: TcpListener, shared: &Arc<Shared>) -> Result<()> {
    let shared = Arc::clone(shared);
    spawn("metrics", move || {
        for client in listener.incoming() {
            match client {
                Ok(client) => drop(respond(&client, || metrics::render(&shared))),
                Err(_) => thread::sleep(TIMEOUT),
            }
        }
    })?;
    Ok(())
}

/// A stream with one deadline for all its I/O. A socket timeout restarts with each byte, so it
/// would not stop a client that sends slowly.
struct DeadlineStream<'a> {
    client: &'a TcpStream,
    deadline: Instant,
}

impl<'a> DeadlineStream<'a> {
    fn new(client: &'a TcpStream) -> Self {
        let deadline = Instant::now() + TIMEOUT;
        Self { client, deadline }
    }

    fn time_left(&self) -> io::Result<Duration> {
        let left = self.deadline.checked_duration_since(Instant::now());
        left.filter(|left| !left.is_zero())
            .ok_or_else(|| io::ErrorKind::TimedOut.into())
    }
}

impl Read for DeadlineStream<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.client.set_read_timeout(Some(self.time_left()?))?;
        self.client.read(buffer)
    }
}

impl Write for DeadlineStream<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.client.set_write_timeout(Some(self.time_left()?))?;
        self.client.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.client.flush()
    }
}

fn respond(client: &TcpStream, render: impl FnOnce() -> String) -> io::Result<()> {
    let lines = BufReader::new(DeadlineStream::new(client).take(MAX_REQUEST_BYTES)).lines();
    let head = lines
        .take_while(|line| !line.as_ref().is_ok_and(String::is_empty))
        .collect::<io::Result<Vec<_>>>()?;
    let request_line = head.first().map_or("", String::as_str);
    let words: Vec<_> = request_line.split([' ', '?']).collect();
    let (status, body) = match words[..] {
        ["GET", "/metrics", ..] => ("200 OK", render()),
        _ => ("404 Not Found", "Try GET /metrics\n".into()),
    };
    let content_type = "text/plain; version=0.0.4; charset=utf-8";
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    DeadlineStream::new(client).write_all((head + &body).as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slow_client_is_disconnected_at_the_deadline() -> io::Result<()> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let mut client = TcpStream::connect(listener.local_addr()?)?;
        let slow_client = thread::spawn(move || {
            for byte in b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n" {
                client.write_all(&[*byte])?;
                thread::sleep(TIMEOUT / 4);
            }
            io::Result::Ok(())
        });
        assert!(respond(&listener.accept()?.0, String::new).is_err());
        assert!(slow_client.join().unwrap().is_err());
        Ok(())
    }
}
