//! The event stream's output file. It is recreated if renamed or removed, so logrotate needs no signal.

use std::fs::{self, File, Metadata};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, anyhow};

use super::lock;
use crate::config::Config;
use crate::output::Help;

#[derive(Clone)]
struct Target {
    /// `None` for standard output.
    path: Option<PathBuf>,
    file: Arc<File>,
}

#[derive(Clone)]
pub(super) struct EventFile {
    /// Where the next line goes. Never locked during a write, which may block indefinitely on a pipe.
    next: Arc<Mutex<Target>>,
    /// The file with a partly written line. The rest must go there, even after a rotation.
    unfinished: Option<Arc<File>>,
}

fn file_id(file: Metadata) -> (u64, u64) {
    (file.dev(), file.ino())
}

fn open_to_append(path: &Path) -> io::Result<File> {
    // Opening a FIFO for reading as well means that `open` does not block until a reader comes,
    // and that writes do not fail when one leaves.
    let is_pipe = fs::metadata(path).is_ok_and(|file| file.file_type().is_fifo());
    // Not world-readable, since events contain a customer's file names.
    File::options()
        .read(is_pipe)
        .append(true)
        .create(true)
        .mode(0o640)
        .open(path)
}

/// Whether a file ends within a line, as it does if a daemon died during a write.
fn ends_in_partial_line(path: &Path) -> io::Result<bool> {
    let (file, mut last) = (fs::metadata(path)?, [b'\n']);
    if file.is_file() && file.len() > 0 {
        File::open(path)?.read_exact_at(&mut last, file.len() - 1)?;
    }
    Ok(last != [b'\n'])
}

impl Target {
    fn open(config: &Config) -> Result<Self> {
        let file = match &config.events {
            Some(path) => open_to_append(path)
                .with_context(|| format!("cannot open {} for events", path.display()))
                .context(Help(
                    "give the events a file in a directory that exists and is writable",
                ))?,
            None => io::stdout().as_fd().try_clone_to_owned()?.into(),
        };
        let event_file = file_id(file.metadata()?);
        let mut images = config
            .disks
            .values()
            .filter_map(|disk| fs::metadata(&disk.image).ok());
        if images.any(|image| file_id(image) == event_file) {
            return Err(anyhow!("the events would be written into the image")
                .context(Help("give the events a file of their own")));
        }
        Ok(Self {
            path: config.events.clone(),
            file: Arc::new(file),
        })
    }

    /// Reopens the path if it no longer names the open file. If that fails, keeps the open file.
    fn reopen_if_rotated(&mut self) {
        let Some(path) = &self.path else { return };
        if fs::metadata(path).ok().map(file_id) != self.file.metadata().ok().map(file_id)
            && let Ok(file) = open_to_append(path)
        {
            self.file = Arc::new(file);
        }
    }
}

impl EventFile {
    pub(super) fn open(config: &Config) -> Result<Self> {
        let target = Target::open(config)?;
        // End a partial line. Truncating it would look like a rotation to a log shipper.
        let path = target.path.as_deref().unwrap_or(Path::new("/dev/stdout"));
        if ends_in_partial_line(path).unwrap_or(false) {
            let _ = (&*target.file).write_all(b"\n");
        }
        Ok(Self {
            next: Arc::new(Mutex::new(target)),
            unfinished: None,
        })
    }

    pub(super) fn reopen(&self, config: &Config) -> Result<()> {
        *lock(&self.next) = Target::open(config)?;
        Ok(())
    }
}

impl Write for EventFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let file = self.unfinished.take().unwrap_or_else(|| {
            let mut target = lock(&self.next);
            target.reopen_if_rotated();
            Arc::clone(&target.file)
        });
        let written = (&*file).write(bytes)?;
        self.unfinished = (!bytes[..written].ends_with(b"\n")).then_some(file);
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn partial_line_left_by_a_crash_does_not_corrupt_the_next_event() -> Result<()> {
        let file = tempfile::NamedTempFile::new()?;
        let mut config = Config::default();
        config.events = Some(file.path().into());
        for piece in ["{1}\n", "{2}\n{3", "{4}\n"] {
            EventFile::open(&config)?.write_all(piece.as_bytes())?;
        }
        assert_eq!(fs::read_to_string(&file)?, "{1}\n{2}\n{3\n{4}\n");
        Ok(())
    }
}
