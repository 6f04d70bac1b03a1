//! `CHECK`, `CHECKSUM` and `location`.

use smallvec::SmallVec;

use crate::field::{Slot, Slots};
use crate::operators::to_usize;
use crate::table::{Checksum, ChecksumLocation, Kind, Member, Rule};
use crate::{Cause, Node, Result};

/// Bytes to write, and their offset in the container.
pub(crate) type Patch = (usize, SmallVec<[u8; 32]>);

fn digest_as_int(digest: &[u8; 32]) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|i| digest[i]))
}

impl Node<'_> {
    /// Checks the structure and everything inside it: bounds, `CHECK`s, checksums and placement.
    /// Pointers are not followed.
    pub fn check(&self) -> Result<()> {
        self.check_placement()?;
        self.check_parts(false)
    }

    /// Like [`check`](Self::check), and also checks every pointer against its target's `location`.
    pub fn check_with_pointers(&self) -> Result<()> {
        self.check_placement()?;
        self.check_parts(true)
    }

    /// Checks the nested structures, and then the structure itself.
    #[inline(always)]
    fn check_parts(&self, with_pointers: bool) -> Result<()> {
        (self.ty().check)(self, with_pointers)
    }

    /// Checks one member. Like the other steps of [`Type::check`](crate::Type::check), this is
    /// inlined where `member` is a constant, so that no table lookup remains.
    #[inline(always)]
    pub(crate) fn check_member(&self, member: &'static Member, with_pointers: bool) -> Result<()> {
        match member.kind {
            Kind::Object { .. } if self.has(member) => {
                self.object(member, self.path())?.check_parts(with_pointers)
            }
            Kind::Objects(_) => {
                for element in self.elements(member, self.path())? {
                    element?.check_parts(with_pointers)?;
                }
                Ok(())
            }
            Kind::Ints { .. } => self.ints(member).map(drop),
            _ => Ok(()),
        }
    }

    #[inline(always)]
    pub(crate) fn check_rule(&self, rule: &Rule) -> Result<()> {
        match (rule.condition)(self) {
            true => Ok(()),
            false => Err(self
                .error(Cause::Check(rule.message))
                .with_operands(self, rule.operands)),
        }
    }

    /// Computes the checksums of this structure that its parent stores. Each comes with the name of
    /// the parent's member.
    pub fn checksums_stored_elsewhere(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let all = self.checksums();
        all.filter(|checksum| matches!(checksum.location, ChecksumLocation::Elsewhere(_)))
            .map(|checksum| (checksum.name, digest_as_int(&(checksum.value)(self))))
    }

    /// The name and stored value of each checksum that is at a computed offset, not in a member.
    pub fn checksums_between_members(&self) -> impl Iterator<Item = (&'static str, u64)> {
        self.checksums()
            .filter_map(|checksum| match checksum.location {
                ChecksumLocation::At(at, int) => {
                    let bytes = self.range(to_usize(at(self)), int.width);
                    (!bytes.is_empty()).then(|| (checksum.name, int.read(bytes)))
                }
                _ => None,
            })
    }

    /// Checks the structure's own `CHECK`s, and those of its bases.
    #[inline]
    pub fn check_constraints(&self) -> Result<()> {
        (self.ty().constraints)(self)
    }

    /// Checks the structure's own checksums, and those of its bases.
    pub fn check_checksums(&self) -> Result<()> {
        let mut all = self.ty().lineage().flat_map(|ty| ty.checksums);
        all.try_for_each(|checksum| self.check_checksum(checksum))
    }

    #[inline(always)]
    pub(crate) fn check_checksum(&self, checksum: &Checksum) -> Result<()> {
        let is_valid = match checksum.location {
            _ if !self.satisfies(checksum.when) => true,
            ChecksumLocation::Elsewhere(stored) => {
                (checksum.value)(self).starts_with(&stored(self).to_le_bytes())
            }
            // Such a checksum rarely covers its own field, so try first without copying to zero it.
            ChecksumLocation::Bytes { offset, size }
                if self.range(offset, size) == &(checksum.value)(self)[..size] =>
            {
                true
            }
            _ => self.checksum_patches(checksum)?.is_empty(),
        };
        match is_valid {
            true => Ok(()),
            false => Err(self.error(Cause::Checksum(checksum.name))),
        }
    }

    #[inline]
    pub(crate) fn check_placement(&self) -> Result<()> {
        let mut rules = self.ty().lineage().filter_map(|ty| ty.placement.as_ref());
        match rules.find(|rule| !(rule.condition)(self)) {
            Some(rule) => Err(self.error(Cause::Misplaced(rule.message))),
            None => Ok(()),
        }
    }

    pub(crate) fn checksums(&self) -> impl Iterator<Item = &'static Checksum> {
        let all = self.ty().lineage().flat_map(|ty| ty.checksums);
        all.filter(|checksum| self.satisfies(checksum.when))
    }

    /// The writes that would make `checksum` valid. There are none if it is valid already.
    pub(crate) fn checksum_patches(&self, checksum: &Checksum) -> Result<Vec<Patch>> {
        let slots = match checksum.location {
            ChecksumLocation::Member(member) => self.slots(member),
            ChecksumLocation::At(at, int) => Slots::from_slice(&[Slot {
                offset: to_usize(at(self)),
                int,
                shift: 0,
            }]),
            ChecksumLocation::Bytes { .. } => Slots::new(),
            ChecksumLocation::Elsewhere(_) => return Ok(Vec::new()),
        };
        let mut ranges = SmallVec::<[_; 2]>::new();
        for slot in &slots {
            ranges.push((slot.offset, slot.int.width));
        }
        if let ChecksumLocation::Bytes { offset, size } = checksum.location {
            ranges.push((offset, size));
        }

        // A checksum is computed with its own field zeroed.
        let mut zeroed = SmallVec::<[u8; 256]>::from_slice(self.bytes());
        for &(offset, size) in &ranges {
            let field = zeroed.get_mut(offset..offset.saturating_add(size));
            field
                .ok_or_else(|| self.error(Cause::OutOfBounds(checksum.name)))?
                .fill(0);
        }
        let digest = (checksum.value)(&self.with_bytes(&zeroed));
        let number = digest_as_int(&digest);

        let mut patches = Vec::new();
        for (i, &(offset, size)) in ranges.iter().enumerate() {
            let mut expected = SmallVec::from_slice(&digest[..size]);
            if let Some(slot) = slots.get(i) {
                slot.int.write(&mut expected, number >> slot.shift);
            }
            if self.range(offset, size) != expected.as_slice() {
                patches.push((self.offset() + offset, expected));
            }
        }
        Ok(patches)
    }
}
