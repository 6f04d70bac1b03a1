//! Opens an image and its backing files. imago is handed each of them, and opens none itself.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io, iter};

use imago::FormatAccess;

use super::file::HostFile;
use super::header::Header;
use crate::{Error, Format, ImageOptions, RawFile};

pub(super) type FileChain = FormatAccess<HostFile>;

/// Far longer than any chain that is usable. It bounds descriptors, and the depth of recursion.
const MAX_FILES: usize = 256;

/// Returns the whole chain, and the header of the image on top.
pub(super) fn open(
    raw: RawFile,
    path: &Path,
    options: &ImageOptions,
) -> Result<(FileChain, Header), Error> {
    let mut chain = Chain {
        options: ImageOptions {
            read_only: true,
            ..options.clone()
        },
        files: Vec::new(),
    };
    chain.enter(path)?;
    chain.open_qcow2(raw, path, !options.read_only)
}

pub(crate) fn backing_files(path: &Path) -> Vec<PathBuf> {
    let options = ImageOptions {
        read_only: true,
        unlocked: true,
        ..ImageOptions::default()
    };
    let below = |(path, format): &(PathBuf, Format)| {
        let raw = (*format == Format::Qcow2).then(|| RawFile::open(path, &options))?;
        Header::read(&raw.ok()?, path, false).ok()?.backing
    };
    let chain = iter::successors(Some((path.into(), Format::Qcow2)), below);
    chain.take(MAX_FILES).skip(1).map(|file| file.0).collect()
}

struct Chain {
    /// How backing files are opened.
    options: ImageOptions,
    /// The device and inode of each file so far.
    files: Vec<(u64, u64)>,
}

impl Chain {
    fn enter(&mut self, path: &Path) -> Result<(), Error> {
        let metadata = fs::metadata(path).map_err(|cause| Error::open(path, cause))?;
        let identity = (metadata.dev(), metadata.ino());
        if self.files.contains(&identity) {
            return Err(Error::Malformed {
                path: path.into(),
                reason: "its chain of backing files leads back to it".into(),
            });
        }
        if self.files.len() == MAX_FILES {
            return Err(Error::Unsupported {
                path: path.into(),
                reason: format!("it makes the chain longer than {MAX_FILES} files"),
                help: "shorten the chain with qemu-img commit or qemu-img rebase",
            });
        }
        self.files.push(identity);
        Ok(())
    }

    fn open_qcow2(
        &mut self,
        raw: RawFile,
        path: &Path,
        writable: bool,
    ) -> Result<(FileChain, Header), Error> {
        let header = Header::read(&raw, path, writable)?;
        let backing = match &header.backing {
            Some((name, format)) => self.open_backing(name, *format).map(Some),
            None => Ok(None),
        };
        // An error names only the two files that matter: the faulty one and its overlay.
        let backing = backing.map_err(|cause| match cause {
            Error::Backing { .. } => cause,
            cause => Error::Backing {
                path: path.into(),
                cause: Box::new(cause),
            },
        })?;

        let file = HostFile::new(raw.growable(), path, header.l1_table.clone());
        let mut image = imago::qcow2::Qcow2::open_image(file, writable)
            .map_err(|cause| open_error(path, cause))?;
        image.set_backing(backing);
        Ok((FileChain::new(image), header))
    }

    fn open_backing(&mut self, path: &Path, format: Format) -> Result<FileChain, Error> {
        self.enter(path)?;
        let raw = RawFile::open(path, &self.options)?;
        match format {
            Format::Qcow2 => Ok(self.open_qcow2(raw, path, false)?.0),
            Format::Raw => imago::raw::Raw::open_image(HostFile::new(raw, path, 0..0), false)
                .map(FileChain::new)
                .map_err(|cause| open_error(path, cause)),
        }
    }
}

fn open_error(path: &Path, cause: io::Error) -> Error {
    match cause.kind() {
        io::ErrorKind::InvalidData => Error::Malformed {
            path: path.into(),
            reason: cause.to_string(),
        },
        _ => Error::open(path, cause),
    }
}
