//! A hook that decides as a test says, and gives the test its held requests and events.

use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};

use blksight_storage::CacheHint;
use blksight_vhost_blk::{Decision, DeviceEvent, Held, Hook, Request};

use super::{TIMEOUT, eventually};

pub(crate) fn pass() -> Decision {
    Decision::Pass(CacheHint::default())
}

pub(crate) struct Script {
    decide: Box<dyn Fn(&Request<'_>) -> Decision + Send + Sync>,
    held: (Sender<Held>, Mutex<Receiver<Held>>),
    events: Mutex<Vec<DeviceEvent>>,
}

impl Script {
    pub(crate) fn new(
        decide: impl Fn(&Request<'_>) -> Decision + Send + Sync + 'static,
    ) -> Arc<Self> {
        let (sender, receiver) = mpsc::channel();
        Arc::new(Self {
            decide: Box::new(decide),
            held: (sender, Mutex::new(receiver)),
            events: Mutex::default(),
        })
    }

    pub(crate) fn passing() -> Arc<Self> {
        Self::new(|_| pass())
    }

    /// Holds the requests that begin at `offset` or later.
    pub(crate) fn holding_from(offset: u64) -> Arc<Self> {
        Self::new(move |request| {
            if request.offset() >= offset {
                Decision::Hold
            } else {
                pass()
            }
        })
    }

    #[track_caller]
    pub(crate) fn next_held(&self) -> Held {
        let held = self.held.1.lock().unwrap().recv_timeout(TIMEOUT);
        held.expect("nothing was held")
    }

    pub(crate) fn try_next_held(&self) -> Option<Held> {
        self.held.1.lock().unwrap().try_recv().ok()
    }

    pub(crate) fn events(&self) -> Vec<DeviceEvent> {
        self.events.lock().unwrap().clone()
    }

    #[track_caller]
    pub(crate) fn expect_events(&self, expected: &[DeviceEvent]) {
        eventually("the events come", || self.events().len() >= expected.len());
        assert_eq!(self.events(), expected);
    }
}

impl Hook for Script {
    fn decide(&self, request: &Request<'_>) -> Decision {
        (self.decide)(request)
    }

    fn hold(&self, request: Held) {
        self.held.0.send(request).unwrap();
    }

    fn notify(&self, event: DeviceEvent) {
        self.events.lock().unwrap().push(event);
    }
}
