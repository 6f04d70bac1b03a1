//! Memory and time limits on the work for a volume.
//!
//! The work is done in steps. Once a step exceeds a limit, each of its reads fails, the policies'
//! verdicts are ignored, and the volume goes blind when the step returns. The limits are thread-local
//! during the step, because they must reach every format and every policy.

use std::cell::RefCell;
use std::fmt::Debug;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use crate::model::clock::Clock;
use crate::model::error::{Error, Result};

/// Measures the memory that a tracker uses.
pub trait MemoryMeter: Debug + Send + Sync {
    /// Runs `work`, and counts its allocations.
    fn measure(&self, work: &mut dyn FnMut());

    /// Describes the limit that is exceeded, if any. It is called after every read.
    fn excess(&self) -> Option<String>;
}

/// The limits on one [`Tracker`](crate::Tracker). Its clones share them.
#[derive(Clone, Debug, Default)]
pub struct Budget(Arc<State>);

#[derive(Debug, Default)]
struct State {
    meter: Option<Arc<dyn MemoryMeter>>,
    is_bypassed: AtomicBool,
    /// The reason for the bypass. It stays locked while requests are answered without the tracker.
    bypass: Mutex<Option<String>>,
    /// Held while waiting for `bypass`, which makes that lock fair. Otherwise a thread that answers
    /// a busy guest could take it again and again, and the tracker could never end the bypass.
    next_in_line: Mutex<()>,
}

struct Step {
    budget: Budget,
    clock: Clock,
    /// The limit that was exceeded. It stays set, even if the memory is freed.
    excess: Option<String>,
    /// The failure of one policy. The other policies still finish.
    fault: Option<String>,
    /// When an [`attempt`] began, and how long it may take.
    time_limit: Option<(Instant, Duration)>,
}

thread_local! {
    static STEP: RefCell<Option<Step>> = const { RefCell::new(None) };
}

/// Fails if this thread's step has exceeded a limit.
pub(crate) fn check() -> Result<()> {
    STEP.with_borrow_mut(|step| {
        let Some(step) = step else { return Ok(()) };
        if step.excess.is_none() {
            let is_over = |(began, limit): &(Instant, Duration)| step.clock.since(*began) > *limit;
            step.excess = match step.time_limit.filter(is_over) {
                Some((_, limit)) => Some(format!("it takes longer than {limit:.1?}")),
                None => step.budget.excess(),
            };
        }
        step.excess.clone().map(Error::Limit).map_or(Ok(()), Err)
    })
}

/// Runs optional work. If that exceeds `limit` or the memory limit, it fails and the step goes on.
pub(crate) fn attempt<T>(limit: Duration, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let begin = |limit: Option<Duration>| {
        STEP.with_borrow_mut(|step| {
            if let Some(step) = step {
                step.time_limit = limit.map(|limit| (step.clock.now(), limit));
                step.excess = None;
            }
        });
    };
    check()?;
    begin(Some(limit));
    let result = work();
    let result = check().and(result);
    begin(None);
    result
}

impl Budget {
    /// A budget whose memory limit is measured by `meter`.
    pub fn new(meter: Arc<dyn MemoryMeter>) -> Self {
        Self(Arc::new(State {
            meter: Some(meter),
            ..State::default()
        }))
    }

    /// Fails if the current step has exceeded a limit. A policy may then have seen less than it
    /// asked for, and must not draw conclusions.
    pub fn check_step() -> Result<()> {
        check()
    }

    /// Reports that a policy has failed. The volume goes blind when the current step ends.
    pub fn fail_step(reason: String) {
        STEP.with_borrow_mut(|step| {
            if let Some(step) = step {
                step.fault.get_or_insert(reason);
            }
        });
    }

    /// Whether requests bypass the tracker. They do so until the tracker notices the bypass.
    pub fn is_bypassed(&self) -> bool {
        self.0.is_bypassed.load(SeqCst)
    }

    /// Stops waiting for the tracker. Every volume will go blind with this reason.
    pub fn bypass(&self, reason: String) {
        let mut bypass = self.lock();
        bypass.get_or_insert(reason);
        self.0.is_bypassed.store(true, SeqCst);
    }

    /// If the tracker is bypassed, calls `work` with the reason. The bypass cannot end during the call.
    pub fn while_bypassed(&self, work: impl FnOnce(&str)) {
        if let Some(reason) = &*self.lock() {
            work(reason);
        }
    }

    /// Ends a bypass, and returns its reason.
    pub(crate) fn resume(&self) -> Option<String> {
        let mut bypass = self.is_bypassed().then(|| self.lock())?;
        self.0.is_bypassed.store(false, SeqCst);
        bypass.take()
    }

    fn lock(&self) -> MutexGuard<'_, Option<String>> {
        let _next = self.0.next_in_line.lock();
        self.0.bypass.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn excess(&self) -> Option<String> {
        if self.is_bypassed() {
            return self.lock().clone();
        }
        self.0.meter.as_ref()?.excess()
    }

    /// Runs one step. A panic, an exceeded limit or a policy's failure is an error, whatever `work`
    /// returns. The exception is a result that `is_empty`, which neither of the last two invalidates.
    pub(crate) fn run<T>(
        &self,
        clock: &Clock,
        work: impl FnOnce() -> Result<T>,
        is_empty: impl FnOnce(&T) -> bool,
    ) -> Result<T> {
        let outer = STEP.replace(Some(Step {
            budget: self.clone(),
            clock: clock.clone(),
            excess: None,
            fault: None,
            time_limit: None,
        }));
        let (mut work, mut outcome) = (Some(work), None);
        let mut run = || outcome = work.take().map(|work| catch_unwind(AssertUnwindSafe(work)));
        match &self.0.meter {
            Some(meter) => meter.measure(&mut run),
            None => run(),
        }
        let result = match outcome {
            Some(Ok(Ok(value))) if is_empty(&value) => Ok(value),
            Some(Ok(result)) => {
                let fault = STEP.with_borrow_mut(|step| step.as_mut()?.fault.take());
                check().and(fault.map(Error::Internal).map_or(result, Err))
            }
            Some(Err(panic)) => {
                let text = panic.downcast_ref::<String>().map(String::as_str);
                let text = text.or(panic.downcast_ref::<&str>().copied());
                Err(Error::Internal(text.unwrap_or("it panicked").into()))
            }
            None => Err(Error::Internal("the memory meter did no work".into())),
        };
        STEP.set(outer);
        result
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    #[test]
    fn tracker_that_waits_to_end_a_bypass_goes_before_further_requests() {
        let budget = Budget::default();
        budget.bypass("stuck".into());
        thread::scope(|scope| {
            budget.while_bypassed(|_| {
                scope.spawn(|| budget.resume());
                while budget.0.next_in_line.try_lock().is_ok() {
                    thread::yield_now();
                }
            });
            budget.while_bypassed(|_| panic!("the bypass has not ended"));
        });
    }
}
