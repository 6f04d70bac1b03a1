//! Reflection over the pointers of a structure.

use crate::operators::is_zero;
use crate::table::{Kind, PointerDef, Source};
use crate::{Ints, Node, Path, Place, Result, Type};

/// A pointer to one container, or to several consecutive ones.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Pointer {
    /// The name of the member that stores the address, or of an implicit pointer.
    pub name: &'static str,
    /// The address space.
    pub space: &'static str,
    /// The address of the first container.
    pub address: u64,
    /// The type of each container. A pointer to an extent gives the type of its elements.
    pub target: &'static Type,
    /// The number of containers.
    pub count: u64,
    /// The size of each container, in bytes.
    pub size: u64,
    /// The `$self.index` of the first container.
    pub first: u64,
    stride: u64,
    /// Bytes per address, if the space is linear.
    unit: Option<u64>,
}

/// Where to read one container.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Container {
    /// The container's address and number, for parsing it.
    pub place: Place,
    /// The container's offset from that address, in bytes.
    pub offset: u64,
}

impl Pointer {
    /// The `n`th container, counting from zero.
    #[inline]
    pub fn container(&self, n: u64) -> Container {
        let bytes = n.saturating_mul(self.size);
        let (units, offset) = match self.unit {
            Some(unit @ 1..) => (bytes / unit, bytes % unit),
            _ => (0, bytes),
        };
        let id = self.address.saturating_add(units);
        let index = self.first.saturating_add(n.saturating_mul(self.stride));
        Container {
            place: Place { id, index },
            offset,
        }
    }

    /// Checks the first and last container against the target's `location`, without reading either.
    /// `path` is that of the structure with the pointer.
    #[inline]
    pub fn check_placement(&self, path: Path<'_>) -> Result<()> {
        let unread = |n| Node::unresolved(self.target, &[], self.container(n).place, path);
        let first = unread(0);
        first.require_path()?;
        first.check_placement()?;
        match self.count {
            0 | 1 => Ok(()),
            count => unread(count - 1).check_placement(),
        }
    }
}

impl Node<'_> {
    /// The structure's own pointers whose conditions are true. A member that is zero, or one of
    /// its address space's markers, is null and is skipped.
    pub fn pointers(&self) -> impl Iterator<Item = Pointer> {
        self.ty()
            .lineage()
            .flat_map(|ty| ty.pointers)
            .filter(|def| !self.is_null(def))
            .flat_map(|def| self.evaluate(def))
    }

    pub(crate) fn pointers_named(
        &self,
        defs: &'static [PointerDef],
        name: &'static str,
    ) -> impl Iterator<Item = Pointer> {
        defs.iter()
            .filter(move |def| def.name == name)
            .flat_map(|def| self.evaluate(def))
    }

    /// The single address of `def` in this structure, or its array of addresses.
    #[inline(always)]
    fn addresses(&self, def: &'static PointerDef) -> (Option<u64>, Ints<'_>) {
        let none = Ints::default();
        match def.source {
            _ if !self.satisfies(def.when) => (None, none),
            Source::Implicit(address) => (Some(address(self)), none),
            Source::Member(member) if matches!(member.kind, Kind::Ints { .. }) => {
                (None, self.ints(member).unwrap_or_default())
            }
            Source::Member(member) => (Some(self.raw_int(member)).filter(|it| *it != 0), none),
        }
    }

    /// Most pointers are null, and testing for that is much quicker than evaluating them.
    #[inline(always)]
    fn is_null(&self, def: &'static PointerDef) -> bool {
        let (single, array) = self.addresses(def);
        single.is_none() && is_zero(array.bytes())
    }

    #[inline(always)]
    fn is_marker(&self, def: &'static PointerDef, address: u64) -> bool {
        def.markers.is_some_and(|first| address >= first(self))
    }

    fn evaluate(&self, def: &'static PointerDef) -> impl Iterator<Item = Pointer> {
        let (single, array) = self.addresses(def);
        let single = single.map(|address| (0, address));
        (single.into_iter().chain(array.nonzero()))
            .filter(move |(_, address)| !self.is_marker(def, *address))
            .map(move |(position, address)| self.pointer(def, position, address))
    }

    /// Checks the pointers of `def` against the `location` of their target.
    #[inline(always)]
    pub(crate) fn check_pointer_def(&self, def: &'static PointerDef) -> Result<()> {
        match self.addresses(def) {
            (Some(address), _) if self.is_marker(def, address) => Ok(()),
            (Some(address), _) => self.pointer(def, 0, address).check_placement(self.path()),
            (None, array) if is_zero(array.bytes()) => Ok(()),
            (None, _) => self.check_array(def),
        }
    }

    fn check_array(&self, def: &'static PointerDef) -> Result<()> {
        self.evaluate(def)
            .try_for_each(|pointer| pointer.check_placement(self.path()))
    }

    /// `position` is the pointer's index in its array.
    fn pointer(&self, def: &'static PointerDef, position: u64, address: u64) -> Pointer {
        let stride = def.stride.map_or(1, |stride| stride(self));
        let first = def.first.map_or(0, |first| first(self));
        let index = first.saturating_add(position.saturating_mul(stride));
        let unread = |ty| Node::unresolved(ty, &[], Place { id: address, index }, self.path());
        let mut pointer = Pointer {
            name: def.name,
            space: def.space,
            address,
            target: def.target,
            count: def.count.map_or(1, |count| count(self)),
            size: 0,
            first: index,
            stride,
            unit: def.unit.map(|unit| unit(self)),
        };
        while let Some(extent) = &pointer.target.extent {
            let node = unread(pointer.target);
            pointer.count = pointer.count.saturating_mul((extent.count)(&node));
            pointer.stride = extent.stride.map_or(1, |stride| stride(&node));
            pointer.target = extent.ty;
        }
        pointer.size = def
            .size
            .map_or_else(|| unread(pointer.target).claimed_size(), |size| size(self));
        pointer
    }
}
