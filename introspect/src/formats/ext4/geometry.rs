//! The superblock, and the layout that it defines.

use std::ops::Range;
use std::sync::Arc;

use blksight_spec::ext4::{Ext4Compat, Ext4Incompat, Ext4RoCompat, Ext4State, Ext4SuperBlock};
use blksight_spec::{Path, Place, View};

use super::mapping::Run;
use crate::formats::helpers::place_at;
use crate::model::error::{Error, Result};
use crate::model::map::Claim;
use crate::model::span::Span;

pub(super) const SUPERBLOCK: Span = Span {
    start: Ext4SuperBlock::LOCATION,
    len: Ext4SuperBlock::FIXED_SIZE as u64,
};

/// 512 TiB at the usual group size. Each group is kept in memory.
const MAX_GROUPS: u64 = 1 << 22;

/// A block of the file system.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct FsBlock(pub(super) u64);

impl FsBlock {
    pub(super) fn plus(self, blocks: u64) -> Self {
        Self(self.0.saturating_add(blocks))
    }

    /// The place of this block as the `index`th of its kind.
    pub(super) fn place(self, index: u64) -> Place {
        place_at(self.0, index)
    }
}

pub(super) fn parse(bytes: &[u8]) -> Result<Ext4SuperBlock<'_>> {
    Ok(Ext4SuperBlock::parse(bytes, Place::default(), Path::ROOT)?)
}

/// A superblock that is valid and supported.
#[derive(Clone)]
pub(super) struct Superblock {
    bytes: Arc<[u8]>,
    pub(super) geometry: Geometry,
    /// The checksum on the disk, if it had to be [corrected](super::tune2fs::Tuning::parse).
    pub(super) wrong_checksum: Option<u32>,
}

impl Superblock {
    pub(super) fn new(bytes: &[u8], volume_size: u64) -> Result<Self> {
        let sb = parse(bytes)?;
        let unreadable =
            Ext4Incompat::COMPRESSION | Ext4Incompat::JOURNAL_DEV | Ext4Incompat::DIRDATA;
        let refused =
            sb.s_feature_incompat().bits() & (!Ext4Incompat::all().bits() | unreadable.bits());
        if refused != 0 {
            return Err(Error::unsupported(format!(
                "the feature {}",
                Ext4Incompat::NAMES.describe(refused).join(", ")
            )));
        }
        if sb.s_feature_compat().contains(Ext4Compat::HAS_JOURNAL) && sb.s_journal_inum() == 0 {
            if sb.s_journal_dev() == 0 && sb.s_journal_uuid().iter().all(|byte| *byte == 0) {
                return Err(Error::corrupt(
                    "the superblock does not say where the journal is",
                ));
            }
            return Err(Error::unsupported("an external journal"));
        }
        let geometry = Geometry::new(&sb.constrained()?);
        if geometry.size() > volume_size {
            let size = geometry.size();
            return Err(Error::corrupt(format!(
                "the file system has {size} bytes, and its volume only {volume_size}"
            )));
        }
        if geometry.groups > MAX_GROUPS {
            return Err(Error::Limit(format!(
                "the file system has over {MAX_GROUPS} groups"
            )));
        }
        Ok(Self {
            bytes: sb.node().bytes().into(),
            geometry,
            wrong_checksum: None,
        })
    }

    pub(super) fn view(&self) -> Result<Ext4SuperBlock<'_>> {
        parse(&self.bytes)
    }

    pub(super) fn is_same(&self, other: &Self) -> bool {
        self.bytes == other.bytes
    }

    pub(super) fn is_mounted(&self) -> Result<bool> {
        let sb = self.view()?;
        Ok(match self.geometry.special.journal {
            Some(_) => sb
                .s_feature_incompat()
                .contains(Ext4Incompat::NEEDS_RECOVERY),
            None => !self.is_clean()?,
        })
    }

    /// A mount without a journal clears `EXT4_VALID_FS`.
    pub(super) fn is_clean(&self) -> Result<bool> {
        Ok(self.view()?.s_state().contains(Ext4State::CLEAN))
    }
}

/// The special inodes that the superblock names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct SpecialInodes {
    pub(super) journal: Option<u64>,
    pub(super) orphan_file: Option<u64>,
    pub(super) quota: [Option<u64>; 3],
}

