//! Code that another program adds to the daemon. The `blksight` binary adds none.

use std::process::ExitCode;
use std::sync::OnceLock;

use blksight_pipeline::{DeviceCall, ImageDevice};
use blksight_policies::Policies;

/// Lets a program that is built on this library add policies to each disk that `serve` tracks.
pub trait Extension: Send + Sync {
    /// Adds policies, which run before the daemon's own.
    fn add_policies(&self, _disk: &str, policies: Policies) -> Policies {
        policies
    }

    /// Runs on the interpreter's thread, before each of its reads. The tests inject faults with it.
    #[doc(hidden)]
    fn before_read(&self, _disk: &str) {}
}

static EXTENSION: OnceLock<&dyn Extension> = OnceLock::new();

/// Like [`main`](crate::main), with an extension.
pub fn main_with(extension: &'static dyn Extension) -> ExitCode {
    EXTENSION.get_or_init(|| extension);
    crate::main()
}

pub(crate) fn policies(disk: &str) -> Policies {
    match EXTENSION.get() {
        Some(extension) => extension.add_policies(disk, Policies::default()),
        None => Policies::default(),
    }
}

pub(crate) fn instrument(disk: &str, device: ImageDevice) -> ImageDevice {
    let (Some(extension), disk) = (EXTENSION.get(), disk.to_owned()) else {
        return device;
    };
    device.before_each_call(move |call| {
        if call == DeviceCall::Read {
            extension.before_read(&disk);
        }
    })
}
