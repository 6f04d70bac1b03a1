//! `CHECK`, `CHECKSUM` and `location`.

use smallvec::SmallVec;

use crate::field::{Slot, Slots};
use crate::operators::to_usize;
use crate::table::{Checksum, Kind, Member, Rule, Site};
use crate::{Cause, Node, Result};

/// Bytes to write at an offset of the container.
pub(crate) type Patch = (usize, SmallVec<[u8; 32]>);

impl Node<'_> {
    /// Holds the structure and everything inside it to the format: bounds, `CHECK`s, checksums and
    /// placement. Pointers are not followed.
    pub fn check(&self) -> Result<()> {
        self.check_placement()?;
        self.check_parts(false)
    }

    /// Like [`check`](Self::check), and also holds every pointer to the `location` of its target.
    pub fn check_with_pointers(&self) -> Result<()> {
        self.check_placement()?;
        self.check_parts(true)
    }

    /// Everything inside the structure, and then the structure itself.
    #[inline(always)]
    fn check_parts(&self, with_pointers: bool) -> Result<()> {
        (self.ty().check)(self, with_pointers)
    }

    /// Like the other steps of [`Type::check`](crate::Type::check), it is inlined where `member` is
    /// a constant, so that nothing is left of the table.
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
        match (rule.holds)(self) {
            true => Ok(()),
            false => Err(self
                .error(Cause::Check(rule.message))
                .quoting(self, rule.operands)),
        }
    }

    /// The checksums of this structure that the one pointing to it stores, each under the name of
    /// the member that does.
    pub fn checksums_stored_elsewhere(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let all = self.checksums();
        all.filter(|checksum| matches!(checksum.site, Site::Elsewhere(_)))
            .map(|checksum| {
                let digest = (checksum.value)(self);
                (
                    checksum.name,
                    u64::from_le_bytes(std::array::from_fn(|i| digest[i])),
                )
            })
    }

    /// The checksums that it stores where no member is, each with its name and its stored value.
    pub fn checksums_between_members(&self) -> impl Iterator<Item = (&'static str, u64)> {
        self.checksums().filter_map(|checksum| match checksum.site {
            Site::At(at, int) => {
                let bytes = self.range(to_usize(at(self)), int.width);
                (!bytes.is_empty()).then(|| (checksum.name, int.read(bytes)))
            }
            _ => None,
        })
    }

    /// The structure's own `CHECK`s, and those of its bases.
    #[inline]
    pub fn check_constraints(&self) -> Result<()> {
        (self.ty().constraints)(self)
    }

    /// The structure's own checksums, and those of its bases.
    pub fn check_checksums(&self) -> Result<()> {
        let mut all = self.ty().lineage().flat_map(|ty| ty.checksums);
        all.try_for_each(|checksum| self.check_checksum(checksum))
    }

    #[inline(always)]
    pub(crate) fn check_checksum(&self, checksum: &Checksum) -> Result<()> {
        let is_right = match checksum.site {
            _ if !self.holds(checksum.when) => true,
            Site::Elsewhere(stored) => {
                (checksum.value)(self).starts_with(&stored(self).to_le_bytes())
            }
            // Such a sum tends to leave out its own place, which spares a copy with that blanked.
            Site::Bytes { offset, size }
                if self.range(offset, size) == &(checksum.value)(self)[..size] =>
            {
                true
            }
            _ => self.corrections(checksum)?.is_empty(),
        };
        match is_right {
            true => Ok(()),
            false => Err(self.error(Cause::Checksum(checksum.name))),
        }
    }

    #[inline]
    pub(crate) fn check_placement(&self) -> Result<()> {
        let mut rules = self.ty().lineage().filter_map(|ty| ty.placement.as_ref());
        match rules.find(|rule| !(rule.holds)(self)) {
            Some(rule) => Err(self.error(Cause::Misplaced(rule.message))),
            None => Ok(()),
        }
    }

    pub(crate) fn checksums(&self) -> impl Iterator<Item = &'static Checksum> {
        let all = self.ty().lineage().flat_map(|ty| ty.checksums);
        all.filter(|checksum| self.holds(checksum.when))
    }

    /// What must be written for `checksum` to be right.
    pub(crate) fn corrections(&self, checksum: &Checksum) -> Result<Vec<Patch>> {
        let slots = match checksum.site {
            Site::Member(member) => self.slots(member),
            Site::At(at, int) => Slots::from_slice(&[Slot {
                offset: to_usize(at(self)),
                int,
                shift: 0,
            }]),
            Site::Bytes { .. } => Slots::new(),
            Site::Elsewhere(_) => return Ok(Vec::new()),
        };
        let mut ranges = SmallVec::<[_; 2]>::new();
        for slot in &slots {
            ranges.push((slot.offset, slot.int.width));
        }
        if let Site::Bytes { offset, size } = checksum.site {
            ranges.push((offset, size));
        }

        // A checksum covers its own place as zeros.
        let mut blanked = SmallVec::<[u8; 256]>::from_slice(self.bytes());
        for &(offset, size) in &ranges {
            let place = blanked.get_mut(offset..offset.saturating_add(size));
            place
                .ok_or_else(|| self.error(Cause::OutOfBounds(checksum.name)))?
                .fill(0);
        }
        let digest = (checksum.value)(&self.with_bytes(&blanked));
        let number = u64::from_le_bytes(std::array::from_fn(|i| digest[i]));

        let mut patches = Vec::new();
        for (i, &(offset, size)) in ranges.iter().enumerate() {
            let mut right = SmallVec::from_slice(&digest[..size]);
            if let Some(slot) = slots.get(i) {
                slot.int.write(&mut right, number >> slot.shift);
            }
            if self.range(offset, size) != right.as_slice() {
                patches.push((self.offset() + offset, right));
            }
        }
        Ok(patches)
    }
}
