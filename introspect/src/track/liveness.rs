//! Whether a driver has a volume mounted, as far as its I/O shows.

use crate::model::device::Op;

/// A volume is live from when its mount mark is set, or from a commit, until the mark is cleared,
/// the journal aborts or the device is reset. A mark that is already set when the volume is
/// attached does not count: it may be that of a driver that crashed.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Liveness {
    is_live: bool,
    mark: Option<bool>,
    /// The signature has been read since the last commit, as a tool would before it reformats.
    is_probed: bool,
}

impl Liveness {
    pub(super) fn is_live(self) -> bool {
        self.is_live
    }

    /// Whether a tool may have the volume open. Every tool reads the signature before it writes.
    pub(super) fn may_be_open_in_tool(self) -> bool {
        !self.is_live || self.is_probed
    }

    pub(super) fn reset(&mut self) {
        (self.is_live, self.is_probed) = (false, false);
    }

    pub(super) fn observe_mark(&mut self, mark: Option<bool>) {
        self.is_live = match (self.mark, mark) {
            (_, Some(false)) => false,
            (Some(false), Some(true)) => true,
            _ => self.is_live,
        };
        self.mark = mark;
    }

    /// Call it after [`observe_mark`](Self::observe_mark) for the same state.
    pub(super) fn observe_commit(&mut self) {
        (self.is_live, self.is_probed) = (self.mark != Some(false), false);
    }

    pub(super) fn probed(&mut self) {
        self.is_probed = true;
    }

    /// Whether a change is the start of a reformat, on a volume that was unmounted without a trace.
    /// `mkfs` opens its device exclusively, looks for a signature, and discards or wipes it. A
    /// stray write does not look first, and no driver discards its own superblock.
    pub(super) fn is_reformat(self, op: Op, changes_signature: bool) -> bool {
        let is_erasure = op != Op::Write;
        match self.is_probed {
            true => is_erasure || changes_signature,
            false => is_erasure && changes_signature && self.mark.is_none(),
        }
    }
}
