//! Inode numbers, types, flags and attributes.

/// An inode of a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileId {
    /// Zero in a format without subvolumes.
    pub(crate) subvolume: u64,
    pub(crate) inode: u64,
}

impl FileId {
    /// No file at all.
    pub const NONE: Self = Self::plain(0);

    /// An inode of a format without subvolumes.
    pub(crate) const fn plain(inode: u64) -> Self {
        Self {
            subvolume: 0,
            inode,
        }
    }

    /// `None` for [`NONE`](Self::NONE).
    #[inline]
    pub(crate) fn some(self) -> Option<Self> {
        (self != Self::NONE).then_some(self)
    }

    /// The subvolume and the inode as one number, for use as a key.
    pub fn to_bits(self) -> u128 {
        u128::from(self.subvolume) << 64 | u128::from(self.inode)
    }

    /// The reverse of [`to_bits`](Self::to_bits).
    #[expect(clippy::cast_possible_truncation, reason = "it takes the two halves")]
    pub fn from_bits(bits: u128) -> Self {
        Self {
            subvolume: (bits >> 64) as u64,
            inode: bits as u64,
        }
    }

    /// The inode number, which is unique within a subvolume.
    pub fn inode(self) -> u64 {
        self.inode
    }

    /// The inode of the same number in the subvolume of `other`. A snapshot keeps the numbers.
    pub fn in_subvolume_of(self, other: Self) -> Self {
        Self {
            inode: self.inode,
            ..other
        }
    }

    /// The ID of the subvolume, if the format has subvolumes.
    pub fn subvolume(self) -> Option<u64> {
        (self.subvolume != 0).then_some(self.subvolume)
    }
}

/// The type of an inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Kind {
    /// A regular file.
    File,
    /// A directory.
    Dir,
    /// A symbolic link.
    Symlink,
    /// A named pipe.
    Fifo,
    /// A Unix socket.
    Socket,
    /// A character device.
    Char,
    /// A block device.
    Block,
}

impl Kind {
    /// Converts the type in a directory entry. Linux's file systems all use these numbers.
    pub(crate) fn of_entry(ty: u64) -> Option<Self> {
        Some(match ty {
            1 => Self::File,
            2 => Self::Dir,
            3 => Self::Char,
            4 => Self::Block,
            5 => Self::Fifo,
            6 => Self::Socket,
            7 => Self::Symlink,
            _ => return None,
        })
    }

    /// The type in the upper bits of a POSIX mode, if they are valid.
    pub(crate) fn of_mode(mode: u32) -> Option<Self> {
        Some(match mode >> 12 & 0o17 {
            0o01 => Self::Fifo,
            0o02 => Self::Char,
            0o04 => Self::Dir,
            0o06 => Self::Block,
            0o10 => Self::File,
            0o12 => Self::Symlink,
            0o14 => Self::Socket,
            _ => return None,
        })
    }

    /// The upper bits of a POSIX mode of this type.
    pub fn mode(self) -> u32 {
        let mut modes = (0..=0o17).map(|bits| bits << 12);
        modes
            .find(|mode| Self::of_mode(*mode) == Some(self))
            .unwrap_or(0)
    }

    /// The name in lower case, such as `dir`.
    pub fn name(self) -> &'static str {
        match self {
            Self::File => "file",
            Self::Dir => "dir",
            Self::Symlink => "symlink",
            Self::Fifo => "fifo",
            Self::Socket => "socket",
            Self::Char => "char",
            Self::Block => "block",
        }
    }
}

/// The flags that a user sets with `chattr`, with the values of `FS_IOC_GETFLAGS`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FileFlags(u64);

const FLAG_NAMES: &[(u64, &str)] = &[
    (0x1, "secure_delete"),
    (0x2, "undelete"),
    (0x4, "compress"),
    (0x8, "sync"),
    (0x10, "immutable"),
    (0x20, "append"),
    (0x40, "nodump"),
    (0x80, "noatime"),
    (0x400, "nocompress"),
    (FileFlags::ENCRYPT, "encrypt"),
    (0x4000, "journal_data"),
    (0x8000, "notail"),
    (0x1_0000, "dirsync"),
    (0x2_0000, "topdir"),
    (FileFlags::VERITY, "verity"),
    (FileFlags::NOCOW, "nocow"),
    (0x200_0000, "dax"),
    (0x2000_0000, "project_inherit"),
    (0x4000_0000, "casefold"),
];

