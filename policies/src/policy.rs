//! The trait that every policy implements.

use std::panic::{AssertUnwindSafe, catch_unwind};

use blksight_introspect::{Notice, Observer, Source, Transaction};

/// Acts on what happens to the volumes of one disk.
///
/// Its methods are called in order, on the disk's interpreter thread. The guest waits for its
/// commit until they return, so they must not block.
pub trait Policy: Send {
    /// Names it in the log.
    fn name(&self) -> &'static str;

    /// Whether it reads [`Transaction::records`], which are made only on demand.
    fn wants_records(&self) -> bool {
        false
    }

    /// A transaction is on the disk.
    fn committed(&mut self, _source: &Source<'_>, _transaction: &Transaction) {}

    /// Something happened to a file system as a whole.
    fn notice(&mut self, _source: &Source<'_>, _notice: &Notice) {}
}

/// The policies of one disk, called in the order they were added. One that panics does not keep
/// the others from being called.
#[derive(Default)]
pub struct Policies(Vec<Box<dyn Policy>>);

impl Policies {
    /// Adds one.
    #[must_use]
    pub fn with(mut self, policy: impl Policy + 'static) -> Self {
        self.0.push(Box::new(policy));
        self
    }

    fn each(&mut self, call: impl Fn(&mut dyn Policy)) {
        for policy in &mut self.0 {
            if catch_unwind(AssertUnwindSafe(|| call(&mut **policy))).is_err() {
                tracing::error!(
                    policy = policy.name(),
                    "a policy panicked, and has missed a report"
                );
            }
        }
    }
}

impl Observer for Policies {
    fn wants_records(&self) -> bool {
        self.0.iter().any(|policy| policy.wants_records())
    }

    fn committed(&mut self, source: &Source<'_>, transaction: &Transaction) {
        self.each(|policy| policy.committed(source, transaction));
    }

    fn notice(&mut self, source: &Source<'_>, notice: &Notice) {
        self.each(|policy| policy.notice(source, notice));
    }
}
