//! What the gate does in place of a tracker that is bypassed.

use super::gate::{Gate, Orders, Watch};
use super::status::Condition;
use super::{Notice, Observer, Source};
use crate::model::clock::Clock;
use crate::model::device::{DiskOffset, Op};
use crate::model::error::Error;

/// What stands in for a tracker that is [bypassed](crate::Budget::bypass).
impl Gate {
    /// Whether any policy must be told of a change before it is made. It does not block.
    pub fn has_write_filters(&self) -> bool {
        !self.0.load().lookouts.is_empty()
    }

    /// Whether a change to these bytes must be refused.
    pub fn refuses_unseen(&self, offset: DiskOffset, len: u64, when_blind: bool) -> bool {
        self.0.load().guards.iter().any(|(volume, guard)| {
            volume.segments_in(offset, len).next().is_some() && {
                let status = guard.status(volume);
                status.refuses_writes || when_blind && status.condition != Condition::Unsupported
            }
        })
    }

    /// Tells the lookouts of a change that is about to be made. It may block.
    pub fn passes_unseen(&self, op: Op, offset: DiskOffset, len: u64) {
        for lookout in &self.0.load_full().lookouts {
            lookout.bypassed();
            lookout.before_change(op, offset.0..offset.0.saturating_add(len));
        }
    }

    /// Shows and reports the volumes as blind, for a tracker that is stuck and cannot.
    pub fn declare_blind(&self, reason: &str, observer: &mut dyn Observer) {
        let reason = Error::Limit(reason.into()).to_string();
        let (layout, clock) = (self.0.load(), &Clock::default());
        // It is stuck before it has listed them.
        if layout.guards.is_empty() {
            let (volume, reason) = ("0", reason.clone());
            observer.notice(
                &Source {
                    volume,
                    fs: None,
                    clock,
                },
                &Notice::Blind { reason },
            );
        }
        for (volume, guard) in &layout.guards {
            let status = guard.status(volume);
            if matches!(status.condition, Condition::Blind | Condition::Unsupported) {
                continue;
            }
            guard.publish(Orders {
                fs: status.fs,
                condition: Condition::Blind,
                refuses_writes: status.refuses_writes,
                watch: Watch::Everything,
                ..Orders::default()
            });
            let source = Source {
                volume: volume.name(),
                fs: status.fs,
                clock,
            };
            let reason = reason.clone();
            observer.notice(&source, &Notice::Blind { reason });
        }
    }
}
