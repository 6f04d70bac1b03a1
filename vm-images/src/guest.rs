//! A running guest.

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use tempfile::TempDir;

use crate::process::{Health, Process, wait_until};
use crate::shell::{self, Output, ReplyParser};
use crate::{FileSystem, host};

pub(crate) const CONSOLE_FILE: &str = "console";
pub(crate) const SHELL_SOCKET: &str = "shell";

/// A booted guest that runs shell scripts, one at a time. Dropping it kills QEMU.
pub struct Guest {
    qemu: Process,
    dir: TempDir,
    port: UnixStream,
    parser: ReplyParser,
    request_count: u64,
    backends: Vec<Health>,
    timeout: Duration,
}

impl Guest {
    pub(crate) fn start(
        qemu: &Command,
        dir: TempDir,
        backends: Vec<Health>,
        timeout: Duration,
    ) -> Result<Self> {
        let listener = UnixListener::bind(dir.path().join(SHELL_SOCKET))?;
        listener.set_nonblocking(true)?;
        let qemu = Process::spawn(qemu, Stdio::null(), &dir.path().join("qemu.log"))?;
        let (port, _) = wait_until("QEMU to start", || {
            qemu.health().check()?;
            Ok(listener.accept().ok())
        })?;
        port.set_read_timeout(Some(Duration::from_millis(200)))?;
        port.set_write_timeout(Some(timeout))?;

        Ok(Self {
            qemu,
            dir,
            port,
            parser: ReplyParser::default(),
            request_count: 0,
            backends,
            timeout,
        })
    }

    pub(crate) fn wait_for_boot(mut self) -> Result<Self> {
        self.exchange::<1>("the boot", "")?;
        Ok(self)
    }

    /// Runs a script under `set -e` in a fresh subshell, and returns its status and output.
    ///
    /// A job started with `&` keeps running after the script has returned.
    pub fn run(&mut self, script: &str) -> Result<Output> {
        self.request_count += 1;
        let request = shell::request(self.request_count, script);
        let [stdout, stderr, status] = self.exchange(&format!("`{script}`"), &request)?;
        Ok(Output {
            status: str::from_utf8(&status)?.parse()?,
            stdout,
            stderr,
        })
    }

    /// Runs a script that must succeed, and returns its exact standard output.
    pub fn bytes(&mut self, script: &str) -> Result<Vec<u8>> {
        let output = self.run(script)?;
        ensure!(
            output.status == 0,
            "`{script}` exited with {} in the guest\n{}\n{}\n{}",
            output.status,
            host::tail(&output.stdout),
            host::tail(&output.stderr),
            self.report()
        );
        Ok(output.stdout)
    }

    /// Runs a script that must succeed, and returns its output as text with the end trimmed.
    pub fn sh(&mut self, script: &str) -> Result<String> {
        Ok(String::from_utf8(self.bytes(script)?)?.trim_end().into())
    }

    /// Mounts `device` on `dir`, which is created. `options` are comma-separated, and may be empty.
    pub fn mount(&mut self, fs: FileSystem, device: &str, dir: &str, options: &str) -> Result<()> {
        self.sh(&format!(
            "mkdir -p {dir}; mount -t {fs} -o defaults,{options} {device} {dir}"
        ))
        .map(drop)
    }

    /// Syncs and reboots within the same QEMU, without unmounting anything.
    pub fn reboot(&mut self) -> Result<()> {
        self.reboot_with("reboot -f")
    }

    /// Reboots with a command such as `systemctl reboot`, and waits for the new shell.
    pub fn reboot_with(&mut self, command: &str) -> Result<()> {
        self.exchange::<1>("the reboot", &format!("{command}\n"))
            .map(drop)
    }

    /// Syncs, powers off without unmounting anything, and waits for QEMU to exit.
    pub fn power_off(self) -> Result<()> {
        self.power_off_with("poweroff -f")
    }

    /// Powers off with a command such as `systemctl poweroff`, and waits for QEMU to exit.
    pub fn power_off_with(mut self, command: &str) -> Result<()> {
        writeln!(self.port, "{command}")?;
        let status = self.qemu.wait().with_context(|| self.report())?;
        ensure!(status.success(), "QEMU ended ({status})\n{}", self.report());
        Ok(())
    }

    /// Kills QEMU at once. To the guest, this is a power cut.
    pub fn kill(self) {}

    /// Changes how long a script may take, from the default of [`timeout`](crate::timeout).
    pub fn set_timeout(&mut self, timeout: Duration) {
        self.timeout = timeout;
    }

    /// The guest's RAM, to read and write while it runs.
    pub fn memory(&self) -> Result<File> {
        for descriptor in fs::read_dir(format!("/proc/{}/fd", self.qemu.id()))? {
            let path = descriptor?.path();
            if fs::read_link(&path)
                .is_ok_and(|target| target.to_string_lossy().contains("memory-backend-memfd"))
            {
                return Ok(File::options().read(true).write(true).open(path)?);
            }
        }
        bail!("QEMU has no shared memory open")
    }

    /// The kernel's messages so far, at error level or above.
    pub fn console(&self) -> String {
        let console = fs::read(self.dir.path().join(CONSOLE_FILE)).unwrap_or_default();
        String::from_utf8_lossy(&console).into_owned()
    }

    /// Sends `request` and reads a reply of `N` parts.
    fn exchange<const N: usize>(&mut self, what: &str, request: &str) -> Result<[Vec<u8>; N]> {
        let deadline = Instant::now() + self.timeout;
        let mut reply = [const { Vec::new() }; N];
        let mut round_trip = || {
            self.port.write_all(request.as_bytes())?;
            for part in &mut reply {
                *part = self.read_part(deadline)?;
            }
            anyhow::Ok(())
        };
        round_trip()
            .map_err(|error| anyhow!("{what} did not finish: {error}\n{}", self.report()))?;
        Ok(reply)
    }

    fn read_part(&mut self, deadline: Instant) -> Result<Vec<u8>> {
        let mut buffer = vec![0; 1 << 16];
        loop {
            if let Some(part) = self.parser.pop() {
                return Ok(part);
            }
            ensure!(
                Instant::now() < deadline,
                "timed out after {:?}",
                self.timeout
            );
            match self.port.read(&mut buffer) {
                Ok(0) => bail!("QEMU ended ({})", self.qemu.wait()?),
                Ok(count) => self.parser.push(&buffer[..count]),
                Err(e) if matches!(e.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
                    ensure!(
                        !self.console().contains("Kernel panic"),
                        "the kernel panicked"
                    );
                    self.backends.iter().try_for_each(Health::check)?;
                }
                Err(e) => return Err(e.into()),
            }
        }
    }

    fn report(&self) -> String {
        let console = host::tail(self.console().as_bytes());
        let mut sections = vec![format!("--- guest console ---\n{console}")];
        let processes = std::iter::once(self.qemu.health()).chain(&self.backends);
        sections.extend(processes.map(Health::report));
        sections.join("\n")
    }
}
