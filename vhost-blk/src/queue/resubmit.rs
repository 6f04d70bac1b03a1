//! Resubmits the requests that a dead process left unanswered.
//!
//! Each may have been carried out already, wholly or in part. The guest has had no answer, so its
//! buffers are as they were and nothing that it has done since depends on the outcome.

use std::sync::Arc;

use tracing::info;
use vm_memory::GuestAddressSpace;

use super::used::Used;
use crate::disk::Disk;
use crate::inflight::Unanswered;
use crate::request::parse;

/// The hook sees them in their original order, and before any new request.
pub(super) fn resubmit(disk: &Arc<Disk>, used: &Arc<Used>, inherited: &Unanswered) {
    let (memory, heads) = (used.memory.memory().into_inner(), inherited.heads());
    info!(requests = heads.len(), "{}: resuming", used.name);
    for head in heads {
        let (status, parsed) = parse(used.addrs.chain(head, &memory), &memory, disk);
        if let Some(job) = disk.admit(parsed, used.inherit(head, status)) {
            disk.offload(job);
        }
    }
    used.notify();
}
