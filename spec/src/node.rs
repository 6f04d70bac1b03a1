//! A structure of any type, and the path that leads to it.

use std::fmt;

use crate::operators::to_usize;
use crate::table::{ConditionFn, Region, Size};
use crate::{Cause, Result, Type};

/// Where a structure was found. Annotations read it as `$self.id` and `$self.index`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Place {
    /// The address of the structure's container.
    pub id: u64,
    /// The structure's number, such as an inode number or a group number.
    pub index: u64,
}

/// The named structures between the superblock and a structure.
#[derive(Clone, Copy, Debug, Default)]
pub struct Path<'a>(Option<&'a Node<'a>>);

impl<'a> Path<'a> {
    /// The path of a superblock, and of any type that refers to no other.
    pub const ROOT: Self = Self(None);

    #[inline]
    fn nodes(self) -> impl Iterator<Item = &'a Node<'a>> {
        std::iter::successors(self.0, |node| node.ancestors.0)
    }
}

/// A structure whose type is known only at run time.
#[derive(Clone, Copy)]
pub struct Node<'a> {
    ty: &'static Type,
    bytes: &'a [u8],
    container: &'a [u8],
    /// Where `bytes` starts in `container`.
    offset: usize,
    place: Place,
    ancestors: Path<'a>,
}

impl Type {
    /// Parses the start of `bytes` as this type, or as the variant of it whose condition they meet.
    ///
    /// Only the size is verified. See [`Node::check`] for the rest.
    #[inline]
    pub fn parse<'a>(
        &'static self,
        bytes: &'a [u8],
        place: Place,
        path: Path<'a>,
    ) -> Result<Node<'a>> {
        let node = Node::unresolved(self, bytes, place, path);
        node.require_path()?;
        node.resolve()
    }

    /// Like [`parse`](Self::parse), at a known [offset](Node::offset) of the container.
    #[inline(always)]
    pub(crate) fn parse_within<'a>(
        &'static self,
        container: &'a [u8],
        offset: usize,
        place: Place,
        path: Path<'a>,
    ) -> Result<Node<'a>> {
        let node = Node::unresolved(self, container, place, path).skip(offset, 0);
        node.require_path()?;
        node.resolve()
    }
}

