//! The container formats that [`Error::Foreign`](crate::Error::Foreign) can name, such as VMDK and
//! gzip, and how to unpack each.

use blksight_spec::metadump::METADUMP_MAGIC;

pub(crate) const METADUMP: &str = "btrfs-image";

pub(crate) const VHD: &str = "vhd";

pub(crate) const VHD_MAGIC: &[u8] = b"conectix";

pub(crate) struct Container {
    pub(crate) name: &'static str,
    /// Completes the message "it is ...".
    description: &'static str,
    /// The command that converts it to a raw image.
    unpack: &'static str,
    /// The offset of the magic number in the first sector.
    pub(crate) at: usize,
    pub(crate) magics: &'static [&'static [u8]],
}

const fn container(
    name: &'static str,
    description: &'static str,
    unpack: &'static str,
    (at, magics): (usize, &'static [&'static [u8]]),
) -> Container {
    Container {
        name,
        description,
        unpack,
        at,
        magics,
    }
}

#[rustfmt::skip]
pub(crate) static CONTAINERS: &[Container] = &[
    container("vmdk", "a VMDK image", "qemu-img convert -f vmdk -O raw", (0, &[b"KDMV", b"COWD", b"# Disk DescriptorFile"])),
    container(VHD, "a VHD image", "qemu-img convert -f vpc -O raw", (0, &[VHD_MAGIC])),
    container("vhdx", "a VHDX image", "qemu-img convert -f vhdx -O raw", (0, &[b"vhdxfile"])),
    container("vdi", "a VDI image", "qemu-img convert -f vdi -O raw", (64, &[b"\x7f\x10\xda\xbe"])),
    container("qed", "a QED image", "qemu-img convert -f qed -O raw", (0, &[b"QED\0"])),
    container("parallels", "a Parallels image", "qemu-img convert -f parallels -O raw", (0, &[b"WithoutFreeSpace", b"WithouFreSpacExt"])),
    container("android-sparse", "an Android sparse image", "simg2img", (0, &[b"\x3a\xff\x26\xed"])),
    container(METADUMP, "a Btrfs metadata dump", "btrfs-image -r", (0, &[&METADUMP_MAGIC.to_le_bytes()])),
    container("btrfs-image-data", "a Btrfs dump with file data", "btrfs-image -r", (0, &[b"_DUmP_v1"])),
    container("gzip", "compressed with gzip", "gzip -d", (0, &[b"\x1f\x8b\x08"])),
    container("xz", "compressed with xz", "xz -d", (0, &[b"\xfd7zXZ\0"])),
    // pzstd begins with a skippable frame.
    container("zstd", "compressed with zstd", "zstd -d", (0, &[b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18"])),
    container("bzip2", "compressed with bzip2", "bzip2 -d", (0, &[b"BZh"])),
    container("lz4", "compressed with lz4", "lz4 -d", (0, &[b"\x04\x22\x4d\x18", b"\x02\x21\x4c\x18"])),
    container("lzip", "compressed with lzip", "lzip -d", (0, &[b"LZIP"])),
    container("lzma", "compressed with lzma", "xz --format=lzma -d", (0, &[b"\x5d\0\0"])),
    container("lzop", "compressed with lzop", "lzop -d", (0, &[b"\x89LZO\0"])),
    container("compress", "compressed with compress", "gzip -d", (0, &[b"\x1f\x9d\x90"])),
    container("zip", "a zip archive", "unzip", (0, &[b"PK\x03\x04"])),
    container("7z", "a 7z archive", "7z x", (0, &[b"7z\xbc\xaf\x27\x1c"])),
    container("tar", "a tar archive, such as an OVA", "tar -xSf", (257, &[b"ustar"])),
];

/// A message that describes the container called `name`, and how to unpack it.
pub(crate) fn explain(name: &str) -> Option<String> {
    let found = CONTAINERS.iter().find(|it| it.name == name)?;
    Some(format!(
        "it is {}: if no guest could have written the file, unpack it with `{}`",
        found.description, found.unpack
    ))
}
