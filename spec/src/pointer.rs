//! Reflection over the pointers of a structure.

use crate::operators::is_zero;
use crate::table::{Kind, Link, Source};
use crate::{Ints, Node, Path, Place, Result, Type};

/// A pointer to a container, or to a run of them.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Pointer {
    /// The member that holds it, or the name of an implicit pointer.
    pub name: &'static str,
    /// The address space.
    pub space: &'static str,
    /// The address of the first container.
    pub address: u64,
    /// The type of each container. A pointer to an extent gives the type of its elements.
    pub target: &'static Type,
    /// How many containers there are.
    pub count: u64,
    /// The size of each, in bytes.
    pub size: u64,
    /// The `$self.index` of the first.
    pub first: u64,
    stride: u64,
    /// Bytes per address, if the space is linear.
    unit: Option<u64>,
}

/// Where to read one container.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Container {
    /// Its address and number, to parse it with.
    pub place: Place,
    /// The bytes between that address and its start.
    pub offset: u64,
}

impl Pointer {
    /// The container `n` places after the first.
    #[inline]
    pub fn container(&self, n: u64) -> Container {
        let bytes = n.saturating_mul(self.size);
        let (ahead, offset) = match self.unit {
            Some(unit @ 1..) => (bytes / unit, bytes % unit),
            _ => (0, bytes),
        };
        let id = self.address.saturating_add(ahead);
        let index = self.first.saturating_add(n.saturating_mul(self.stride));
        Container {
            place: Place { id, index },
            offset,
        }
    }

    /// Holds the first and last container to the target's `location`, without reading either.
    /// `path` is that of the structure with the pointer.
    #[inline]
    pub fn check_placement(&self, path: Path<'_>) -> Result<()> {
        let unread = |n| Node::unmeasured(self.target, &[], self.container(n).place, path);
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
    /// The structure's own pointers whose conditions hold. A member that holds zero, or one of
    /// its address space's markers, is null.
    pub fn pointers(&self) -> impl Iterator<Item = Pointer> {
        self.ty()
            .lineage()
            .flat_map(|ty| ty.pointers)
            .filter(|link| !self.is_null(link))
            .flat_map(|link| self.follow(link))
    }

    pub(crate) fn pointers_named(
        &self,
        links: &'static [Link],
        name: &'static str,
    ) -> impl Iterator<Item = Pointer> {
        links
            .iter()
            .filter(move |link| link.name == name)
            .flat_map(|link| self.follow(link))
    }

    /// The one address that `link` has here, or its array of them.
    #[inline(always)]
    fn addresses(&self, link: &'static Link) -> (Option<u64>, Ints<'_>) {
        let none = Ints::default();
        match link.source {
            _ if !self.holds(link.when) => (None, none),
            Source::Implicit(address) => (Some(address(self)), none),
            Source::Member(member) if matches!(member.kind, Kind::Ints { .. }) => {
                (None, self.ints(member).unwrap_or_default())
            }
            Source::Member(member) => (
                Some(self.raw_int(member)).filter(|address| *address != 0),
                none,
            ),
        }
    }

    /// Most links are null, which is much quicker to see than to follow.
    #[inline(always)]
    fn is_null(&self, link: &'static Link) -> bool {
        let (single, array) = self.addresses(link);
        single.is_none() && is_zero(array.bytes())
    }

    #[inline(always)]
    fn is_marker(&self, link: &'static Link, address: u64) -> bool {
        link.markers.is_some_and(|first| address >= first(self))
    }

    fn follow(&self, link: &'static Link) -> impl Iterator<Item = Pointer> {
        let (single, array) = self.addresses(link);
        let single = single.map(|address| (0, address));
        (single.into_iter().chain(array.nonzero()))
            .filter(move |(_, address)| !self.is_marker(link, *address))
            .map(move |(position, address)| self.pointer(link, position, address))
    }

    /// Holds the pointers of `link` to the `location` of their target.
    #[inline(always)]
    pub(crate) fn check_link(&self, link: &'static Link) -> Result<()> {
        match self.addresses(link) {
            (Some(address), _) if self.is_marker(link, address) => Ok(()),
            (Some(address), _) => self.pointer(link, 0, address).check_placement(self.path()),
            (None, array) if is_zero(array.bytes()) => Ok(()),
            (None, _) => self.check_array(link),
        }
    }

    fn check_array(&self, link: &'static Link) -> Result<()> {
        self.follow(link)
            .try_for_each(|pointer| pointer.check_placement(self.path()))
    }

    /// `position` is the pointer's index in its array.
    fn pointer(&self, link: &'static Link, position: u64, address: u64) -> Pointer {
        let stride = link.stride.map_or(1, |stride| stride(self));
        let first = link
            .first
            .map_or(0, |first| first(self))
            .saturating_add(position.saturating_mul(stride));
        let unread = |ty| {
            Node::unmeasured(
                ty,
                &[],
                Place {
                    id: address,
                    index: first,
                },
                self.path(),
            )
        };
        let mut pointer = Pointer {
            name: link.name,
            space: link.space,
            address,
            target: link.target,
            count: link.count.map_or(1, |count| count(self)),
            size: 0,
            first,
            stride,
            unit: link.unit.map(|unit| unit(self)),
        };
        while let Some(run) = &pointer.target.run {
            let extent = unread(pointer.target);
            pointer.count = pointer.count.saturating_mul((run.count)(&extent));
            pointer.stride = run.stride.map_or(1, |stride| stride(&extent));
            pointer.target = run.ty;
        }
        pointer.size = link
            .size
            .map_or_else(|| unread(pointer.target).claimed_size(), |size| size(self));
        pointer
    }
}