impl<'a> Node<'a> {
    /// The most derived type that applies.
    #[inline]
    pub fn ty(&self) -> &'static Type {
        self.ty
    }

    /// The structure as it is on disk.
    #[inline]
    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// The structure's offset in its container.
    #[inline]
    pub fn offset(&self) -> usize {
        self.offset
    }

    /// The container's address and the structure's number.
    #[inline]
    pub fn place(&self) -> Place {
        self.place
    }

    /// The path for parsing the structures that this one contains or points to.
    #[inline]
    pub fn path(&self) -> Path<'_> {
        if self.ty.bindings == 0 {
            self.ancestors
        } else {
            Path(Some(self))
        }
    }

    /// This structure if it is of the type `ty`, or else the nearest one on its path that is.
    #[inline]
    pub fn enclosing(&self, ty: &Type) -> Option<&Self> {
        let mut nodes =
            std::iter::once(self).chain(self.ancestors.nodes().map(|node| node as &Self));
        nodes.find(|node| node.ty.is_a(ty))
    }

    #[inline]
    pub(crate) fn ancestors(&self) -> Path<'a> {
        self.ancestors
    }

    /// A node that spans all of `bytes`. Its variant and size are not determined yet.
    #[inline]
    pub(crate) fn unresolved(
        ty: &'static Type,
        bytes: &'a [u8],
        place: Place,
        ancestors: Path<'a>,
    ) -> Self {
        Self {
            ty,
            bytes,
            container: bytes,
            offset: 0,
            place,
            ancestors,
        }
    }

    #[inline]
    pub(crate) fn require_path(&self) -> Result<()> {
        let own = self.ty.bindings;
        let bound = (self.ancestors.nodes()).fold(own, |names, node| names | node.ty.bindings);
        match self.ty.required_bindings & !bound {
            0 => Ok(()),
            _ => Err(self.error(Cause::IncompletePath)),
        }
    }

    /// Determines the variant, and truncates the bytes to its size.
    #[inline(always)]
    pub(crate) fn resolve(mut self) -> Result<Self> {
        let declared = self.ty;
        if declared.base.is_some() || !declared.variants.is_empty() {
            self.ty = declared.lineage().next().unwrap_or(declared);
            while let Some(variant) = self.ty.variants.iter().find(|v| self.satisfies(v.when)) {
                self.ty = variant.ty;
            }
            if !self.ty.is_a(declared) {
                return Err(self.error(Cause::OtherVariant(declared.name)));
            }
        }
        let (size, room) = (self.claimed_size(), self.bytes.len());
        let bytes = self.bytes.get(..to_usize(size));
        self.bytes = bytes.ok_or_else(|| self.error(Cause::Size { size, room }))?;
        Ok(self)
    }

    #[inline(always)]
    pub(crate) fn claimed_size(&self) -> u64 {
        match self.ty.size {
            Size::Fixed => self.ty.fixed_size as u64,
            Size::Given(size) => size(self),
            Size::WholeBuffer => self.bytes.len().max(self.ty.fixed_size) as u64,
        }
    }

    #[inline(always)]
    pub(crate) fn satisfies(&self, when: Option<ConditionFn>) -> bool {
        when.is_none_or(|when| when(self))
    }

    /// The nearest structure on the path whose binding has the bit `name`. The compiler's path
    /// check and [`Type::parse`] together guarantee that there is one.
    #[inline]
    pub(crate) fn ancestor(&self, name: u64) -> &Self {
        let is_named = |node: &&Self| node.ty.bindings & name != 0;
        self.ancestors.nodes().find(is_named).unwrap_or(self)
    }

    /// The `N` bytes at `offset`. A member beyond the end of a short structure reads as zeros.
    #[inline]
    pub(crate) fn array<const N: usize>(&self, offset: usize) -> [u8; N] {
        let array = self.bytes.get(offset..).and_then(<[u8]>::first_chunk);
        array.copied().unwrap_or([0; N])
    }

    #[inline]
    pub(crate) fn range(&self, offset: usize, size: usize) -> &'a [u8] {
        self.bytes
            .get(offset..offset.saturating_add(size))
            .unwrap_or_default()
    }

    /// An embedded structure.
    #[inline]
    pub(crate) fn part(
        &self,
        ty: &'static Type,
        offset: usize,
        size: usize,
        path: Path<'a>,
    ) -> Self {
        let bytes = self.range(offset, size);
        Self {
            ty,
            bytes,
            offset: self.offset + offset,
            ancestors: path,
            ..*self
        }
    }

    /// The bytes of `region`, as a node of this same type.
    #[inline(always)]
    pub(crate) fn window(&self, region: &Region, name: &'static str) -> Result<Self> {
        let (space, start) = match region.in_container {
            true => (self.container, 0),
            false => (self.bytes, self.offset),
        };
        let at = to_usize((region.at)(self));
        let bytes = match (space.get(at..), region.size) {
            (Some(rest), Some(size)) => rest.get(..to_usize(size(self))),
            (rest, _) => rest,
        };
        let bytes = bytes.ok_or_else(|| self.error(Cause::OutOfBounds(name)))?;
        Ok(Self {
            bytes,
            offset: start + at,
            ..*self
        })
    }

    /// The same bytes as an unresolved node of another type.
    #[inline]
    pub(crate) fn recast(mut self, ty: &'static Type, index: u64, ancestors: Path<'a>) -> Self {
        (self.ty, self.place.index, self.ancestors) = (ty, index, ancestors);
        self
    }

    /// Advances by `size` bytes and `count` elements.
    #[inline]
    pub(crate) fn skip(mut self, size: usize, count: u64) -> Self {
        self.bytes = self.bytes.get(size..).unwrap_or_default();
        self.offset = self.offset.saturating_add(size);
        self.place.index = self.place.index.wrapping_add(count);
        self
    }

    #[inline]
    pub(crate) fn with_bytes(self, bytes: &'a [u8]) -> Self {
        Self { bytes, ..self }
    }
}

impl fmt::Debug for Node<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Place { id, index } = self.place;
        write!(f, "{} {index} at {id}+{}", self.ty.name, self.offset)
    }
}
