//! The other end of the control socket.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use blksight_policies::write_json_line;
use clap::Args;
use serde::de::DeserializeOwned;

use crate::daemon::protocol::{Envelope, Request, VERSION};
use crate::output::Help;

#[derive(Args)]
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

    /// The answer, and whatever follows it.
    pub(crate) fn open<T: DeserializeOwned>(
        &self,
        request: Request,
    ) -> Result<(T, BufReader<UnixStream>)> {
        let mut socket = UnixStream::connect(&self.control).map_err(|error| {
            let help = match error.kind() {
                ErrorKind::PermissionDenied => "run this as the user that the daemon runs as",
                _ => WHICH_SOCKET,
            };
            anyhow!(
                "cannot reach a daemon at {}: {error}",
                self.control.display()
            )
            .context(Help(help))
        })?;
        let mut question = Vec::new();
        write_json_line(
            &mut question,
            &Envelope {
                v: VERSION,
                request,
            },
        )?;
        socket.write_all(&question).map_err(gone)?;
        let (mut socket, mut line) = (BufReader::new(socket), String::new());
        socket.read_line(&mut line).map_err(gone)?;
        let control = self.control.display();
        let answer: Result<T, String> = serde_json::from_str(&line)
            .with_context(|| format!("{control} does not answer as a control socket does"))
            .context(Help(WHICH_SOCKET))?;
        let answer = answer.map_err(anyhow::Error::msg);
        Ok((answer.context(Help(REFUSED))?, socket))
    }
}

const WHICH_SOCKET: &str = "give --control the path that the daemon has as `control` or --control";
const REFUSED: &str = "nothing has changed; mend that, and try again";

/// It leaves out the cause's type, or a broken pipe would pass for our own reader's leaving.
fn gone(error: io::Error) -> anyhow::Error {
    anyhow!("the daemon has gone: {error}").context(Help("its log says why"))
}
