//! Released items at their old paths and under their old names.

use std::path::Path;

#[doc(hidden)]
#[deprecated(note = "import it from `blksight_storage`")]
pub use blksight_storage::{
    Cache, CacheClass, CacheCounters, CacheHint, CacheOptions, DiskCache, Format, Image,
    ImageOptions, Priority, Replacement, Tenant,
};

#[doc(hidden)]
#[deprecated(note = "use `CompletionHandle`")]
pub use crate::CompletionHandle as Lifeline;
#[doc(hidden)]
#[deprecated(note = "use `InflightFile`")]
pub use crate::InflightFile as Record;
#[doc(hidden)]
#[deprecated(note = "use `OpStats`")]
pub use crate::OpStats as Tally;
use crate::{CompletionHandle, Error, Held, InflightFile, Op};

impl Held {
    #[doc(hidden)]
    #[deprecated(note = "use `completion_handle`")]
    pub fn lifeline(&self) -> CompletionHandle {
        self.completion_handle()
    }
}

impl CompletionHandle {
    #[doc(hidden)]
    #[deprecated(note = "use `force_answer`")]
    pub fn cut(self, refuses: impl FnOnce(Op, u64, u64) -> bool) {
        self.force_answer(refuses);
    }
}

impl InflightFile {
    #[doc(hidden)]
    #[deprecated(note = "use `wait_for_stale_io`")]
    pub fn await_predecessor(socket: &Path, image: &Path) -> Result<(), Error> {
        Self::wait_for_stale_io(socket, image)
    }
}
