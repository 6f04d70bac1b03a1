//! QEMU's machine protocol.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use blksight_vm_images::{timeout, wait_until};
use serde_json::{Value, json};

pub(super) struct Monitor(BufReader<UnixStream>);

impl Monitor {
    pub(super) fn connect(socket: &Path) -> Result<Self> {
        let stream = wait_until("QEMU's monitor", || Ok(UnixStream::connect(socket).ok()))?;
        stream.set_read_timeout(Some(timeout()))?;
        let mut monitor = Self(BufReader::new(stream));
        monitor.run("qmp_capabilities")?;
        Ok(monitor)
    }

    pub(super) fn run(&mut self, command: &str) -> Result<Value> {
        self.run_with(command, json!({}))
    }

    pub(super) fn run_with(&mut self, command: &str, arguments: Value) -> Result<Value> {
        let request = json!({ "execute": command, "arguments": arguments });
        writeln!(self.0.get_ref(), "{request}")?;
        for line in (&mut self.0).lines() {
            let reply: Value = serde_json::from_str(&line.context(request.to_string())?)?;
            ensure!(reply.get("error").is_none(), "{request} failed: {reply}");
            if let Some(result) = reply.get("return") {
                return Ok(result.clone());
            }
        }
        bail!("QEMU ended during {request}")
    }

    /// Waits until the migration's report satisfies `done`.
    pub(super) fn await_migration(&mut self, done: impl Fn(&Value) -> bool) -> Result<()> {
        wait_until("the migration", || {
            let report = self.run("query-migrate")?;
            ensure!(report["status"] != "failed", "{report}");
            Ok(done(&report).then_some(()))
        })
    }
}
