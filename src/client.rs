//! The client side of the control socket.

use std::io::{self, BufRead, BufReader, ErrorKind};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use clap::Args;
use serde::de::DeserializeOwned;

use crate::daemon::protocol::{Envelope, Request, VERSION, send};
use crate::output::Help;

#[derive(Args, Clone)]
pub(crate) struct Client {
    /// The daemon's control socket.
    #[arg(
        long,
        value_name = "PATH",
        default_value = "/run/blksight/control.sock"
    )]
    control: PathBuf,
}

impl Client {
    pub(crate) fn ask<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        Ok(self.open(request)?.0)
    }

    /// Sends `request`. Returns the reply, and the connection for reading whatever follows it.
    pub(crate) fn open<T: DeserializeOwned>(
        &self,
        request: Request,
    ) -> Result<(T, BufReader<UnixStream>)> {
        let control = self.control.display();
        let socket = UnixStream::connect(&self.control).map_err(|error| {
            let help = match error.kind() {
                ErrorKind::PermissionDenied => "run this as the user that the daemon runs as",
                _ => CHECK_SOCKET_PATH,
            };
            anyhow!("cannot reach a daemon at {control}: {error}").context(Help(help))
        })?;
        let help = match request {
            Request::Rollback { .. } => "`blksight points` shows whether the disk was rolled back",
            _ => REFUSED,
        };
        let envelope = Envelope {
            v: VERSION,
            request,
        };
        send(&socket, &envelope).map_err(disconnected)?;
        let (mut socket, mut line) = (BufReader::new(socket), String::new());
        socket.read_line(&mut line).map_err(disconnected)?;
        let reply: Result<T, String> = serde_json::from_str(&line)
            .with_context(|| format!("{control} did not send a valid control socket reply"))
            .context(Help(CHECK_SOCKET_PATH))?;
        let reply = reply.map_err(anyhow::Error::msg);
        Ok((reply.context(Help(help))?, socket))
    }
}

const CHECK_SOCKET_PATH: &str =
    "give --control the path from the daemon's `control` key or --control option";
const REFUSED: &str = "nothing has changed; fix the problem and try again";

/// Keeps only the error's text. A `BrokenPipe` would be mistaken for a closed standard output.
fn disconnected(error: io::Error) -> anyhow::Error {
    anyhow!("the daemon closed the connection: {error}").context(Help("its log says why"))
}
