//! Reflection over the members of a structure.

use smallvec::SmallVec;

use crate::int::Int;
use crate::operators::{low_bits, to_usize};
use crate::table::{Kind, Member};
use crate::{Cause, Elements, Ints, Names, Node, Path, Result};

/// One member of one structure.
#[derive(Clone, Copy)]
pub struct Field<'a> {
    pub(crate) owner: &'a Node<'a>,
    pub(crate) member: &'static Member,
}

/// The value of a [`Field`].
#[derive(Clone)]
#[non_exhaustive]
pub enum Value<'a> {
    /// An integer of any width or sign.
    Int(i128),
    /// An array of `__u8`.
    Bytes(&'a [u8]),
    /// An array of `char`, in no known encoding and with any padding.
    Text(&'a [u8]),
    /// An array of wider integers.
    Ints(Ints<'a>),
    /// A structure.
    Object(Node<'a>),
    /// A vector of structures.
    Objects(Elements<'a>),
}

impl<'a> Field<'a> {
    /// The member's name in the header.
    #[inline]
    pub fn name(&self) -> &'static str {
        self.member.name
    }

    /// Whether this is a `SPLIT` or `COMPUTED` member, whose value is derived from other members.
    pub fn is_derived(&self) -> bool {
        matches!(self.member.kind, Kind::Split { .. } | Kind::Computed(_))
    }

    /// The names of the values of a `FLAGS` or `ENUM` member.
    #[inline]
    pub fn names(&self) -> Option<&'static Names> {
        match self.member.kind {
            Kind::Int { names, .. } => names,
            _ => None,
        }
    }

    /// Reads the member's value.
    #[inline]
    pub fn value(&self) -> Result<Value<'a>> {
        let Self { owner, member } = *self;
        Ok(match member.kind {
            Kind::Int { int, .. } => Value::Int(int.extend(owner.raw_int(member))),
            Kind::Split { .. } => Value::Int(owner.raw_int(member).into()),
            Kind::Computed(value) => Value::Int(value(owner)),
            Kind::Ints { is_text: true, .. } => Value::Text(owner.ints(member)?.bytes()),
            Kind::Ints { int, .. } if int.width == 1 => Value::Bytes(owner.ints(member)?.bytes()),
            Kind::Ints { .. } => Value::Ints(owner.ints(member)?),
            Kind::Object { .. } => Value::Object(owner.object(member, owner.path())?),
            Kind::Objects(_) => Value::Objects(owner.elements(member, owner.path())?),
        })
    }
}

/// The location of an integer member in its structure, or of one half of a `SPLIT` member.
#[derive(Clone, Copy)]
pub(crate) struct Slot {
    pub(crate) offset: usize,
    pub(crate) int: Int,
    pub(crate) shift: usize,
}

pub(crate) type Slots = SmallVec<[Slot; 2]>;

impl<'a> Node<'a> {
    /// The members that are present, those of its bases first.
    #[inline]
    pub fn fields(&self) -> impl Iterator<Item = Field<'_>> {
        self.fields_where(|_| true)
    }

    /// The [`fields`](Self::fields) that contain structures, or whose reading can fail.
    #[inline]
    pub fn compound_fields(&self) -> impl Iterator<Item = Field<'_>> {
        self.fields_where(|member| match member.kind {
            Kind::Object { .. } | Kind::Objects(_) => true,
            Kind::Ints { .. } => member.fixed.is_none(),
            Kind::Int { .. } | Kind::Split { .. } | Kind::Computed(_) => false,
        })
    }

    #[inline]
    fn fields_where(&self, is_wanted: impl Fn(&Member) -> bool) -> impl Iterator<Item = Field<'_>> {
        let members = self.ty().lineage().flat_map(|ty| ty.members);
        members
            .filter(move |member| is_wanted(member) && self.has(member))
            .map(|member| Field {
                owner: self,
                member,
            })
    }

    /// The member called `name`, if it is present.
    pub fn field(&self, name: &str) -> Option<Field<'_>> {
        self.fields_where(|member| member.name == name).next()
    }

    /// The integer called `name`, which may be in a nested structure: `header.level`.
    pub fn int(&self, name: &str) -> Option<i128> {
        let (first, rest) = name.split_once('.').unwrap_or((name, ""));
        match self.field(first)?.value().ok()? {
            Value::Int(value) => Some(value),
            Value::Object(inner) => inner.int(rest),
            _ => None,
        }
    }

    #[inline(always)]
    pub(crate) fn has(&self, member: &Member) -> bool {
        let (offset, size) = member.fixed.unwrap_or_default();
        offset + size <= self.bytes().len() && self.satisfies(member.when)
    }

    #[inline(always)]
    fn slot(&self, member: &Member, shift: usize) -> Option<Slot> {
        match (&member.kind, member.fixed) {
            (&Kind::Int { int, .. }, Some((offset, _))) if self.has(member) => {
                Some(Slot { offset, int, shift })
            }
            _ => None,
        }
    }

    #[inline(always)]
    fn halves(&self, member: &Member) -> [Option<Slot>; 2] {
        match member.kind {
            Kind::Split { lo, hi } => {
                let shift = lo.fixed.map_or(0, |(_, size)| 8 * size);
                [self.slot(lo, 0), self.slot(hi, shift)]
            }
            _ => [self.slot(member, 0), None],
        }
    }

    /// The parts of an integer member that are present.
    pub(crate) fn slots(&self, member: &Member) -> Slots {
        let (mut slots, [lo, hi]) = (Slots::new(), self.halves(member));
        lo.into_iter().chain(hi).for_each(|slot| slots.push(slot));
        slots
    }

    #[inline(always)]
    pub(crate) fn raw_int(&self, member: &Member) -> u64 {
        if let Kind::Computed(value) = member.kind {
            return low_bits(value(self));
        }
        let part =
            |slot: Slot| slot.int.read(self.range(slot.offset, slot.int.width)) << slot.shift;
        let [lo, hi] = self.halves(member);
        lo.map_or(0, part) | hi.map_or(0, part)
    }

    /// Reads an array of integers. It is empty if the member is absent.
    #[inline(always)]
    pub(crate) fn ints(&self, member: &'static Member) -> Result<Ints<'a>> {
        Ok(self.locate_ints(member)?.1)
    }

    /// Reads an array of integers, and returns its offset in the container too.
    #[inline(always)]
    pub(crate) fn locate_ints(&self, member: &'static Member) -> Result<(usize, Ints<'a>)> {
        let Kind::Ints { int, region, .. } = &member.kind else {
            return Err(self.error(Cause::NoSuchField(member.name.into())));
        };
        if !self.has(member) {
            return Ok((0, Ints::new(&[], *int)));
        }
        let window = self.window(region, member.name)?;
        let available = window.bytes().len();
        let count = region.count.map(|count| to_usize(count(self)));
        let size = match count.map(|count| count.saturating_mul(int.width)) {
            Some(size) if region.size.is_none() => size,
            size => size.unwrap_or(available).min(available),
        };
        let bytes = window.bytes().get(..size);
        let bytes = bytes.ok_or_else(|| self.error(Cause::OutOfBounds(member.name)))?;
        Ok((window.offset(), Ints::new(bytes, *int)))
    }

    #[inline(always)]
    pub(crate) fn object(&self, member: &'static Member, path: Path<'a>) -> Result<Self> {
        match (&member.kind, member.fixed) {
            (Kind::Object { ty, .. }, Some((offset, size))) => {
                Ok(self.part(ty, offset, size, path))
            }
            (Kind::Object { ty, region }, None) => self
                .window(region, member.name)?
                .recast(ty, self.place().index, path)
                .resolve(),
            _ => Err(self.error(Cause::NoSuchField(member.name.into()))),
        }
    }

    /// Calls `visit` on every nested structure that can be read, and then on this one.
    pub(crate) fn visit_readable(&self, visit: &mut dyn FnMut(&Node<'_>)) {
        for field in self.compound_fields() {
            match field.value() {
                Ok(Value::Object(inner)) => inner.visit_readable(visit),
                Ok(Value::Objects(all)) => {
                    all.flatten().for_each(|inner| inner.visit_readable(visit))
                }
                _ => {}
            }
        }
        visit(self);
    }
}
