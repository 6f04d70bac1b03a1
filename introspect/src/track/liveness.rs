//! Whether a driver has a volume mounted, as far as the disk can tell.

/// A volume is live from the moment that its mount mark is set, or from a commit, until the mark is
/// cleared or the device is reset. A mark that is merely found set may be that of a driver that
/// crashed.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Liveness {
    is_live: bool,
    mark: Option<bool>,
}

impl Liveness {
    pub(super) fn is_live(self) -> bool {
        self.is_live
    }

    pub(super) fn reset(&mut self) {
        self.is_live = false;
    }

    pub(super) fn observe(&mut self, mark: Option<bool>, has_committed: bool) {
        self.is_live = match (self.mark, mark) {
            (_, Some(false)) => false,
            (Some(false), Some(true)) => true,
            _ => self.is_live || has_committed,
        };
        self.mark = mark;
    }
}
