//! A format's entry points.

use std::sync::Arc;

use super::State;
use crate::model::error::{Error, Result};
use crate::model::volume::Reader;

/// The functions that recognise and open one file system format.
pub(crate) struct Format {
    pub(crate) name: &'static str,
    /// The structures of its header.
    pub(crate) header: &'static blksight_spec::Format,
    /// Whether the volume has the format's signature. Writes to what this reads are always held.
    pub(crate) recognises: fn(&Reader<'_>) -> Result<bool>,
    /// Reads the superblock, whether or not its features are supported.
    pub(crate) describe: fn(&Reader<'_>) -> Result<Summary>,
    /// Finds the state of the last commit.
    pub(crate) open: Open,
    /// `None` unless the format's tools can restore a volume from a dump of its metadata.
    pub(crate) metadata_dump: Option<MetadataDump>,
}

type Open = fn(&Reader<'_>) -> Result<Arc<dyn State>>;

/// Support for volumes that were restored from a metadata dump, and so have no file contents.
pub(crate) struct MetadataDump {
    pub(crate) recognises: fn(&Reader<'_>) -> Result<bool>,
    pub(crate) open: Open,
}

impl Format {
    /// Whether the volume was restored from a dump, and so has no file contents.
    pub(crate) fn is_metadata_only(&self, reader: &Reader<'_>) -> Result<bool> {
        (self.metadata_dump.as_ref()).map_or(Ok(false), |dump| (dump.recognises)(reader))
    }

    /// Like [`open`](Self::open), for a caller that needs no file contents and follows no writes.
    pub(crate) fn open_metadata(&self, reader: &Reader<'_>) -> Result<Arc<dyn State>> {
        match &self.metadata_dump {
            Some(dump) if (dump.recognises)(reader)? => within_volume((dump.open)(reader)?, reader),
            _ => self.open(reader),
        }
    }

    pub(crate) fn open(&self, reader: &Reader<'_>) -> Result<Arc<dyn State>> {
        within_volume((self.open)(reader)?, reader)
    }
}

fn within_volume(state: Arc<dyn State>, reader: &Reader<'_>) -> Result<Arc<dyn State>> {
    let (needed, size) = (state.status().size, reader.size());
    if needed > size {
        return Err(Error::corrupt(format!(
            "the file system has {needed} bytes, and its volume only {size}"
        )));
    }
    Ok(state)
}

/// The main properties of a file system, from its superblock.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// The format: `ext4` (for Ext2 and Ext3 too), `btrfs` or `f2fs`.
    pub fs: &'static str,
    /// The label, or an empty string.
    pub label: String,
    /// The UUID in its usual form, with hyphens.
    pub uuid: String,
    /// The block size in bytes.
    pub block_size: u64,
    /// The size of the file system in bytes.
    pub size: u64,
    /// The enabled features, named as the format's own tools name them.
    pub features: Vec<String>,
}
