//! Whether a driver has a volume mounted, as far as the disk can tell.

/// A volume is live from its mount mark or first commit, until the mark is cleared or the device
/// is reset.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Liveness {
    is_live: bool,
    /// The mark was set by a driver that is gone.
    mark_is_stale: bool,
}

impl Liveness {
    pub(super) fn is_live(self) -> bool {
        self.is_live
    }

    pub(super) fn reset(&mut self) {
        *self = Self {
            is_live: false,
            mark_is_stale: true,
        };
    }

    pub(super) fn observe(&mut self, mark: Option<bool>, has_committed: bool) {
        match mark {
            Some(false) => *self = Self::default(),
            Some(true) if !self.mark_is_stale => self.is_live = true,
            _ => self.is_live |= has_committed,
        }
    }
}
