//! A running `blksight serve`.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use blksight_vm_images::{Disk, Health, Process, Vm, wait_until};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

use crate::command::{json_lines, verification};
use crate::{Blksight, Event, Report, scratch_dir};

const SOCKET: &str = "socket";
const EVENTS: &str = "events";
const NBD: &str = "nbd";
const CONTROL: &str = "control";

/// A daemon that serves one disk. Dropping it kills the process.
pub struct Daemon {
    process: Process,
    command: Command,
    dir: TempDir,
}

impl Blksight {
    /// Serves `image` with these further options, and returns once the socket is there.
    pub fn serve(&self, image: &Path, options: &[&str]) -> Result<Daemon> {
        self.start(image, options, None)
    }

    /// Like [`serve`](Self::serve), but the events go to `stdout` and the daemon records none.
    pub fn serve_into(&self, image: &Path, options: &[&str], stdout: Stdio) -> Result<Daemon> {
        self.start(image, options, Some(stdout))
    }

    /// Serves `image` as the disk `name`, from a configuration file. `config` follows the disk's
    /// image and socket there.
    pub fn serve_configured(&self, image: &Path, name: &str, config: &str) -> Result<Daemon> {
        let dir = scratch_dir(&std::env::temp_dir())?;
        let (file, image) = (dir.path().join("config"), image.display());
        let head =
            format!("events = '{EVENTS}'\ncontrol = '{CONTROL}'\nnbd = '{NBD}'\n[disk.{name}]");
        let disk = format!("image = '{image}'\nsocket = '{SOCKET}'");
        fs::write(&file, format!("{head}\n{disk}\n{config}"))?;
        let mut command = self.command("serve")?;
        command.arg("--config").arg(file);
        Daemon::spawn(command, Stdio::null(), dir)
    }

    fn start(&self, image: &Path, options: &[&str], stdout: Option<Stdio>) -> Result<Daemon> {
        // The socket stays out of the image's directory, whose path may be too long for one.
        let dir = scratch_dir(&std::env::temp_dir())?;
        let (socket, events) = (dir.path().join(SOCKET), dir.path().join(EVENTS));

        let mut command = self.command("serve")?;
        command.arg(image).arg("--socket").arg(&socket);
        command.args(options).args(verification(options));
        if stdout.is_none() {
            command.arg("--events").arg(events);
        }
        Daemon::spawn(command, stdout.unwrap_or_else(Stdio::null), dir)
    }
}

impl Daemon {
    fn spawn(command: Command, stdout: Stdio, dir: TempDir) -> Result<Self> {
        File::create(dir.path().join(EVENTS))?;
        let process = Process::spawn(&command, stdout, &dir.path().join("log"))?;
        wait_until("the daemon's socket", || {
            process.health().check()?;
            Ok(dir.path().join(SOCKET).exists().then_some(()))
        })?;
        Ok(Self {
            process,
            command,
            dir,
        })
    }

    /// Where a VMM connects.
    pub fn socket(&self) -> PathBuf {
        self.dir.path().join(SOCKET)
    }

    /// A subcommand that is directed to a daemon that is [configured](Blksight::serve_configured).
    pub fn command(&self, subcommand: &str) -> Result<Command> {
        let mut command = Blksight::at(self.command.get_program()).command(subcommand)?;
        command.arg("--control").arg(self.dir.path().join(CONTROL));
        Ok(command)
    }

    /// The JSON Lines that such a subcommand prints.
    pub fn lines(&self, subcommand: &str, arguments: &[&str]) -> Result<Vec<Value>> {
        json_lines(self.command(subcommand)?.args(arguments))
    }

    /// The socket for NBD of such a daemon.
    pub fn nbd_socket(&self) -> PathBuf {
        self.dir.path().join(NBD)
    }

    /// The URI of one of its exports.
    pub fn nbd_uri(&self, export: &str) -> String {
        format!(
            "nbd+unix:///{export}?socket={}",
            self.nbd_socket().display()
        )
    }

    /// The `status` of a disk that is [configured](Blksight::serve_configured).
    pub fn status(&self) -> Result<Value> {
        self.lines("status", &[])?.pop().context("it has no disk")
    }

    /// Whether the process runs, and its log so far.
    pub fn health(&self) -> &Health {
        self.process.health()
    }

    /// A figure from `/proc/PID/{file}`, such as `VmHWM` from `status`.
    pub fn usage(&self, file: &str, figure: &str) -> Result<u64> {
        let text = fs::read_to_string(format!("/proc/{}/{file}", self.process.id()))?;
        crate::oracle::number_after(&text, &format!("{figure}:"))
    }

    /// Adds the served disk to `vm`, whose scripts then fail at once if the daemon dies.
    #[must_use]
    pub fn plug_into(&self, vm: Vm) -> Vm {
        vm.disk(Disk::vhost_user(self.socket()))
            .depends_on(self.health())
    }

    /// The events so far. They trail the guest a little.
    pub fn events(&self) -> Result<Vec<Event>> {
        let stream = fs::read(self.dir.path().join(EVENTS))?;
        let complete = stream.iter().rposition(|&byte| byte == b'\n');
        Event::parse_all(&stream[..complete.unwrap_or(0)])
    }

    /// Waits until the events so far satisfy `done`, and returns them.
    pub fn wait_for(
        &self,
        what: &str,
        mut done: impl FnMut(&[Event]) -> bool,
    ) -> Result<Vec<Event>> {
        wait_until(what, || {
            self.health().check()?;
            Ok(Some(self.events()?).filter(|events| done(events)))
        })
    }

    /// Sends SIGTERM, on which the daemon must exit with 0.
    pub fn stop(self) -> Result<Report> {
        self.terminate()
    }

    /// Stops it, does something `meanwhile`, and starts another like it on the same socket.
    pub fn restart(self, meanwhile: impl FnOnce() -> Result<()>) -> Result<(Report, Self)> {
        let report = self.terminate()?;
        meanwhile()?;
        Ok((report, Self::spawn(self.command, Stdio::null(), self.dir)?))
    }

    /// Sends SIGKILL, and does not wait.
    pub fn kill(&self) -> Result<()> {
        self.health().check()?;
        let process = Pid::from_raw(self.process.id().try_into()?).context("no process")?;
        Ok(kill_process(process, Signal::KILL)?)
    }

    /// Starts another like it, once it has been [killed](Self::kill).
    pub fn restart_after_kill(self) -> Result<(Report, Self)> {
        self.process.wait()?;
        let report = Report {
            events: self.events()?,
            log: self.health().log(),
        };
        Ok((report, Self::spawn(self.command, Stdio::null(), self.dir)?))
    }

    /// Likewise for one that is [configured](Blksight::serve_configured), and waits until it serves.
    pub fn revive(self) -> Result<(Report, Self)> {
        let (report, daemon) = self.restart_after_kill()?;
        wait_until("the disk", || {
            daemon.health().check().map(|()| daemon.status().ok())
        })?;
        Ok((report, daemon))
    }

    /// Waits until the disk of such a daemon is served, and has no VMM.
    pub fn await_idle(&self) -> Result<()> {
        wait_until("the disk to wait for a VMM", || {
            self.health().check()?;
            let status = self.status().ok();
            Ok(status.filter(|it| it["state"] == "waiting").map(drop))
        })
    }

    fn terminate(&self) -> Result<Report> {
        let status = self.process.terminate()?;
        ensure!(
            status.success(),
            "the daemon ended ({status})\n{}",
            self.health().report()
        );
        Ok(Report {
            events: Event::parse_all(&fs::read(self.dir.path().join(EVENTS))?)?,
            log: self.health().log(),
        })
    }
}
