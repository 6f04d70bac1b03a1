//! Changes that `tune2fs` makes to the superblock of a mounted file system.
//!
//! `tune2fs` writes the home block directly, and the driver acts on that at once. The journal may still
//! have an older copy, or be about to commit one. So the changed fields are read from the home block
//! until a committed copy has them too.
//!
//! `tune2fs` takes no lock: it writes the fields one by one, and then a checksum of the superblock as
//! it read it. The checksum can thus be wrong, at home or in a copy, until the driver next updates it.

use blksight_spec::ext4::{Ext4Compat, Ext4Incompat, Ext4RoCompat, Ext4SuperBlock};
use blksight_spec::{Path, Place, View, diff_fixed};

use super::geometry::{self, Superblock};
use crate::model::error::Result;

/// One of the superblock's three feature words.
struct FeatureWord {
    field: &'static str,
    /// The features that `tune2fs` can set on a mounted file system, and those that it can clear.
    settable: u64,
    clearable: u64,
}

const FEATURES: [FeatureWord; 3] = {
    let compat = Ext4Compat::DIR_INDEX.bits() | Ext4Compat::FAST_COMMIT.bits();
    let incompat = Ext4Incompat::FILETYPE.bits()
        | Ext4Incompat::FLEX_BG.bits()
        | Ext4Incompat::METADATA_CSUM_SEED.bits();
    let ro_compat = Ext4RoCompat::LARGE_FILE.bits()
        | Ext4RoCompat::HUGE_FILE.bits()
        | Ext4RoCompat::DIR_NLINK.bits()
        | Ext4RoCompat::EXTRA_ISIZE.bits();
    [
        FeatureWord {
            field: "s_feature_compat",
            settable: compat | Ext4Compat::STABLE_INODES.bits(),
            clearable: compat | Ext4Compat::RESIZE_INODE.bits(),
        },
        FeatureWord {
            field: "s_feature_incompat",
            settable: incompat
                | Ext4Incompat::EXTENT.bits()
                | Ext4Incompat::EA_INODE.bits()
                | Ext4Incompat::LARGE_DIR.bits()
                | Ext4Incompat::ENCRYPT.bits(),
            clearable: incompat,
        },
        FeatureWord {
            field: "s_feature_ro_compat",
            settable: ro_compat | Ext4RoCompat::SPARSE_SUPER.bits() | Ext4RoCompat::VERITY.bits(),
            clearable: ro_compat,
        },
    ]
};

/// Name prefixes of the fields that `tune2fs` sets on a mounted file system.
const TUNED_FIELDS: &str = "r_blocks_count s_r_blocks_count s_wtime s_mnt_count s_max_mnt_count \
    s_state s_errors s_lastcheck s_checkinterval s_def_res s_feature_ s_uuid s_volume_name \
    s_last_mounted s_def_hash_version s_default_mount_opts s_flags s_raid_ s_mount_opts \
    s_checksum_seed";
/// Name prefixes of the fields that the driver may update meanwhile.
const DRIVER_FIELDS: &str = "free_blocks_count s_free_ s_last_orphan s_kbytes_written s_checksum";

/// Whether `tune2fs` can explain the wrong checksum of `new`, which follows `known`.
fn explains_checksum(known: &Superblock, new: &Ext4SuperBlock<'_>) -> Result<bool> {
    let mut is_tuned = known.wrong_checksum == Some(new.s_checksum());
    let mut has_other_change = false;
    diff_fixed(known.view()?.node(), new.node(), &mut |change| {
        let is_among = |names: &str| names.split(' ').any(|name| change.field.starts_with(name));
        is_tuned |= is_among(TUNED_FIELDS);
        has_other_change |= !is_among(TUNED_FIELDS) && !is_among(DRIVER_FIELDS);
    })?;
    Ok(is_tuned && !has_other_change)
}

fn features(sb: &Superblock) -> Result<[u64; 3]> {
    let sb = sb.view()?;
    Ok([
        sb.s_feature_compat().bits(),
        sb.s_feature_incompat().bits(),
        sb.s_feature_ro_compat().bits(),
    ])
}

