//! A dump from `btrfs-image`, read as the disk that `btrfs-image -r` would restore from it.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use blksight_spec::btrfs::{
    BTRFS_CSUM_ROOM, BtrfsCsumType, BtrfsSuperBlock, BtrfsSuperFlags, BtrfsTreeBlock,
};
use blksight_spec::metadump::{
    METADUMP_BLOCK_SIZE, METADUMP_MAX_RUN, MetadumpCluster, MetadumpCompression,
};
use blksight_spec::{Path, View};
use miniz_oxide::inflate::decompress_to_vec_zlib_with_limit;

use super::chunks::Chunks;
use super::superblock::{self, SUPERBLOCK, Superblock};
use crate::formats;
use crate::formats::helpers::place_at;
use crate::model::device::{Device, DiskOffset, overlay};
use crate::model::error::{Error, Result};
use crate::model::span::Span;
use crate::model::volume::{Bytes, Reader, Volume};
use crate::model::{container, to_usize};

/// The largest items are extents of the free space cache, of a few MiB.
const MAX_ITEM: usize = 16 << 20;
const CACHE_BYTES: usize = 64 << 20;
/// Items begin and end at multiples of this.
const ALIGNMENT: u64 = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
struct Item {
    address: u64,
    /// The item's bytes in the dump.
    stored: Span,
    is_compressed: bool,
}

/// The disk that a dump from `btrfs-image` was made of. What the dump lacks reads as zeros.
pub struct Metadump<D> {
    file: D,
    file_volume: Volume,
    sb: Superblock,
    /// Sorted by logical address. The items of `btrfs-image -w` may overlap.
    items: Vec<Item>,
    /// The length and logical address of each copy of a chunk, by its byte of the disk.
    stripes: BTreeMap<u64, (u64, u64)>,
    /// The items that were read last, the newest first.
    cache: Mutex<VecDeque<(Item, Bytes)>>,
}

impl<D: Device> Metadump<D> {
    /// `None` if `file` is not such a dump.
    pub fn open(file: D) -> Result<Option<Self>> {
        let file_volume = Volume::whole(&file);
        let reader = Reader::new(&file, &file_volume);
        if !matches!(
            formats::identify(&reader),
            Err(Error::Foreign(container::METADUMP))
        ) {
            return Ok(None);
        }
        let mut items = read_index(&reader)?;
        let first = items.iter().position(|it| it.address == SUPERBLOCK.start);
        let first = first.ok_or_else(|| Error::corrupt("the dump has no superblock"))?;
        let sb = restored_superblock(unpack(&reader, items.remove(first))?)?;
        items.sort_by_key(|item| item.address);
        drop(reader);

        let mut dump = Self {
            stripes: stripes(&Chunks::system(&sb)?),
            file,
            file_volume,
            sb,
            items,
            cache: Mutex::default(),
        };
        let disk = Volume::whole(&dump);
        let chunks = Chunks::read(&dump.sb, None, &Reader::new(&dump, &disk))?;
        dump.stripes = stripes(&chunks);
        Ok(Some(dump))
    }

    fn cache(&self) -> MutexGuard<'_, VecDeque<(Item, Bytes)>> {
        self.cache.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn load(&self, item: Item) -> Result<Bytes> {
        if let Some((_, bytes)) = self.cache().iter().find(|(known, _)| *known == item) {
            return Ok(Arc::clone(bytes));
        }
        let mut bytes = unpack(&Reader::new(&self.file, &self.file_volume), item)?;
        restore_checksums(&mut bytes, item.address, &self.sb.view()?)?;
        let (bytes, mut cache) = (Bytes::from(bytes), self.cache());
        cache.push_front((item, Arc::clone(&bytes)));
        let mut total = 0;
        cache.retain(|(_, bytes)| {
            // A small item costs as much to search as a large one.
            total += bytes.len().max(to_usize(METADUMP_MAX_RUN));
            total <= CACHE_BYTES
        });
        Ok(bytes)
    }

    /// Copies what the dump has at a byte of the disk, as far as one item goes.
    fn copy_item(&self, buf: &mut [u8], byte: u64) -> Result<Option<usize>> {
        let stripe = self.stripes.range(..=byte).next_back();
        let Some((start, (len, logical))) = stripe.filter(|(start, (len, _))| byte - *start < *len)
        else {
            return Ok(None);
        };
        let (address, room) = (logical.saturating_add(byte - start), len - (byte - start));
        // Only unpacking an item shows its length.
        let before = &self.items[..self.items.partition_point(|it| it.address <= address)];
        for (nth, item) in before.iter().rev().enumerate() {
            let skip = address - item.address;
            if nth > 0 && skip >= METADUMP_MAX_RUN {
                break;
            }
            let bytes = self.load(*item)?;
            if let Some(rest @ [_, ..]) = bytes.get(to_usize(skip)..) {
                let len = rest.len().min(buf.len()).min(to_usize(room));
                buf[..len].copy_from_slice(&rest[..len]);
                return Ok(Some(len));
            }
        }
        Ok(None)
    }
}