/// Which groups begin with a copy of the superblock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Backups {
    All,
    /// Group 1, and the powers of 3, 5 and 7.
    Sparse,
    Listed([u64; 2]),
}

/// The fields that only e2fsprogs changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Identity {
    uuid: [u8; 16],
    checksum_seed: Option<u64>,
    incompat: u64,
    ro_compat: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Geometry {
    identity: Identity,
    pub(super) block_size: u64,
    /// The bytes that one bit of a block bitmap represents.
    pub(super) cluster_size: u64,
    pub(super) inode_size: u64,
    pub(super) inodes_per_group: u64,
    pub(super) inodes_per_block: u64,
    pub(super) inode_table_blocks: u64,
    pub(super) descs_per_block: u64,
    pub(super) special: SpecialInodes,
    pub(super) mmp: Option<FsBlock>,
    first_data_block: u64,
    blocks_per_group: u64,

    // A resize changes these.
    pub(super) blocks: u64,
    pub(super) groups: u64,
    pub(super) desc_blocks: u64,
    /// How many descriptor blocks follow each superblock. The others are with their groups.
    pub(super) leading_desc_blocks: u64,
    pub(super) reserved_desc_blocks: u64,
    backups: Backups,
}

impl Geometry {
    fn new(sb: &Ext4SuperBlock<'_>) -> Self {
        let compat = sb.s_feature_compat();
        let incompat = sb.s_feature_incompat();
        let ro_compat = sb.s_feature_ro_compat();
        let inode = |is_used: bool, number: u32| (is_used && number != 0).then_some(number.into());
        let quota = [
            sb.s_usr_quota_inum(),
            sb.s_grp_quota_inum(),
            sb.s_prj_quota_inum(),
        ];
        let (leading_desc_blocks, reserved_desc_blocks) =
            match incompat.contains(Ext4Incompat::META_BG) {
                true => (sb.s_first_meta_bg().into(), 0),
                false => (sb.desc_blocks(), sb.s_reserved_gdt_blocks().into()),
            };
        Self {
            identity: Identity {
                uuid: sb.s_uuid().try_into().unwrap_or_default(),
                checksum_seed: sb.has_group_checksums().then(|| sb.checksum_seed()),
                incompat: (incompat & Ext4Incompat::_64BIT).bits(),
                ro_compat: (ro_compat & (Ext4RoCompat::UNINIT_BG | Ext4RoCompat::METADATA_CSUM))
                    .bits(),
            },
            block_size: sb.block_size(),
            cluster_size: sb.cluster_size(),
            inode_size: sb.inode_size(),
            inodes_per_group: sb.s_inodes_per_group().into(),
            inodes_per_block: sb.inodes_per_block(),
            inode_table_blocks: sb.inode_table_blocks(),
            descs_per_block: sb.descs_per_block(),
            special: SpecialInodes {
                journal: inode(
                    compat.contains(Ext4Compat::HAS_JOURNAL),
                    sb.s_journal_inum(),
                ),
                orphan_file: inode(
                    compat.contains(Ext4Compat::ORPHAN_FILE),
                    sb.s_orphan_file_inum(),
                ),
                quota: quota.map(|number| inode(ro_compat.contains(Ext4RoCompat::QUOTA), number)),
            },
            mmp: sb
                .s_mmp_block_pointer()
                .map(|pointer| FsBlock(pointer.address)),
            first_data_block: sb.s_first_data_block().into(),
            blocks_per_group: sb.s_blocks_per_group().into(),
            blocks: sb.blocks_count(),
            groups: sb.groups(),
            desc_blocks: sb.desc_blocks(),
            leading_desc_blocks,
            reserved_desc_blocks,
            backups: if compat.contains(Ext4Compat::SPARSE_SUPER2) {
                Backups::Listed([0, 1].map(|i| sb.s_backup_bgs().get(i).unwrap_or(0)))
            } else if ro_compat.contains(Ext4RoCompat::SPARSE_SUPER) {
                Backups::Sparse
            } else {
                Backups::All
            },
        }
    }

    /// Whether a commit can change `old` into this geometry: it is the same, or has grown.
    pub(super) fn may_follow(&self, old: &Self) -> bool {
        let resized = Self {
            blocks: self.blocks,
            groups: self.groups,
            desc_blocks: self.desc_blocks,
            leading_desc_blocks: self.leading_desc_blocks,
            reserved_desc_blocks: self.reserved_desc_blocks,
            backups: self.backups,
            ..*old
        };
        self.blocks >= old.blocks && *self == resized
    }