/// The superblock at its home location, and the features that were changed there ahead of the journal.
#[derive(Clone)]
pub(super) struct Tuning {
    pub(super) home: Superblock,
    pending: [u64; 3],
}

impl Tuning {
    /// At attach, when it is unknown which is newer. Every feature that only `home` has is pending.
    pub(super) fn new(home: Superblock, committed: &Superblock) -> Result<Self> {
        let (at_home, in_copy) = (features(&home)?, features(committed)?);
        let pending = [0, 1, 2].map(|i| at_home[i] & !in_copy[i] & FEATURES[i].settable);
        Ok(Self { home, pending })
    }

    /// Reads a superblock that follows `current`, and corrects a checksum that `tune2fs` left wrong.
    pub(super) fn parse(
        &self,
        bytes: &[u8],
        current: &Superblock,
        volume_size: u64,
    ) -> Result<Superblock> {
        let new = geometry::parse(bytes)?;
        let needs_correction = new.node().check_checksums().is_err()
            && self.home.is_mounted()?
            && (explains_checksum(&self.home, &new)? || explains_checksum(current, &new)?);
        if !needs_correction {
            return Superblock::new(bytes, volume_size);
        }
        // `tune2fs` writes the seed after the feature flag that enables it.
        let mut bytes = new.node().bytes().to_vec();
        Ext4SuperBlock::edit(&mut bytes, Place::default(), Path::ROOT)
            .set("s_checksum_seed", current.view()?.checksum_seed().into())?
            .seal()?;
        let mut corrected = Superblock::new(&bytes, volume_size)?;
        corrected.wrong_checksum = Some(new.s_checksum());
        Ok(corrected)
    }

    /// After a write to the home block. `current` is the superblock that was in effect.
    pub(super) fn with_home(&self, home: Superblock, current: &Superblock) -> Result<Self> {
        let (old, new, current) = (features(&self.home)?, features(&home)?, features(current)?);
        let pending = [0, 1, 2].map(|i| {
            let allowed = new[i] & FEATURES[i].settable | !new[i] & FEATURES[i].clearable;
            self.pending[i] | (old[i] ^ new[i]) & (current[i] ^ new[i]) & allowed
        });
        Ok(Self { home, pending })
    }

    /// After a commit of `copy`.
    pub(super) fn with_copy(&self, copy: &Superblock) -> Result<Self> {
        let (at_home, in_copy) = (features(&self.home)?, features(copy)?);
        Ok(Self {
            home: self.home.clone(),
            pending: [0, 1, 2].map(|i| self.pending[i] & (at_home[i] ^ in_copy[i])),
        })
    }

    /// The superblock in effect: `committed`, with the pending features and the UUID from home.
    pub(super) fn apply(&self, committed: Superblock, volume_size: u64) -> Result<Superblock> {
        let (at_home, in_copy) = (features(&self.home)?, features(&committed)?);
        let (home, copy) = (self.home.view()?, committed.view()?);
        let has_new_uuid = home.s_uuid() != copy.s_uuid();
        if self.pending == [0; 3] && !has_new_uuid {
            return Ok(committed);
        }
        // The checksum seed never changes. It is derived from the UUID unless it is stored.
        let mut taken = self.pending;
        taken[1] |= Ext4Incompat::METADATA_CSUM_SEED.bits();

        let mut bytes = copy.node().bytes().to_vec();
        let mut editor = Ext4SuperBlock::edit(&mut bytes, Place::default(), Path::ROOT);
        for (i, word) in FEATURES.iter().enumerate() {
            let value = in_copy[i] & !taken[i] | at_home[i] & taken[i];
            editor.set(word.field, value.into())?;
        }
        editor
            .set("s_checksum_seed", home.s_checksum_seed().into())?
            .set_bytes("s_uuid", home.s_uuid())?
            .seal()?;
        let mut merged = Superblock::new(&bytes, volume_size)?;
        merged.wrong_checksum = committed.wrong_checksum;
        Ok(merged)
    }
}
