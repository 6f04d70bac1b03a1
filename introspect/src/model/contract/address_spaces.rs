//! What a format provides so that the offline tools can read and edit its raw structures.

use std::ops::Range;

use blksight_spec::{Container, Node, Place, Pointer, Type};
use smallvec::SmallVec;

use super::{FileSource, InventorySource};
use crate::model::device::overlay;
use crate::model::error::Result;
use crate::model::file::FileId;
use crate::model::records::id_of;
use crate::model::span::Span;
use crate::model::volume::{Bytes, Reader};

/// Reads the containers that the pointers of a format's header lead to, in one state.
pub(crate) trait AddressSpaces {
    fn superblock(&self) -> Result<(&'static Type, Place, RawContainer)>;

    /// False for a pointer to file data, or to anything else that is not metadata of this state.
    fn follows(&self, pointer: &Pointer) -> bool;

    /// For a pointer whose containers are mostly empty, the ranges of those that are not.
    fn occupied(&self, _pointer: &Pointer) -> Result<Option<Vec<Range<u64>>>> {
        Ok(None)
    }

    /// `None` if the container is empty.
    fn read(&self, pointer: &Pointer, container: Container) -> Result<Option<RawContainer>>;

    /// False for a free slot, whatever it contains.
    fn is_in_use(&self, _node: &Node<'_>) -> Result<bool> {
        Ok(true)
    }

    /// The [id](crate::Record::id) of a part of a container.
    fn id(&self, _container: &Node<'_>, part: &Node<'_>) -> u64 {
        id_of(part)
    }

    /// The file that a part of a container describes, if any.
    fn file(&self, container: &Node<'_>, part: &Node<'_>) -> Option<FileId>;

    /// Classifies a field that is bytes, text or a single structure.
    fn field_use(&self, part: &Node<'_>, field: &str) -> FieldUse;

    /// After `patches` has changed `stored`, fixes the checksums that the format's header cannot
    /// describe.
    fn fix_outer_checksums(&self, _stored: &RawContainer, _patches: &mut Patches) -> Result<()> {
        Ok(())
    }
}

/// The raw bytes of a container, and their locations.
#[derive(Clone)]
pub(crate) struct RawContainer {
    pub(crate) bytes: Bytes,
    /// The byte of the volume at which each copy begins.
    pub(crate) copies: SmallVec<[u64; 2]>,
}

/// What a field is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum FieldUse {
    Metadata,
    /// File content that a user wrote.
    Content,
    /// Space that other fields are allocated from. The rest of it contains deleted data.
    Leftovers,
}

/// Pending writes to a volume, in order.
#[derive(Default)]
pub(crate) struct Patches(pub(crate) Vec<(u64, Vec<u8>)>);

impl Patches {
    /// Reads the volume as the writes so far would leave it.
    pub(crate) fn read(&self, reader: &Reader<'_>, span: Span) -> Result<Vec<u8>> {
        let mut bytes = reader.read(span)?.to_vec();
        self.0
            .iter()
            .for_each(|(at, patch)| overlay(&mut bytes, span.start, patch, *at));
        Ok(bytes)
    }

    /// Writes the bytes in which `new` differs from `old`, both of which begin at `start`.
    pub(crate) fn write(&mut self, start: u64, old: &[u8], new: &[u8]) {
        let bytes: Vec<_> = (start..).zip(old).zip(new).collect();
        let is_changed = |((_, old), new): &((u64, &u8), &u8)| old != new;
        let runs = bytes.chunk_by(|a, b| is_changed(a) == is_changed(b));
        for run in runs.filter(|run| is_changed(&run[0])) {
            let ((at, _), _) = run[0];
            self.0
                .push((at, run.iter().map(|(_, new)| **new).collect()));
        }
    }
}

/// Optional: what the offline tools need beyond a [`Tree`](super::Tree).
pub(crate) trait OfflineAccess {
    /// The address spaces that the header's pointers lead into, for `dump` and `corrupt`.
    fn address_spaces<'a>(&'a self, reader: &'a Reader<'a>) -> Result<Box<dyn AddressSpaces + 'a>>;

    /// The contents and attributes of the files, for `cat`, `extract`, `mount` and `diff`.
    fn file_source<'a>(&'a self, reader: &'a Reader<'a>) -> Result<Box<dyn FileSource + 'a>>;

    /// The writes that mark a consistent file system without a journal as cleanly unmounted.
    fn clean_mark(&self, _reader: &Reader<'_>) -> Result<Patches> {
        Ok(Patches::default())
    }

    /// What `convert` needs to rebuild the file system. `None` if it cannot convert from this format.
    fn inventory_source<'a>(
        &'a self,
        _reader: &'a Reader<'a>,
    ) -> Result<Option<Box<dyn InventorySource + 'a>>> {
        Ok(None)
    }
}