impl<D: Device> Device for Metadump<D> {
    fn size(&self) -> u64 {
        self.sb.device_size
    }

    fn read_at(&self, buf: &mut [u8], offset: DiskOffset) -> io::Result<()> {
        let unreadable = |error| match error {
            Error::Io(error) => error,
            other => io::Error::new(io::ErrorKind::InvalidData, other),
        };
        buf.fill(0);
        let mut done = 0;
        while done < buf.len() {
            let byte = offset.0.saturating_add(done as u64);
            let copied = self.copy_item(&mut buf[done..], byte).map_err(unreadable)?;
            done += copied.unwrap_or(to_usize(ALIGNMENT - byte % ALIGNMENT));
        }
        let sb = self.sb.view().map_err(unreadable)?;
        overlay(buf, offset.0, sb.node().bytes(), SUPERBLOCK.start);
        Ok(())
    }
}

fn stripes(chunks: &Chunks) -> BTreeMap<u64, (u64, u64)> {
    let entry = |(logical, copy): (u64, Span)| (copy.start, (copy.len, logical));
    chunks.copies().map(entry).collect()
}

fn read_index(reader: &Reader<'_>) -> Result<Vec<Item>> {
    let cut_short = || Error::corrupt("the dump was cut short");
    let (mut items, mut position) = (Vec::new(), 0);
    while position < reader.size() {
        let index = Span::new(position, METADUMP_BLOCK_SIZE);
        let bytes = reader.read_if_present(index)?.ok_or_else(cut_short)?;
        let place = place_at(position, 0);
        let cluster = MetadumpCluster::parse(&bytes, place, Path::ROOT)?.constrained()?;
        position = index.end();
        for item in cluster.items()? {
            let item = item?;
            let stored = Span::new(position, item.stored_size().into());
            if stored.len == 0 {
                return Err(Error::corrupt("the dump's index has an empty item"));
            }
            position = stored.end();
            items.push(Item {
                address: item.address(),
                stored,
                is_compressed: cluster.compression() == MetadumpCompression::ZLIB,
            });
        }
        position = position.next_multiple_of(METADUMP_BLOCK_SIZE);
        if position > reader.size() {
            return Err(cut_short());
        }
    }
    Ok(items)
}

fn unpack(reader: &Reader<'_>, item: Item) -> Result<Vec<u8>> {
    let stored = reader.read_once(item.stored)?;
    if !item.is_compressed {
        return Ok(stored.to_vec());
    }
    decompress_to_vec_zlib_with_limit(&stored, MAX_ITEM).map_err(|_| {
        let start = item.stored.start;
        Error::corrupt(format!("the dump has invalid zlib data at byte {start}"))
    })
}

/// Sets `METADUMP_V2`, as a restore does, so that nothing expects the files to have contents.
fn restored_superblock(mut bytes: Vec<u8>) -> Result<Superblock> {
    let flags = Superblock::of_dump(&bytes)?.view()?.flags();
    let place = superblock::parse(&bytes)?.node().place();
    let mut editor = BtrfsSuperBlock::edit(&mut bytes, place, Path::ROOT);
    editor
        .set_flags(flags | BtrfsSuperFlags::METADUMP_V2)?
        .seal()?;
    Superblock::of_dump(&bytes)
}

/// `btrfs-image` gives each tree block a CRC-32C, whichever checksum the file system uses.
fn restore_checksums(item: &mut [u8], address: u64, sb: &BtrfsSuperBlock<'_>) -> Result<()> {
    if sb.csum_type() == BtrfsCsumType::CRC32C {
        return Ok(());
    }
    let size = u64::from(sb.nodesize());
    for (nth, block) in (0..).zip(item.chunks_exact_mut(to_usize(size))) {
        let crc = crc32c::crc32c(&block[to_usize(BTRFS_CSUM_ROOM)..]);
        if block.starts_with(&crc.to_le_bytes()) {
            let place = place_at(address.saturating_add(nth * size), 0);
            BtrfsTreeBlock::edit(block, place, sb.path()).seal()?;
        }
    }
    Ok(())
}
