//! Carries out again the requests that a dead process left unanswered.
//!
//! Each may have been carried out already, wholly or in part. The guest has not heard of that, so
//! its buffers are as they were and nothing that it has done since depends on the outcome.

use std::sync::Arc;

use tracing::info;
use vm_memory::GuestAddressSpace;

use super::used::Used;
use crate::disk::Disk;
use crate::inflight::Unanswered;
use crate::request::{Job, Parsed, parse};

/// The hook sees them in their first order, and before any new request.
pub(super) fn replay(disk: &Arc<Disk>, used: &Arc<Used>, inherited: &Unanswered) {
    let (memory, heads) = (used.memory.memory().into_inner(), inherited.heads());
    info!(requests = heads.len(), "{}: resuming", used.name);
    for head in heads {
        let (status, parsed) = parse(used.place.chain(head, &memory), &memory, disk);
        let mut completion = used.inherit(head, status);
        match parsed {
            Ok(Parsed::Command(command)) => {
                completion.meter(command.op, command.len);
                let job = Job {
                    command,
                    ticket: None,
                    completion,
                };
                if let Some(job) = disk.screen(job) {
                    disk.offload(job);
                }
            }
            Ok(Parsed::Answered(len)) => completion.finish_quietly(Ok(len)),
            Err(failure) => completion.finish_quietly(Err(failure)),
        }
    }
    used.notify();
}
