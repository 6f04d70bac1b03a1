//! Opens a log that a crash may have left, and decides whether it belongs to the image as it is.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

use super::file::{Checkpoint, LogFile, RING_START};
use super::lease::{Lease, Stamps};
use super::life_cycle::Phase;
use super::log::Log;
use super::marker::{Marker, Progress, real_path_crc};
use super::replay::{Replay, read_record};
use super::{Recovery, WriteBack, is_same_file};
use crate::frame::damaged;
use crate::host::{HostFile, Stamp};
use crate::{Buffers, Error, IoHint, SECTOR, to_usize};

/// Why a log is not used.
#[derive(Debug, thiserror::Error)]
pub(super) enum OpenError {
    #[error(transparent)]
    Io(#[from] io::Error),
    /// The file is in use for something else.
    #[error("{0}")]
    NotOurs(String),
    /// [`Recovery::Forced`] would use it.
    #[error("{0}")]
    Forceable(String),
    /// Only [`Recovery::Discard`] helps.
    #[error("{0}")]
    Unusable(&'static str),
    #[error("the disk's history has to be given up too")]
    NeedsHistory,
}

impl OpenError {
    /// Whether the configuration is at fault, and not the log's storage.
    fn is_mistake(&self) -> bool {
        use ErrorKind::{AlreadyExists, Unsupported, WouldBlock};
        match self {
            Self::Io(error) => matches!(error.kind(), AlreadyExists | Unsupported | WouldBlock),
            other => matches!(other, Self::NotOurs(_)),
        }
    }

    fn help(&self, is_needed: bool) -> &'static str {
        match self {
            Self::Io(it) if it.kind() == ErrorKind::Unsupported => {
                "drain it with the version that wrote it"
            }
            Self::Forceable(_) => {
                "`blksight drain --force` applies the log all the same, and `--discard` gives it up; \
                 docs/write-back.md says when each is right"
            }
            Self::Unusable(_) => {
                "`blksight drain --discard` gives up the writes that the image lacks"
            }
            Self::NeedsHistory => "give the history's directory with --history",
            _ if is_needed => {
                "make that log available; if it is lost, see `blksight drain --discard`"
            }
            _ => "give each disk a log of its own: a path that is free, or its earlier log",
        }
    }
}

impl WriteBack {
    fn is_this_image(&self, checkpoint: &Checkpoint) -> bool {
        is_same_file(checkpoint.owner.image.as_ref(), self.owner.image.as_ref())
    }

    /// Fails if a new log must not replace what is in `file`. The image has no marker.
    pub(super) fn check_reusable(
        &self,
        file: &Arc<dyn HostFile>,
        abandoned: Option<&Marker>,
    ) -> Result<(), OpenError> {
        let old = Checkpoint::read(&**file)?;
        let Some(old) = old.filter(|it| !it.is_closed && Some(&it.marker) != abandoned) else {
            return Ok(());
        };
        if !self.is_this_image(&old) {
            let image = old.owner.image.display();
            let reason = format!("it belongs to {image}, and has not been drained");
            return Err(OpenError::NotOurs(reason));
        }
        // The path may have led to another image then, which still needs the records.
        match read_record(
            &LogFile::new(Arc::clone(file), old.capacity),
            &old,
            old.tail,
        )? {
            None => Ok(()),
            Some(_) => Err(OpenError::Unusable(
                "it has writes, but the image has no marker for them; remove the log, unless this \
                 is the wrong image",
            )),
        }
    }

    /// Takes over the image's log if it has one. `stamp` was taken before this process wrote to the
    /// image. An image that needs no log is refused only if `may_refuse`, and only for a mistake in
    /// the configuration.
    pub(crate) fn open(&self, stamp: Stamp, may_refuse: bool) -> Result<(), Error> {
        let image = Path::new(&self.owner.image);
        let markers = Marker::find(&*self.below).map_err(|cause| Error::open(image, cause))?;
        let refusal = |error: OpenError, marker: Option<&Marker>| Error::WriteBack {
            path: self.options.file.clone(),
            help: error.help(marker.is_some()),
            reason: match marker {
                Some(it) => format!("{error}; the image needs the log {:?}", it.log),
                None => error.to_string(),
            },
        };
        let Some((first, _)) = markers.first() else {
            let file = self.host.open_log(false).map_err(OpenError::from);
            match file.and_then(|file| self.check_reusable(&file, None)) {
                Ok(()) => self.set_phase(Phase::READY),
                Err(OpenError::Io(it)) if it.kind() == ErrorKind::NotFound => {
                    self.set_phase(Phase::READY);
                }
                Err(error) if may_refuse && error.is_mistake() => return Err(refusal(error, None)),
                Err(error) => self.write_through(&error.to_string(), None),
            }
            return Ok(());
        };
        let opened = self.open_marked(&markers);
        let recovered = match self.options.recovery {
            Recovery::Discard => self.discard_log(first, opened.ok()),
            _ => opened.and_then(|it| self.recover(it, stamp)),
        };
        recovered.map_err(|error| refusal(error, Some(first)))
    }