    /// Whether the two differ in more than a resize, or `tune2fs` on a mounted file system, can change.
    pub(super) fn conflicts_with(&self, other: &Self) -> bool {
        let retuned = Self {
            identity: Identity {
                uuid: other.identity.uuid,
                ..self.identity
            },
            ..*self
        };
        !retuned.may_follow(other) && !other.may_follow(&retuned)
    }

    /// The blocks of a group. The last may be short.
    pub(super) fn group_span(&self, group: u64) -> Span {
        let first = self.first_data_block + group * self.blocks_per_group;
        self.span(
            FsBlock(first),
            self.blocks_per_group.min(self.blocks.saturating_sub(first)),
        )
    }

    pub(super) fn groups_of(&self, span: Span) -> Range<u64> {
        let base = self.first_data_block * self.block_size;
        let size = self.blocks_per_group * self.block_size;
        let end = span.end().saturating_sub(base).div_ceil(size);
        span.start.saturating_sub(base) / size..end.min(self.groups)
    }

    pub(super) fn size(&self) -> u64 {
        self.blocks.saturating_mul(self.block_size)
    }

    pub(super) fn span(&self, first: FsBlock, blocks: u64) -> Span {
        Span::new(
            first.0.saturating_mul(self.block_size),
            blocks.saturating_mul(self.block_size),
        )
    }

    pub(super) fn run_span(&self, run: &Run) -> Span {
        self.span(run.first(), run.blocks())
    }

    pub(super) fn block_at(&self, byte: u64) -> FsBlock {
        FsBlock(byte / self.block_size)
    }

    /// The blocks that a claim overlaps, and the claim's offset in each.
    pub(super) fn blocks_of(&self, claim: &Claim) -> impl Iterator<Item = (FsBlock, u64)> + use<> {
        let (claim, span, size) = (*claim, claim.span, self.block_size);
        let offset = move |block: u64| {
            claim
                .offset
                .wrapping_add((block * size).saturating_sub(span.start))
        };
        (span.start / size..span.end().div_ceil(size))
            .map(move |block| (FsBlock(block), offset(block)))
    }

    /// An inode's group, and its index there.
    pub(super) fn locate_inode(&self, inode: u64) -> Option<(u64, u64)> {
        let index = inode.checked_sub(1)?;
        let group = index / self.inodes_per_group;
        (group < self.groups).then_some((group, index % self.inodes_per_group))
    }

    /// The group and the index of the inode at an offset of an inode table's claim.
    pub(super) fn inode_at(&self, offset: u64) -> (u64, u64) {
        let table = self.inode_table_blocks * self.block_size;
        (offset / table, offset % table / self.inode_size)
    }

    pub(super) fn inode_number(&self, group: u64, index: u64) -> u64 {
        group * self.inodes_per_group + index + 1
    }

    pub(super) fn has_superblock(&self, group: u64) -> bool {
        let is_power_of = |base: u64| base.pow(group.ilog(base)) == group;
        group == 0
            || match self.backups {
                Backups::All => true,
                Backups::Sparse => [3, 5, 7].into_iter().any(is_power_of),
                Backups::Listed(groups) => groups.contains(&group),
            }
    }

    /// The block for a group's copy of the superblock. That is the group's first block, except that
    /// with 1 KiB blocks group 0 may begin with the boot block.
    pub(super) fn superblock_of(&self, group: u64) -> FsBlock {
        match group {
            0 => self.block_at(SUPERBLOCK.start),
            _ => FsBlock(self.first_data_block + group * self.blocks_per_group),
        }
    }

    /// The first block of a group after its copy of the superblock, if it has one.
    pub(super) fn after_superblock(&self, group: u64) -> FsBlock {
        self.superblock_of(group)
            .plus(self.has_superblock(group).into())
    }

    /// Resolves an address of the `descriptors` space.
    pub(super) fn descriptor_block(&self, number: u64) -> FsBlock {
        if number < self.leading_desc_blocks {
            self.after_superblock(0).plus(number)
        } else {
            self.after_superblock(number * self.descs_per_block)
        }
    }
}