impl FileFlags {
    /// These three are stored separately by some formats.
    pub(crate) const ENCRYPT: u64 = 0x800;
    pub(crate) const VERITY: u64 = 0x10_0000;
    pub(crate) const NOCOW: u64 = 0x80_0000;

    /// Leaves out the flags that only say how the inode is stored.
    pub(crate) fn new(bits: u64) -> Self {
        Self(bits & FLAG_NAMES.iter().fold(0, |all, (bit, _)| all | bit))
    }

    /// Builds the flags from their names, for a format that stores them with other values.
    pub(crate) fn named(names: impl Iterator<Item = &'static str>) -> Self {
        let bit = |name| FLAG_NAMES.iter().find(|(_, other)| *other == name);
        Self(names.filter_map(bit).fold(0, |all, (bit, _)| all | bit))
    }

    pub(crate) fn contains(self, bit: u64) -> bool {
        self.0 & bit != 0
    }

    /// The names of the flags that are set, such as `immutable`.
    pub fn names(self) -> impl Iterator<Item = &'static str> {
        FLAG_NAMES
            .iter()
            .filter(move |(bit, _)| self.contains(*bit))
            .map(|(_, name)| *name)
    }
}

/// The attributes of an inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stat {
    /// The file type.
    pub kind: Kind,
    /// The permissions, with the setuid, setgid and sticky bits.
    pub mode: u32,
    /// The owner's user ID.
    pub uid: u32,
    /// The group ID.
    pub gid: u32,
    /// The size in bytes.
    pub size: u64,
    /// The stored link count.
    pub links: u32,
    /// The modification time, in seconds since 1970.
    pub mtime: i64,
    /// The nanoseconds of `mtime`.
    pub mtime_ns: u32,
    /// The `chattr` flags.
    pub flags: FileFlags,
    pub(crate) generation: u64,
    pub(crate) ctime: Time,
    /// Whether the inode's last change also set its atime, as `touch -a` does. Only a format with
    /// compression sets this.
    pub(crate) atime_is_ctime: bool,
}

impl Stat {
    /// The bits of a POSIX mode that go into [`mode`](Self::mode).
    pub(crate) const PERMISSIONS: u32 = 0o7777;

    /// The generation number, which distinguishes the files that have used one inode number.
    pub fn generation(&self) -> u64 {
        self.generation
    }

    /// The time of the inode's last change (ctime).
    pub fn changed(&self) -> Time {
        self.ctime
    }

    /// The modification time (mtime).
    pub fn modified(&self) -> Time {
        Time {
            seconds: self.mtime,
            nanoseconds: self.mtime_ns,
        }
    }

    /// Whether the content of a file, or the names in a directory, are encrypted.
    pub fn is_encrypted(&self) -> bool {
        self.flags.contains(FileFlags::ENCRYPT)
    }

    pub(crate) fn size_and_mtime(&self) -> (u64, i64, u32) {
        (self.size, self.mtime, self.mtime_ns)
    }

    /// Whether two versions of an inode are the same file.
    pub(crate) fn is_same_file(&self, other: &Self) -> bool {
        (self.generation, self.kind) == (other.generation, other.kind)
    }
}

/// The size and checksum of a value. They show that it changed, without disclosing it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Digest {
    /// The size in bytes.
    pub size: u64,
    /// The CRC-32C of the value as it is stored.
    pub crc32c: u32,
}

/// An extended attribute.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Xattr {
    /// The name with its prefix, such as `user.`.
    pub(crate) name: Vec<u8>,
    pub(crate) value: Digest,
}

impl Xattr {
    pub(crate) fn new(prefix: &str, name: &[u8], value: &[u8]) -> Self {
        let value = Digest {
            size: value.len() as u64,
            crc32c: crc32c::crc32c(value),
        };
        Self {
            name: [prefix.as_bytes(), name].concat(),
            value,
        }
    }
}

/// A time since the Unix epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Time {
    /// Whole seconds.
    pub seconds: i64,
    /// The fraction of a second, in nanoseconds.
    pub nanoseconds: u32,
}
