//! Where the events go. A file that is renamed or removed is made again, so logrotate needs no signal.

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
    /// It is never locked during a write, which may wait for a reader for ever.
    next: Arc<Mutex<Target>>,
    /// The file that has the start of a line, and must get its end.
    unfinished: Option<Arc<File>>,
}

fn identity(file: Metadata) -> (u64, u64) {
    (file.dev(), file.ino())
}

fn open_to_append(path: &Path) -> io::Result<File> {
    // A named pipe that is also open for reading never waits for a reader, and outlasts each one.
    let is_pipe = fs::metadata(path).is_ok_and(|file| file.file_type().is_fifo());
    // Events name a customer's files.
    File::options()
        .read(is_pipe)
        .append(true)
        .create(true)
        .mode(0o640)
        .open(path)
}

/// Whether a file ends within a line, as it does if a daemon died while it wrote.
fn is_torn(path: &Path) -> io::Result<bool> {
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
        let ours = identity(file.metadata()?);
        let mut images = config
            .disks
            .values()
            .filter_map(|disk| fs::metadata(&disk.image).ok());
        if images.any(|image| identity(image) == ours) {
            return Err(anyhow!("the events would be written into the image")
                .context(Help("give the events a file of their own")));
        }
        Ok(Self {
            path: config.events.clone(),
            file: Arc::new(file),
        })
    }

    /// If the name cannot be made again, the events go on into the file that had it.
    fn follow_name(&mut self) {
        let Some(path) = &self.path else { return };
        if fs::metadata(path).ok().map(identity) != self.file.metadata().ok().map(identity)
            && let Ok(file) = open_to_append(path)
        {
            self.file = Arc::new(file);
        }
    }
}

impl EventFile {
    pub(super) fn open(config: &Config) -> Result<Self> {
        let target = Target::open(config)?;
        // Cutting the piece off would look like a rotation to whoever follows the file.
        let path = target.path.as_deref().unwrap_or(Path::new("/dev/stdout"));
        if is_torn(path).unwrap_or(false) {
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
            target.follow_name();
            Arc::clone(&target.file)
        });
        let taken = (&*file).write(bytes)?;
        self.unfinished = (!bytes[..taken].ends_with(b"\n")).then_some(file);
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn line_that_a_crash_cut_short_does_not_take_the_next_event_with_it() -> Result<()> {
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
