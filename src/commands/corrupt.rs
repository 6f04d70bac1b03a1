//! `blksight corrupt`

use anyhow::{Context, Result};
use blksight_introspect::{Corruption, Datum, FileSystem};
use clap::Args;

use super::Outcome;
use crate::image::ImageArgs;
use crate::output::Help;

#[derive(Args)]
pub(crate) struct Corrupt {
    #[command(flatten)]
    image: ImageArgs,

    /// The volume. Required if several have a file system.
    #[arg(long)]
    volume: Option<String>,

    /// The structure's name in its format's header, such as ext4_inode.
    #[arg(long = "type", value_name = "TYPE")]
    ty: String,

    /// The structure's number, such as an inode number, or its address if it fills a block.
    #[arg(long, value_parser = parse_id)]
    id: u64,

    /// The field, such as i_links_count or extent_root.extents[0].ee_len.
    #[arg(long)]
    field: String,

    /// The new value: a number (decimal, 0x or 0o), or for a byte array text:TEXT or hex:DIGITS.
    #[arg(long, value_parser = parse_value, allow_negative_numbers = true)]
    value: Datum,

    /// Do not update checksums, which simulates a failing disk. By default they are recomputed,
    /// which simulates a guest with bad RAM.
    #[arg(long)]
    keep_checksums: bool,
}

fn parse_number(text: &str) -> Option<i128> {
    let mut bases = [("0x", 16), ("0o", 8), ("", 10)].into_iter();
    bases.find_map(|(prefix, base)| i128::from_str_radix(text.strip_prefix(prefix)?, base).ok())
}

fn parse_id(text: &str) -> Result<u64, &'static str> {
    parse_number(text)
        .and_then(|id| id.try_into().ok())
        .ok_or("it must be a number, such as 12 or 0x1d04000")
}

fn parse_value(text: &str) -> Result<Datum, &'static str> {
    let hex = |digits: &str| {
        let byte = |at| u8::from_str_radix(digits.get(at..at + 2)?, 16).ok();
        (0..digits.len())
            .step_by(2)
            .map(byte)
            .collect::<Option<_>>()
    };
    let value = match text.split_once(':') {
        Some(("text", text)) => Some(Datum::Bytes(text.as_bytes().into())),
        Some(("hex", digits)) => hex(digits).map(Datum::Bytes),
        _ => parse_number(text).map(Datum::Int),
    };
    value.ok_or("it must be a number such as 7 or 0xff, or bytes such as text:abc or hex:616263")
}

impl Corrupt {
    pub(super) fn run(self) -> Result<Outcome> {
        let disk = self.image.open(|_| ())?;
        let volume = &disk.one_volume(self.volume.as_deref())?;
        let mut corruption = Corruption::new(&self.ty, self.id, &self.field, self.value.clone());
        corruption.mends_checksums = !self.keep_checksums;
        let patches = FileSystem::open(&disk, volume)
            .and_then(|fs| fs.corrupt(&corruption))
            .with_context(|| format!("cannot change {} of {} {}", self.field, self.ty, self.id))
            .context(Help(
                "the headers in spec/formats name the types and fields, and `blksight ls` gives inode numbers",
            ))?;
        for patch in &patches {
            disk.image()
                .write_at(&patch.bytes, patch.offset.0)
                .context("cannot write to the image")?;
        }
        disk.image().flush().context("cannot write to the image")?;
        let bytes: usize = patches.iter().map(|patch| patch.bytes.len()).sum();
        tracing::info!("changed {bytes} bytes");
        Ok(Outcome::Success)
    }
}
