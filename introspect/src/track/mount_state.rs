//! Whether a driver has a volume mounted, as far as its I/O shows.

use crate::model::device::Op;

/// A volume counts as mounted from a commit, or from when its superblock's mounted flag is set,
/// until the flag is cleared, the journal aborts or the device is reset. A flag that is already set
/// when the volume is attached does not count: a driver that crashed may have left it.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct MountState {
    is_mounted: bool,
    flag: Option<bool>,
    /// The signature has been read since the last commit, as a tool would before it reformats.
    is_probed: bool,
}

impl MountState {
    pub(super) fn is_mounted(self) -> bool {
        self.is_mounted
    }

    /// Whether a tool may have the volume open. Every tool reads the signature before it writes.
    pub(super) fn may_be_open_in_tool(self) -> bool {
        !self.is_mounted || self.is_probed
    }

    pub(super) fn reset(&mut self) {
        (self.is_mounted, self.is_probed) = (false, false);
    }

    pub(super) fn observe_flag(&mut self, flag: Option<bool>) {
        self.is_mounted = match (self.flag, flag) {
            (_, Some(false)) => false,
            (Some(false), Some(true)) => true,
            _ => self.is_mounted,
        };
        self.flag = flag;
    }

    /// Call it after [`observe_flag`](Self::observe_flag) for the same state.
    pub(super) fn observe_commit(&mut self) {
        (self.is_mounted, self.is_probed) = (self.flag != Some(false), false);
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
            false => is_erasure && changes_signature && self.flag.is_none(),
        }
    }
}
