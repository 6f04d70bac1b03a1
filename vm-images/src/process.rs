//! Background processes that cannot outlive their owner.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};

use crate::host;

/// How long any one step may take. It only catches hangs, so it is generous.
pub fn timeout() -> Duration {
    let seconds = std::env::var("BLKSIGHT_TIMEOUT").ok();
    Duration::from_secs(seconds.and_then(|s| s.parse().ok()).unwrap_or(300))
}

/// Calls `poll` until it returns a value or an error, or [`timeout`] passes.
pub fn wait_until<T>(what: &str, mut poll: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let deadline = Instant::now() + timeout();
    loop {
        if let Some(value) = poll().with_context(|| format!("while waiting for {what}"))? {
            return Ok(value);
        }
        ensure!(Instant::now() < deadline, "timed out waiting for {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

/// A child that is killed when this is dropped, and when the whole program dies.
pub struct Process {
    health: Health,
    _parent_thread: mpsc::Sender<()>,
}

impl Process {
    /// Starts the program of `command` with its arguments. Standard error goes to the file `log`.
    pub fn spawn(command: &Command, stdout: Stdio, log: &Path) -> Result<Self> {
        let mut setpriv = host::command("setpriv")?;
        setpriv
            .args(["--pdeathsig", "KILL"])
            .arg(command.get_program())
            .args(command.get_args())
            .stdout(stdout)
            .stderr(File::create(log)?);

        // The death signal is sent when the spawning *thread* ends, so that thread must live as
        // long as the `Process`, which may move to another thread.
        let (started, child) = mpsc::channel();
        let (parent_thread, dropped) = mpsc::channel();
        thread::spawn(move || {
            let _ = started.send(setpriv.spawn());
            drop(setpriv);
            let _ = dropped.recv();
        });

        let name = Path::new(command.get_program()).file_name();
        let health = Health {
            name: name.unwrap_or_default().to_string_lossy().into_owned(),
            log: log.to_owned(),
            child: Arc::new(Mutex::new(child.recv()??)),
        };
        Ok(Self {
            health,
            _parent_thread: parent_thread,
        })
    }

    /// A handle for checking that the process is still running.
    pub fn health(&self) -> &Health {
        &self.health
    }

    /// The process id.
    pub fn id(&self) -> u32 {
        self.health.child().id()
    }

    /// Sends SIGTERM and waits for the exit.
    pub fn terminate(&self) -> Result<ExitStatus> {
        self.health.check()?;
        kill_process(Pid::from_child(&self.health.child()), Signal::TERM)?;
        self.wait()
    }

    /// Waits for the process to exit by itself.
    pub fn wait(&self) -> Result<ExitStatus> {
        wait_until(&format!("{} to exit", self.health.name), || {
            Ok(self.health.child().try_wait()?)
        })
        .with_context(|| self.health.report())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let mut child = self.health.child();
        let _ = child.kill();
        let _ = child.wait();
    }
}

/// Reports whether a [`Process`] is still running, and what it has logged.
#[derive(Clone)]
pub struct Health {
    name: String,
    log: PathBuf,
    child: Arc<Mutex<Child>>,
}

impl Health {
    /// Fails, quoting the log, if the process has exited.
    pub fn check(&self) -> Result<()> {
        match self.child().try_wait()? {
            Some(status) => bail!("{} ended ({status})\n{}", self.name, self.report()),
            None => Ok(()),
        }
    }

    /// The process's standard error so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// The end of the log under a heading, for a failure message.
    pub fn report(&self) -> String {
        let log = host::tail(self.log().as_bytes());
        format!("--- standard error of {} ---\n{log}", self.name)
    }

    fn child(&self) -> MutexGuard<'_, Child> {
        self.child.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spawn_sleep(log: &Path) -> Result<Process> {
        Process::spawn(host::command("sleep")?.arg("1000"), Stdio::null(), log)
    }

    #[test]
    fn dropped_process_is_gone() -> Result<()> {
        let log = tempfile::NamedTempFile::new()?;
        let id = spawn_sleep(log.path())?.id();
        assert!(!Path::new(&format!("/proc/{id}")).exists());
        Ok(())
    }

    #[test]
    fn process_outlives_the_thread_that_started_it() -> Result<()> {
        use std::os::unix::process::ExitStatusExt;

        let log = tempfile::NamedTempFile::new()?;
        let start = || {
            let process = spawn_sleep(log.path())?;
            let name = format!("/proc/{}/comm", process.id());
            wait_until("the exec", || {
                Ok((fs::read(&name)? == b"sleep\n").then_some(()))
            })?;
            anyhow::Ok(process)
        };
        let process = thread::scope(|scope| scope.spawn(start).join().unwrap())?;
        assert_eq!(process.terminate()?.signal(), Some(Signal::TERM.as_raw()));
        Ok(())
    }
}
