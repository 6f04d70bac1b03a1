//! The location of a file system on its disk, and whether it is a member of a RAID array.

use std::ops::Range;
use std::sync::Arc;

use crate::model::device::Device;
use crate::model::error::Result;
use crate::model::span::Span;
use crate::model::volume::signature::{first_match, raid_signatures};
use crate::model::volume::{Reader, Volume};

/// The location of a file system. It changes when the file system, its volume or a parent is resized.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bounds {
    volume: Arc<Volume>,
    size: u64,
}

impl Bounds {
    pub(crate) fn new(volume: &Arc<Volume>, size: u64) -> Self {
        let volume = Arc::clone(volume);
        Self { volume, size }
    }

    /// The bytes of the disk that are within both the file system and its volume.
    pub fn bytes(&self) -> impl Iterator<Item = Range<u64>> {
        self.volume.disk_ranges(Span::new(0, self.size))
    }

    /// The bytes of the disk that [`View::raid_member_type`](crate::View::raid_member_type) depends on.
    pub fn member_signatures(&self) -> impl Iterator<Item = Range<u64>> {
        self.devices().flat_map(|(device, used)| {
            raid_signatures(device.size(), used)
                .flat_map(|signature| device.disk_ranges(signature.span))
        })
    }

    pub(crate) fn raid_member_type(&self, disk: &dyn Device) -> Result<Option<&'static str>> {
        let mut found = self.devices().map(|(device, used)| {
            let signatures = raid_signatures(device.size(), used);
            first_match(&Reader::new(disk, device), signatures)
        });
        found.find_map(Result::transpose).transpose()
    }

    /// The devices that could be RAID members (the volume and its parents), each with its used size.
    fn devices(&self) -> impl Iterator<Item = (&Volume, u64)> {
        let parents = self.volume.parents().iter();
        let parents = parents.map(|parent| (&*parent.volume, parent.used));
        std::iter::once((&*self.volume, self.size)).chain(parents)
    }
}
