//! The errors that keep a volume from being interpreted.

use std::io;

use blksight_spec::{Node, Value, diff_fixed};

/// The result of reading a disk.
pub type Result<T> = std::result::Result<T, Error>;

/// The reason why a volume cannot be interpreted.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The disk itself failed.
    #[error("the disk failed: {0}")]
    Io(#[from] io::Error),
    /// The volume has no known signature.
    #[error("no file system was found")]
    NoFileSystem,
    /// The volume has a format that is recognised but not interpreted, such as `xfs`. Or the whole disk
    /// is in a container, such as `vmdk` or `gzip`.
    #[error("{}", explain_foreign(.0))]
    Foreign(&'static str),
    /// The disk's GPT is for a larger disk, so Linux finds no partitions on it.
    #[error(
        "it has a GPT partition table for {expected} bytes, and was cut short at {size}: copy it \
         again, or if only unused space is missing, extend it with `truncate -s {expected}`"
    )]
    #[non_exhaustive]
    TruncatedGpt {
        /// The size of the disk in bytes.
        size: u64,
        /// The size of the disk when the table was written.
        expected: u64,
    },
    /// The volume is partly converted to F2FS.
    #[error("a conversion to F2FS is unfinished: run `blksight convert` again to finish it")]
    Unfinished {
        /// The offset of the conversion's record in the volume.
        record: u64,
    },
    /// The format is known, but not this variant of it.
    #[error("{0} is not supported")]
    Unsupported(String),
    /// A structure breaks the rules of its format.
    #[error("a structure is damaged: {0}")]
    Structure(#[from] blksight_spec::Error),
    /// Structures contradict each other.
    #[error("the metadata is damaged: {0}")]
    Corrupt(String),
    /// File data does not match its checksum, or cannot be decompressed.
    #[error("its data is damaged: {0}")]
    Data(String),
    /// The content of a file, or the names in a directory, cannot be read without a key.
    #[error("it is encrypted, and only the guest has the key")]
    Encrypted,
    /// The volume comes from a dump of its metadata.
    #[error("the image is a metadata dump, which has no file contents")]
    NoContents,
    /// The volume may be valid, but it exceeds a limit of the interpreter.
    #[error("a limit was reached: {0}")]
    Limit(String),
    /// The caller asked for something that the volume does not have.
    #[error("{0}")]
    NotFound(String),
    /// The interpreter is at fault.
    #[error("the interpreter failed: {0}")]
    Internal(String),
}

fn explain_foreign(name: &str) -> String {
    let as_container = crate::model::container::explain(name);
    as_container.unwrap_or_else(|| format!("it contains {name}, which is not interpreted"))
}

impl Error {
    /// Whether the volume has none of the interpreted formats, not even a damaged one.
    pub(crate) fn is_other_content(&self) -> bool {
        matches!(
            self,
            Self::NoFileSystem | Self::Foreign(_) | Self::TruncatedGpt { .. }
        )
    }

    /// Whether the volume is at fault, and not the disk or the interpreter.
    pub fn is_damage(&self) -> bool {
        matches!(self, Self::Structure(_) | Self::Corrupt(_) | Self::Data(_))
    }

    #[cold]
    pub(crate) fn corrupt(what: impl Into<String>) -> Self {
        Self::Corrupt(what.into())
    }

    /// The error for a superblock whose layout fields changed while the file system was mounted.
    pub(crate) fn layout_changed(old: &Node<'_>, new: &Node<'_>) -> Self {
        let mut changes = Vec::new();
        let compared = diff_fixed(old, new, &mut |change| {
            changes.push(match (change.old, change.new) {
                (Some(Value::Int(old)), Some(Value::Int(new))) => {
                    format!("{} from {old} to {new}", change.field)
                }
                _ => change.field.to_owned(),
            });
        });
        let changes = changes.join(", ");
        let message = format!("the superblock changes the layout while mounted: {changes}");
        compared.map_or_else(Self::from, |()| Self::corrupt(message))
    }

    #[cold]
    pub(crate) fn unsupported(what: impl Into<String>) -> Self {
        Self::Unsupported(what.into())
    }
}
