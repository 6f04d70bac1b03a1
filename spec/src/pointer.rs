//! Reflection over the pointers of a structure.

use crate::table::{Kind, Link, Source};
use crate::{Node, Path, Place, Result, Type};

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
    pub fn check_placement(&self, path: Path<'_>) -> Result<()> {
        [0, self.count.saturating_sub(1)]
            .into_iter()
            .try_for_each(|n| {
                let unread = Node::unmeasured(self.target, &[], self.container(n).place, path);
                unread.require_path()?;
                unread.check_placement()
            })
    }
}

impl Node<'_> {
    /// The structure's own pointers whose conditions hold. A member that holds zero, or one of
    /// its address space's markers, is null.
    pub fn pointers(&self) -> impl Iterator<Item = Pointer> {
        self.ty()
            .lineage()
            .flat_map(|ty| ty.pointers)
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

    fn follow(&self, link: &'static Link) -> impl Iterator<Item = Pointer> {
        let (single, array) = match link.source {
            _ if !self.holds(link.when) => (None, None),
            Source::Implicit(address) => (Some(address(self)), None),
            Source::Member(member) if matches!(member.kind, Kind::Ints { .. }) => {
                (None, self.ints(member).ok())
            }
            Source::Member(member) => (
                Some(self.raw_int(member)).filter(|address| *address != 0),
                None,
            ),
        };
        let array = array.unwrap_or_default().nonzero();
        let markers = link.markers.map(|first| first(self));
        let addresses = single.map(|address| (0, address)).into_iter().chain(array);
        addresses
            .filter(move |(_, address)| markers.is_none_or(|first| *address < first))
            .map(move |(position, address)| self.pointer(link, position, address))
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