    /// The log, if one of `markers` names it. A guest may have written the others.
    fn open_marked(&self, markers: &[(Marker, Progress)]) -> Result<MarkedLog, OpenError> {
        let file = self.host.open_log(false)?;
        let checkpoint =
            Checkpoint::read(&*file)?.ok_or_else(|| damaged("it has no checkpoint"))?;
        let Some((_, progress)) = markers.iter().find(|it| it.0 == checkpoint.marker) else {
            let reason = "it is the log of another image, or has been reused since";
            return Err(OpenError::NotOurs(reason.into()));
        };
        if checkpoint.is_closed || progress.written_back < checkpoint.tail.position {
            return Err(OpenError::Unusable(
                "the image is an older copy, and lacks writes that the log no longer has",
            ));
        }
        Ok(MarkedLog {
            file,
            checkpoint,
            progress: *progress,
        })
    }

    fn recover(&self, log: MarkedLog, stamp: Stamp) -> Result<(), OpenError> {
        let (mut checkpoint, is_forced) =
            (log.checkpoint, self.options.recovery == Recovery::Forced);
        if checkpoint.owner.size > self.owner.size
            || log.file.size()? < RING_START + checkpoint.capacity
        {
            return Err(damaged("it or the image has been cut short").into());
        }
        let is_expected = Stamps::allow(&*log.file, stamp, self.host.boot_id()).unwrap_or(false);
        let file = LogFile::new(log.file, checkpoint.capacity);
        let replay = Replay::read(&file, &checkpoint, &*self.below)?;
        if log
            .progress
            .must_reach
            .is_some_and(|it| replay.head.position < it)
        {
            return Err(OpenError::Unusable(
                "it is damaged, and its intact part is older than what the image has",
            ));
        }

        let (mut doubts, owner) = (Vec::new(), Path::new(&checkpoint.owner.image));
        if !self.is_this_image(&checkpoint) && owner.exists() {
            doubts.push(format!("it belongs to {}", owner.display()));
        }
        if !is_expected || replay.has_changed_witness {
            doubts.push("something else has written to the image since".into());
        }
        doubts.extend(replay.damage.clone());
        if !doubts.is_empty() {
            if !is_forced {
                return Err(OpenError::Forceable(doubts.join(", and ")));
            }
            tracing::warn!("applying the log, although {}", doubts.join(", and "));
        }
        if replay.damage.is_some() {
            self.give_up_history(&checkpoint.marker)?;
        }

        let has_left_history = checkpoint.owner.history != self.owner.history;
        self.needs_new_stamp.store(has_left_history, SeqCst);
        checkpoint.owner = self.owner.clone();
        let lease = Lease::take(&file, &*self.host)?;
        // A killed process may have left its two copies unequal.
        file.write_checkpoint(&checkpoint)?;
        let log = Log::new(file, checkpoint, replay.index, lease, self.host.random()?);
        self.set_phase(Phase::Logging(Arc::new(log)));
        Ok(())
    }

    /// Makes the history invalid, since its points may need the records that are being given up.
    fn give_up_history(&self, marker: &Marker) -> Result<(), OpenError> {
        match self.history.get().and_then(Weak::upgrade) {
            Some(history) => Ok(history.give_up_unopened()?),
            None if marker.history_of == Some(real_path_crc(self.owner.image.as_ref())) => {
                Err(OpenError::NeedsHistory)
            }
            None => Ok(()),
        }
    }

    fn discard_log(&self, first: &Marker, log: Option<MarkedLog>) -> Result<(), OpenError> {
        let zeros = vec![0; to_usize(SECTOR)];
        let (marker, displaced) = match &log {
            Some(MarkedLog { checkpoint, .. }) => (&checkpoint.marker, &checkpoint.displaced),
            None => (first, &zeros),
        };
        self.give_up_history(marker)?;
        if log.is_none() && !marker.was_empty {
            let (start, end) = (marker.offset, marker.offset + SECTOR);
            tracing::warn!("bytes {start} to {end} of the disk are lost, and now zeros");
        }
        let from = Buffers::from_slice(displaced);
        self.below.write(&from, marker.offset, IoHint::uncached())?;
        self.below.sync()?;
        // If this image is a copy, the original still needs the log.
        if let Some(log) = log.filter(|it| self.is_this_image(&it.checkpoint)) {
            LogFile::new(log.file, log.checkpoint.capacity).close(log.checkpoint);
        }
        Ok(())
    }
}

/// A log, and what the image's marker says of it.
struct MarkedLog {
    file: Arc<dyn HostFile>,
    checkpoint: Checkpoint,
    progress: Progress,
}
