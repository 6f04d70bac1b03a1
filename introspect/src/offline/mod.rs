//! Tools for a file system that nothing is writing to: listing and reading its files, finding the owners of its
//! blocks, checking it, dumping or corrupting its structures, and taking an inventory for conversion.

mod files;
mod hibernation;
mod inventory;
mod layout;
mod structures;

use std::ops::ControlFlow;
use std::sync::Arc;
use std::thread::available_parallelism;

pub use files::{ContentCheck, Difference, File, FileReader, FileWalk, LastSymlink, Resolution};
pub use inventory::{Inode, Inventory};
pub use layout::{Layout, Run};
pub use structures::{
    Corruption, FieldGroup, FieldValue, Patch, Printer, Selection, Structure, StructureHeader,
};

use crate::formats;
use crate::model::contract::{AddressSpaces, State, Summary};
use crate::model::device::{Device, DiskOffset};
use crate::model::error::{Error, Result};
use crate::model::file::{FileId, FilePath, Stat};
use crate::model::indexed::IndexedState;
use crate::model::map::{BlockType, FREE};
use crate::model::namespace::{Namespace, Walk};
use crate::model::proposal::{Proposal, examine};
use crate::model::volume::{Reader, Volume};

/// Part of a check is serial, so more threads would gain little.
const MAX_THREADS: usize = 4;

/// The last committed state of a volume. A journal that was not replayed is part of it.
pub struct FileSystem<'a> {
    volume: &'a Volume,
    reader: Reader<'a>,
    state: Arc<dyn State>,
}

/// One name of a file.
#[derive(Debug)]
#[non_exhaustive]
pub struct ListedFile {
    /// The path.
    pub path: FilePath,
    /// The file and its attributes, or the reason why it cannot be read.
    pub file: Result<(FileId, Stat)>,
}

/// One use of a byte of the disk.
#[derive(Debug)]
#[non_exhaustive]
pub struct Owner {
    /// The type of the block.
    pub ty: &'static BlockType,
    /// The file that the byte belongs to, if any.
    pub file: Option<FileId>,
    /// The offset in that file, if the byte is file content.
    pub file_offset: Option<u64>,
    /// The paths of that file.
    pub paths: Vec<FilePath>,
}

/// The block map of a [`FileSystem`].
pub struct Owners<'a> {
    fs: &'a FileSystem<'a>,
    indexed: IndexedState,
}

