//! Bad RAM, made to order.

use std::os::unix::fs::FileExt;

use anyhow::{Result, ensure};
use blksight_vm_images::Guest;

/// Flips a bit of the inode number in each directory entry for `name` in the guest's memory.
///
/// An entry is known by its inode number and the name's length, before the name in the same page.
pub fn flip_entry(guest: &Guest, name: &str, inode: u64) -> Result<()> {
    let memory = guest.memory()?;
    let (number, length) = (
        u32::try_from(inode)?.to_le_bytes(),
        u8::try_from(name.len())?,
    );
    let (mut page, mut flipped) = ([0; 4096], 0);
    let finder = memchr::memmem::Finder::new(name);
    for start in (0..memory.metadata()?.len()).step_by(page.len()) {
        memory.read_exact_at(&mut page, start)?;
        for at in finder.find_iter(&page) {
            let is_entry = |&place: &usize| {
                let rest = &page[place..at];
                rest.starts_with(&number)
                    && match rest.len() {
                        // Ext4
                        8 => rest[6] == length,
                        // Btrfs
                        30 => rest[27] == length,
                        // F2FS has an array of entries, and then one of names.
                        1024.. => rest[4..7] == [length, 0, 1],
                        _ => false,
                    }
            };
            if let Some(place) = (0..at).rev().find(is_entry) {
                memory.write_all_at(&[page[place] ^ 0x40], start + place as u64)?;
                flipped += 1;
            }
        }
    }
    ensure!(flipped > 0, "the guest's memory has no entry for {name}");
    Ok(())
}