impl<'a> FileSystem<'a> {
    /// The name of the volume's format, if it is one that is interpreted.
    pub fn identify(device: &dyn Device, volume: &Volume) -> Result<&'static str> {
        Ok(formats::identify(&Reader::new(device, volume))?.name)
    }

    /// Reads only the superblock, so it may succeed where [`open`](Self::open) does not.
    pub fn describe(device: &dyn Device, volume: &Volume) -> Result<Summary> {
        let reader = Reader::new(device, volume);
        (formats::identify(&reader)?.describe)(&reader)
    }

    /// The names of the structures that the volume's format has.
    pub fn types(device: &dyn Device, volume: &Volume) -> Result<Vec<&'static str>> {
        let header = formats::identify(&Reader::new(device, volume))?.header;
        Ok(header.types().iter().map(|ty| ty.name()).collect())
    }

    /// Whether the volume comes from a [dump](crate::Metadump) of its metadata. Such a volume can be
    /// opened, but a tracker does not follow it.
    pub fn is_metadata_only(device: &dyn Device, volume: &Volume) -> Result<bool> {
        let reader = Reader::new(device, volume);
        formats::identify(&reader)?.is_metadata_only(&reader)
    }

    /// Opens the file system at its last commit.
    pub fn open(device: &'a dyn Device, volume: &'a Volume) -> Result<Self> {
        let reader = Reader::new(device, volume);
        let state = formats::identify(&reader)?.open_metadata(&reader)?;
        Ok(Self {
            volume,
            reader,
            state,
        })
    }

    /// Visits every name but the root, each directory before its contents. Damage below one name does
    /// not end the walk.
    pub fn walk<B>(
        &self,
        visit: impl FnMut(ListedFile) -> ControlFlow<B>,
    ) -> Result<ControlFlow<B>> {
        let tree = self.state.tree(&self.reader)?;
        Ok(Walk::new(&*tree)
            .map(|(path, file)| ListedFile { path, file })
            .try_for_each(visit))
    }

    /// Opens the files for reading.
    pub fn files(&self) -> Result<FileReader<'_>> {
        FileReader::new(&*self.state, &self.reader)
    }

    /// Returns a function that opens the same commit again, on any thread.
    pub fn factory(&self) -> impl Fn() -> Self + Sync + use<'a> {
        let (volume, reader, state) = (self.volume, self.reader.factory(), Arc::clone(&self.state));
        move || Self {
            volume,
            reader: reader(),
            state: Arc::clone(&state),
        }
    }

    /// The paths of the swap files that contain a hibernation image.
    pub fn hibernation_files(&self) -> Result<Vec<FilePath>> {
        hibernation::hibernation_files(&*self.state.tree(&self.reader)?, &self.reader)
    }

    /// Calls `judge` with the whole state, as if one commit had created it.
    pub fn examine<T>(&self, judge: impl FnOnce(&Proposal<'_>) -> T) -> Result<T> {
        let threads = available_parallelism().map_or(1, |cores| cores.get().min(MAX_THREADS));
        examine(&*self.state, &self.reader, self.volume, threads, judge)
    }

    /// Visits every container that is reachable from the superblock. One that cannot be read is visited
    /// as an error, and the walk continues.
    pub fn structures<B>(
        &self,
        mut visit: impl FnMut(Result<&Structure<'_>>) -> ControlFlow<B>,
    ) -> Result<ControlFlow<B>> {
        structures::walk(&*self.address_spaces()?, self.volume, &mut visit)
    }

    /// Passes every field of the selected structures to `printer`, with any damage that is found, until
    /// the printer [stops](Printer::has_stopped).
    pub fn dump(&self, selection: &Selection, printer: &mut impl Printer) -> Result<()> {
        let spaces = self.address_spaces()?;
        structures::dump(&*spaces, self.volume, selection, printer)
    }

    /// Finds what is free, and what the rest is used for.
    pub fn layout(&self) -> Result<Layout> {
        Layout::read(&self.state, &self.reader, self.volume)
    }

    /// Computes the writes that would corrupt one field, without making them.
    pub fn corrupt(&self, corruption: &Corruption<'_>) -> Result<Vec<Patch>> {
        structures::corrupt(&*self.address_spaces()?, self.volume, corruption)
    }

    /// Whether the file system is marked as cleanly unmounted.
    pub fn is_clean(&self) -> bool {
        self.state.status().mounted == Some(false)
    }

    /// Computes the writes that would mark a file system without a journal as cleanly unmounted.
    pub fn clean_mark(&self) -> Result<Vec<Patch>> {
        let patches = self
            .state
            .offline_access()
            .map(|it| it.clean_mark(&self.reader));
        Ok(structures::on_disk(
            &patches.transpose()?.unwrap_or_default(),
            self.volume,
        ))
    }

    fn address_spaces(&self) -> Result<Box<dyn AddressSpaces + '_>> {
        match self.state.offline_access() {
            Some(access) => access.address_spaces(&self.reader),
            None => Err(Error::unsupported("following this format's pointers")),
        }
    }

    /// Builds the block map, by scanning all the metadata.
    pub fn owners(&'a self) -> Result<Owners<'a>> {
        Ok(Owners {
            fs: self,
            indexed: IndexedState::scan(Arc::clone(&self.state), &self.reader)?,
        })
    }
}

impl Owners<'_> {
    /// The uses of a byte. A free byte has one, of the class `Free`, and a byte outside the volume none.
    pub fn at(&self, offset: DiskOffset) -> Result<Vec<Owner>> {
        let Some(byte) = self.fs.volume.segments_in(offset, 1).next() else {
            return Ok(Vec::new());
        };
        let tree = self.indexed.state.tree(&self.fs.reader)?;
        let mut names = Namespace::new(&*tree, &self.indexed.names);
        let unowned = |ty| Owner {
            ty,
            file: None,
            file_offset: None,
            paths: Vec::new(),
        };
        let mut owners = Vec::<Owner>::new();
        for claim in self.indexed.map.claims(byte.span) {
            let files = tree.owners_of(&claim)?;
            owners.extend(files.is_empty().then(|| unowned(claim.ty)));
            for owner in files {
                let paths = names.paths(owner.file).collect::<Result<_>>()?;
                owners.push(Owner {
                    ty: claim.ty,
                    file: Some(owner.file),
                    file_offset: owner.offset,
                    paths,
                });
            }
        }
        let key = |owner: &Owner| (owner.ty.name(), owner.file, owner.file_offset);
        owners.sort_by_key(key);
        owners.dedup_by_key(|owner| key(owner));
        owners.extend(owners.is_empty().then(|| unowned(&FREE)));
        Ok(owners)
    }
}
